import json

import pytest
from support import claim_one, count, health, job, raises, reaches, schedule, state, worker_pids
from support import run_command as run

from harness.client import until
from harness.cluster import private_memory

# Runs until the test lets go of the advisory lock.
GATED = "SELECT pg_advisory_xact_lock_shared(1)"


def is_executing(db, id):
    return db.until(
        "SELECT pid FROM pg_stat_activity WHERE application_name = %s AND state = 'active'",
        f"pg_scheduler job {id}",
    )


def test_a_command_runs_as_its_role_with_its_payload_and_settings(db, user):
    ann = user()
    db.run(f"CREATE SCHEMA s AUTHORIZATION {ann.name}; ALTER ROLE {ann.name} SET search_path = s")
    command = (
        "CREATE TABLE t (v text); INSERT INTO t VALUES (session_user), (current_setting('work_mem')), ($1 ->> 'v')"
    )
    for memory in ("5MB", "6MB"):
        db.run(f"ALTER DATABASE {db.connection.info.dbname} SET work_mem = '{memory}'; DROP TABLE IF EXISTS s.t")
        done = run(ann, command, payload={"v": "'; --"})
        assert (done.state, done.result, done.queue) == ("completed", {"tag": "INSERT 0 3"}, f"sql:{ann.name}")
        assert db.column("TABLE s.t") == [ann.name, memory, "'; --"]


def test_a_failure_rolls_back_every_statement_and_records_the_details(db):
    db.run(
        "CREATE TABLE t (n int); CREATE FUNCTION boom() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1/0; END'"
    )
    db.configure_queue("sql:postgres", backoff_base="0")
    dead = run(db, "INSERT INTO t VALUES (1); SELECT boom()", max_attempts=2)
    assert (dead.state, dead.attempt, db.rows("TABLE t")) == ("dead", 2, [])
    assert all(part in dead.last_error for part in ("division by zero", "22012", "function boom() line 1"))


def test_a_failure_at_commit_is_a_failure(db):
    db.run("CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
    assert "23505" in run(db, "INSERT INTO t VALUES (1), (1)").last_error


@pytest.mark.parametrize(
    ("command", "rows"),
    [
        ("SET vacuum_cost_delay = 10; VACUUM t", []),
        (
            "INSERT INTO t VALUES (1); CREATE INDEX CONCURRENTLY i ON t (n); REINDEX INDEX CONCURRENTLY i; ANALYZE t",
            [1],
        ),
        ("CALL commits()", [1, 3]),
        ("DO 'BEGIN INSERT INTO t VALUES (1); COMMIT; END'; INSERT INTO t VALUES (2)", [1, 2]),
        ("BEGIN; INSERT INTO t VALUES (1); SAVEPOINT s; INSERT INTO t VALUES (2); ROLLBACK TO s; COMMIT", [1]),
        ("BEGIN; INSERT INTO t VALUES (1); ROLLBACK; INSERT INTO t VALUES (2)", [2]),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; TABLE t", []),
        ("-- only a comment", []),
    ],
)
def test_statements_that_need_the_top_level_run(db, command, rows):
    db.run("""CREATE TABLE t (n int); CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN
        INSERT INTO t VALUES (1); COMMIT; INSERT INTO t VALUES (2); ROLLBACK; INSERT INTO t VALUES (3); END'""")
    done = run(db, command)
    assert (done.state, done.last_error, db.column("TABLE t ORDER BY n")) == ("completed", None, rows)


@pytest.mark.parametrize("command", ["SELEC", "COPY (SELECT 1) TO STDOUT", "LISTEN x", "SELECT $2", "DISCARD ALL"])
def test_a_statement_that_cannot_run_here_fails_only_its_job(db, command):
    assert "SQLSTATE" in run(db, command).last_error
    assert run(db, "SELECT 1").state == "completed"


@pytest.mark.parametrize("ending", ["", "; COMMIT; SELECT 1/0"])
def test_the_next_job_sees_nothing_of_the_last(db, ending):
    first = run(
        db,
        f"SET work_mem = '77MB'; CREATE TEMP TABLE t (); PREPARE p AS SELECT; SELECT pg_advisory_lock(7){ending}",
    )
    second = run(
        db,
        """CREATE TABLE seen AS SELECT current_setting('work_mem'), to_regclass('t'),
        (SELECT count(*) FROM pg_prepared_statements) AS plans,
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 7 AND objsubid = 1) AS locks""",
    )
    assert (second.worker, db.row("TABLE seen")) == (first.worker, ("4MB", None, 0, 0))


@pytest.mark.parametrize(
    "trick",
    ["RESET ROLE", "RESET SESSION AUTHORIZATION", "SET SESSION AUTHORIZATION postgres", "SET ROLE postgres"],
)
def test_a_job_gains_nothing_by_changing_role(user, trick):
    assert "42501" in run(user(), f"{trick}; SELECT * FROM pg_authid").last_error


def test_no_right_on_a_queue_reaches_another_roles_command(db, user):
    owner, guest = user(), user()
    owner.configure_queue("q")
    owner.grant_queue("q", guest.name, ["enqueue"])
    id = guest.enqueue("q", command="SELECT 1", delay="1h", unique_key="k")
    for trick in [
        lambda: owner.enqueue("q", {"evil": 1}, unique_key="k", on_conflict="replace"),
        lambda: owner.enqueue("q", command="SELECT 2", unique_key="k", on_conflict="replace"),
        lambda: owner.reschedule(id, "2000-01-01"),
        lambda: owner.cancel(id) and owner.redrive(id),
        lambda: owner.configure_queue(f"sql:{guest.name}"),
    ]:
        with raises("42501"):
            trick()
    guest.enqueue("q", command="SELECT pg_sleep(0.2)")
    assert owner.claim("q") == []


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("ALTER ROLE {role} NOLOGIN", "LOGIN"),
        ("REVOKE CONNECT ON DATABASE {database} FROM PUBLIC", "CONNECT"),
        ("DROP OWNED BY {role}; DROP ROLE {role}", "dropped"),
    ],
)
def test_a_role_that_may_not_connect_runs_nothing_even_on_a_warm_executor(db, user, change, reason):
    ann = user()
    run(ann, "SELECT 1")
    id = ann.enqueue(command="SELECT 1", delay="1h", max_attempts=1)
    db.run(change.format(role=ann.name, database=db.connection.info.dbname))
    db.reschedule(id, "2000-01-01")
    assert reason in reaches(db, id, "dead").last_error


