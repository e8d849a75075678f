"""How long the dashboard's requests take in a large database, against one of 1,000 jobs."""

import contextlib
import functools
import http.client
import subprocess
import time
from collections.abc import Iterator
from urllib.parse import urlsplit

from bench.lab import Lab, Result, compare, fill, interleave
from harness.client import Client
from harness.cluster import ROOT

PAGES = {
    "overview": "/api/overview",
    "newest jobs": "/api/search",
    "dead letters": "/api/search/causes?state=dead",
    "search by tag": "/api/search?tag=none",
    "first answer to a search by text": "/api/search?text=none",
}


@contextlib.contextmanager
def serving(db: Client) -> Iterator[http.client.HTTPConnection]:
    command = [str(ROOT / "target/release/pg-scheduler"), "dashboard", "--url", db.url, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        try:
            yield http.client.HTTPConnection(urlsplit(process.stdout.readline().split()[-1]).netloc)
        finally:
            process.terminate()


def milliseconds(server: http.client.HTTPConnection, path: str) -> float:
    started = time.perf_counter()
    server.request("GET", path)
    response = server.getresponse()
    body = response.read()
    assert response.status == 200, body
    return 1000 * (time.perf_counter() - started)


def page_times(lab: Lab, large: Client, size: str) -> Iterator[Result]:
    with lab.database() as small, serving(large) as ours, serving(small) as theirs:
        fill(small, 1_000)
        for name, path in PAGES.items():
            times = interleave(*(functools.partial(milliseconds, server, path) for server in (ours, theirs)))
            yield compare(f"time of the dashboard's {name} with {size}, against 1,000", times[0], times[1], "ms")
