import contextlib
import json
from datetime import UTC, datetime

import psycopg
import pytest

from harness.client import until
from harness.cluster import ROOT

PROGRAM = ROOT / "target/release/pg-scheduler"


@contextlib.contextmanager
def raises(sqlstate, words=""):
    with pytest.raises(psycopg.Error) as caught:
        yield
    diagnosis = caught.value.diag
    assert diagnosis.sqlstate == sqlstate, caught.value
    assert words in f"{diagnosis.message_primary} {diagnosis.message_hint}"


@contextlib.contextmanager
def rolled_back(db):
    with db.connection.transaction(force_rollback=True):
        yield


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def now(db):
    return db.value("SELECT clock_timestamp()")


def job(db, id):
    return db.row("SELECT * FROM scheduler.jobs WHERE id = %s", id)


def state(db, id):
    return db.value("SELECT state FROM scheduler.jobs WHERE id = %s", id)


def reaches(db, id, wanted, timeout=30):
    until(lambda: state(db, id) == wanted, timeout)
    return job(db, id)


def run_command(db, command, **options):
    """Returns the SQL job once it has ended."""
    id = db.enqueue(command=command, **{"max_attempts": 1} | options)
    db.wait_job(id)
    return job(db, id)


def schedule(db, name):
    return db.row("SELECT * FROM scheduler.schedules WHERE name = %s", name)


def queue(db, name):
    return db.row("SELECT * FROM scheduler.queues WHERE name = %s", name)


def count(db, where="true"):
    return db.value(f"SELECT count(*) FROM scheduler.jobs WHERE {where}")


def health(db):
    return {row.name: row for row in db.health()}


def claim_one(db, name="q", **options):
    """Waits for a job, and claims it."""
    return until(lambda: db.claim(name, **options))[0]


def ids(jobs):
    return [job.id for job in jobs]


def fill(db, name, jobs, options=""):
    for start in range(0, jobs, 100_000):
        payloads = f"array_fill('{{}}'::jsonb, ARRAY[{min(jobs - start, 100_000)}])"
        db.run(f"SELECT count(*) FROM scheduler.enqueue_many(%s, {payloads}{options})", name)


def drain(db, name):
    ack = "SELECT count(*) FROM scheduler.claim(%s, 1000) c, scheduler.ack(c.id, c.token)"
    return sum(iter(lambda: db.value(ack, name), 0))


def pages_read(db, sql):
    """The cost of a statement as a count, which unlike its time does not depend on the machine's load."""
    plan = db.value(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {sql}")[0]["Plan"]
    return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]


def is_waiting(db, client, event_type):
    return db.until("SELECT wait_event_type = %s FROM pg_stat_activity WHERE pid = %s", event_type, client.pid)


def worker_pids(db, kind):
    """Any other worker without a database is starting or ending, perhaps for another."""
    sql = "SELECT pid FROM pg_stat_activity WHERE backend_type = %s AND (datname = current_database() OR %s)"
    return db.column(sql, f"pg_scheduler {kind}", kind == "launcher")


def ticker_catches_up(db):
    """Returns once the ticker has made a whole pass that began after this call."""
    for _ in range(2):
        reaches(db, db.enqueue("ticker probe", expires_in="1ms"), "expired")


@contextlib.contextmanager
def ticker_held(connect):
    with contextlib.closing(connect()) as holder:
        # Any INSERT counts as a restore.
        holder.run("INSERT INTO scheduler._pause SELECT 0 WHERE false")
        yield


def notification(db, timeout=20):
    return next(iter([notice.payload for notice in db.connection.notifies(timeout=timeout, stop_after=1)]), None)


def flow(db, *steps):
    """Enqueues steps that default to queue q, and returns their ids by name."""
    return dict(db.enqueue_flow(json.dumps([{"queue": "q"} | step for step in steps])))


def settle(db, name="q", ending="ack", *arguments):
    """Waits for a job, claims it and ends the claim."""
    claimed = claim_one(db, name)
    getattr(db, ending)(claimed.id, claimed.token, *arguments)
    return claimed


def transaction(db):
    return db.connection.transaction()


def slow_down(db, table, condition):
    """A DBA's index that waits, for some rows, until `gate` has a row."""
    db.run("""CREATE TABLE gate (is_open boolean);
        CREATE FUNCTION is_open() RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN EXISTS (TABLE public.gate); END';
        CREATE FUNCTION at_gate(is_slow boolean) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS
        'BEGIN WHILE is_slow AND NOT public.is_open() LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN true; END'""")
    db.run(f"CREATE INDEX ON scheduler.{table} (at_gate({condition}))")


ACK_MANY = "ack_many(array_agg(id), array_agg(token)) FROM scheduler.claim('{0}', 10000) HAVING count(*) > 0"
# For each state, the options of new jobs in a queue and what then brings them there.
WAYS_TO_A_STATE = {
    "ready": ("", None),
    "scheduled": (", delay => '1 day'", None),
    "blocked": ("", "suspend(id, token, 'never') FROM scheduler.claim('{0}', 10000)"),
    "completed": ("", ACK_MANY),
    "dead": ("", "dead_letter(id, token, 'no') FROM scheduler.claim('{0}', 10000)"),
    "cancelled": ("", "cancel(id) FROM scheduler.claim('{0}', 10000)"),
}


def add(db, name, state, jobs):
    options, ending = WAYS_TO_A_STATE[state]
    fill(db, name, jobs, options)
    while ending and db.value(f"SELECT count(*) FROM (SELECT scheduler.{ending.format(name)}) ended") == 10_000:
        pass


def pages_read_again(db, sql):
    """For a query that changes nothing. Its first run also fills the session's caches."""
    return min(pages_read(db, sql) for _ in range(2))
