import asyncio
import contextlib
import gc
import os
import sys
import threading
import weakref

import psycopg
import pytest
import sqlalchemy
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from pgscheduler import App, JobFailed, RetryIn, Snooze, Worker, current_job
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import sessionmaker
from support import count, job, reaches, schedule, transaction

from harness.client import until

BACKENDS = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
SLEEPERS = f"{BACKENDS} AND query LIKE 'CALL%'"


def test_the_command_runs_a_module_and_outlasts_a_handler_that_keeps_the_gil(db, python, tmp_path):
    (tmp_path / "tasks.py").write_text(f"""if True:
        import ctypes, os, pgscheduler
        app = pgscheduler.App()

        @app.task(queue="q", max_attempts=1)
        def stall():
            # A PyDLL keeps the GIL, and opening a FIFO waits for its other end.
            return ctypes.PyDLL(None).open(b"{tmp_path}/gate", os.O_RDONLY) > 0
    """)
    os.mkfifo(tmp_path / "gate")
    worker, id = python("-m", "pgscheduler", "worker", "tasks:app", "--lease", "6"), db.enqueue("q")
    db.until("SELECT lease_until > started_at + '10s' OR last_error IS NOT NULL FROM scheduler.jobs", timeout=60)
    (tmp_path / "gate").write_text("")
    assert (reaches(db, id, "completed").attempt, job(db, id).result) == (1, True)
    worker.terminate()
    # The pipes close only once the second process has gone too.
    assert ("Traceback" in worker.communicate(timeout=30)[1], worker.returncode) == (False, 0)


def test_the_command_explains_what_is_wrong(db, python, tmp_path):
    (tmp_path / "tasks.py").write_text(
        "import pgscheduler\napp = pgscheduler.App()\napp.task(schedule='soon')(lambda: 1)"
    )
    for target, words in (
        ("nowhere:app", "no module 'nowhere'"),
        ("tasks:ap", "no App"),
        ("tasks", "the schedule '<lambda>'"),
    ):
        worker = python("-m", "pgscheduler", "worker", target)
        errors = worker.communicate(timeout=60)[1]
        assert words in errors and "Traceback" not in errors and worker.returncode != 0


def test_a_worker_without_the_right_to_consume_stops_with_the_reason(db, user):
    db.configure_queue("q")
    with App(user().url) as app, pytest.raises(psycopg.errors.InsufficientPrivilege):
        Worker(app, ["q"]).run()


def test_a_worker_says_that_the_extension_is_missing(server):
    with App(server.url("template1")) as app, pytest.raises(psycopg.Error, match="needs the extension"):
        Worker(app, ["q"]).run()


def test_short_handlers_leave_a_wide_worker_with_few_threads(db, app, work):
    app.task(queue="q", name="short")(lambda: None)
    before = threading.active_count()
    db.enqueue_many("q", [{}] * 3_000, metadata={"task": "short"})
    work(concurrency=1_000)
    until(lambda: count(db, "state = 'completed'") == 3_000)
    assert threading.active_count() - before < 200


