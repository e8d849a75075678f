"""What each earlier release wrote, with its own library, reaches the current version whole."""

from pathlib import Path

import pytest
from populate import ROLES, check_that_it_goes_on, contents, populate, view_columns
from support import claim_one, fill, health, is_waiting, pages_read_again, queue, raises, state, transaction

from harness.client import until
from harness.releases import EARLIER

pytestmark = pytest.mark.parametrize("version", EARLIER)

UPDATE = "ALTER EXTENSION pg_scheduler UPDATE; ALTER EXTENSION pg_scheduler_cron UPDATE"
SCHEMA = Path(__file__).with_name("schema.sql").read_text()
# Our own functions go by name alone, since they can gain arguments.
PRIVILEGES = """
    SELECT name, ARRAY(SELECT unnest(acl)::text ORDER BY 1) FROM (
        SELECT oid::regclass::text, relacl, relnamespace, relname FROM pg_class WHERE relkind IN ('v', 'r')
        UNION ALL SELECT CASE pronamespace WHEN 'scheduler'::regnamespace THEN oid::regproc::text || '()'
            ELSE oid::regprocedure::text END, proacl, pronamespace, proname FROM pg_proc
        UNION ALL SELECT nspname, nspacl, oid, nspname FROM pg_namespace
    ) object (name, acl, namespace, short_name)
    WHERE namespace::regnamespace::text IN ('scheduler', 'cron') AND short_name !~ '^_'"""


def add_a_users_objects(db):
    for view in view_columns(db):
        db.run(f'CREATE VIEW "my {view}" AS SELECT * FROM {view}; GRANT SELECT ON {view} TO ann')
    db.run("""
        CREATE FUNCTION my_enqueue(n int) RETURNS bigint
        BEGIN ATOMIC SELECT scheduler.enqueue('mine', to_jsonb(n), priority => n); END;
        CREATE VIEW my_page AS SELECT scheduler.find_jobs('mine', max_jobs => 1);
        CREATE FUNCTION my_queues() RETURNS SETOF scheduler.queues LANGUAGE sql AS 'TABLE scheduler.queues';
        CREATE FUNCTION my_rows() RETURNS SETOF scheduler.queues BEGIN ATOMIC SELECT q FROM scheduler.queues q; END;
        REVOKE SELECT ON scheduler.workers, cron.job FROM PUBLIC;
        REVOKE EXECUTE ON FUNCTION scheduler.purge, scheduler.enqueue_many FROM PUBLIC;
        REVOKE USAGE ON SCHEMA scheduler FROM pg_monitor""")
    for name, _ in db.rows(PRIVILEGES):
        if "(" in name:
            db.run(f"GRANT EXECUTE ON ROUTINE {name.removesuffix('()')} TO ann")


def leave_a_backlog(cluster):
    """Fills the tables that a ticker empties at once. None works until the returned session ends."""
    db = cluster.connect()
    # Any INSERT counts as a restore.
    db.run("INSERT INTO scheduler._pause SELECT 0 WHERE false")
    db.ack(db.enqueue("backlog"), claim_one(db, "backlog").token)
    db.publish("backlog", "7")
    db.ack(db.enqueue("dropped backlog"), claim_one(db, "dropped backlog").token)
    db.drop_queue("dropped backlog")
    return db


class Written:
    """A database with a row in every table, and what it showed under the release that wrote it."""

    def __init__(self, cluster):
        db = populate(cluster)
        add_a_users_objects(db)
        self.cluster, self.holder = cluster, leave_a_backlog(cluster)
        tables = db.column("SELECT tablename FROM pg_tables WHERE schemaname = 'scheduler'")
        assert [name for name in tables if not db.value(f"SELECT EXISTS (TABLE scheduler.{name})")] == []
        self.columns = view_columns(db)
        self.contents = contents(db, self.columns)
        self.privileges = dict(db.rows(PRIVILEGES))

    def check_that_it_is_whole_in(self, cluster):
        db = cluster.connect()
        assert contents(db, self.columns) == self.contents
        assert contents(db, self.columns, '"my {}"') == self.contents
        privileges = dict(db.rows(PRIVILEGES))
        assert {name: privileges.get(name) for name in self.privileges} == self.privileges
        with raises("42501", "purge"):
            cluster.connect(user="bob").purge("q")

        until(lambda: queue(db, "backlog").completed_total == 1)
        until(lambda: [event.payload for event in db.read_stream("backlog")] == [7])
        db.until("SELECT NOT EXISTS (TABLE scheduler._chore)")
        check_that_it_goes_on(cluster)
        assert set(db.column("SELECT name FROM my_rows()")) == set(db.column("SELECT name FROM my_queues()"))
        mine = db.value("SELECT my_enqueue(5)")
        assert (state(db, mine), claim_one(db, "mine").payload) == ("ready", 5)
        assert (db.column("TABLE my_page"), "mine" in db.column("SELECT name FROM my_queues()")) == ([mine], True)


