"""Which runs of a `cron` job start, and what the history says of them."""

from datetime import UTC, datetime, timedelta

import pytest
from support import count, is_waiting, reaches, schedule, ticker_catches_up, transaction

from harness.client import until
from harness.clock import set_clock

GATED = "SELECT pg_advisory_xact_lock_shared(1); INSERT INTO done VALUES ('{}')"
UNFINISHED = "finished_at IS NULL AND command IS NOT NULL"
HISTORY = "SELECT status, return_message FROM cron.job_run_details ORDER BY runid"


@pytest.fixture
def backlog(cron):
    """Job 1, with one run that is stuck and three that wait."""
    cron.run("CREATE TABLE done (what text); SELECT pg_advisory_lock(1)")
    cron.run("SELECT cron.schedule('j', '@yearly', %s)", GATED.format("old"))
    for _ in range(4):
        cron.run_now("j")
    cron.until(
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()"
    )
    return cron


@pytest.mark.parametrize(
    ("change", "done"),
    [
        ("SELECT cron.alter_job(1, active := false)", ["old"]),
        ("UPDATE cron.job SET active = false", ["old"]),
        ("SELECT cron.alter_job(1, schedule := '0 0 2 1 *')", ["old"]),
        (f"SELECT cron.schedule('j', '@yearly', $${GATED.format('new')}$$)", ["old", "new", "new", "new"]),
        ("SELECT cron.unschedule('j')", []),
        ("DELETE FROM cron.job", []),
        ("TRUNCATE cron.job", []),
    ],
)
def test_no_waiting_run_uses_the_old_definition(backlog, change, done):
    backlog.run(change)
    if not done:
        backlog.until("SELECT count(*) = 0 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
    backlog.run("SELECT pg_advisory_unlock(1)")
    until(lambda: count(backlog, UNFINISHED) == 0)
    assert backlog.column("TABLE done") == done
    assert backlog.rows(HISTORY) == ([("succeeded", "INSERT 0 1")] * len(done) or [("failed", "job canceled")])


def test_a_migration_unschedules_a_running_job_and_alters_its_table(cron, other, connect, background):
    cron.run("CREATE TABLE t (a int); SELECT pg_advisory_lock(1)")
    cron.run("SELECT cron.schedule('j', '@yearly', 'INSERT INTO t VALUES (1); SELECT pg_advisory_xact_lock(1)')")
    id = cron.run_now("j")
    cron.until("SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass")
    migration = background(other.run, "BEGIN; SELECT cron.unschedule('j'); ALTER TABLE t ADD b int; COMMIT")
    is_waiting(connect(), other, "Lock")
    cron.run("SELECT pg_advisory_unlock(1)")
    migration.result()
    reaches(cron, id, "completed")


def test_no_waiting_run_keeps_the_old_role(backlog, user):
    backlog.run("SELECT cron.alter_job(1, username := %s)", user().name)
    assert count(backlog, UNFINISHED) == 1


def test_one_run_of_an_interval_waits_behind_a_slow_one(cron):
    cron.run("SELECT pg_advisory_lock(1), cron.schedule('j', '50ms', 'SELECT pg_advisory_xact_lock(1)')")
    until(lambda: count(cron, "state = 'running'") and count(cron, "state = 'blocked'"))
    skipped = schedule(cron, "j").skipped
    until(lambda: schedule(cron, "j").skipped > skipped + 2)
    assert count(cron, UNFINISHED) == 2


@pytest.mark.parametrize(
    "command",
    [
        "INSERT INTO done VALUES (1); SELECT cron.unschedule('j')",
        "SELECT cron.unschedule('j'); SELECT pg_sleep(0.3); INSERT INTO done VALUES (1)",
        "DO 'BEGIN PERFORM cron.unschedule(1); COMMIT; PERFORM pg_sleep(0.3); INSERT INTO done VALUES (1); END'",
        "INSERT INTO done VALUES (1); SELECT cron.alter_job(1, active := false)",
    ],
)
def test_a_job_that_stops_itself_does_its_work_once(cron, command):
    cron.run("CREATE TABLE done (n int)")
    cron.run("SELECT cron.schedule('j', '50ms', %s)", command)
    cron.until("SELECT count(*) = 0 FROM cron.job WHERE active")
    until(lambda: count(cron, UNFINISHED) == 0)
    assert (cron.column("TABLE done"), cron.column(HISTORY)) == ([1], ["succeeded"])


def test_racing_registrations_make_one_job(cron, other, connect, background):
    call = "SELECT cron.schedule('j', '@yearly', 'SELECT 1')"
    with transaction(cron):
        first = cron.value(call)
        second = background(other.value, call)
        is_waiting(connect(), other, "Lock")
    assert (second.result(), cron.column("SELECT name FROM scheduler.schedules")) == (first, ["j"])


def test_an_open_migration_that_changes_nothing_holds_up_no_run(cron, other):
    call = "SELECT cron.schedule('j', '100ms', 'SELECT 1')"
    cron.run(call)
    with transaction(other):
        other.run(call)
        runs = schedule(cron, "j").runs
        cron.until("SELECT count(*) > %s + 2 FROM cron.job_run_details WHERE status = 'succeeded'", runs)


def test_a_late_run_starts_unless_it_fell_due_before_the_server_started(cron):
    with cron.connection.transaction(force_rollback=True):
        cron.run("SELECT cron.schedule('j', '0 0 1 1 *', 'SELECT 1')")
        due = schedule(cron, "j").next_run_at
        late = cron.rows("SELECT scheduled_for FROM scheduler.tick(%s + interval '1 hour')", due)
        assert late == [(due,)]
    cron.run("SELECT cron.schedule('j', '0 0 1 1 *', 'SELECT 1')")
    with transaction(cron):
        cron.run("UPDATE scheduler._schedule SET next_run_at = date_trunc('year', now())")
        assert (cron.tick(), schedule(cron, "j").missed) == ([], 1)


def test_a_run_in_another_database_has_its_history_and_its_process_here(cron):
    cron.run("SELECT cron.schedule_in_database('j', '@yearly', 'SELECT pg_sleep(600)', 'postgres')")
    id = cron.run_now("j")
    cron.until("""SELECT pg_cancel_backend(pid) FROM cron.job_run_details JOIN pg_stat_activity ON pid = job_pid
        WHERE status = 'running' AND datname = 'postgres' AND database = 'postgres' AND state = 'active'""")
    reaches(cron, id, "dead")
    cron.run("SELECT cron.alter_job(1, command := 'SELECT generate_series(1, 3)')")
    reaches(cron, cron.run_now("j"), "completed")
    cancelled = "ERROR:  canceling statement due to user request\n"
    assert cron.rows(HISTORY) == [("failed", cancelled), ("succeeded", "3 rows")]


def test_a_run_without_an_executor_to_report_it_still_fails_in_the_history(cron, user):
    ann = user()
    cron.run("SELECT cron.schedule_in_database('j', '@yearly', 'SELECT pg_sleep(600)', NULL, %s)", ann.name)
    id = cron.run_now("j")
    cron.until("SELECT pg_terminate_backend(job_pid) FROM cron.job_run_details")
    reaches(cron, id, "dead")
    cron.run(f"ALTER ROLE {ann.name} NOLOGIN")
    reaches(cron, cron.run_now("j"), "dead")
    (first, ended), (second, refused) = cron.rows(HISTORY)
    assert (first, "executor ended" in ended, second, "LOGIN" in refused) == ("failed", True, "failed", True)


@pytest.mark.parametrize(
    "command",
    [
        "TRUNCATE cron.job_run_details",
        "DELETE FROM cron.job_run_details",
        "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1",
        "BEGIN READ ONLY; SET search_path = ''; SET ROLE pg_monitor",
    ],
)
def test_no_command_gets_in_the_way_of_its_own_history(cron, command):
    cron.run("SELECT cron.schedule('j', '@yearly', %s)", command)
    reaches(cron, cron.run_now("j"), "completed")
    until(lambda: cron.column(HISTORY) == ([] if "job_run_details" in command else ["succeeded"]))


def test_a_locked_or_failing_history_costs_no_run(backlog, other):
    with transaction(other):
        other.run("SELECT FROM cron.job_run_details FOR UPDATE")
        backlog.run("SELECT pg_advisory_unlock(1)")
        until(lambda: count(backlog, UNFINISHED) == 0)
    until(lambda: backlog.column(HISTORY) == ["succeeded"] * 4)
    backlog.run("ALTER TABLE cron.job_run_details ADD CHECK (false) NOT VALID")
    reaches(backlog, backlog.run_now("j"), "completed")


def test_only_the_history_of_a_registered_schedule_trims_itself(cron):
    cron.run("SELECT cron.schedule('kept', '@yearly', 'SELECT 1')")
    cron.register("trimmed", "@yearly", command="SELECT 1")
    cron.run("""INSERT INTO cron.job_run_details (jobid, status, start_time)
        SELECT jobid, 'succeeded', '2020-01-01' FROM cron.job, generate_series(1, 25)""")
    for name in ("kept", "trimmed"):
        reaches(cron, cron.run_now(name), "completed")
    ticker_catches_up(cron)
    assert cron.column("SELECT count(*) FROM cron.job_run_details GROUP BY jobid ORDER BY jobid") == [26, 20]


@pytest.mark.counts_pages
def test_a_run_does_not_read_the_earlier_ones_behind_an_old_snapshot(cron, other):
    cron.run("SELECT cron.schedule('j', '@yearly', 'SELECT 1')")
    cron.alter_schedule("j", overlap="allow")
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    counts = """SELECT n_tup_del AS runs, heap_blks_read + heap_blks_hit AS pages
                FROM pg_stat_all_tables JOIN pg_statio_all_tables USING (relid) WHERE relid = 'scheduler._job'::regclass"""

    def pages_after(runs):
        cron.run(f"SELECT count(scheduler.run_now('j')) FROM generate_series(1, {runs})")
        wanted = schedule(cron, "j").runs
        return until(lambda: (row := cron.row(counts)).runs >= wanted and row.pages, timeout=90)

    pages_after(2_000)
    cron.run("ANALYZE")
    before = pages_after(20)
    assert pages_after(200) - before < 200 * 300


def test_the_next_run_ends_a_row_that_no_executor_will(cron):
    cron.run("SELECT cron.schedule('j', '@yearly', 'SELECT 1')")
    cron.run("INSERT INTO cron.job_run_details (jobid, username, status) VALUES (7, current_user, 'running')")
    cron.run_now("j")
    until(lambda: cron.rows(HISTORY) == [("failed", "server restarted"), ("succeeded", "1 row")])


def test_a_new_database_does_not_wait_for_the_costly_history_of_a_dropped_one(new_cluster):
    cluster, start = new_cluster(), datetime.now(UTC)
    set_clock(cluster, start)
    admin = cluster.start().connect()
    lose = """INSERT INTO cron.job_run_details (jobid, username, status)
              SELECT 7, current_user, 'running' FROM generate_series(1, %s)"""

    def create(name):
        admin.run(f"CREATE DATABASE {name}")
        db = cluster.install(name)
        db.run("CREATE EXTENSION pg_scheduler_cron; SELECT cron.schedule('j', '@yearly', 'SELECT 1')")
        ticker_catches_up(db)
        return db

    old, holder = create("old"), cluster.connect("old")
    holder.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    old.run(lose, 400_000)
    old.run("DELETE FROM cron.job_run_details")
    for minutes in range(1, 7):
        set_clock(cluster, start + timedelta(minutes=minutes))
        reaches(old, old.run_now("j"), "completed")
    admin.run("DROP DATABASE old WITH (FORCE)")
    # The second at the latest gets its place in shared memory.
    for db in map(create, ("first", "second")):
        db.run(lose, 1)
        reaches(db, db.run_now("j"), "completed")
        assert db.rows(HISTORY)[0] == ("failed", "server restarted")
