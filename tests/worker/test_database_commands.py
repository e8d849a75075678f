"""Our workers make way for a statement that needs their database empty, unless it is refused anyway."""

import itertools

import pytest
from support import raises, reaches, run_command

from harness.cluster import Cluster

NUMBERS = itertools.count()
WORKERS = "SELECT pid FROM pg_stat_activity WHERE datname = %s AND backend_type ~ 'pg_scheduler' ORDER BY pid"


@pytest.fixture(scope="module")
def cluster():
    with Cluster(max_prepared_transactions=1, wal_level="logical", autovacuum="off") as cluster:
        cluster.start().connect().run("CREATE ROLE owner LOGIN CREATEDB; CREATE ROLE stranger LOGIN CREATEDB")
        yield cluster


class Busy:
    """A database with a ticker, a running job and no client."""

    def __init__(self, cluster, command="SELECT pg_sleep(600)"):
        self.cluster, self.name = cluster, f"busy_{next(NUMBERS)}"
        self.admin, self.owner = cluster.connect(), cluster.connect(user="owner")
        self.owner.run(f"CREATE DATABASE {self.name}")
        client = cluster.install(self.name)
        client.enqueue(command=command, max_attempts=1)
        client.until(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = %s AND wait_event = 'PgSleep'", self.name
        )
        self.leave(client)
        self.workers = self.admin.column(WORKERS, self.name)

    def leave(self, client):
        client.close()
        self.admin.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = %s", client.pid)

    def is_untouched(self):
        """A worker that was signalled is gone by the time that its database has run another job."""
        client = self.cluster.connect(self.name)
        assert run_command(client, "SELECT 1").state == "completed"
        return set(self.workers) <= set(self.admin.column(WORKERS, self.name))


