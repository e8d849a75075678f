"""The Node client as it ships, beside graphile-worker, pg-boss and BullMQ. These cases run only when named."""

import contextlib
import functools
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bench.lab import Lab, Result, compare, interleave
from harness.client import until
from harness.cluster import ROOT, free_port

# As many as in graphile-worker's own test.
JOBS = 200_000
# V8 enlarges its heaps during the first million.
MEMORY_JOBS = 2_500_000
# The client claims no more than it runs. So it runs as many as graphile-worker claims at once, and then as few as that runs.
AS_CLAIMED, AS_RUN = 500, 24
# What the four workers of pg-boss fetch together.
AS_FETCHED = 2000


@functools.cache
def tools() -> Path:
    """The folder with the pinned node and redis-server."""
    script = "set -e; . scripts/setup.sh; . scripts/node-client.sh; node_bench_tools"
    return Path(subprocess.check_output(["bash", "-c", script], cwd=ROOT, text=True).splitlines()[-1])


def run(*arguments: object, url: str = "") -> Any:
    command = [tools() / "node", "--expose-gc", ROOT / "bench/node/client/run.js", *arguments]
    return json.loads(subprocess.check_output(list(map(str, command)), env=os.environ | {"DATABASE_URL": url}))


def on_postgres(lab: Lab, *arguments: object) -> Any:
    with lab.database() as db:
        return run(*arguments, url=db.url)


@contextlib.contextmanager
def redis(*settings: str) -> Iterator[int]:
    """Gives the port of a new server, whose files are on the same disk as the cluster's."""
    port = str(free_port())
    with tempfile.TemporaryDirectory() as folder:
        command = [
            str(tools() / "redis-server"),
            "--bind",
            "127.0.0.1",
            "--port",
            port,
            "--dir",
            folder,
            *settings,
        ]
        ping = [str(tools() / "redis-cli"), "-h", "127.0.0.1", "-p", port, "ping"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
            try:
                until(lambda: b"PONG" in subprocess.run(ping, capture_output=True).stdout)
                yield int(port)
            finally:
                server.kill()


def node_client_drain(lab: Lab) -> Iterator[Result]:
    sides = [("client", AS_RUN), ("client", AS_CLAIMED), ("client", AS_FETCHED), ("graphile", 0), ("boss", 0)]
    narrow, wide, widest, graphile, boss = interleave(
        *(functools.partial(on_postgres, lab, "drain", side, JOBS, concurrency) for side, concurrency in sides)
    )
    work = "the Node client draining empty jobs, {:,} at once, against {}"
    yield compare(work.format(AS_RUN, "graphile-worker"), narrow, graphile, "jobs/s")
    yield compare(work.format(AS_CLAIMED, "graphile-worker"), wide, graphile, "jobs/s", 2.5)
    yield compare(work.format(AS_FETCHED, "graphile-worker"), widest, graphile, "jobs/s", 2.5)
    yield compare(work.format(AS_FETCHED, "pg-boss"), widest, boss, "jobs/s", 3)


def node_client_enqueue(lab: Lab) -> Iterator[Result]:
    def bullmq(*settings: str) -> float:
        with redis(*settings) as port:
            return float(run("enqueue", "bullmq", JOBS, port))

    ours, durable, default = interleave(
        lambda: on_postgres(lab, "enqueue", "client", JOBS),
        lambda: bullmq("--appendonly", "yes", "--appendfsync", "always"),
        bullmq,
    )
    work = "the Node client's enqueue, 100 callers, against BullMQ with {}"
    yield compare(work.format("appendfsync always"), ours, durable, "jobs/s", 1)
    against_defaults = compare(work.format("Redis's defaults"), ours, default, "jobs/s")
    against_defaults.aim = 1
    yield against_defaults


def node_client_memory(lab: Lab) -> Iterator[Result]:
    sizes = on_postgres(lab, "memory", "client", MEMORY_JOBS, AS_CLAIMED)
    early, late = statistics.median(sizes[55:60]), statistics.median(sizes[95:])
    work = "the Node worker's memory after 2.5 million jobs, against after 1.5 million"
    yield compare(work, [late], [early], "MB", 1.1)


CASES = [node_client_drain, node_client_enqueue, node_client_memory]
