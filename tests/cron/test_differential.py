"""The same statements against Debian's pg_cron and against us, in two databases of one server."""

import re
from pathlib import Path

import psycopg
import pytest
from support import reaches, schedule, utc

from harness.client import until
from harness.cluster import ROOT

pytestmark = pytest.mark.debian

LINES = [line for line in Path(__file__).with_name("statements.sql").read_text().splitlines() if line[:2] != "--"]
COMMANDS = [
    "SELECT 1",
    "SELECT WHERE false",
    "SELECT 1; SELECT generate_series(1, 3)",
    "SHOW timezone",
    "",
    "INSERT INTO t VALUES ('plain'), (current_user)",
    "INSERT INTO t VALUES ('returning') RETURNING v",
    "CREATE TABLE u AS SELECT 1",
    "VACUUM t",
    "CALL commits()",
    "INSERT INTO t VALUES ('lost'); SELECT 1/0",
    "DO $$ BEGIN RAISE NOTICE 'quiet'; RAISE 'loud' USING DETAIL = E'two\\nlines', HINT = 'hint'; END $$",
    "BEGIN; INSERT INTO t VALUES ('committed'); COMMIT; INSERT INTO t VALUES ('lost'); SELECT 1/0",
]
# The rows of the manual's table that no line of statements.sql shows, and the test that does.
SHOWN_ELSEWHERE = {
    "Connection": "test_a_run_needs_no_login_of_its_own",
    "Zone": "test_settings_but_the_zone_and_log_run_are_ignored",
    "`cron.*` settings": "test_settings_but_the_zone_and_log_run_are_ignored",
    "`return_message`": "test_the_same_commands_have_the_same_effects_and_history",
    "`status`": "test_one_run_of_an_interval_waits_behind_a_slow_one",
    "Deactivating a job": "test_no_waiting_run_uses_the_old_definition",
    "Foreign keys to the two tables": "test_no_foreign_key_acts_on_the_table_of_another_role",
    "`TRUNCATE cron.job`": "test_granting_everything_in_schema_cron_reaches_no_other_role",
    "`LOCK`, and changing a `jobid`": "test_usage_on_the_schema_is_not_enough_to_hold_up_others",
    "Triggers": "test_granting_everything_in_schema_cron_reaches_no_other_role",
}


@pytest.fixture
def pair(new_cluster):
    cluster = new_cluster(shared_preload_libraries="pg_cron,pg_scheduler", cron__database_name="theirs")
    admin = cluster.start().connect()
    for name in ("theirs", "ours", "open", "closed"):
        admin.run(f"CREATE DATABASE {name}")
    admin.run("""REVOKE CONNECT ON DATABASE closed FROM PUBLIC; CREATE ROLE app LOGIN; CREATE ROLE "App" LOGIN;
        CREATE ROLE auditor BYPASSRLS IN ROLE pg_read_all_data""")
    # pg_cron's worker starts only once its database exists, and would run any `@reboot` job that it then finds.
    admin.until(
        "SELECT count(*) FROM pg_stat_activity WHERE datname = 'theirs' AND wait_event = 'Extension' AND backend_type ~ 'pg_cron'"
    )
    theirs, ours = cluster.connect("theirs"), cluster.connect("ours")
    theirs.run("CREATE EXTENSION pg_cron")
    ours.run("CREATE EXTENSION pg_scheduler_cron CASCADE")
    return cluster, theirs, ours


def outcome(db, sql):
    try:
        cursor = db.connection.cursor(row_factory=psycopg.rows.tuple_row).execute(sql)
    except psycopg.Error as error:
        return error.sqlstate, error.diag.message_primary
    results = [cursor.fetchall() if cursor.description else cursor.statusmessage]
    while cursor.nextset():
        results.append(cursor.fetchall() if cursor.description else cursor.statusmessage)
    return results


def test_the_same_statements_give_the_same_results_and_errors(pair):
    _, theirs, ours = pair
    surprises = []
    for line in LINES:
        expected, found = outcome(theirs, line), outcome(ours, line)
        # Where they differ, one of the two refuses.
        if not (
            isinstance(expected, tuple) != isinstance(found, tuple) if "-- differs" in line else expected == found
        ):
            surprises.append(f"{line}\n  pg_cron: {expected}\n  here:    {found}")
    assert not surprises, "\n".join(surprises)
    assert ours.rows("TABLE scheduler.schedules") == []