def test_a_worker_that_can_start_no_handler_thread_stops_and_gives_its_job_back(db, app, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("pgscheduler.worker.runner.start_thread", refuse)
    id = app.task(queue="q")(lambda: None).enqueue()
    with pytest.raises(RuntimeError, match="new thread"):
        Worker(app, ["q"], grace=0).run()
    assert (job(db, id).state, job(db, id).attempt) == ("ready", 0)


def test_a_wide_worker_fills_its_places_and_no_more(db, app, work):
    gate = threading.Event()

    @app.task(queue="q")
    async def hold():
        while not gate.is_set():
            await asyncio.sleep(0.05)

    db.enqueue_many("q", [{}] * 3_000)
    work("q", concurrency=501)
    until(lambda: count(db, "state = 'running'") >= 501)
    assert count(db, "attempt > 0") == 501
    gate.set()
    until(lambda: count(db, "state = 'completed' AND attempt = 1") == 3_000, 60)


def test_a_bad_lease_is_refused_before_there_is_a_job(app):
    with pytest.raises(psycopg.DataError, match="lease"):
        Worker(app, ["q"], lease=-1).run()


def test_a_statement_timeout_only_shortens_the_sleeps(db, caplog):
    with App(f"{db.url}?options=-cstatement_timeout%3D1500") as app:
        id = app.task(name="late")(lambda: "done").using(delay=2).enqueue()
        with Worker(app):
            assert app.result(id, 60) == "done"
    assert "statement timeout" not in caplog.text


def test_whatever_a_handler_does_fails_only_its_own_job(db, app, work):
    class Unprintable(Exception):
        def __str__(self):
            raise ValueError

    @app.task(queue="q", max_attempts=1)
    async def misbehave(how):
        raise {
            "exit": SystemExit(3),
            "cancel": asyncio.CancelledError(),
            "unprintable": Unprintable(),
            "surrogate": ValueError("\ud800"),
            "long": ValueError("x" * 1_000_000),
            "bad retry": RetryIn("whenever"),
            "bad snooze": Snooze(-1),
        }[how]

    leave = app.task(queue="q", max_attempts=1, name="leave")(lambda: sys.exit(4))
    forget = app.task(queue="q", max_attempts=1, name="forget")(lambda: asyncio.sleep(0))
    deep = """SELECT scheduler.enqueue('q', (repeat('[', 5000) || repeat(']', 5000))::jsonb, max_attempts => 1,
                                       metadata => '{"task": "leave"}')"""
    expected = {
        misbehave.enqueue("exit"): "SystemExit: 3",
        misbehave.enqueue("cancel"): "CancelledError",
        misbehave.enqueue("unprintable"): "Unprintable",
        misbehave.enqueue("surrogate"): "\\ud800",
        misbehave.enqueue("long"): "in misbehave",
        misbehave.enqueue("bad retry"): "whenever",
        misbehave.enqueue("bad snooze"): "refused to release",
        leave.enqueue(): "SystemExit: 4",
        forget.enqueue(): "returned a coroutine",
        db.value(deep): "Error",
        db.enqueue("q", max_attempts=1, metadata={"task": ["a"]}): "unknown task",
    }
    fine = app.task(queue="q", name="fine")(lambda value: value).enqueue(0)
    work(concurrency=20)
    for id, words in expected.items():
        assert words in db.until("SELECT last_error FROM scheduler.dead_letters WHERE id = %s", id)
    assert app.result(fine, 30) == 0


def test_a_job_that_an_open_transaction_has_locked_holds_up_no_other(db, other, app, work):
    gate = threading.Event()
    hold = app.task(queue="q", name="hold")(lambda: gate.wait())
    locked, free = hold.enqueue(), hold.enqueue()
    work(lease=6)
    reaches(db, free, "running")
    with other.connection.transaction(force_rollback=True):
        other.cancel(locked)
        lease = job(db, free).lease_until
        until(lambda: job(db, free).lease_until > lease)
        gate.set()
        reaches(db, free, "completed")
    assert reaches(db, locked, "completed").attempt == 1


def test_a_long_wait_for_another_transaction_is_not_taken_for_silence(db, other, background):
    with App(db.url, network_timeout=2) as app:
        with transaction(other):
            holder = other.enqueue("q", unique_key="k")
            waiting = background(app.enqueue_jobs, [{"queue": "q", "unique_key": "k"}])
            db.until(f"{BACKENDS} AND wait_event_type = 'Lock' AND backend_start < now() - interval '2.5s'")
            assert not waiting.done()
        assert waiting.result(30) == [(holder, True)]


def test_a_worker_on_the_callers_loop_cancels_handlers_and_drains_when_it_is_cancelled(db, app):
    async def scenario():
        events = asyncio.Queue()

        @app.task(queue="q")
        async def linger():
            try:
                await current_job().aprogress(0.25)
                events.put_nowait("started")
                await asyncio.Event().wait()
            finally:
                events.put_nowait("stopped")

        worker = asyncio.create_task(Worker(app, lease=3, grace=0).arun())
        first = await linger.aenqueue()
        assert (await events.get(), await app.acancel(first), await events.get()) == ("started", True, "stopped")
        with pytest.raises(JobFailed, match="cancelled"):
            await app.aresult(first)
        second = await linger.aenqueue()
        assert await events.get() == "started"
        worker.cancel()
        await asyncio.wait([worker])
        assert events.get_nowait() == "stopped"
        return second

    released = job(db, asyncio.run(scenario()))
    assert (released.state, released.attempt) == ("ready", 0)


def test_each_kind_of_transaction_commits_with_the_ack_or_not_at_all(db, app, work):
    db.run("CREATE TABLE effects (job_id bigint, attempt int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
    db.configure_queue("q", backoff_base="1ms")
    url, pool = db.url.replace("postgresql:", "postgresql+psycopg:"), {"poolclass": sqlalchemy.NullPool}

    def insert():
        """The first attempt fails in the handler, and the second at the commit."""
        job = current_job()
        if job.attempt == 2:
            return f"INSERT INTO effects VALUES ({job.id}, 0), ({job.id}, 0)"
        return f"INSERT INTO effects VALUES ({job.id})"

    def finish():
        if current_job().attempt == 1:
            raise psycopg.Rollback
        return "written"

    @app.task(queue="q", transaction=True)
    def own():
        current_job().connection.execute(insert())
        return finish()

    @app.task(queue="q", transaction=True)
    async def own_async():
        await current_job().connection.execute(insert())
        return finish()

    @app.task(queue="q", transaction=sessionmaker(sqlalchemy.create_engine(url, **pool)).begin)
    def session():
        current_job().connection.execute(sqlalchemy.text(insert()))
        return finish()

    @app.task(queue="q", transaction=async_sessionmaker(create_async_engine(url, **pool)).begin)
    async def session_async():
        await current_job().connection.execute(sqlalchemy.text(insert()))
        return finish()

    ids = [task.enqueue() for task in app.tasks.values()]
    work()
    assert [(app.result(id, 30), job(db, id).attempt) for id in ids] == [("written", 3)] * 4
    assert db.column("SELECT job_id FROM effects ORDER BY 1") == ids


def test_steps_in_loops_and_side_by_side_each_run_once(db, app, work):
    calls = []

    async def fetch(number):
        calls.append(number)
        return (number,)

    @app.task(queue="q")
    async def gather():
        job = current_job()
        values = await asyncio.gather(*(job.astep("fetch", fetch, number) for number in range(3)))
        values[0].append("changed")
        with contextlib.suppress(Exception):
            async with asyncio.TaskGroup():
                job.sleep("rest", 0.01)
        if job.attempt == 1:
            raise RetryIn(0)
        return values

    unstorable = app.task(queue="q", name="unstorable")(lambda: current_job().step("nul", lambda: "\0"))
    mixed = app.task(queue="q", name="mixed", transaction=True)(lambda: current_job().step("one", int))
    work()
    assert (app.result(gather.enqueue(), 30), calls) == ([[0, "changed"], [1], [2]], [0, 1, 2])
    for task, words in (unstorable, "step 'nul' cannot be stored"), (mixed, "cannot have steps"):
        with pytest.raises(JobFailed, match=words):
            app.result(task.enqueue(), 30)


def test_a_coroutine_that_nothing_else_refers_to_is_not_collected(db, app, work):
    futures = weakref.WeakSet()

    @app.task(queue="q")
    async def forgotten():
        futures.add(future := asyncio.get_running_loop().create_future())
        return await future

    id = forgotten.enqueue()
    work()
    until(lambda: len(futures))
    gc.collect()
    (future,) = futures
    future.get_loop().call_soon_threadsafe(future.set_result, 7)
    assert app.result(id, 30) == 7


def test_a_busy_queue_does_not_starve_another(db, app, work):
    order = []
    note = app.task(queue="a", name="note")(lambda: order.append(current_job().queue))
    for queue in "aaaaaabb":
        note.using(queue=queue).enqueue()
    work("a", "b", concurrency=1)
    until(lambda: count(db, "state = 'completed'") == 8)
    assert "".join(order) == "ababaaaa"


def test_an_older_version_never_replaces_a_schedule(db, background):
    def start(version):
        with App(db.url) as app:
            task = app.task(queue="q", name="digest", priority=3, unique_key="k")(lambda to: None)
            task.schedule(f"{version} 9 * * *", {"to": "ann"}, version=version, timezone="Europe/Berlin", jitter=5)
            app.register_schedules()

    for starting in [background(start, version) for version in [1, 2, 10, 9] * 3]:
        starting.result()
    start(0)
    found = schedule(db, "digest")
    assert (found.schedule, found.payload, found.priority, found.metadata["task"]) == (
        "10 9 * * *",
        {"to": "ann"},
        3,
        "digest",
    )


def test_many_callers_wait_for_results_on_few_connections(db, app, work):
    square = app.task(queue="q", name="square")(lambda n: n * n)
    *ids, cancelled = square.enqueue_many({"n": n} for n in range(100))

    async def main():
        results = [asyncio.create_task(app.aresult(id)) for id in [*ids, cancelled, 10**9, 10**30]]
        abandoned = asyncio.create_task(app.aresult(cancelled))
        await asyncio.wait(results[-2:])
        abandoned.cancel()
        with pytest.raises(TimeoutError):
            app.result(cancelled, timeout=0.15)
        assert db.value(BACKENDS) <= 10
        app.cancel(cancelled)
        work()
        return await asyncio.gather(*results, return_exceptions=True)

    *squares, failure, unknown, too_large = asyncio.run(main())
    assert squares == [n * n for n in range(99)]
    assert (failure.state, unknown.sqlstate, too_large.sqlstate) == ("cancelled", "42704", "22003")


def test_an_async_reader_resumes_and_gives_up_its_connection_when_cancelled(db, other, app):
    async def scenario():
        for number in range(3):
            await app.apublish("news", number, "key")
        async with contextlib.aclosing(app.astream("news", "relay")) as events:
            async for event in events:
                if event.payload == 1:
                    break
        assert [event.payload async for event in app.astream("news", "relay", follow=False)] == [1, 2]
        waits = [anext(app.astream("news", "relay")), app.aresult(db.enqueue("q"))]
        waiting = asyncio.gather(*waits)
        await asyncio.to_thread(until, lambda: db.value(SLEEPERS) == 2)
        waiting.cancel()
        await asyncio.wait([waiting])

    asyncio.run(scenario())
    until(lambda: db.value(SLEEPERS) == 0)
    with transaction(other):
        app.publish("news", None, connection=other.connection)
    assert [(event.seq, event.payload) for event in app.stream("news", "relay", limit=1)] == [(4, None)]


def test_a_handler_runs_in_a_span_under_the_one_that_enqueued(db, app, work, monkeypatch):
    provider, exporter = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    fail = app.task(queue="q", name="fail", max_attempts=1)(lambda: 1 / 0)
    with provider.get_tracer("test").start_as_current_span("request") as request:
        id = fail.enqueue()
    work()
    reaches(db, id, "dead")
    span = exporter.get_finished_spans()[-1]
    assert (span.name, span.parent.span_id, span.status.is_ok) == ("process q", request.context.span_id, False)
