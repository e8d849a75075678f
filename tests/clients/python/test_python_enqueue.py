import asyncio
import contextlib
import threading
from datetime import UTC, datetime, timedelta

import asyncpg
import psycopg
import pytest
import sqlalchemy
from pgscheduler import App
from psycopg.rows import dict_row
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session
from support import count, job, transaction

AWKWARD = "100% 'é' \"\\\" :p1 $1 %s {,}"


@pytest.fixture
def send(app):
    @app.task(queue="q", priority=1, metadata={"team": "mail"})
    def send(to, subject="hello"):
        return f"{subject} {to}"

    return send


def sqlalchemy_url(db, driver):
    return db.url.replace("postgresql:", f"postgresql+{driver}:")


def test_every_synchronous_driver_enqueues_in_its_own_transaction(db, app, send):
    engine = sqlalchemy.create_engine(sqlalchemy_url(db, "psycopg"), poolclass=sqlalchemy.NullPool)
    for connect in [
        lambda: psycopg.connect(db.url),
        lambda: psycopg.connect(db.url, row_factory=dict_row, cursor_factory=psycopg.RawCursor),
        engine.connect,
        lambda: Session(engine),
    ]:
        with connect() as connection:
            undone = send.using(connection).enqueue("nobody")
            connection.rollback()
            kept = send.using(connection, tags=[AWKWARD]).enqueue(AWKWARD)
            assert app.cancel(kept, connection=connection)
            assert job(db, kept) is None
            connection.commit()
        assert job(db, undone) is None
        assert (job(db, kept).payload, job(db, kept).tags, job(db, kept).state) == (
            {"to": AWKWARD},
            [AWKWARD],
            "cancelled",
        )


def test_every_asynchronous_driver_enqueues_in_its_own_transaction(db, app, send):
    @contextlib.asynccontextmanager
    async def with_psycopg():
        async with await psycopg.AsyncConnection.connect(db.url) as connection:
            yield connection

    @contextlib.asynccontextmanager
    async def with_asyncpg():
        async with asyncpg.create_pool(db.url, min_size=1) as pool, pool.acquire() as connection:
            # Many applications do this, and a payload that is already JSON would be encoded twice.
            await connection.set_type_codec("jsonb", schema="pg_catalog", encoder=repr, decoder=repr)
            async with connection.transaction():
                yield connection

    def engine(driver):
        return create_async_engine(sqlalchemy_url(db, driver), poolclass=sqlalchemy.NullPool)

    @contextlib.asynccontextmanager
    async def with_session():
        async with AsyncSession(engine("asyncpg")) as session, session.begin():
            yield session

    async def check(begin):
        with contextlib.suppress(ZeroDivisionError):
            async with begin() as connection:
                undone = await send.using(connection).aenqueue("nobody")
                raise ZeroDivisionError
        async with begin() as connection:
            with pytest.raises(TypeError, match="aenqueue"):
                send.using(connection).enqueue("nobody")
            [kept] = await send.using(connection, delay=60).aenqueue_many([{"to": AWKWARD}])
            assert await app.asignal(kept, AWKWARD, {"a": 1}, connection=connection)
            assert job(db, kept) is None
        assert (job(db, undone), job(db, kept).payload, job(db, kept).state) == (
            None,
            {"to": AWKWARD},
            "scheduled",
        )

    for begin in with_psycopg, with_asyncpg, with_session, engine("psycopg").begin:
        asyncio.run(check(begin))


def test_options_reach_the_job_and_using_leaves_the_task_alone(db, app, send):
    noon = datetime(2100, 1, 1, 12, tzinfo=UTC)
    later = send.using(delay=5).using(run_at=noon, priority=5, expires_in=timedelta(days=1), metadata={"a": 1})
    first = job(db, later.enqueue("ann", subject="hi"))
    assert (first.run_at, first.expires_at, first.priority) == (noon, noon + timedelta(days=1), 5)
    assert (first.payload, first.metadata) == (
        {"to": "ann", "subject": "hi"},
        {"task": "send", "team": "mail", "a": 1},
    )
    second = job(db, send.using(delay=90.5).enqueue("bob"))
    assert (second.priority, second.run_at - second.created_at) == (1, timedelta(seconds=90.5))
    assert send("cy") == "hello cy"
    once = send.using(unique_key="k").job("dee")
    added = app.enqueue_jobs([once, once, {"queue": "other", "payload": None}])
    assert ([one.duplicate for one in added], added[0].id) == ([False, True, False], added[1].id)


