import contextlib
import itertools
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import PROGRAM

from harness.cluster import Cluster, pg_config
from harness.releases import released_bindir

ACTIVITY = "SELECT pid, datname, backend_type, wait_event, left(query, 80) FROM pg_stat_activity"
NUMBERS = itertools.count()
# Signs in a server's log that one of our processes misbehaved.
TROUBLE = re.compile(r".*(signal (6|11)\b|PANIC|leak|not closed|duty again|executor is stopping|you don't own).*")


@pytest.fixture(scope="session")
def server():
    with Cluster(max_prepared_transactions=5, max_connections=60, wal_level="logical") as cluster:
        yield cluster.start()


@pytest.fixture
def connect(server):
    """Connects to a database that is new for this test and has the extension."""
    name, clients, log_start = f"test_{next(NUMBERS)}", [], len(server.log())
    admin = server.connect()
    admin.run(f"CREATE DATABASE {name}")
    server.install(name).close()

    def connect(user="postgres", **options):
        clients.append(server.connect(name, user, **options))
        return clients[-1]

    yield connect
    # pytest shows this only for a test that failed.
    print(server.log()[log_start:][-4000:], *admin.rows(ACTIVITY), sep="\n")
    for client in clients:
        client.close()
    admin.run(f"DROP DATABASE {name} WITH (FORCE)")
    admin.close()
    assert not TROUBLE.search(server.log()[log_start:])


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
def new_cluster():
    """Makes servers for a test that restarts or reconfigures them. They are not started yet."""
    clusters = []
    with contextlib.ExitStack() as stack:

        def new_cluster(*arguments, **settings):
            clusters.append(stack.enter_context(Cluster(*arguments, **settings)))
            return clusters[-1]

        yield new_cluster
        for cluster in clusters:
            assert not TROUBLE.search(cluster.log())


@pytest.fixture
def released():
    """Gives the programs of a server that has a released version's library."""
    if "--enable-cassert" in pg_config("--configure"):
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
    pool = ThreadPoolExecutor(16)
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
