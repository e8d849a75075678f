"""How promptly schedules fire and SQL jobs run."""

import contextlib
import statistics
import time
from collections.abc import Iterator
from datetime import timedelta

from bench.lab import PAIRS, PAYLOAD, Lab, Result, compare, interleave
from harness.client import Client
from harness.clock import set_clock
from harness.cluster import private_memory

REGISTER = f"SELECT count(scheduler.register('s' || n, %s, 'q', {PAYLOAD})) FROM generate_series(1, 100000) n"
PLAIN_TABLES = f"""
    CREATE TABLE plain_schedule (id bigint PRIMARY KEY, name text UNIQUE, next_run_at timestamptz, payload jsonb);
    CREATE TABLE plain_job (id bigserial PRIMARY KEY, schedule text, run_at timestamptz, payload jsonb);
    CREATE INDEX ON plain_schedule (next_run_at);
    CREATE INDEX ON plain_job (run_at);
    INSERT INTO plain_schedule SELECT n, 's' || n, now(), {PAYLOAD} FROM generate_series(1, 100000) n"""
PLAIN_TICK = """
    INSERT INTO plain_job (schedule, run_at, payload) SELECT name, next_run_at, payload FROM plain_schedule;
    UPDATE plain_schedule SET next_run_at = next_run_at + interval '1 minute'"""


def lateness(lab: Lab) -> Iterator[Result]:
    """From the fire time until a sleeping consumer has claimed the job."""
    tails: dict[Client, list[float]] = {}

    def median(db: Client) -> float:
        db.register("probe", "10ms", "probe")
        late: list[float] = []
        while len(late) < 150:
            db.wait(["probe"])
            late += db.column(
                "SELECT extract(epoch FROM clock_timestamp() - scheduled_for)::float * 1000 FROM scheduler.claim('probe')"
            )
        db.unregister("probe")
        db.drop_queue("probe", True)
        tails.setdefault(db, []).append(statistics.quantiles(late, n=100)[98])
        return statistics.median(late)

    with lab.database() as many, lab.database() as one:
        many.run(REGISTER, "@yearly")
        lab.settle(many)
        medians = interleave(lambda: median(many), lambda: median(one))
    yield compare("median lateness with 100,000 schedules, against 1", medians[0], medians[1], "ms")
    yield compare("p99 lateness with 100,000 schedules, against 1", tails[many], tails[one], "ms")


def burst(lab: Lab) -> Iterator[Result]:
    last = "SELECT {} FROM scheduler.schedules WHERE name = 's100000'"

    def ours() -> float:
        due = db.value(last.format("next_run_at"))
        time.sleep(max(0.0, due.timestamp() - time.time()))
        while db.value(last.format("next_run_at")) == due:
            time.sleep(0.01)
        return float(1000 * (time.time() - due.timestamp()))

    def plain() -> float:
        started = time.perf_counter()
        db.run(PLAIN_TICK)
        return 1000 * (time.perf_counter() - started)

    with lab.database() as db:
        db.run(PLAIN_TABLES)
        db.pause_all()
        db.run(REGISTER, "every 10 seconds")
        db.run("SELECT count(scheduler.alter_schedule(name, starts_at => now())) FROM scheduler.schedules")
        db.resume_all()
        ours()
        rounds = [(ours(), plain()) for _ in range(PAIRS)]
    fired, inserted = map(list, zip(*rounds, strict=True))
    yield compare("time to fire 100,000 schedules, against INSERT and UPDATE", fired, inserted, "ms", 3, 1.5)


def pg_cron(lab: Lab) -> Iterator[Result]:
    """pg_cron fires only on the minute, so each pair restarts the server with its clock just before one."""
    db, insert = lab.admin, "format('INSERT INTO ran VALUES (%%L)', %s::text)"
    db.run("CREATE EXTENSION pg_cron; CREATE EXTENSION pg_scheduler")
    db.run("CREATE TABLE ran (side text, at timestamptz DEFAULT clock_timestamp())")
    first = db.value("SELECT date_trunc('minute', now()) + interval '1 hour'")
    db.run(f"SELECT cron.schedule('c' || n, '* * * * *', {insert}) FROM generate_series(1, 1000) n", "pg_cron")
    db.run(
        f"""SELECT scheduler.register('s' || n, '57 * * * * *', command => {insert}, starts_at => %s)
        FROM generate_series(1, 1000) n""",
        "ours",
        first - timedelta(seconds=30),
    )
    ours, theirs = [], []
    taken = """SELECT extract(epoch FROM max(at) - due)::float * 1000 FROM ran, CAST(%s AS timestamptz) due
        WHERE side = %s AND at >= due GROUP BY due HAVING count(*) = 1000"""
    for minute in (first + timedelta(minutes=pair) for pair in range(PAIRS)):
        lab.cluster.stop()
        set_clock(lab.cluster, minute - timedelta(seconds=6))
        with contextlib.closing(lab.cluster.start().connect()) as db:
            ours.append(db.until(taken, minute - timedelta(seconds=3), "ours"))
            theirs.append(db.until(taken, minute, "pg_cron", timeout=50))
    yield compare("time to run 1,000 SQL schedules, against pg_cron", ours, theirs, "ms", 0.2)


def executor_memory(lab: Lab) -> Iterator[Result]:
    """Nothing is timed here, so commits need not wait for the disk."""
    lab.admin.run("ALTER ROLE app SET synchronous_commit = off")
    with lab.database() as db:
        command = "INSERT INTO bare (payload) VALUES ($1)"
        db.run(
            "SELECT count(scheduler.enqueue(payload => to_jsonb(n), command => %s)) FROM generate_series(1, 101000) n",
            command,
        )
        pids = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_scheduler executor' ORDER BY 1"
        db.until("SELECT max(id) >= 10000 FROM bare", timeout=300)
        executors = db.column(pids)
        early = [private_memory(pid) / 1024 for pid in executors]
        db.until("SELECT max(id) >= 100000 FROM bare", timeout=300)
        late = [private_memory(pid) / 1024 for pid in executors]
    yield compare("executor memory after 100,000 jobs, against 10,000", late, early, "MB")