def test_mistakes_are_refused_before_they_reach_a_worker(db, app, send):
    for error, words, mistake in [
        (TypeError, "argument", lambda: send.enqueue(too="ann")),
        (TypeError, "unknown option 'prio'", lambda: send.using(prio=1)),
        (TypeError, "not JSON serializable", lambda: send.enqueue(object())),
        (ValueError, "not JSON compliant", lambda: send.enqueue(float("nan"))),
        (ValueError, "time zone", lambda: send.using(run_at=datetime(2100, 1, 1)).enqueue("ann")),
        (TypeError, "must be a list", lambda: send.using(tags="urgent").enqueue("ann")),
        (TypeError, "not a connection", lambda: send.using(sqlalchemy.create_engine("postgresql+psycopg://"))),
        (ValueError, "NUL", lambda: app.publish("a\0b", {})),
        (ValueError, "already a task", lambda: app.task(name="send")(lambda: None)),
        (TypeError, "by name", lambda: app.task(lambda *args: None)),
    ]:
        with pytest.raises(error, match=words):
            mistake()
    assert count(db) == 0


def test_threads_share_commits_and_a_bad_job_fails_alone(db, send):
    start, outcomes = threading.Barrier(40), {}

    def enqueue(number):
        start.wait()
        for turn in range(5):
            try:
                outcomes[number, turn] = send.using(max_attempts=int((number, turn) != (7, 3))).enqueue(
                    [number, turn]
                )
            except psycopg.Error as error:
                outcomes[number, turn] = error

    threads = [threading.Thread(target=enqueue, args=[number]) for number in range(40)]
    for action in "start", "join":
        for thread in threads:
            getattr(thread, action)()
    assert outcomes.pop((7, 3)).sqlstate == "22023"
    assert {tuple(row.payload["to"]): row.id for row in db.rows("TABLE scheduler.jobs")} == outcomes
    assert db.value("SELECT count(DISTINCT xmin::text) FROM scheduler._job") < 150


def test_an_enqueue_that_waits_for_a_key_holds_up_no_other(db, other, send, background):
    send.enqueue("first")
    with transaction(other):
        holder = other.enqueue("q", unique_key="k")
        waiting = background(send.using(unique_key="k").enqueue, "second")
        db.until(
            "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
        )
        assert job(db, background(send.enqueue, "third").result(30)).state == "ready"
        assert not waiting.done()
    assert waiting.result(30) == holder


def test_a_connection_that_died_while_idle_is_replaced(db, send):
    send.enqueue("ann")
    ours = "FROM pg_stat_activity WHERE application_name = 'pgscheduler' AND datname = current_database()"
    assert db.column(f"SELECT pg_terminate_backend(pid, 30000) {ours}") == [True]
    assert job(db, send.enqueue("bob")).payload == {"to": "bob"}


def test_a_forked_child_leaves_its_parents_connection_alone(db, python):
    program = python(
        "-c",
        """if True:
        import os, sys, pgscheduler
        app = pgscheduler.App()
        app.enqueue("q")
        child = os.fork()
        ids = [app.enqueue("q", os.getpid()) for _ in range(50)]
        if child:
            assert os.wait()[1] == 0
            app.enqueue("q")
    """,
    )
    assert (program.communicate()[1], program.returncode, count(db)) == ("", 0, 102)


def test_the_url_is_read_when_it_is_needed(db, monkeypatch):
    with App() as app:
        monkeypatch.setenv("DATABASE_URL", db.url)
        assert job(db, app.enqueue("q", [1], task="elsewhere")).metadata == {"task": "elsewhere"}
