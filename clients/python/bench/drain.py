"""Usage: drain.py ours|threads|pgqueuer|procrastinate|awa URL JOBS. Run by bench/python_client.py.

Fills a queue, and times one worker process from its first handler until the database shows every job done.
"""

import asyncio
import dataclasses
import itertools
import json
import mmap
import sys
import threading
import time
from pathlib import Path
from typing import Any

import psycopg
import uvloop

SIDE, URL, JOBS = sys.argv[1], sys.argv[2], int(sys.argv[3])
PAYLOAD = {"order": 1234567, "email": "someone@example.com", "template": "receipt", "language": "en-GB"}
# The most jobs that any side has in hand. procrastinate fetches them one by one, and gains nothing from more.
CONCURRENCY = {"procrastinate": 20}.get(SIDE, 500)
db = psycopg.connect(URL, autocommit=True)
FIRST_LSN = db.execute("SELECT pg_current_wal_insert_lsn()::text").fetchone()
figures: dict[str, float] = {}
numbers, all_handled = itertools.count(1), threading.Event()


def megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6


def handled() -> None:
    number = next(numbers)
    if number == 1:
        figures["started_at"] = time.perf_counter()
    elif number == JOBS // 10:
        figures["early_megabytes"] = megabytes()
    elif number == JOBS:
        all_handled.set()


def chunks(size: int) -> list[int]:
    return [min(size, JOBS - start) for start in range(0, JOBS, size)]


async def measure(worker: Any, unfinished: str) -> None:
    def wait() -> None:
        all_handled.wait()
        while db.execute(f"{unfinished} LIMIT 1").fetchone():
            time.sleep(0.002)
        figures["rate"] = JOBS / (time.perf_counter() - figures["started_at"])
        figures["last_megabytes"] = megabytes()

    db.execute("VACUUM ANALYZE")
    working = asyncio.create_task(worker)
    await asyncio.wait(
        [working, asyncio.create_task(asyncio.to_thread(wait))], return_when=asyncio.FIRST_COMPLETED
    )
    if working.done():
        all_handled.set()
        working.result()
    wal = db.execute("SELECT (pg_current_wal_insert_lsn() - %s::pg_lsn)::float8", FIRST_LSN).fetchall()[0][0]
    print(json.dumps(figures | {"wal": wal / JOBS}))


async def ours() -> None:
    from pgscheduler import App, Worker

    async def coroutine(**_: object) -> None:
        handled()

    def function(**_: object) -> None:
        handled()

    app = App(URL)
    app.task(queue="q", name="empty")(function if SIDE == "threads" else coroutine)
    fill = (
        "SELECT count(*) FROM scheduler.enqueue_many('q', array_fill(%s::jsonb, ARRAY[%s::int]), metadata => %s)"
    )
    for count in chunks(50_000):
        db.execute(fill, [json.dumps(PAYLOAD), count, '{"task": "empty"}'])
    await measure(
        Worker(app, concurrency=CONCURRENCY).arun(), "SELECT * FROM scheduler.find_jobs(state => 'running')"
    )


async def pgqueuer() -> None:
    import asyncpg
    from pgqueuer import AsyncpgDriver, Queries, QueueManager

    queries = Queries(AsyncpgDriver(await asyncpg.connect(URL)))
    await queries.install()
    for count in chunks(10_000):
        await queries.enqueue(["empty"] * count, [json.dumps(PAYLOAD).encode()] * count, [0] * count)
    manager = QueueManager(queries)

    @manager.entrypoint("empty")
    async def empty(_: object) -> None:
        handled()

    # It wants room for two batches.
    await measure(manager.run(batch_size=CONCURRENCY // 2), "SELECT 1 FROM pgqueuer")


async def procrastinate() -> None:
    from procrastinate import App, PsycopgConnector

    app = App(connector=PsycopgConnector(conninfo=URL))

    @app.task(name="empty")
    async def empty(**_: object) -> None:
        handled()

    await app.open_async()
    await app.schema_manager.apply_schema_async()
    for count in chunks(1_000):
        await empty.batch_defer_async(*[PAYLOAD] * count)
    unfinished = "SELECT 1 FROM procrastinate_jobs WHERE status IN ('todo', 'doing')"
    await measure(app.run_worker_async(concurrency=CONCURRENCY), unfinished)


async def awa() -> None:
    from awa import AsyncClient

    empty = dataclasses.make_dataclass("Empty", list(PAYLOAD))
    client = AsyncClient(URL)
    await client.migrate()
    await client.install_queue_storage()

    @client.task(empty, queue="q")
    async def handle(_: object) -> None:
        handled()

    for count in chunks(10_000):
        await client.enqueue_many_copy([empty(**PAYLOAD)] * count, queue="q")

    async def work() -> None:
        await client.start([("q", CONCURRENCY)])
        await asyncio.Future()

    # Its view of the jobs is slow to read, so its time ends with its last handler.
    await measure(work(), "SELECT WHERE false")
    await client.shutdown()


# pgqueuer's command and ours both choose uvloop.
uvloop.run({"pgqueuer": pgqueuer, "procrastinate": procrastinate, "awa": awa}.get(SIDE, ours)())