@pytest.fixture
def written(old_cluster, version):
    return Written(old_cluster(version))


def restore(source, target, how):
    target.connect().run(f"CREATE ROLE padding; {ROLES}")
    dump = source.folder / "dump"
    source.tool("pg_dump", "-d", source.url(), how if how == "--inserts" else f"--format={how}", "-f", dump)
    if how != "custom":
        target.tool("psql", "-X", "-d", target.url(), "-v", "ON_ERROR_STOP=1", "-f", dump)
    else:
        target.tool("pg_restore", "-d", target.url(), "--exit-on-error", dump)
    if how == "--inserts":
        # Without a COPY to go by, it is the ticker that fills cron's tables.
        target.connect().until("SELECT EXISTS (TABLE cron.job_run_details)")
    return target


def test_a_data_directory_is_refused_until_it_is_updated_and_then_goes_on(written):
    cluster = written.cluster.restart_on_current()
    db = cluster.connect()
    for call in (lambda: db.enqueue("q"), lambda: db.claim("q"), lambda: db.publish("t", "1")):
        with raises("55000", "ALTER EXTENSION pg_scheduler UPDATE"):
            call()
    worker = health(db)["worker"]
    assert (worker.status, "ALTER EXTENSION pg_scheduler UPDATE" in worker.detail) == ("error", True)
    until(lambda: "until ALTER EXTENSION pg_scheduler UPDATE" in cluster.log())
    db.run(UPDATE)
    assert db.enqueue("backlog", delay="1 day")
    written.check_that_it_is_whole_in(cluster)
    until(lambda: health(db)["worker"].status == "ok")


@pytest.mark.parametrize("how", ["plain", "custom", "--inserts"])
def test_a_dump_restores_into_the_current_version(written, new_cluster, how):
    written.check_that_it_is_whole_in(restore(written.cluster, new_cluster().start(), how))


def test_a_dump_taken_after_the_update_keeps_the_users_grants(written, new_cluster):
    """A GRANT or REVOKE in an update script makes pg_dump take the object's other grants for the extension's."""
    written.cluster.restart_on_current().connect().run(UPDATE)
    written.check_that_it_is_whole_in(restore(written.cluster, new_cluster().start(), "custom"))


@pytest.mark.parametrize("default_privileges", [False, True])
def test_an_updated_schema_equals_a_fresh_one(old_cluster, version, default_privileges):
    cluster = old_cluster(version)
    db = cluster.connect()
    db.run("CREATE ROLE ann")
    if default_privileges:
        for kind in ("TABLES", "SEQUENCES", "ROUTINES"):
            db.run(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO ann")
    db.run("CREATE DATABASE fresh TEMPLATE postgres")
    db.run("CREATE EXTENSION pg_scheduler_cron CASCADE")
    before = set(db.rows(SCHEMA))
    db, fresh = cluster.restart_on_current().connect(), cluster.connect("fresh")
    db.run(UPDATE)
    fresh.run("CREATE EXTENSION pg_scheduler_cron CASCADE")
    updated, expected = set(db.rows(SCHEMA)), set(fresh.rows(SCHEMA))
    assert before != expected
    assert updated == expected


def test_health_passes_no_delayed_job_right_after_the_update(old_cluster, version):
    cluster = old_cluster(version, autovacuum="off")
    db = cluster.install()
    fill(db, "q", 50_000, ", delay => '1 day'")
    db.run("VACUUM ANALYZE")
    db = cluster.restart_on_current().connect()
    db.run("ALTER EXTENSION pg_scheduler UPDATE")
    assert pages_read_again(db, "SELECT * FROM scheduler.stuck_work") < 100


def test_an_update_does_not_deadlock_with_a_reader_of_the_views(old_cluster, version, background):
    cluster = old_cluster(version)
    cluster.install().close()
    db, holder, reader, watcher = (cluster.restart_on_current().connect(), *(cluster.connect() for _ in range(3)))
    db.run("SET deadlock_timeout = '10ms'")
    with transaction(holder):
        holder.run("LOCK scheduler._start IN ACCESS SHARE MODE")
        updating = background(db.run, "ALTER EXTENSION pg_scheduler UPDATE")
        is_waiting(watcher, db, "Lock")
        reading = background(reader.rows, "TABLE scheduler.jobs")
        is_waiting(watcher, reader, "Lock")
    assert (updating.result().statusmessage, reading.result()) == ("ALTER EXTENSION", [])


def test_the_update_names_a_function_whose_stored_body_lists_a_views_old_columns(old_cluster, version):
    cluster = old_cluster(version)
    cluster.install().run(
        "CREATE FUNCTION mine() RETURNS SETOF scheduler.jobs BEGIN ATOMIC SELECT * FROM scheduler.jobs; END"
    )
    db = cluster.restart_on_current().connect()
    db.run("ALTER EXTENSION pg_scheduler UPDATE")
    assert db.notices == ["function public.mine() returns the rows of a view that gains columns"]
