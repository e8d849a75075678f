"""The extension `pg_cron` that scripts/alias.sh installs, and dumps of every kind."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from support import health, raises, reaches, schedule

from harness.client import until
from harness.cluster import ROOT, bindir, pg_config

JOBS = "SELECT jobid, jobname, schedule, command, database, username, active FROM cron.job ORDER BY 1"
NAMES = "SELECT name FROM scheduler.schedules ORDER BY 1"


def install_alias(share):
    return subprocess.run([ROOT / "scripts/alias.sh", "place", share], capture_output=True, text=True)


@pytest.fixture(scope="module")
def alias_bin():
    """A copy of the staged server that has the alias in place of pg_cron."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        programs, share, libraries = (
            Path(folder + pg_config(f"--{kind}dir")) for kind in ("bin", "share", "pkglib")
        )
        shutil.copytree(bindir(), programs, symlinks=True)
        shutil.copytree(pg_config("--sharedir"), share, ignore=shutil.ignore_patterns("pg_cron*"))
        libraries.symlink_to(pg_config("--pkglibdir"))
        assert [install_alias(share).returncode for _ in range(2)] == [0, 0]
        yield programs


def restore(source, target, *options):
    dump = source.folder / "dump"
    source.tool("pg_dump", "-d", source.url(), "--format", "custom", "-f", dump)
    target.tool("pg_restore", "-d", target.url(), "--exit-on-error", *options, dump)


def test_the_alias_never_overwrites_a_real_pg_cron(tmp_path):
    control = tmp_path / "extension/pg_cron.control"
    control.parent.mkdir()
    control.write_text("module_pathname = '$libdir/pg_cron'\n")
    done = install_alias(tmp_path)
    assert (done.returncode, "real pg_cron" in done.stderr) == (1, True)
    assert [file.read_text() for file in control.parent.iterdir()] == ["module_pathname = '$libdir/pg_cron'\n"]


@pytest.mark.debian
def test_the_alias_has_a_package_of_its_own_that_conflicts_with_pg_cron(tmp_path):
    variables = {
        "PG_CONFIG": str(bindir() / "pg_config"),
        "DIST": str(tmp_path),
        "DESTDIR": str(tmp_path / "root"),
    }
    for action in ("package", "install"):
        subprocess.run([ROOT / "scripts/alias.sh", action], env=os.environ | variables, check=True)
    [deb] = tmp_path.glob("*.deb")
    assert subprocess.check_output(["dpkg-deb", "--field", deb, "Conflicts"], text=True).endswith("-cron\n")
    subprocess.run(["dpkg-deb", "--extract", deb, tmp_path / "unpacked"], check=True)
    subprocess.run(["diff", "-r", tmp_path / "root", tmp_path / "unpacked"], check=True)


@pytest.mark.debian
def test_migrations_create_test_and_drop_it_as_they_do_pg_cron(new_cluster, alias_bin):
    db = new_cluster(alias_bin).start().install()
    db.run("CREATE ROLE app LOGIN")
    for creation in ["pg_cron", "IF NOT EXISTS pg_cron WITH SCHEMA pg_catalog", "pg_cron VERSION '1.4'"]:
        db.run(f"""CREATE EXTENSION {creation}; CREATE EXTENSION IF NOT EXISTS pg_cron; ALTER EXTENSION pg_cron UPDATE;
            GRANT USAGE ON SCHEMA cron TO app; GRANT ALL ON ALL TABLES IN SCHEMA cron TO app;
            DO $$ BEGIN
                IF EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_cron' AND extversion = '1.6') THEN
                    PERFORM cron.schedule('j', '100ms', 'SELECT 1');
                END IF;
            END $$""")
        assert db.until("SELECT jobid FROM cron.job_run_details WHERE status = 'succeeded'") == 1
        db.run("CREATE VIEW mine AS TABLE cron.job")
        with raises("2BP01"):
            db.run("DROP EXTENSION pg_cron")
        assert db.column(NAMES) == ["j"]
        db.run("DROP EXTENSION pg_cron CASCADE")
        assert (db.column(NAMES), db.value("SELECT to_regnamespace('cron')")) == ([], None)
    db.register("native", "@yearly", command="SELECT 1")
    db.run("CREATE EXTENSION pg_cron")
    with raises("55000", "not installed"):
        db.import_pg_cron()
    db.run("DROP EXTENSION pg_cron")
    assert db.column(NAMES) == ["native"]


