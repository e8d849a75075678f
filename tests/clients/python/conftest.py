"""What only the Python client has. ../test_behaviours.py covers what it shares with the Node client."""

import contextlib
import sys

import pytest

from harness.cluster import ROOT

SOURCE = str(ROOT / "clients/python/src")
sys.path.insert(0, SOURCE)

from pgscheduler import App, Worker  # noqa: E402


@pytest.fixture
def app(db):
    with App(db.url) as app:
        yield app


@pytest.fixture
def work(app):
    """Starts a worker in this process."""
    with contextlib.ExitStack() as stack:
        yield lambda *queues, **options: stack.enter_context(Worker(app, queues, **{"grace": 0} | options))


@pytest.fixture
def python(db, spawn, tmp_path):
    """Starts Python with the client, and the test's folder, on its path."""
    path = f"{SOURCE}:{tmp_path}"
    return lambda *arguments, **variables: spawn(
        sys.executable, *arguments, DATABASE_URL=db.url, PYTHONPATH=path, **variables
    )