@pytest.fixture
def busy(cluster):
    made = []
    yield lambda *command: made.append(Busy(cluster, *command)) or made[-1]
    for database in made:
        for name in database.admin.column("SELECT datname FROM pg_database WHERE datname ~ '^busy'"):
            database.admin.run(f"ALTER DATABASE {name} IS_TEMPLATE false")
            database.admin.run(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.mark.parametrize(
    "statement",
    [
        "DROP DATABASE {0}",
        "DROP DATABASE {0} WITH (FORCE)",
        "ALTER DATABASE {0} RENAME TO {0}_new",
        "CREATE DATABASE {0}_new TEMPLATE {0}",
    ],
)
def test_workers_make_way_for_the_owner(busy, statement):
    database = busy()
    database.owner.run(statement.format(database.name))
    assert not set(database.workers) & set(database.admin.column("SELECT pid FROM pg_stat_activity"))


def test_a_jobs_parallel_workers_make_way_with_it(busy):
    setting = "SELECT set_config(name, 'on', false) FROM pg_settings WHERE name ~ '^(force_parallel_mode|debug_parallel_query)'"
    database = busy(f"{setting}; SELECT pg_sleep(600)")
    assert database.admin.value("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'parallel worker'")
    database.owner.run(f"DROP DATABASE {database.name}")


def test_a_statement_that_is_refused_at_once_ends_nothing(cluster, busy):
    database = busy()
    owner, stranger, inside = (
        database.owner,
        cluster.connect(user="stranger"),
        cluster.connect(database.name, "owner"),
    )
    for sqlstate, statement in [
        ("55006", "DROP DATABASE {0}"),
        ("55006", "DROP DATABASE {0} WITH (FORCE)"),
        ("0A000", "ALTER DATABASE {0} RENAME TO elsewhere"),
    ]:
        with raises(sqlstate):
            inside.run(statement.format(database.name))
    database.leave(inside)
    for client, sqlstate, statement in [
        (stranger, "42501", "DROP DATABASE {0} WITH (FORCE)"),
        (stranger, "42501", "CREATE DATABASE copy TEMPLATE {0}"),
        (owner, "25001", "SELECT 1; DROP DATABASE {0} WITH (FORCE)"),
        (owner, "25001", "DO 'BEGIN DROP DATABASE {0} WITH (FORCE); END'"),
        (owner, "42P04", "ALTER DATABASE {0} RENAME TO postgres"),
        (owner, "42P04", "CREATE DATABASE postgres TEMPLATE {0}"),
        (owner, "42704", "ALTER DATABASE {0} SET TABLESPACE nowhere"),
    ]:
        with raises(sqlstate):
            client.run(statement.format(database.name))
    owner.run(
        f"BEGIN; DO 'BEGIN ALTER DATABASE {database.name} RENAME TO postgres; EXCEPTION WHEN others THEN END'"
    )
    owner.until("SELECT clock_timestamp() > now() + interval '1s'")
    owner.run("COMMIT")
    assert database.is_untouched()


@pytest.mark.parametrize("is_forced", [False, True])
@pytest.mark.parametrize("obstacle", ["client", "prepared transaction", "subscription", "template"])
def test_a_drop_that_something_else_prevents_ends_nothing(cluster, busy, obstacle, is_forced):
    database = busy()
    client = cluster.connect(database.name)
    make, remove = {
        "client": ("SELECT", "SELECT"),
        "prepared transaction": ("BEGIN; PREPARE TRANSACTION 'p'", "ROLLBACK PREPARED 'p'"),
        "subscription": (
            "CREATE SUBSCRIPTION s CONNECTION '' PUBLICATION p WITH (connect = false, slot_name = NONE)",
            "DROP SUBSCRIPTION s",
        ),
        "template": (
            f"ALTER DATABASE {database.name} IS_TEMPLATE true",
            f"ALTER DATABASE {database.name} IS_TEMPLATE false",
        ),
    }[obstacle]
    if obstacle == "template":
        # A template's ticker leaves by itself, whenever the launcher notices. Its running job goes on.
        sleeping = "SELECT pid FROM pg_stat_activity WHERE datname = %s AND wait_event = 'PgSleep'"
        database.workers = [database.admin.value(sleeping, database.name)]
    client.run(make)
    if obstacle != "client":
        database.leave(client)
    try:
        with raises({"template": "42809", "client": "42501" if is_forced else "55006"}.get(obstacle, "55006")):
            database.owner.run(f"DROP DATABASE {database.name} {'WITH (FORCE)' if is_forced else ''}")
    finally:
        cluster.connect(database.name).run(remove)
    assert database.is_untouched()


def test_workers_make_way_once_the_last_client_leaves(cluster, busy, background):
    database = busy()
    client = cluster.connect(database.name)
    drop = background(database.owner.run, f"DROP DATABASE {database.name}")
    database.admin.until(
        "SELECT state = 'active' AND query_start < now() - interval '500ms' FROM pg_stat_activity WHERE pid = %s",
        database.owner.pid,
    )
    assert database.admin.column(WORKERS, database.name) == database.workers
    client.close()
    drop.result()


def test_a_job_can_copy_its_own_database(cluster, busy):
    database = busy()
    client = cluster.connect(database.name)
    client.run("SELECT pg_advisory_lock(1)")
    id = client.enqueue(
        command=f"SELECT pg_advisory_xact_lock(1); CREATE DATABASE busy_copy TEMPLATE {database.name}",
        max_attempts=1,
    )
    reaches(client, id, "running")
    client.close()
    database.admin.until("SELECT count(*) FROM pg_database WHERE datname = 'busy_copy'")
    reaches(cluster.connect(database.name), id, "completed")


def test_a_refused_change_of_defaults_retires_no_executor(db):
    before = run_command(db, "SELECT 1").worker
    db.run("DO 'BEGIN ALTER ROLE postgres SET work_mem = nonsense; EXCEPTION WHEN others THEN END'")
    db.until("SELECT state = 'idle' FROM pg_stat_activity WHERE pid = %s", int(before.split(":")[1]))
    assert run_command(db, "SELECT 1").worker == before
