import contextlib
import itertools
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import PROGRAM

from harness.client import until
from harness.cluster import Cluster, has_assertions, trouble
from harness.releases import released_bindir
from harness.replicas import PRIMARY_SETTINGS, Replicas

ACTIVITY = "SELECT pid, datname, backend_type, wait_event, left(query, 80) FROM pg_stat_activity"
TABLES = "SELECT 'scheduler.' || tablename FROM pg_tables WHERE schemaname = 'scheduler'"
NUMBERS = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--replicas", action="store_true", help="follow each test with a standby and a subscriber")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Some tests log lone surrogates, which a worker process could not pass on."""
    report = yield
    report.sections = [(name, text.encode(errors="backslashreplace").decode()) for name, text in report.sections]
    return report


@pytest.fixture(scope="session")
def common_settings(pytestconfig):
    """For every server, so that a test's own standby or crash recovery checks the pages that it replays too."""
    return PRIMARY_SETTINGS if pytestconfig.getoption("replicas") else {}


@pytest.fixture(scope="session")
def server(common_settings):
    settings = {"max_prepared_transactions": 5, "max_connections": 60, "wal_level": "logical"}
    with Cluster(**settings | common_settings) as cluster:
        yield cluster.start()
        # Some tests use the server without `connect`.
        assert not trouble(cluster.log(), allows_set_aside=True)


@pytest.fixture(scope="session", autouse=True)
def replicas(request):
    if not request.config.getoption("replicas"):
        yield None
        return
    with contextlib.closing(Replicas(request.getfixturevalue("server"))) as replicas:
        yield replicas
        replicas.check_standby()


def broken_invariants(server, database):
    with contextlib.closing(server.connect(database)) as db:
        return db.verify() if db.value("SELECT to_regproc('scheduler.verify')") else []


@pytest.fixture
def connect(request, server, replicas):
    """Connects to a database that is new for this test and has the extension."""
    name, clients, log_start = f"test_{next(NUMBERS)}", [], len(server.log())
    damages = bool(request.node.get_closest_marker("damages"))

    def administer(sql):
        """In a new session, since a crash ends the old ones."""
        until(server.is_up, timeout=120)
        with contextlib.closing(server.connect()) as admin:
            cursor = admin.run(sql)
            return cursor.fetchall() if cursor.description else []

    def connect(user="postgres", **options):
        clients.append(server.connect(name, user, **options))
        return clients[-1]

    administer(f"CREATE DATABASE {name}")
    with contextlib.closing(server.install(name)) as installer:
        if request.node.get_closest_marker("counts_pages"):
            for table in installer.column(TABLES):
                installer.run(f"ALTER TABLE {table} SET (autovacuum_enabled = off)")
    try:
        with replicas.following(name) if replicas else contextlib.nullcontext():
            yield connect
            # pytest shows this only for a test that failed.
            print(server.log()[log_start:][-4000:], *administer(ACTIVITY), sep="\n")
            for client in clients:
                client.close()
            if not damages:
                assert broken_invariants(server, name) == []
    finally:
        administer(f"DROP DATABASE {name} WITH (FORCE)")
        assert not trouble(server.log()[log_start:], allows_set_aside=damages)


@pytest.fixture
def db(connect):
    return connect()


@pytest.fixture
def other(connect):
    return connect()


@pytest.fixture
def user(db, connect):
    """Makes an ordinary role with USAGE on the schema, and connects as it."""

    def user(options=""):
        name = f"role_{next(NUMBERS)}"
        db.run(f"CREATE ROLE {name} LOGIN {options}; GRANT USAGE ON SCHEMA scheduler TO {name}")
        client = connect(name)
        client.name = name
        return client

    return user


@pytest.fixture
def new_cluster(request, common_settings):
    """Makes servers for a test that restarts or reconfigures them. They are not started yet."""
    clusters = []
    with contextlib.ExitStack() as stack:

        def new_cluster(*arguments, **settings):
            clusters.append(stack.enter_context(Cluster(*arguments, **common_settings | settings)))
            return clusters[-1]

        yield new_cluster
        for cluster in clusters:
            assert not trouble(cluster.log(), allows_set_aside=bool(request.node.get_closest_marker("damages")))


@pytest.fixture
def released():
    """Gives the programs of a server that has a released version's library."""
    if has_assertions():
        pytest.skip("0.1.0 fails the server's assertions")
    return released_bindir


@pytest.fixture
def old_cluster(released, new_cluster):
    """Starts a server on a released library. `restart_on_current()` switches it to the checkout's."""

    def old_cluster(version="0.1.0", **settings):
        return new_cluster(released(version), **settings).start()

    return old_cluster


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(24)
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture
def spawn():
    """Starts a program, which is killed after the test if it still runs."""
    processes = []

    def spawn(*command, **variables):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(command, env=os.environ | variables, **pipes))
        return processes[-1]

    yield spawn
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def dashboard(spawn):
    """Starts a dashboard for a client's database and role, and returns its address."""

    def dashboard(client, *options):
        process = spawn(PROGRAM, "dashboard", "--listen", "127.0.0.1:0", *options, DATABASE_URL=client.url)
        return process.stdout.readline().split()[-1]

    return dashboard
