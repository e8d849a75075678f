import pytest
from support import raises, reaches, schedule


@pytest.fixture
def cron(db):
    db.run("CREATE EXTENSION pg_scheduler_cron")
    return db


@pytest.mark.debian
def test_the_import_copies_real_pg_cron_jobs_and_reports_on_each(new_cluster):
    cluster = new_cluster(shared_preload_libraries="pg_cron,pg_scheduler").start()
    db = cluster.install()
    with raises("55000", "pg_cron is not installed"):
        db.import_pg_cron()
    db.run("CREATE DATABASE elsewhere")
    db.run("""CREATE EXTENSION pg_cron; CREATE ROLE ann LOGIN;
        SELECT cron.schedule('nightly', '0 3 * * *', 'SELECT 1');
        SELECT cron.schedule_in_database('nightly', '0 4 * * *', 'CREATE TEMP TABLE t ()', 'postgres', 'ann');
        SELECT cron.schedule('*/5 * * * * *', 'SELECT 3');
        SELECT cron.alter_job(cron.schedule('off', '*/90 * * * *', 'SELECT 4'), active => false);
        SELECT cron.schedule_in_database('far', '0 5 * * *', 'SELECT 5', 'elsewhere');
        SELECT cron.schedule('never', '0 0 30 2 *', 'SELECT 6')""")
    active = "SELECT jobid FROM cron.job WHERE active ORDER BY 1"
    assert [row.outcome[:8] for row in db.import_pg_cron(True)] == ["would be"] * 4 + ["left: it", "left: sc"]
    assert (db.rows("TABLE scheduler.schedules"), db.column(active)) == ([], [1, 2, 3, 5, 6])

    report = db.import_pg_cron()
    copies = [schedule(db, row.name) for row in report[:4]]
    assert [(copy.schedule, copy.owner, copy.state) for copy in copies] == [
        ("0 3 * * *", "postgres", "active"),
        ("0 4 * * *", "ann", "active"),
        ("*/5 * * * *", "postgres", "active"),
        ("*/60 * * * *", "postgres", "paused"),
    ]
    assert {(copy.timezone, copy.max_attempts) for copy in copies} == {("GMT", 1)}
    assert (report[0].name, db.column(active)) == ("nightly", [5, 6])
    assert "fifth field" in report[2].outcome
    assert "elsewhere" in report[4].outcome
    assert "never fires" in report[5].outcome
    assert [row.outcome for row in db.import_pg_cron()[:4]] == ["already imported"] * 4
    assert reaches(db, db.run_now(report[1].name), "completed").run_as == "ann"

    with raises("55000", "DROP EXTENSION pg_cron"):
        db.run("CREATE EXTENSION pg_scheduler_cron")
    db.run("DROP EXTENSION pg_cron; CREATE EXTENSION pg_scheduler_cron")
    assert db.column("SELECT jobname FROM cron.job ORDER BY jobid") == ["nightly", "nightly", None, "off"]


def test_jobs_are_scheduled_altered_and_unscheduled_as_in_pg_cron(cron):
    named = cron.value("SELECT cron.schedule('n', '0 3 * * *', 'SELECT 1')")
    assert cron.value("SELECT cron.schedule('n', '0 4 $ * *', 'SELECT 2')") == named
    unnamed = [cron.value("SELECT cron.schedule('@daily', 'SELECT 3')") for _ in range(2)]
    cron.run("SELECT cron.alter_job(%s, schedule := '30 seconds', active := false)", unnamed[0])
    cron.run("UPDATE cron.job SET command = 'SELECT 4' WHERE jobid = %s", unnamed[1])
    assert cron.rows("SELECT jobid, jobname, schedule, command, active, username FROM cron.job ORDER BY 1") == [
        (named, "n", "0 4 $ * *", "SELECT 2", True, "postgres"),
        (unnamed[0], None, "30 seconds", "SELECT 3", False, "postgres"),
        (unnamed[1], None, "@daily", "SELECT 4", True, "postgres"),
    ]
    assert cron.value("SELECT cron.unschedule('n') AND cron.unschedule(%s)", unnamed[0])
    assert cron.column("SELECT jobid FROM cron.job") == unnamed[1:]
    with raises("42704", "could not find valid entry"):
        cron.run("SELECT cron.unschedule('n')")


def test_run_details_show_successes_and_failures_and_can_be_trimmed(cron):
    good, bad = (cron.value("SELECT cron.schedule('1 seconds', %s)", sql) for sql in ["SELECT 1", "SELECT 1/0"])
    details = "SELECT return_message FROM cron.job_run_details WHERE jobid = %s AND status = %s AND job_pid > 0"
    assert cron.until(details, good, "succeeded") == "SELECT 1"
    assert cron.until(details, bad, "failed").startswith("ERROR:  division by zero")
    cron.run("DELETE FROM cron.job")
    assert cron.run("DELETE FROM cron.job_run_details WHERE end_time IS NOT NULL").rowcount >= 2
    assert cron.rows("TABLE cron.job_run_details") == []


def test_each_role_has_its_own_names_and_only_this_database(cron, user):
    ann, bob = user(), user()
    cron.run(f"GRANT USAGE ON SCHEMA cron TO {ann.name}, {bob.name}")
    jobs = [client.value("SELECT cron.schedule('same', '@daily', 'SELECT 1')") for client in (ann, bob, cron)]
    assert (len(set(jobs)), ann.column("SELECT jobid FROM cron.job")) == (3, jobs[:1])
    with raises("42704"):
        ann.run("SELECT cron.unschedule(%s)", jobs[1])
    with raises("42501"):
        ann.run("SELECT cron.alter_job(%s, username => 'postgres')", jobs[0])
    with raises("42501"):
        ann.run("SELECT cron.schedule_in_database('x', '@daily', 'SELECT 1', current_database(), 'postgres')")
    with raises("55000", "in that database"):
        cron.run("SELECT cron.schedule_in_database('x', '@daily', 'SELECT 1', 'postgres')")
    cron.run("SELECT cron.alter_job(%s, username => %s)", jobs[2], ann.name)
    assert ann.column("SELECT jobid FROM cron.job ORDER BY 1") == [jobs[0], jobs[2]]