def test_the_same_commands_have_the_same_effects_and_history(pair):
    """Debian's pg_cron fires only on the minute, and at a start."""
    cluster, *both = pair
    for db in both:
        db.run("""CREATE TABLE t (v text); CREATE PROCEDURE commits() LANGUAGE plpgsql AS
            'BEGIN INSERT INTO t VALUES (''procedure''); COMMIT; END'""")
        for command in COMMANDS:
            db.run("SELECT cron.schedule('@reboot', %s)", command)
        db.run("""SELECT cron.schedule_in_database('far', '@reboot', 'SELECT 1/(current_database() = ''open'')::int', 'open', 'app');
            SELECT cron.schedule_in_database('off', '@reboot', 'INSERT INTO t VALUES (''off'')', NULL, active := false);
            SELECT cron.schedule('absent', '@reboot', 'TABLE absent')""")
    cluster.stop()
    cluster.start()
    history = """SELECT jobid, username, command, status, return_message, nullif(database, current_database()),
        job_pid > 0 AS has_pid, start_time <= end_time AS has_times FROM cron.job_run_details ORDER BY jobid"""
    seen = []
    for db in (cluster.connect("theirs"), cluster.connect("ours")):
        db.until("SELECT count(end_time) >= %s FROM cron.job_run_details", len(COMMANDS) + 2)
        seen.append((db.rows(history), db.column("TABLE t ORDER BY v")))
    (theirs, their_effects), (ours, our_effects) = seen
    for found, expected in zip(ours[:-1], theirs[:-1], strict=True):
        assert found == expected
    assert our_effects == their_effects
    assert theirs[-1].return_message.startswith(ours[-1].return_message + "LINE 1:")


@pytest.mark.parametrize(
    ("written", "fires"),
    [
        ("*/30 * * * * *", ["01-01 00:30", "01-01 01:00"]),
        ("5-50/70 */25 * * *", ["01-01 00:05", "01-02 00:05"]),
        ("0 22-2,5 * * *", ["01-01 05:00", "01-02 05:00"]),
        ("0 0 * * 5#2", ["01-04 00:00", "01-11 00:00"]),
        ("0 0 15 * sat-sun", ["01-15 00:00", "02-15 00:00"]),
        ("0 0 31 2 mon", ["02-04 00:00", "02-11 00:00"]),
        ("0 0 9-1,*/10 1 wed", ["01-02 00:00", "01-09 00:00"]),
        ("0 0 $ * 1-7/9", ["01-07 00:00", "01-14 00:00"]),
        ("# nightly\n0 3 * * * Europe/Paris", ["01-01 03:00", "01-02 03:00"]),
    ],
)
def test_a_pattern_means_what_it_does_in_pg_cron_and_a_warning_says_so(cron, written, fires):
    cron.run("SELECT cron.schedule('j', %s, 'SELECT 1')", written)
    found = cron.next_runs(schedule(cron, "j").schedule, count=2, after=utc("2030-01-01"))
    assert found == [utc(f"2030-{fire}") for fire in fires]
    assert (cron.value("SELECT schedule FROM cron.job"), len(cron.notices)) == (
        written,
        int(written != "0 0 31 2 mon"),
    )


def test_a_run_needs_no_login_of_its_own(new_cluster):
    cluster = new_cluster()
    (cluster.data / "pg_hba.conf").write_text("host all postgres 127.0.0.1/32 trust\n")
    db = cluster.start().install()
    db.run("""CREATE EXTENSION pg_scheduler_cron; CREATE ROLE app LOGIN;
        SELECT cron.schedule_in_database('j', '@yearly', 'SELECT 1', 'template1', 'app')""")
    reaches(db, db.run_now("j"), "completed")


def test_settings_but_the_zone_and_log_run_are_ignored(new_cluster):
    settings = {"cron__timezone": "Asia/Tokyo", "cron__log_run": "off", "cron__enable_superuser_jobs": "off"}
    db = new_cluster(**settings).start().install()
    db.run("CREATE EXTENSION pg_scheduler_cron; SELECT cron.schedule('j', '100ms', 'SELECT 1')")
    db.run("SET cron.timezone = 'UTC'; SELECT cron.alter_job(1, command := 'SELECT 2')")
    until(lambda: schedule(db, "j").succeeded)
    assert (schedule(db, "j").timezone, db.rows("TABLE cron.job_run_details")) == ("Asia/Tokyo", [])
    db.run("ALTER SYSTEM SET cron.database_name = 'other'")
    assert db.value("SELECT current_setting('cron.database_name')") == "postgres"


def test_each_difference_in_the_manual_is_asserted():
    table = (ROOT / "docs/pg-cron.md").read_text().split("## Differences")[1]
    listed = set(re.findall(r"(?m)^\| ([^|]+) \|", table))
    assert listed == {line.split("-- differs: ")[1] for line in LINES if "-- differs" in line} | set(
        SHOWN_ELSEWHERE
    )
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    assert [name for name in SHOWN_ELSEWHERE.values() if f"def {name}(" not in tests] == []
