"""Throughput of a queue, beside pgmq and a bare INSERT."""

import contextlib
import functools
from collections.abc import Iterator

from bench.lab import (
    CLAIM_AND_ACK,
    DISK_PAIRS,
    ENQUEUE,
    INSERT,
    PAYLOAD,
    READ_AND_ARCHIVE,
    SHORT_PAIRS,
    Lab,
    Result,
    compare,
    fill,
    finish,
    interleave,
    payloads,
)
from harness.client import Client
from harness.releases import EARLIER, released_bindir


def enqueue(lab: Lab) -> Iterator[Result]:
    scripts = [ENQUEUE, f"SELECT pgmq.send('q', {PAYLOAD})", INSERT]
    with lab.database() as db, Lab.open(released_bindir(EARLIER[-1])) as earlier, earlier.database() as old:
        sides = [(db, script) for script in scripts] + [(old, ENQUEUE)]
        ours, pgmq, bare, released = interleave(
            *(functools.partial(lab.pgbench, *side, 32, "-T2") for side in sides), rounds=2 * DISK_PAIRS
        )
    yield compare("single enqueue, 32 clients, against pgmq", ours, pgmq, "jobs/s", 1.8)
    yield compare("single enqueue, 32 clients, against a bare INSERT", ours, bare, "jobs/s", 0.9, 0.95)
    yield compare(f"single enqueue, 32 clients, against {EARLIER[-1]}", ours, released, "jobs/s")


def enqueue_many(lab: Lab) -> Iterator[Result]:
    with lab.database() as db:

        def rate(function: str) -> float:
            return 1000 * lab.pgbench(db, f"SELECT * FROM {function}('q', {payloads(1000)})", 1, "-t100")

        ours, pgmq = interleave(
            lambda: rate("scheduler.enqueue_many"), lambda: rate("pgmq.send_batch"), rounds=SHORT_PAIRS
        )
    yield compare("enqueue_many of 1,000, against pgmq", ours, pgmq, "jobs/s", 1.2, 1.5)


def drain_rates(lab: Lab, scripts: tuple[str, str], batch: int, runs: int, pairs: int) -> list[list[float]]:
    with lab.database() as db:
        for function in ("scheduler.enqueue_many", "pgmq.send_batch"):
            fill(db, pairs * 4 * runs * batch + 1000, function)
        lab.settle(db)
        rates = interleave(
            *(functools.partial(lab.pgbench, db, script, 4, f"-t{runs}") for script in scripts), rounds=pairs
        )
    return [[rate * batch for rate in side] for side in rates]


def claim(lab: Lab) -> Iterator[Result]:
    ours, pgmq = drain_rates(lab, (CLAIM_AND_ACK, READ_AND_ARCHIVE), batch=1, runs=700, pairs=DISK_PAIRS)
    yield compare("claim 1 and ack, 4 clients, against pgmq", ours, pgmq, "jobs/s", 1.8, 2.1)


def claim_many(lab: Lab) -> Iterator[Result]:
    scripts = (
        "SELECT array_agg(id) AS ids, array_agg(token) AS tokens, jsonb_agg(payload) FROM scheduler.claim('q', 100) \\gset\n"
        "SELECT * FROM scheduler.ack_many(:ids, :tokens)",
        "SELECT array_agg(msg_id) AS ids, jsonb_agg(message) FROM pgmq.read('q', 300, 100) \\gset\n"
        "SELECT * FROM pgmq.archive('q', :ids::bigint[])",
    )
    ours, pgmq = drain_rates(lab, scripts, batch=100, runs=60, pairs=SHORT_PAIRS)
    yield compare("claim 100 and ack_many, 4 clients, against pgmq", ours, pgmq, "jobs/s", 2.5, 4)


@contextlib.contextmanager
def old_snapshot(db: Client) -> Iterator[None]:
    with contextlib.closing(Client(db.url)) as holder:
        holder.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        yield


def claim_rate(lab: Lab, db: Client) -> float:
    """A run is long enough to meet a sweep."""
    fill(db, 16_000)
    return lab.pgbench(db, CLAIM_AND_ACK, 4, "-t3999")


def fresh_claim_rate(lab: Lab) -> float:
    """A snapshot holds back only its own database."""
    with lab.database() as db:
        return claim_rate(lab, db)


def snapshot(lab: Lab) -> Iterator[Result]:
    with lab.database() as db:
        fill(db, 210_000, "pgmq.send_batch")
        db.run("ANALYZE pgmq.q_q")
        with old_snapshot(db):
            finish(db, 200_000)
            for _ in range(20):
                db.run("SELECT pgmq.archive('q', ARRAY(SELECT msg_id FROM pgmq.read('q', 300, 10000)))")
            behind, fresh, pgmq = interleave(
                lambda: claim_rate(lab, db),
                lambda: fresh_claim_rate(lab),
                lambda: lab.pgbench(db, READ_AND_ARCHIVE, 4, "-T2"),
            )
    yield compare("claims after 200,000 jobs under an old snapshot, against fresh", behind, fresh, "jobs/s", 0.7)
    yield compare("claims after 200,000 jobs under an old snapshot, against pgmq", behind, pgmq, "jobs/s", 20)


def snapshot_large(lab: Lab) -> Iterator[Result]:
    with lab.database() as db, old_snapshot(db):
        finish(db, 2_000_000)
        behind, fresh = interleave(lambda: claim_rate(lab, db), lambda: fresh_claim_rate(lab))
    result = compare("claims after 2 million jobs under an old snapshot, against fresh", behind, fresh, "jobs/s")
    result.aim = 0.9
    yield result
