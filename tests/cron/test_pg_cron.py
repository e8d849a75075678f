import pytest
from support import pages_read, raises, reaches, schedule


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
        INSERT INTO cron.job_run_details (start_time, end_time)
        SELECT at, at + '40s' FROM generate_series('2020-01-01'::timestamptz, '2020-01-01 00:01:30', '1s') at;
        SELECT cron.schedule('never', '0 0 30 2 *', 'SELECT 6')""")
    active = "SELECT jobid FROM cron.job WHERE active ORDER BY 1"
    assert [row.outcome[:8] for row in db.import_pg_cron(True)] == ["would be"] * 5 + ["left: sc"]
    assert (db.rows("TABLE scheduler.schedules"), db.column(active)) == ([], [1, 2, 3, 5, 6])

    assert "up to 40 jobs running at once" in db.notices[-1]
    assert "Raise pg_scheduler.max_executors to 40. Raise max_connections to 108." in db.notices[-1]
    db.register("native", "@yearly", command="SELECT 7")
    report = db.import_pg_cron()
    copies = [schedule(db, row.name) for row in report[:4]]
    assert [(copy.schedule, copy.owner, copy.state) for copy in copies] == [
        ("0 3 * * *", "postgres", "active"),
        ("0 4 * * *", "ann", "active"),
        ("*/5 * * * *", "postgres", "active"),
        ("*/60 * * * *", "postgres", "paused"),
    ]
    assert {(copy.timezone, copy.max_attempts) for copy in copies} == {("GMT", 1)}
    assert (report[0].name, db.column(active)) == ("nightly", [6])
    assert "fifth field" in report[2].outcome
    assert schedule(db, "far").database == "elsewhere"
    assert "never fires" in report[5].outcome
    assert [row.outcome for row in db.import_pg_cron()[:4]] == ["already imported"] * 4
    assert reaches(db, db.run_now(report[1].name), "completed").run_as == "ann"

    with raises("55000", "DROP EXTENSION pg_cron"):
        db.run("CREATE EXTENSION pg_scheduler_cron")
    db.run("DROP EXTENSION pg_cron; CREATE EXTENSION pg_scheduler_cron")
    names = ["nightly", "nightly", None, "off", "far", "native"]
    assert db.rows("SELECT jobid, jobname FROM cron.job ORDER BY jobid") == list(enumerate(names, 1))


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
    with raises("XX000", "could not find valid entry"):
        cron.run("SELECT cron.unschedule('n')")


def test_run_details_show_successes_and_failures_and_can_be_trimmed(cron):
    good, bad = (cron.value("SELECT cron.schedule('1 seconds', %s)", sql) for sql in ["SELECT 1", "SELECT 1/0"])
    details = "SELECT return_message FROM cron.job_run_details WHERE jobid = %s AND status = %s AND job_pid > 0"
    assert cron.until(details, good, "succeeded") == "1 row"
    assert cron.until(details, bad, "failed").startswith("ERROR:  division by zero")
    cron.run("DELETE FROM cron.job")
    assert cron.run("DELETE FROM cron.job_run_details WHERE end_time IS NOT NULL").rowcount >= 2
    assert cron.rows("TABLE cron.job_run_details") == []


def test_each_role_has_its_own_names_and_jobs(cron, user):
    ann, bob = user(), user()
    cron.run(f"GRANT USAGE ON SCHEMA cron TO {ann.name}, {bob.name}")
    jobs = [client.value("SELECT cron.schedule('same', '@daily', 'SELECT 1')") for client in (ann, bob, cron)]
    assert (len(set(jobs)), ann.column("SELECT jobid FROM cron.job")) == (3, jobs[:1])
    with raises("42501"):
        ann.run("SELECT cron.unschedule(%s)", jobs[1])
    with raises("XX000", "must be superuser"):
        ann.run("SELECT cron.alter_job(%s, username => 'postgres')", jobs[0])
    with raises("XX000", "must be superuser"):
        ann.run("SELECT cron.schedule_in_database('x', '@daily', 'SELECT 1', current_database(), 'postgres')")
    with raises("23505"):
        cron.run("SELECT cron.alter_job(%s, username => %s)", jobs[2], ann.name)
    cron.run("UPDATE cron.job SET jobname = 'other' WHERE jobid = %s", jobs[2])
    cron.run("SELECT cron.alter_job(%s, username => %s)", jobs[2], ann.name)
    assert ann.column("SELECT jobid FROM cron.job ORDER BY 1") == [jobs[0], jobs[2]]


def test_a_command_schedule_and_its_row_follow_each_other(cron):
    row = "SELECT jobname, schedule, command, database = current_database(), active FROM cron.job"
    cron.register("s", "0 0 3 * * *", command="SELECT 1")
    cron.register("no command", "@daily", "q")
    assert cron.rows(row) == [("s", "0 0 3 * * *", "SELECT 1", True, True)]
    cron.alter_schedule("s", command="SELECT 2", database="postgres")
    cron.pause("s")
    assert cron.rows(row) == [("s", "0 0 3 * * *", "SELECT 2", False, False)]
    cron.run("UPDATE cron.job SET command = 'SELECT 3', database = current_database(), active = true")
    found = schedule(cron, "s")
    assert (found.schedule, found.command, found.database, found.state) == (
        "0 0 3 * * *",
        "SELECT 3",
        None,
        "active",
    )
    cron.pause_all()
    assert cron.row(row).active is False
    cron.resume_all()
    assert cron.row(row).active is True
    cron.unregister("s")
    assert cron.rows(row) == []

    cron.run("SELECT cron.schedule('j', '@restart', '')")
    cron.alter_schedule("j", max_attempts=3)
    assert cron.rows(row) == [("j", "@restart", "", True, True)]
    cron.run("TRUNCATE cron.job")
    assert cron.column("SELECT name FROM scheduler.schedules") == ["no command"]


def test_a_zone_comes_and_goes_with_the_expression_that_names_it(cron):
    cron.run("SET cron.timezone = 'Europe/Paris'")
    for prefix, zone in [
        ("CRON_TZ=Asia/Tokyo", "Asia/Tokyo"),
        ("", "Europe/Paris"),
        ("TZ=Asia/Seoul", "Asia/Seoul"),
    ]:
        cron.run("SELECT cron.schedule('j', %s, 'SELECT 1')", f"{prefix} 0 9 * * *")
        assert schedule(cron, "j").timezone == zone
    cron.alter_schedule("j", "0 9 * * *")
    assert schedule(cron, "j").timezone == "UTC"


def test_a_job_that_pause_all_holds_is_not_shown_as_active(cron):
    cron.pause_all()
    for call in ("schedule('j', '@yearly', 'SELECT 1')", "alter_job(1, active := true)"):
        cron.run(f"SELECT cron.{call}")
        assert cron.column("SELECT active FROM cron.job") == [False]
    cron.resume_all()
    assert (cron.column("SELECT active FROM cron.job"), schedule(cron, "j").state) == ([True], "active")


def test_a_job_follows_its_role_through_a_rename_and_a_reassignment(cron, user, connect):
    ann, bob = user(), user()
    cron.run(f"GRANT USAGE ON SCHEMA cron TO {ann.name}")
    call = "SELECT cron.schedule('j', '@daily', 'SELECT 1')"
    id = ann.value(call)
    cron.run(f"ALTER ROLE {ann.name} RENAME TO {ann.name}_new")
    assert connect(f"{ann.name}_new").value(call) == id
    cron.reassign_owned(f"{ann.name}_new", bob.name)
    assert cron.column("SELECT username FROM cron.job") == [bob.name]


def test_a_row_that_cannot_run_is_kept_with_a_warning_until_it_is_mended(cron):
    cron.run("""INSERT INTO cron.job (schedule, command, username) VALUES
        ('nonsense', 'SELECT 1', 'postgres'), ('@daily', 'SELECT 2', 'nobody'), ('0 0 30 2 *', 'SELECT 3', 'postgres')""")
    assert [notice.split(": ")[1] for notice in cron.notices] == [
        "invalid schedule",
        'role "nobody" does not exist',
        "no time matches it",
    ]
    assert cron.rows("TABLE scheduler.schedules") == []
    cron.run("UPDATE cron.job SET schedule = '@yearly', username = 'postgres'")
    assert cron.column("SELECT state FROM scheduler.schedules") == ["active"] * 3


def test_usage_on_schema_cron_is_enough_also_for_a_monitor(cron, user):
    ann = user("IN ROLE pg_monitor")
    cron.run(f"REVOKE USAGE ON SCHEMA scheduler FROM {ann.name}; GRANT USAGE ON SCHEMA cron TO {ann.name}")
    ann.run("SELECT cron.schedule('100ms', 'SELECT 1')")
    ann.until("SELECT count(*) FROM cron.job_run_details WHERE status = 'succeeded'")


def test_granting_everything_in_schema_cron_reaches_no_other_role(cron, user):
    ann = user("BYPASSRLS IN ROLE pg_read_all_data")
    cron.run("SELECT cron.schedule('root', '@yearly', 'SELECT 1')")
    for kind in ("TABLES", "SEQUENCES", "FUNCTIONS"):
        cron.run(f"GRANT ALL ON ALL {kind} IN SCHEMA cron TO {ann.name}")
    ann.run("SELECT cron.schedule('own', '@yearly', 'SELECT 1')")
    for statement in [
        "UPDATE cron.job SET command = 'SELECT 2' WHERE jobname = 'root'",
        "UPDATE cron.job SET username = 'postgres' WHERE jobname = 'own'",
        "DELETE FROM cron.job",
        "INSERT INTO cron.job (schedule, command, username) VALUES ('@daily', 'SELECT 2', 'postgres')",
        "CREATE TRIGGER t AFTER INSERT ON cron.job_run_details EXECUTE FUNCTION cron.job_cache_invalidate()",
        "TRUNCATE cron.job",
        "UPDATE scheduler_cron.link SET schedule_id = NULL",
        "SELECT scheduler_cron.unschedule('postgres', 1)",
        "SET pg_scheduler.mirrors_cron = on",
    ]:
        with raises("42501"):
            ann.run(statement)


def test_a_look_alike_of_the_private_schema_is_never_called(db):
    db.run("""CREATE SCHEMA scheduler_cron;
        CREATE FUNCTION scheduler_cron.show(bigint) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1/0; END'""")
    assert db.register("s", "@yearly", command="SELECT 1")


@pytest.mark.debian
@pytest.mark.counts_pages
def test_the_import_does_not_read_every_schedule_for_each_job(new_cluster):
    db = new_cluster(shared_preload_libraries="pg_cron,pg_scheduler").start().install()
    db.run("""CREATE EXTENSION pg_cron;
        SELECT count(scheduler.register(n::text, '@yearly', 'q')) FROM generate_series(1, 10000) n;
        SELECT count(cron.schedule('j' || n, '0 0 1 1 *', 'SELECT 1')) FROM generate_series(1, 200) n; ANALYZE""")
    assert pages_read(db, "SELECT * FROM scheduler.import_pg_cron()") < 200 * 200
    assert {row.outcome for row in db.import_pg_cron()} == {"already imported"}
