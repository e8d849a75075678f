"""A Node consumer in plain SQL, beside graphile-worker."""

import contextlib
import json
import os
import statistics
import subprocess
from collections.abc import Callable, Iterator

from bench.lab import PAIRS, Lab, Result, compare, interleave
from harness.cluster import ROOT

PROGRAM = ["node", str(ROOT / "bench/node/run.js")]


def node_drain(lab: Lab) -> Iterator[Result]:
    def rate(side: str) -> float:
        with lab.database() as db:
            return float(
                subprocess.check_output([*PROGRAM, "drain", side], env=os.environ | {"DATABASE_URL": db.url})
            )

    ours, theirs = interleave(lambda: rate("ours"), lambda: rate("graphile"))
    yield compare("a Node consumer draining empty jobs, against graphile-worker", ours, theirs, "jobs/s", 2, 3)


@contextlib.contextmanager
def stopwatch(side: str, url: str) -> Iterator[Callable[[int], list[float]]]:
    """Times a number of jobs. Each side has a process of its own, so it pays only for its own garbage."""
    pipe, env = subprocess.PIPE, os.environ | {"DATABASE_URL": url}
    with subprocess.Popen([*PROGRAM, "latency", side], env=env, stdin=pipe, stdout=pipe, text=True) as node:
        assert node.stdin and node.stdout
        requests, replies = node.stdin, node.stdout

        def times(jobs: int) -> list[float]:
            print(jobs, file=requests, flush=True)
            return list(json.loads(replies.readline()))

        replies.readline()
        yield times


def node_latency(lab: Lab) -> Iterator[Result]:
    rounds = []
    with lab.database() as db, stopwatch("ours", db.url) as ours, stopwatch("graphile", db.url) as theirs:
        for _ in range(PAIRS):
            # Short turns, so that both sides meet the same stalls of the machine.
            turns = [(ours(25), theirs(25)) for _ in range(40)]
            rounds.append([[time for turn in side for time in turn] for side in zip(*turns, strict=True)])
    for figure, percent in [("median", 50), ("p99", 99)]:
        mine, other = (
            [statistics.quantiles(times, n=100)[percent - 1] for times in side]
            for side in zip(*rounds, strict=True)
        )
        yield compare(
            f"{figure} time from enqueue to handler, against graphile-worker", mine, other, "ms", 0.5, 0.25
        )
