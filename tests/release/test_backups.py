import os
import subprocess

import pytest
from populate import ROLES, check_that_it_goes_on, contents, populate
from support import claim_one, count, health, schedule, worker_pids

from harness.client import until
from harness.cluster import bindir, free_port


def has_each_fire_once(db):
    db.until("SELECT last_run_at > now() - interval '1s' FROM scheduler.schedules WHERE name = 'ticking'")
    gaps = "SELECT scheduled_for - lag(scheduled_for) OVER (ORDER BY id) AS gap FROM scheduler.jobs WHERE schedule = 'ticking'"
    db.until("SELECT runs > 2 FROM scheduler.schedules WHERE name = 'ticking'")
    return db.value(f"SELECT bool_and(gap = '1s') FROM ({gaps}) gaps")


@pytest.mark.parametrize("how", ["plain", "parallel"])
def test_a_dump_restores_whole_where_role_oids_differ(new_cluster, how):
    source, target = new_cluster().start(), new_cluster().start()
    db = populate(source)
    db.register("ticking", "* * * * * *", "ticking", catch_up="all")
    claim_one(db, "ticking")
    target.connect().run(f"CREATE ROLE padding; {'; '.join(reversed(ROLES.split(';')))}")
    dump = source.folder / "dump"
    if how == "plain":
        source.tool("pg_dump", "-d", source.url(), "-f", dump)
        target.tool("psql", "-X", "-d", target.url(), "-v", "ON_ERROR_STOP=1", "-f", dump)
    else:
        source.tool("pg_dump", "-d", source.url(), "-Fd", "-j2", "-f", dump)
        target.tool("pg_restore", "-d", target.url(), "--exit-on-error", "-j4", dump)
    assert contents(target.connect()) == contents(db)
    assert has_each_fire_once(target.connect())
    check_that_it_goes_on(target)


def test_a_dump_keeps_who_may_call_a_function(new_cluster):
    source, target = new_cluster().start(), new_cluster().start()
    source.install().run("""REVOKE EXECUTE ON FUNCTION scheduler.enqueue, scheduler.purge FROM PUBLIC;
                            GRANT EXECUTE ON FUNCTION scheduler.enqueue TO pg_monitor""")
    source.tool("pg_dump", "-d", source.url(), "-f", dump := source.folder / "dump")
    target.tool("psql", "-X", "-d", target.url(), "-v", "ON_ERROR_STOP=1", "-f", dump)
    may_call = """SELECT has_function_privilege('public', oid, 'EXECUTE') AS anyone,
                         has_function_privilege('pg_monitor', oid, 'EXECUTE') AS monitor
                  FROM pg_proc WHERE proname IN ('claim', 'enqueue', 'purge') ORDER BY proname"""
    assert target.connect().rows(may_call) == [(True, True), (False, True), (False, False)]


def test_nothing_fires_until_the_restoring_session_has_ended(new_cluster):
    source, target = new_cluster().start(), new_cluster().start()
    source.install().register("s", "10ms", command="SELECT 1")
    script = source.tool("pg_dump", "-d", source.url())
    psql = [target.bin / "psql", "-X", "-q", "-d", target.url(), "-v", "ON_ERROR_STOP=1"]
    with subprocess.Popen(psql, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as restore:
        restore.stdin.write(f"{script}\nCREATE TABLE public.restored ();\n")
        restore.stdin.flush()
        db = target.connect()
        db.until("SELECT to_regclass('restored')")
        restored, passed_at = (schedule(db, "s").runs, count(db)), db.value("SELECT now()")
        db.until("SELECT last_pass_at > %s + interval '1s' FROM scheduler._worker_status()", passed_at)
        assert (schedule(db, "s").runs, count(db)) == restored
        assert "restoring" in health(db)["worker"].detail
    until(lambda: schedule(db, "s").runs > restored[0])


def test_a_schedule_whose_owner_was_dropped_is_restored_as_broken(new_cluster):
    source, target = new_cluster().start(), new_cluster().start()
    db = source.install()
    db.run("CREATE ROLE gone SUPERUSER; SET ROLE gone")
    db.register("s", "@yearly", command="SELECT 1")
    db.run("RESET ROLE; DROP ROLE gone")
    target.connect().run("CREATE ROLE has_the_same_oid SUPERUSER")
    source.tool("pg_dump", "-d", source.url(), "-Fc", "-f", "dump")
    target.tool("pg_restore", "-d", target.url(), "--exit-on-error", source.folder / "dump")
    assert target.connect().until("SELECT state = 'broken' AND owner IS NULL FROM scheduler.schedules")


def test_a_clone_stays_quiet_when_disabled(db, server):
    db.register("s", "10ms", "q")
    name = db.connection.info.dbname
    db.run(f"ALTER DATABASE {name} SET pg_scheduler.enabled = off")
    [ticker] = until(lambda: worker_pids(db, "ticker"))
    db.run("SELECT pg_terminate_backend(%s, 9000)", ticker)
    fired = count(db)
    db.until("SELECT last_pass_at > %s FROM scheduler._worker_status()", db.value("SELECT now() + interval '2s'"))
    assert count(db) == fired


def test_pg_upgrade_keeps_everything_and_runs_no_worker(new_cluster):
    """`make test-pg18` names an older server to upgrade from."""
    old, new = new_cluster(bindir(os.environ.get("UPGRADE_FROM_PG_CONFIG"))), new_cluster()
    db = populate(old.start())
    db.register("ticking", "* * * * * *", "ticking", catch_up="all")
    claim_one(db, "ticking")
    before = contents(db)
    if b"pg_attver" not in (new.bin / "postgres").read_bytes():
        # Recent minor releases put this option on every column, and an older minor release of the
        # target refuses it for any table at all.
        db.run("UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text ~ 'pg_attver'")
    old.stop()
    for cluster in (old, new):
        if "checksum version:           0" in cluster.tool("pg_controldata", cluster.data):
            cluster.tool("pg_checksums", "--enable", "--no-sync", cluster.data)
    verbose = "-c log_min_messages=debug1"
    folders = ["-b", old.bin, "-B", new.bin, "-d", old.data, "-D", new.data]
    new.tool(
        "pg_upgrade",
        *folders,
        "-U",
        "postgres",
        "-p",
        free_port(),
        "-P",
        free_port(),
        "-o",
        verbose,
        "-O",
        verbose,
        "-r",
    )
    logs = "".join(path.read_text() for path in new.folder.rglob("pg_upgrade_server.log"))
    assert ("DEBUG" in logs, "pg_scheduler launcher" in logs) == (True, False)
    db = new.start().connect()
    assert contents(db) == before
    assert has_each_fire_once(db)
    check_that_it_goes_on(new)
