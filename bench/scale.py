"""What stays flat as the data grows, and over time."""

import contextlib
import functools
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import psycopg

from bench.dashboard import page_times
from bench.lab import (
    CLAIM_AND_ACK,
    ENQUEUE,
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
from harness.cluster import private_memory


def timed(db: Client, sql: str) -> float:
    started = time.perf_counter()
    db.run(sql)
    return 1000 * (time.perf_counter() - started)


def ten_million(lab: Lab) -> Iterator[Result]:
    for state, grow in [("waiting", fill), ("finished", finish)]:
        with lab.database() as large, lab.database() as small:
            for db, jobs in [(large, 10_000_000), (small, 1_000_000)]:
                grow(db, jobs)
                fill(db, 100_000)
                db.until(
                    "SELECT completed_total = %s FROM scheduler.queues", jobs if grow is finish else 0, timeout=300
                )
                lab.cluster.connect(db.connection.info.dbname).run("VACUUM ANALYZE")
            lab.admin.run("CHECKPOINT")
            rates = interleave(
                *(functools.partial(lab.pgbench, db, CLAIM_AND_ACK, 4, "-t4000") for db in (large, small))
            )
            yield compare(
                f"claims with 10 million {state}, against 1 million", rates[0], rates[1], "jobs/s", 0.8, 0.95
            )
            for source in ("queues", "health()"):
                times = interleave(
                    *(functools.partial(timed, db, f"SELECT * FROM scheduler.{source}") for db in (large, small))
                )
                yield compare(
                    f"time of {source} with 10 million {state}, against 1 million", times[0], times[1], "ms"
                )
            yield from page_times(lab, large, f"10 million {state}")


def search(lab: Lab) -> Iterator[Result]:
    with lab.database() as db:
        finish(db, 1_000_000)
        with contextlib.closing(lab.cluster.connect(db.connection.info.dbname)) as admin:
            admin.run("CREATE TABLE copy AS TABLE scheduler._done; GRANT SELECT ON copy TO app")
            admin.run("VACUUM ANALYZE")
        for name, argument, condition in [
            ("payload", """payload => '{"order": 1}'""", """payload @> '{"order": 1}'"""),
            ("error", "error => 'disk'", "last_error ILIKE '%disk%'"),
            ("time", "created_before => '2000-01-01'", "created_at < '2000-01-01'"),
        ]:
            sides = f"SELECT scheduler.find_jobs({argument})", f"SELECT id FROM copy WHERE {condition}"
            ours, scan = interleave(*(functools.partial(timed, db, sql) for sql in sides))
            yield compare(
                f"a search of a million by {name} that finds nothing, against a scan", ours, scan, "ms", 2
            )


def many_queues(lab: Lab) -> Iterator[Result]:
    def rate(db: Client, queues: int, sleepers: int) -> float:
        script = f"\\set n random(1, {queues})\n{ENQUEUE};\n{CLAIM_AND_ACK}".replace("'q'", "'q' || :n")
        clients = [Client(db.url) for _ in range(sleepers)]
        with ThreadPoolExecutor(sleepers) as pool:
            sleeps = [pool.submit(client.wait, [f"idle{n}"], "1h") for n, client in enumerate(clients)]
            db.until(
                "SELECT count(*) = %s FROM pg_stat_activity WHERE query LIKE 'CALL%%' AND state = 'active'",
                sleepers,
            )
            measured = lab.pgbench(db, script, 4, "-T4")
            for client, sleep in zip(clients, sleeps, strict=True):
                client.connection.cancel()
                with contextlib.suppress(psycopg.errors.QueryCanceled):
                    sleep.result()
                client.close()
        return measured

    with lab.database() as many, lab.database() as one:
        for db, queues, sleepers in [(many, 920, 80), (one, 1, 0)]:
            db.run(f"SELECT scheduler.enqueue_many('q' || n, {payloads(10)}) FROM generate_series(1, {queues}) n")
            db.run(f"SELECT scheduler.configure_queue('idle' || n) FROM generate_series(0, {sleepers} - 1) n")
        rates = interleave(lambda: rate(many, 920, 80), lambda: rate(one, 1, 1), rounds=SHORT_PAIRS)
    yield compare(
        "1,000 queues and 80 sleeping consumers, against one and one", rates[0], rates[1], "jobs/s", 0.8, 0.95
    )


def steady(lab: Lab) -> Iterator[Result]:
    """Ten minutes of the fastest drain, keeping ten seconds of history."""
    # A claim that loses the processor can find that the others have taken every job that it sees.
    script = f"""SELECT count(*) FROM scheduler.enqueue_many('q', {payloads(100)});
        SELECT coalesce(array_agg(id), '{{}}') AS ids, coalesce(array_agg(token), '{{}}') AS tokens
        FROM scheduler.claim('q', 100) \\gset
        SELECT count(*) FROM scheduler.ack_many(:ids, :tokens)"""
    size = "SELECT sum({}(oid))::float / 1e6 FROM pg_class WHERE relnamespace = 'scheduler'::regnamespace AND relkind = 'r'"
    pids = "SELECT pid FROM pg_stat_activity WHERE application_name = 'pgbench' OR backend_type ~ 'pg_scheduler'"
    oldest = """SELECT extract(epoch FROM now() - finished_at)::float FROM scheduler._done
        WHERE queue_id = (SELECT id FROM scheduler._queue) AND shelf = 0 ORDER BY finished_at LIMIT 1"""
    with lab.database() as db, ThreadPoolExecutor(1) as pool:
        db.configure_queue("q", keep_completed="10s")
        fill(db, 1000)
        admin = lab.cluster.connect(db.connection.info.dbname)
        load, started, samples, completed = (
            pool.submit(lab.pgbench, db, script, 4, "-T605"),
            time.monotonic(),
            [],
            0,
        )
        for step in range(1, 61):
            time.sleep(max(0, started + 10 * step - time.monotonic()))
            before, completed = completed, admin.value("SELECT succeeded FROM scheduler._total")
            sizes = [admin.value(size.format(function)) for function in ("pg_table_size", "pg_indexes_size")]
            samples.append(
                [
                    (completed - before) / 10,
                    *sizes,
                    sum(map(private_memory, admin.column(pids))) / 1024,
                    admin.value(oldest),
                ]
            )
        load.result()
        admin.close()
    measures = {
        "throughput": "jobs/s",
        "table size": "MB",
        "index size": "MB",
        "memory of all processes": "MB",
        "age of the oldest history": "s",
    }
    for (name, unit), series in zip(measures.items(), zip(*samples, strict=True), strict=True):
        late, middle = statistics.mean(series[42:]), statistics.mean(series[24:42])
        yield compare(f"steady run, {name}: the last 3 minutes against the 3 before", [late], [middle], unit)
