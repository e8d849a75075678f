"""`timeout` and `cancel` stop what `pg_cancel_backend` stops, but never a wait for a synchronous standby."""

import pytest
from support import job, raises, reaches, run_command, ticker_catches_up

from harness.client import until

EXECUTOR = "FROM pg_stat_activity WHERE backend_type = 'pg_scheduler executor' AND datname = current_database()"
SLOW_TRIGGER = """CREATE TABLE t (n int);
    CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(600); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()"""
# Longer than a job may go on after it was told to stop.
PAST_GRACE = "3s"


def waits_on(db, event):
    return db.until(f"SELECT pid {EXECUTOR} AND wait_event = %s", event)


def lets_pass(db, interval):
    moment = db.value("SELECT clock_timestamp() + %s::interval", interval)
    db.until("SELECT clock_timestamp() > %s", moment)


@pytest.mark.parametrize("how", ["timeout", "cancel"])
@pytest.mark.parametrize(
    "command",
    [
        "INSERT INTO t VALUES (1)",
        "BEGIN; SAVEPOINT s; INSERT INTO t VALUES (1); COMMIT",
        "INSERT INTO t VALUES (1); COMMIT; SELECT 1",
        "DECLARE c CURSOR WITH HOLD FOR SELECT pg_sleep(600)",
        "DO 'BEGIN CREATE TABLE u (); COMMIT; PERFORM pg_sleep(600); END'",
        "COPY t FROM PROGRAM 'sleep 600'",
    ],
)
def test_work_at_commit_and_in_programs_is_stopped_without_ending_the_executor(db, how, command):
    db.run(SLOW_TRIGGER + "; SET statement_timeout = '20s'")
    id = db.enqueue(command=command, timeout="1s" if how == "timeout" else None, max_attempts=1)
    if how == "cancel":
        pid = db.until(f"SELECT pid {EXECUTOR} AND state = 'active' AND query_start < now() - interval '200ms'")
        assert db.cancel(id)
    else:
        dead = reaches(db, id, "dead")
        pid = int(dead.worker.split(":")[1])
        assert "timeout" in dead.last_error
    db.until(f"SELECT state = 'idle' {EXECUTOR} AND pid = %s", pid, timeout=10)
    assert db.rows("TABLE t") == []


def test_statement_timeout_is_for_each_statement_and_spares_the_commit(db):
    db.run(SLOW_TRIGGER.replace("600", "1.5"))
    limit = "SET statement_timeout = '1s'"
    assert run_command(db, f"{limit}; INSERT INTO t VALUES (1)").last_error is None
    assert "statement timeout" in run_command(db, f"{limit}; SELECT pg_sleep(600)").last_error


def test_a_job_that_catches_cancels_between_commits_is_ended(db):
    db.run("CREATE TABLE t (n int)")
    command = """DO 'BEGIN LOOP BEGIN INSERT INTO t VALUES (1); PERFORM pg_sleep(0.3);
        EXCEPTION WHEN query_canceled THEN END; COMMIT; END LOOP; END'"""
    assert "timeout" in run_command(db, command, timeout="1s").last_error


@pytest.fixture
def lost_standby(new_cluster):
    """A server on which only a session that sets `synchronous_commit` waits for the missing standby."""
    settings = {"synchronous_standby_names": "gone", "synchronous_commit": "local", "max_prepared_transactions": 1}
    cluster = new_cluster(**settings).start()
    db = cluster.install()
    db.run("CREATE TABLE t (n int)")
    return cluster, db


def stop_requiring_standby(db):
    db.run("ALTER SYSTEM SET synchronous_standby_names = ''")
    db.run("SELECT pg_reload_conf()")


@pytest.mark.parametrize(
    ("how", "command", "state"),
    [
        ("timeout", "INSERT INTO t VALUES (1)", "completed"),
        ("timeout", "DO 'BEGIN INSERT INTO t VALUES (1); COMMIT; PERFORM pg_sleep(600); END'", "dead"),
        ("cancel", "DO 'BEGIN INSERT INTO t VALUES (1); COMMIT; PERFORM pg_sleep(600); END'", "cancelled"),
        (
            "timeout",
            "BEGIN; SET LOCAL synchronous_commit = local; INSERT INTO t VALUES (1); PREPARE TRANSACTION 'p';"
            "SET synchronous_commit = on; COMMIT PREPARED 'p'; SELECT pg_sleep(600)",
            "dead",
        ),
    ],
    ids=["last commit", "timeout in a procedure", "cancel in a procedure", "commit prepared"],
)
def test_the_standby_is_waited_for_and_the_job_is_stopped_after(lost_standby, how, command, state):
    cluster, db = lost_standby
    timeout = "1s" if how == "timeout" else None
    id = db.enqueue(command=f"SET synchronous_commit = on; {command}", timeout=timeout, max_attempts=1)
    pid = waits_on(db, "SyncRep")
    assert how == "timeout" or db.cancel(id)
    lets_pass(db, timeout or "0")
    lets_pass(db, PAST_GRACE)
    ticker_catches_up(db)
    assert (db.rows("TABLE t"), db.value(f"SELECT wait_event {EXECUTOR}")) == ([], "SyncRep")
    stop_requiring_standby(db)
    db.until(f"SELECT state = 'idle' {EXECUTOR} AND pid = %s", pid, timeout=10)
    until(lambda: job(db, id).state == state)
    assert db.column("TABLE t") == [1]
    assert "wait for synchronous replication" not in cluster.log()


def test_a_rename_does_not_cut_the_wait_for_the_standby_short(lost_standby):
    cluster, db = lost_standby
    db.run("CREATE DATABASE app")
    app = cluster.install("app")
    id = app.enqueue(command="SET synchronous_commit = on; CREATE TABLE t ()")
    waits_on(app, "SyncRep")
    app.close()
    with raises("55006", "being accessed by other users"):
        db.run("ALTER DATABASE app RENAME TO renamed")
    stop_requiring_standby(db)
    assert reaches(cluster.connect("app"), id, "completed").attempt == 1
    assert "terminating" not in cluster.log()
