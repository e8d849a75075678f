"""A queue that uses no feature, against the same under an earlier library."""

import contextlib
import functools
import itertools
import os
import time
from collections.abc import Iterator

from bench.lab import PAYLOAD, Lab, Result, compare, interleave, payloads
from bench.queues import old_snapshot
from harness.client import Client
from harness.releases import EARLIER, released_bindir

# `make bench` builds this commit as it builds a release.
BASE = os.environ.get("BENCH_BASE")
# A difference of a few percent shows only in many short pairs.
PAIRS = 301
SINGLY = f"""
    PERFORM scheduler.enqueue('q', {PAYLOAD}); COMMIT;
    SELECT id, token INTO held FROM scheduler.claim('q'); COMMIT;
    PERFORM scheduler.ack(held.id, held.token); COMMIT;"""
IN_BATCHES = f"""
    PERFORM scheduler.enqueue_many('q', {payloads(100)}); COMMIT;
    SELECT array_agg(id) AS ids, array_agg(token) AS tokens INTO held FROM scheduler.claim('q', 100); COMMIT;
    PERFORM scheduler.ack_many(held.ids, held.tokens); COMMIT;"""
LOADS = [("one at a time", SINGLY, 400, 1), ("in batches of 100", IN_BATCHES, 15, 100)]


def rate(db: Client, life: str, runs: int, jobs: int) -> float:
    """In the server and with no wait for the disk, since either wait would hide the difference."""
    db.run("SET synchronous_commit = off")
    started = time.perf_counter()
    db.run(f"DO $$ DECLARE held record; BEGIN FOR run IN 1..{runs} LOOP {life} END LOOP; END $$")
    return runs * jobs / (time.perf_counter() - started)


def plain(lab: Lab) -> Iterator[Result]:
    against = f"commit {BASE}" if BASE else EARLIER[-1]
    with Lab.open(released_bindir("base" if BASE else EARLIER[-1])) as earlier:
        for (work, life, runs, jobs), suffix in itertools.product(LOADS, ("", ", behind an old snapshot")):
            with lab.database() as new, earlier.database() as old, contextlib.ExitStack() as snapshots:
                for db in (new, old) if suffix else ():
                    snapshots.enter_context(old_snapshot(db))
                sides = (functools.partial(rate, db, life, runs, jobs) for db in (new, old))
                ours, theirs = interleave(*sides, rounds=PAIRS)
            yield compare(f"a plain job's life {work}{suffix}, against {against}", ours, theirs, "jobs/s", 0.97, 1)
