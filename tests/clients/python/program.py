"""The Python side of ../test_behaviours.py. ../README.md says what each command and task does."""

import asyncio
import json
import logging
import os
import sys
import time
from pathlib import Path

import psycopg
from pgscheduler import App, DoNotRetry, JobFailed, RetryIn, Snooze, Worker, current_job
from pgscheduler.testing import Sandbox

FOLDER = Path(os.environ.get("FOLDER", "."))


def seconds(variable, default):
    return float(os.environ[variable]) if os.environ.get(variable) else default


app = App(network_timeout=seconds("SILENCE", 10))
task = app.task(queue="q")


def note(word, id=None):
    with open(FOLDER / "notes", "ab", buffering=0) as notes:
        notes.write(f"{id or current_job().id} {word}\n".encode())


def pass_gate(gate):
    while gate is not None and not (FOLDER / gate).exists():
        time.sleep(0.01)


@app.task(queue="solo")
async def double(n):
    return 2 * n


@task
def echo(value=None):
    note("ran")
    return value


@task
async def about():
    names = "id", "queue", "attempt", "schedule", "metadata", "inputs"
    return {name: getattr(current_job(), name) for name in names}


@task
def hold(gate):
    note("started")
    pass_gate(gate)
    note("finished")
    return "held"


@task
def compute(gate):
    note("started")
    while not (FOLDER / gate).exists():
        sum(range(100_000))
    note("finished")
    return "computed"


@task
def watch():
    note("started")
    current_job().wait_cancelled()
    note("told")
    return "too late"


@task
def report(gate):
    current_job().progress(0.5, "half")
    pass_gate(gate)


def explode(message):
    raise ValueError(message)


@task
def boom(message, nul=False):
    explode(message + "\0" * nul)


@task
def retry_in(seconds):
    raise RetryIn(seconds, "busy")


@task
def give_up():
    raise DoNotRetry("hopeless")


@task
def snooze(seconds):
    raise Snooze(seconds)


@task
def unstorable(kind):
    cycle = []
    cycle.append(cycle)
    return "x" * 17_000_000 if kind == "large" else {"nul": "a\0b", "cycle": cycle}[kind]


@app.task(queue="q", transaction=True)
def write(gate=None, fail_first=False):
    job = current_job()
    job.connection.execute("INSERT INTO effects VALUES (%s, %s)", [job.id, job.attempt])
    note("started")
    pass_gate(gate)
    if fail_first and job.attempt == 1:
        raise ValueError("the first attempt fails")
    return "written"


@task
def steps(gate):
    def run(name, gate, value):
        note(name)
        pass_gate(gate)
        return value

    return current_job().step("one", run, "one", None, 1) + current_job().step("two", run, "two", gate, 2)


@task
async def nap(seconds):
    job = current_job()
    await job.astep("before", note, "before")
    for _ in range(2):
        job.sleep("nap", seconds)
    note("after")
    return "rested"


@task
def approval(count=1, timeout=None):
    return [current_job().wait_for_signal("approve", timeout) for _ in range(count)]


@task
def fan_out(count):
    def spawn():
        batch = app.open_batch()
        double.using(batch=batch).enqueue_many({"n": n} for n in range(count))
        app.close_batch(batch)
        return batch

    batch = current_job().wait_for_batch(current_job().step("spawn", spawn))
    return {name: batch[name] for name in ("total", "completed", "failed")}


@task
def trace():
    from opentelemetry.trace import get_current_span

    return f"{get_current_span().get_span_context().trace_id:032x}"


def read_jobs(text):
    """As the arguments of `App.enqueue`."""
    jobs = json.loads(Path(text[1:]).read_text() if text.startswith("@") else text)
    return [(job.pop("payload", {}), job) for job in jobs]


def worker():
    logging.basicConfig(level=logging.INFO)
    for name, expression in json.loads(os.environ.get("SCHEDULES", "{}")).items():
        echo.schedule(expression, {"value": name}, name=name)
    concurrency = int(os.environ.get("CONCURRENCY", 4))
    Worker(app, concurrency=concurrency, lease=seconds("LEASE", None), grace=seconds("GRACE", 30)).run()


def enqueue(jobs):
    if os.environ.get("TRACEPARENT"):
        from opentelemetry import context, propagate

        headers = {name.lower(): os.environ[name] for name in ("TRACEPARENT", "TRACESTATE") if name in os.environ}
        context.attach(propagate.extract(headers))

    async def together():
        calls = (app.aenqueue("q", payload, **options) for payload, options in read_jobs(jobs))
        return await asyncio.gather(*calls, return_exceptions=True)

    return [{"error": str(id)} if isinstance(id, Exception) else id for id in asyncio.run(together())]


def transaction(jobs, ending):
    with psycopg.connect(os.environ["DATABASE_URL"]) as connection:
        ids = [app.enqueue("q", payload, connection=connection, **options) for payload, options in read_jobs(jobs)]
        for id in ids:
            note("enqueued", id)
        pass_gate("end")
        getattr(connection, ending)()
    return ids


def result(id, timeout):
    try:
        return {"result": app.result(int(id), float(timeout))}
    except JobFailed as failure:
        return {"state": failure.state, "error": str(failure)}
    except TimeoutError:
        return {"timeout": True}


def read(topic, consumer, count):
    return [event.payload for event in app.stream(topic, consumer, limit=int(count))]


def drain(jobs):
    with psycopg.connect(os.environ["DATABASE_URL"]) as connection, Sandbox(app, connection) as sandbox:
        for payload, options in read_jobs(jobs):
            app.enqueue("q", payload, **options)
        enqueued = [job.payload for job in sandbox.enqueued() if job.queue == "q"]
        completed = sum(attempt.state == "completed" for attempt in sandbox.drain("q", raise_errors=False))
        [effects] = connection.execute("SELECT count(*) FROM effects").fetchone()
        connection.rollback()
    return {"enqueued": enqueued, "completed": completed, "effects": effects}


if __name__ == "__main__":
    commands = {command.__name__: command for command in (worker, enqueue, transaction, result, read, drain)}
    print(json.dumps(commands[sys.argv[1]](*sys.argv[2:])))