@pytest.mark.parametrize("is_stubborn", [False, True])
@pytest.mark.parametrize("how", ["timeout", "cancel"])
def test_timeout_and_cancel_stop_the_statement(db, how, is_stubborn):
    db.run("CREATE TABLE t (n int)")
    stubborn = "DO 'BEGIN LOOP BEGIN PERFORM pg_sleep(9); EXCEPTION WHEN query_canceled THEN END; END LOOP; END'"
    command = f"INSERT INTO t VALUES (1); {stubborn if is_stubborn else 'SELECT pg_sleep(600)'}"
    id = db.enqueue(command=command, timeout="1s" if how == "timeout" else None, max_attempts=1)
    pid = is_executing(db, id)
    if how == "cancel":
        assert db.cancel(id)
    else:
        assert "timeout" in reaches(db, id, "dead").last_error
    db.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = %s AND state = 'active'", pid)
    assert (db.rows("TABLE t"), run(db, "SELECT 1").state) == ([], "completed")


def test_a_long_job_keeps_its_lease_and_holds_up_neither_short_jobs_nor_ticks(db):
    db.configure_queue("sql:postgres", lease="100ms")
    db.run("SELECT pg_advisory_lock(1)")
    with db.connection.transaction():
        long, short = db.enqueue(command=GATED), db.enqueue(command="SELECT 1")
    reaches(db, short, "completed")
    assert db.value("SELECT query FROM pg_stat_activity WHERE pid = %s", is_executing(db, long)) == GATED
    db.register("s", "1s", "q", starts_at=job(db, long).lease_until)
    assert [claim_one(db).schedule for _ in range(3)] == ["s"] * 3
    db.run("SELECT pg_advisory_unlock(1)")
    assert reaches(db, long, "completed").attempt == 1


def test_a_job_whose_executor_died_is_taken_back_within_seconds(db):
    db.configure_queue("sql:postgres", lease="1 hour")
    id = db.enqueue(command="SELECT pg_sleep(600)", max_attempts=1)
    db.run("SELECT pg_terminate_backend(%s)", is_executing(db, id))
    assert "executor" in reaches(db, id, "dead", timeout=10).last_error


