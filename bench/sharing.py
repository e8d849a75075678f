"""What groups, batches and suspended jobs cost, against plain jobs. Each is measured behind an old snapshot too."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator

from bench.lab import CLAIM_AND_ACK, DISK_PAIRS, PAIRS, PAYLOAD, Lab, Result, compare, fill, interleave, payloads
from bench.queues import old_snapshot
from harness.client import Client

CLAIMS = 2_000
# Enough for every round, with and without the snapshot.
JOBS = 2 * DISK_PAIRS * CLAIMS + 10_000
MILLION = 1_000_000


def add(db: Client, jobs: int, options: str) -> None:
    for start in range(0, jobs, 50_000):
        db.run(
            f"SELECT count(*) FROM scheduler.enqueue_many('q', {payloads(min(50_000, jobs - start))}, {options})"
        )


def many_groups(db: Client) -> None:
    db.run(
        f"SELECT count(scheduler.enqueue('q', {PAYLOAD}, group_key => (n % 10000)::text)) FROM generate_series(1, {JOBS}) n"
    )


def one_full_group(db: Client) -> None:
    db.configure_group("q", "full", concurrency=1)
    add(db, MILLION, "group_key => 'full'")
    db.claim("q", lease="1 day")
    add(db, JOBS, "group_key => 'other'")


def one_batch(db: Client) -> None:
    add(db, JOBS, f"batch => {db.open_batch()}")


def suspended(db: Client) -> None:
    fill(db, MILLION)
    while db.value("SELECT count(scheduler.suspend(id, token, 'never')) FROM scheduler.claim('q', 10000)"):
        pass
    fill(db, JOBS)


def against_plain(
    lab: Lab, work: str, prepare: Callable[[Client], None], clients: int, *targets: float
) -> Iterator[Result]:
    with lab.database() as db, lab.database() as plain:
        prepare(db)
        fill(plain, JOBS)
        lab.settle(db)
        lab.settle(plain)
        sides = [
            functools.partial(lab.pgbench, each, CLAIM_AND_ACK, clients, f"-t{CLAIMS // clients}")
            for each in (db, plain)
        ]
        for suffix in ("", ", behind an old snapshot"):
            with old_snapshot(db) if suffix else contextlib.nullcontext():
                ours, theirs = interleave(*sides, rounds=DISK_PAIRS)
            yield compare(f"{work}{suffix}, against a plain queue", ours, theirs, "jobs/s", *targets)


def groups(lab: Lab) -> Iterator[Result]:
    yield from against_plain(lab, "claims with 10,000 active groups", many_groups, 4, 0.7, 0.9)
    yield from against_plain(lab, "claims beside a full group of a million", one_full_group, 4, 0.7, 0.9)
    with lab.database() as db:
        add(db, MILLION, "group_key => 'old'")
        counts = []
        for tenant in range(PAIRS):
            db.claim("q", 100)
            id = db.enqueue("q", group_key=f"new {tenant}")
            counts.append(float(next(count for count in range(1, MILLION) if db.claim("q")[0].id == id)))
    yield compare(
        "claims until a new group's job runs behind a million, against 1", counts, [1.0] * PAIRS, "claims", 2
    )


def batches(lab: Lab) -> Iterator[Result]:
    yield from against_plain(lab, "members of one batch acked by 8 clients", one_batch, 8, 0.8, 0.95)

    def rate(members: int, has_snapshot: bool) -> float:
        """From its first enqueue until it has finished."""
        with lab.database() as db, old_snapshot(db) if has_snapshot else contextlib.nullcontext():
            lab.admin.run("CHECKPOINT")
            began, batch = time.monotonic(), db.open_batch()
            add(db, members, f"batch => {batch}")
            db.close_batch(batch)
            while db.value("SELECT count(scheduler.ack(id, token)) FROM scheduler.claim('q', 1000)"):
                pass
            db.until("SELECT state = 'finished' FROM scheduler.batches")
            return members / (time.monotonic() - began)

    for suffix in ("", ", behind an old snapshot"):
        large, small = interleave(
            *(functools.partial(rate, size, bool(suffix)) for size in (MILLION, 100_000)), rounds=7
        )
        yield compare(f"a batch of a million{suffix}, against one of 100,000", large, small, "jobs/s", 0.9)


def suspension(lab: Lab) -> Iterator[Result]:
    yield from against_plain(lab, "claims beside a million suspended jobs", suspended, 4, 0.9)
