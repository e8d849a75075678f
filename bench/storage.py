"""What a job costs in WAL, what a burst leaves on disk, and what an idle database costs in processor time."""

import contextlib
import functools
import json
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench.lab import ENQUEUE, INSERT, PAYLOAD, Lab, Result, compare, finish, interleave
from harness.client import Client

LARGE_PAYLOAD = f"'{json.dumps({'body': random.Random(1).randbytes(700).hex()})}'::jsonb"
OUR_LIFE = """
    SELECT count(*) FROM scheduler.enqueue_many('q', array_fill({payload}, ARRAY[{batch}]));
    SELECT array_agg(id) AS ids, array_agg(token) AS tokens FROM scheduler.claim('q', {batch}) \\gset
    SELECT count(*) FROM scheduler.ack_many(:ids, :tokens);"""
PGMQ_LIFE = """
    SELECT count(*) FROM pgmq.send_batch('q', array_fill({payload}, ARRAY[{batch}]));
    SELECT array_agg(msg_id) AS ids FROM pgmq.read('q', 300, {batch}) \\gset
    SELECT count(*) FROM pgmq.archive('q', :ids::bigint[]);"""
JOBS = 5_000


def bytes_for_each_job(lab: Lab, db: Client, life: str, payload: str, batch: int) -> float:
    """With the ticker's tallies, and the deletion of the history."""
    before = db.value("SELECT pg_current_wal_insert_lsn()::text")
    lab.pgbench(db, life.format(payload=payload, batch=batch), 1, f"-t{JOBS // batch}")
    db.run("SELECT scheduler.purge('q', '{completed}'); DELETE FROM pgmq.a_q")
    db.until("SELECT completed_total %% %s = 0 FROM scheduler.queues", JOBS)
    return float(db.value("SELECT pg_current_wal_insert_lsn() - %s::pg_lsn", before)) / JOBS


def wal(lab: Lab) -> Iterator[Result]:
    lab.admin.run("ALTER SYSTEM SET full_page_writes = off")
    lab.admin.run("ALTER SYSTEM SET synchronous_commit = off")
    lab.admin.run("SELECT pg_reload_conf()")
    for work, payload, batch, targets in [
        ("in batches of 100", PAYLOAD, 100, (0.75, 0.4)),
        ("in batches of 100 with 1.4 kB payloads", LARGE_PAYLOAD, 100, (0.5, 0.4)),
        ("one at a time", PAYLOAD, 1, ()),
    ]:
        with lab.database() as db:
            sides = (
                functools.partial(bytes_for_each_job, lab, db, life, payload, batch)
                for life in (OUR_LIFE, PGMQ_LIFE)
            )
            ours, pgmq = interleave(*sides, rounds=3)
        yield compare(f"WAL for a job's life {work}, against pgmq", ours, pgmq, "bytes", *targets)
    yield compare(
        "WAL for a job's life one at a time, against 1 kB", ours, [1000.0] * len(ours), "bytes", 1.3, 0.9
    )


def longest_call(url: str, stop: threading.Event, sql: str, pause: float, is_flushed: bool) -> float:
    """In milliseconds. Callers that took turns would leave every wait to the first of them."""
    with contextlib.closing(Client(url)) as client:
        client.run(f"SET synchronous_commit = {is_flushed}; {sql}")
        longest = 0.0
        while not stop.wait(pause):
            began = time.monotonic()
            client.run(sql)
            longest = max(longest, time.monotonic() - began)
    return 1000 * longest


def disk(lab: Lab) -> Iterator[Result]:
    """A producer goes on meanwhile, and some dead letters stay."""
    size = "SELECT sum(pg_total_relation_size(oid))::float8 / 1e6 FROM pg_class WHERE relnamespace = 'scheduler'::regnamespace AND relkind = 'r'"
    callers = [
        (ENQUEUE, 0.04, True),
        (INSERT, 0.04, True),
        # These wait for our locks as any other does, but not for their own flush.
        (ENQUEUE, 0.04, False),
        ("SELECT scheduler.ack(id, token) FROM scheduler.claim('q', 3)", 0.04, False),
        # It meets each lock near its start, and adds no traffic for the tables to keep room for.
        ("SELECT FROM scheduler.jobs WHERE id = 0", 0.002, False),
    ]
    with lab.database() as db, ThreadPoolExecutor(len(callers)) as pool:
        for _ in range(10):
            finish(db, 50_000)
            db.dead_letter(db.enqueue("q"), db.claim("q")[0].token, "no")
        peak = now = db.value(size)
        deadline, stop = time.monotonic() + 300, threading.Event()
        waits = [pool.submit(longest_call, db.url, stop, *caller) for caller in callers]
        try:
            db.configure_queue("q", keep_completed="0")
            while time.monotonic() < deadline and now > peak / 100:
                time.sleep(2)
                now = db.value(size)
        finally:
            stop.set()
    yield compare(
        "size on disk within 5 minutes of a burst's retention, against the peak", [now], [peak], "MB", 0.1, 0.02
    )
    ours, bare, *others = (wait.result() for wait in waits)
    yield compare("the longest call meanwhile without its flush, against 50 ms", [max(others)], [50.0], "ms", 1)
    yield compare("the longest enqueue meanwhile with its flush, against a bare INSERT", [ours], [bare], "ms")


def idle(lab: Lab) -> Iterator[Result]:
    # Long enough to meet the costly sweeps, which come least often.
    seconds = 600
    with lab.database() as db:
        db.run("SELECT count(scheduler.enqueue('q' || n)) FROM generate_series(1, 10000) n")
        db.run(
            "SELECT count(scheduler.ack(id, token)) FROM generate_series(1, 10000) n, scheduler.claim('q' || n)"
        )
        db.run("SELECT count(scheduler.enqueue('q' || n, delay => '1 day')) FROM generate_series(1, 10000) n")
        db.until("SELECT sum(completed_total) = 10000 FROM scheduler.queues", timeout=300)
        ticker = "SELECT pid FROM pg_stat_activity WHERE backend_type ~ 'ticker' AND datname = current_database()"
        usage = Path(f"/proc/{db.value(ticker)}/schedstat")
        # The sweeps take two rounds to learn what they cost.
        time.sleep(10)
        before = int(usage.read_text().split()[0])
        time.sleep(seconds)
        used = (int(usage.read_text().split()[0]) - before) / 1e6
    yield compare(
        "time of the idle ticker with 10,000 queues, against 1% of a core",
        [used],
        [10.0 * seconds],
        "ms",
        0.5,
        0.1,
    )