@pytest.mark.debian
@pytest.mark.parametrize("how", ["pg_restore", "replica", "inserts"])
def test_a_dump_of_pg_cron_restores_with_its_jobs_ids_history_and_grants(new_cluster, alias_bin, how):
    source, target = new_cluster(shared_preload_libraries="pg_cron").start(), new_cluster(alias_bin).start()
    old, new = source.connect(), target.install()
    for db in (old, new):
        db.run("CREATE ROLE app LOGIN")
    old.run("""CREATE EXTENSION pg_cron; GRANT USAGE ON SCHEMA cron TO app;
        GRANT ALL ON ALL TABLES IN SCHEMA cron TO app; GRANT ALL ON ALL SEQUENCES IN SCHEMA cron TO app;
        GRANT ALL ON ALL FUNCTIONS IN SCHEMA cron TO app;
        SELECT cron.unschedule(cron.schedule('@yearly', 'SELECT 1'));
        SELECT cron.schedule_in_database('hers', '0 0 1 1 * junk', 'SELECT 2', 'postgres', 'app');
        SELECT cron.schedule_in_database('off', '@yearly', 'SELECT 3', 'template1', active := false);
        SELECT cron.schedule('0 0 31 2 *', 'SELECT 4');
        INSERT INTO cron.job_run_details (jobid, status, username) VALUES (2, 'failed', 'app'), (2, 'running', 'app');
        CREATE VIEW runs AS SELECT j.schedule, count(*) FROM cron.job j JOIN cron.job_run_details USING (jobid)
        GROUP BY j.jobid""")
    if how == "pg_restore":
        restore(source, target, "--jobs", 2)
    else:
        dump = source.folder / "dump"
        source.tool("pg_dump", "-d", source.url(), "-f", dump, *["--inserts"] * (how == "inserts"))
        role = f"SET session_replication_role = {'replica' if how == 'replica' else 'origin'}"
        target.tool("psql", "-X", "-d", target.url(), "-v", "ON_ERROR_STOP=1", "-c", role, "-f", dump)
    assert new.rows(JOBS) == old.rows(JOBS)
    hers, off = schedule(new, "hers"), schedule(new, "off")
    assert (hers.owner, hers.state, off.database, off.state) == ("app", "active", "template1", "paused")
    reaches(new, new.run_now("hers"), "completed")
    app = target.connect(user="app")
    history = "SELECT runid, status FROM cron.job_run_details ORDER BY 1"
    assert app.rows(history) == [(1, "failed"), (2, "failed"), (3, "succeeded")]
    assert app.value("SELECT cron.schedule('@yearly', 'SELECT 5')") == 5


def test_no_job_runs_until_the_restore_of_a_pg_cron_dump_has_ended(cron, other):
    other.run("SET check_function_bodies = false")
    with other.connection.cursor().copy("COPY cron.job (jobid, schedule, command) FROM stdin") as copy:
        copy.write_row((7, "10ms", "SELECT 1"))
    until(lambda: "restoring" in health(cron)["worker"].detail)
    assert schedule(cron, "cron-7").runs == 0
    other.close()
    assert cron.until("SELECT jobid FROM cron.job_run_details") == 7


@pytest.mark.debian
@pytest.mark.parametrize("extensions", [["pg_cron"], ["pg_scheduler_cron", "pg_cron"]])
def test_our_own_dump_restores_each_job_once(new_cluster, alias_bin, extensions):
    source, target = new_cluster(alias_bin).start(), new_cluster(alias_bin).start()
    old, new = source.install(), target.connect()
    for name in extensions:
        old.run(f"CREATE EXTENSION {name}")
    old.run("SELECT cron.schedule('j' || n, '0 0 1 1 *', repeat('SELECT 1;', 200)) FROM generate_series(1, 20) n")
    old.register("native", "@yearly", command="SELECT 1")
    restore(source, target, "--jobs", 4)
    reaches(new, new.run_now("j7"), "completed")
    assert (new.rows(JOBS), new.column(NAMES)) == (old.rows(JOBS), old.column(NAMES))
    assert new.value("SELECT cron.unschedule(7)")
    assert "j7" not in new.column(NAMES)

    new.run("TRUNCATE cron.job")
    restore(source, target, "--data-only", "--schema", "cron", "--table", "job")
    assert new.column("SELECT DISTINCT nodeport FROM cron.job") == [target.port]
    until(lambda: new.column(NAMES) == old.column(NAMES))


@pytest.mark.parametrize("how", ["update", "dump", "inserts"])
def test_the_jobs_of_0_1_0_keep_their_ids_in_real_tables(old_cluster, new_cluster, how):
    cluster = old_cluster()
    db = cluster.install()
    db.run("""CREATE EXTENSION pg_scheduler_cron; GRANT ALL ON ALL FUNCTIONS IN SCHEMA cron TO pg_monitor;
        SELECT cron.schedule('j' || n, '0 0 1 1 *', 'SELECT ' || n) FROM generate_series(1, 3) n;
        CREATE MATERIALIZED VIEW kept AS TABLE cron.job;
        CREATE FUNCTION jobs() RETURNS SETOF cron.job BEGIN ATOMIC SELECT * FROM cron.job; END""")
    run = reaches(db, db.run_now("j2"), "completed")
    jobs = db.rows(JOBS)
    if how == "update":
        db = cluster.restart_on_current().connect()
        db.run("ALTER EXTENSION pg_scheduler UPDATE; ALTER EXTENSION pg_scheduler_cron UPDATE")
        cluster.crash()
        db = cluster.start().connect()
    else:
        dump, target = cluster.folder / "dump", new_cluster().start()
        cluster.tool("pg_dump", "-d", cluster.url(), "-f", dump, *["--inserts"] * (how == "inserts"))
        target.tool("psql", "-X", "-d", target.url(), "-v", "ON_ERROR_STOP=1", "-f", dump)
        db = target.connect()
    until(lambda: db.rows(JOBS) == jobs, timeout=30 if how == "inserts" else 0)
    assert db.rows("SELECT jobid, runid FROM cron.job_run_details") == [(jobs[1].jobid, run.id)]
    assert db.value("SELECT cron.schedule('j2', '@yearly', %s)", "SELECT 1;" * 10_000) == jobs[1].jobid
    assert (
        db.value(
            "SELECT cron.schedule('@yearly', (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 999) n))"
        )
        > jobs[2].jobid
    )
    reaches(db, db.run_now("j2"), "completed")
    db.run("REFRESH MATERIALIZED VIEW kept; TRUNCATE cron.job_run_details")
    db.run("VACUUM (FULL, FREEZE) cron.job, cron.job_run_details")
    assert len(db.rows("SELECT j.jobname, j.xmin FROM cron.job j JOIN jobs() USING (jobid) GROUP BY j.jobid")) == 4
