"""Long SQL jobs do not stop short ones, although a server has only eight worker slots."""

import signal

import pytest
from support import count, health, raises, reaches, run_command

from harness.client import until

LONG = "SELECT pg_sleep(600)"
CONNECTED = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name ~ '^pg_scheduler'"


def hold_executors(db, jobs, **options):
    ids = [db.enqueue(command=LONG, max_attempts=1, **options) for _ in range(jobs)]
    db.until("SELECT count(*) = %s FROM pg_stat_activity WHERE query = %s AND state = 'active'", jobs, LONG)
    return ids


@pytest.mark.parametrize("database", [None, "far"])
def test_a_short_schedule_goes_on_beside_ten_long_ones(new_cluster, database):
    db = new_cluster().start().install()
    db.run("CREATE DATABASE far")
    for n in range(10):
        db.register(f"long {n}", "1 second", command=LONG, database=database)
    db.register("short", "200ms", command="SELECT 1", database=database)
    until(lambda: count(db, "state = 'running' AND schedule ~ 'long'") == 10)
    since = db.value("SELECT max(id) FROM scheduler.jobs")
    until(lambda: count(db, f"id > {since} AND state = 'completed'") >= 5)
    assert count(db, "state = 'running' AND schedule ~ 'long'") == 10
    assert db.value("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'pg_scheduler executor'") <= 4


def test_a_connection_is_an_executor_like_any_other(db, user):
    ann = user()
    db.run("CREATE TABLE t (v text); GRANT ALL ON t TO PUBLIC")
    hold_executors(db, 4)
    kind = "SELECT backend_type || ' ' || session_user FROM pg_stat_activity WHERE pid = pg_backend_pid()"
    done = run_command(ann, f"RESET SESSION AUTHORIZATION; INSERT INTO t {kind}")
    assert db.column("TABLE t") == [f"client backend {ann.name}"]
    assert db.value("SELECT t.xmin = done.xmin FROM t, scheduler._done done WHERE id = %s", done.id)
    assert "22012" in run_command(ann, "DO 'BEGIN RAISE NOTICE ''hello''; END'; SELECT 1/0").last_error
    assert "timeout" in run_command(ann, LONG, timeout="100ms").last_error
    assert run_command(ann, "VACUUM t").state == "completed"
    id = ann.enqueue(command="SELECT pg_sleep(601)", max_attempts=1)
    db.until(f"SELECT pg_terminate_backend(pid) {CONNECTED} AND query ~ '601' AND state = 'active'")
    assert "executor ended" in reaches(db, id, "dead").last_error


def test_no_other_client_can_become_an_executor(db):
    with raises("42704"):
        db.run("SHOW pg_scheduler.become_executor")


def test_max_executors_bounds_workers_and_connections_together(new_cluster):
    db = new_cluster(pg_scheduler__max_executors=6).start().install()
    ids = hold_executors(db, 6)
    waiting = db.enqueue(command="SELECT 1")
    until(lambda: "max_executors is 6" in health(db)["worker_slots"].detail)
    assert db.value(f"SELECT count(*) {CONNECTED}") == 2
    db.cancel(ids[-1])
    reaches(db, waiting, "completed")


def test_a_role_that_pg_hba_refuses_has_a_worker_kept_for_its_short_jobs(new_cluster):
    cluster = new_cluster()
    (cluster.data / "pg_hba.conf").write_text("host all postgres 127.0.0.1/32 trust\n")
    db = cluster.start().install()
    db.run("CREATE ROLE ann LOGIN; GRANT USAGE ON SCHEMA scheduler TO ann; SET ROLE ann")
    for n in range(10):
        db.register(f"long {n}", "1 second", command=LONG)
    until(lambda: "max_worker_processes" in health(db)["worker_slots"].detail)
    until(lambda: "could not open a connection for a SQL job" in cluster.log())
    db.register("short", "200ms", command="SELECT 1")
    until(lambda: count(db, "state = 'completed'") >= 5)
    db.run("RESET ROLE")
    assert run_command(db, "SELECT 1").state == "completed"
    assert count(db, "schedule ~ 'long' AND attempt > 0") == 4


@pytest.mark.parametrize("database", [None, "far"])
@pytest.mark.parametrize("is_short_first", [True, False])
def test_new_long_schedules_leave_the_kept_worker_to_a_short_one(new_cluster, database, is_short_first):
    cluster = new_cluster()
    (cluster.data / "pg_hba.conf").write_text(
        "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
    )
    db = cluster.start().install()
    db.run("CREATE DATABASE far")
    db.run("CREATE ROLE ann LOGIN; GRANT USAGE ON SCHEMA scheduler TO ann; SET ROLE ann")
    if is_short_first:
        db.register("short", "200ms", command="SELECT 1", database=database)
        until(lambda: count(db, "state = 'completed'") >= 3)
    for n in range(10):
        # Where the short one has proved itself, nothing tells that these are alike.
        db.register(
            f"long {n}", "1 second", command=f"{LONG}, '{'x' * n if is_short_first else n}'", database=database
        )
    until(lambda: count(db, "state = 'running' AND schedule ~ 'long'") >= 3)
    until(lambda: count(db, "finished_at IS NULL AND schedule ~ 'long'") >= 10)
    db.register("short", "200ms", command="SELECT 1", database=database)
    done = count(db, "state = 'completed'")
    until(lambda: count(db, "state = 'completed'") >= done + 10)
    assert db.value("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") <= 4


def test_connections_go_through_the_socket_and_end_with_a_fast_shutdown(new_cluster):
    cluster = new_cluster()
    cluster.configure(unix_socket_directories=cluster.folder)
    db = cluster.start().install()
    hold_executors(db, 6)
    assert db.column(f"SELECT client_port {CONNECTED}") == [-1, -1]
    cluster.stop(signal.SIGINT, timeout=60)
    assert "database system is shut down" in cluster.log()