def test_notices_and_rows_take_bounded_memory_and_an_idle_executor_goes(db):
    pid = int(run(db, "SELECT 1").worker.split(":")[1])
    before = private_memory(pid)
    noisy = "DO 'BEGIN FOR n IN 1..50000 LOOP RAISE NOTICE ''%'', repeat(''x'', 1000); END LOOP; END'"
    done = run(db, f"{noisy}; SELECT generate_series(1, 1000000), repeat('x', 200)")
    assert (done.result, done.worker.endswith(f":{pid}")) == ({"tag": "SELECT 1000000"}, True)
    assert private_memory(pid) < before + 5000
    until(lambda: worker_pids(db, "executor") == [])


def test_limits_flows_and_events_apply_to_commands(db):
    db.run("CREATE TABLE t (step text, at timestamptz DEFAULT clock_timestamp())")
    db.configure_queue("sql:postgres", concurrency=1, events_topic="events")
    steps = [{"name": name, "command": f"INSERT INTO t VALUES ('{name}')"} for name in "abc"]
    steps[0]["after"], steps[2]["priority"] = ["b", "c"], 1
    reaches(db, db.enqueue_flow(json.dumps(steps))[0].id, "completed")
    assert db.column("SELECT step FROM t ORDER BY at") == ["c", "b", "a"]
    until(lambda: [event.payload["event"] for event in db.read_stream("events")] == ["started", "completed"] * 3)


def test_a_scheduled_command_skips_overlaps_by_default(db):
    db.run("SELECT pg_advisory_lock(1)")
    db.register("s", "50ms", command=GATED)
    db.until("SELECT skipped > 2 FROM scheduler.schedules")
    assert (count(db), schedule(db, "s").overlap) == (1, "skip")


def test_without_a_free_slot_jobs_wait_unspent_and_health_says_why(new_cluster):
    cluster = new_cluster(max_worker_processes=2, max_logical_replication_workers=0).start()
    db = cluster.install()
    db.run("SELECT scheduler.enqueue(command => 'SELECT 1') FROM generate_series(1, 50)")
    until(lambda: "max_worker_processes" in health(db)["worker_slots"].detail)
    db.register("s", "50ms", "q")
    assert (claim_one(db).schedule, count(db, "command IS NOT NULL AND attempt = 0")) == ("s", 50)
    cluster.stop()
    cluster.configure(max_worker_processes=3)
    db = cluster.start().connect()
    until(lambda: count(db, "state = 'completed' AND attempt = 1") == 50)


def test_roles_and_databases_take_turns_at_one_executor(new_cluster):
    cluster = new_cluster(pg_scheduler__max_executors=1).start()
    hog = cluster.install()
    hog.run("CREATE ROLE ann LOGIN; GRANT USAGE ON SCHEMA scheduler TO ann")
    hog.run("CREATE DATABASE second")
    hog.run("SELECT scheduler.enqueue(command => 'SELECT pg_sleep(0.05)') FROM generate_series(1, 5000)")
    for client in (cluster.connect(user="ann"), cluster.install("second")):
        assert run(client, "SELECT 1").state == "completed"
        assert (
            hog.value("SELECT count(*) FROM pg_stat_activity WHERE backend_type ~ 'executor' AND state = 'active'")
            <= 1
        )
    assert state(hog, 5000) == "ready"


def test_a_crash_amid_1000_inserting_jobs_leaves_exactly_1000_rows(new_cluster):
    cluster = new_cluster().start()
    db = cluster.install()
    db.run("CREATE TABLE t (n jsonb)")
    db.run(
        "SELECT scheduler.enqueue(command => 'INSERT INTO t VALUES ($1); SELECT pg_sleep(0.01)', payload => to_jsonb(n)) FROM generate_series(1, 1000) n"
    )
    db.until("SELECT count(*) >= 300 FROM t")
    cluster.crash()
    db = cluster.start().connect()
    assert db.value("SELECT count(*) FROM t") < 1000
    until(lambda: count(db, "state = 'completed'") == 1000)
    assert db.row("SELECT count(*), count(DISTINCT n) AS jobs FROM t") == (1000, 1000)
