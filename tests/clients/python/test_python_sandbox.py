import asyncio

import asyncpg
import psycopg
import pytest
from pgscheduler import Snooze, current_job
from pgscheduler.testing import Sandbox
from support import count


@pytest.fixture
def sandbox(db, app):
    with psycopg.connect(db.url) as connection, Sandbox(app, connection) as sandbox:
        yield sandbox
        connection.rollback()
    assert (count(db), app.connection) == (0, None)


def test_it_asserts_what_was_enqueued(app, sandbox):
    send = app.task(name="send")(lambda to, copies=(): None)
    ann, _ = send.using(priority=2).enqueue("ann", ("bob",)), send.enqueue("cy")
    found = sandbox.assert_enqueued(send, copies=("bob",))
    assert (found.id, found.priority, len(sandbox.enqueued("send")), sandbox.enqueued("other")) == (ann, 2, 2, [])
    for arguments, words in ({"to": "dee"}, "found 0(.|\n)*'cy'"), ({}, "found 2"):
        with pytest.raises(AssertionError, match=words):
            sandbox.assert_enqueued(send, **arguments)


def test_it_drains_follow_ups_delays_and_signals(app, sandbox):
    double = app.task(name="double")(lambda n: 2 * n)

    @app.task
    async def order():
        job = current_job()
        await job.astep("add", double.using(delay="1 day").aenqueue, 4)
        job.sleep("cool off", "1 day")
        return job.wait_for_signal("paid")

    id = order.enqueue()
    runs = sandbox.drain(skip_delays=True)
    assert [(run.state, run.result) for run in runs] == [("blocked", None), ("completed", 8)]
    app.signal(id, "paid", "in full")
    assert [run.result for run in sandbox.drain(skip_delays=True)] == ["in full"]


def test_it_finishes_batches(app, sandbox):
    double = app.task(name="double")(lambda n: 2 * n)

    def start():
        batch = app.open_batch(on_success=double.job(10))
        double.using(batch=batch).enqueue(4)
        app.close_batch(batch)
        return batch

    @app.task
    def parent():
        return current_job().wait_for_batch(current_job().step("start", start))["completed"]

    parent.enqueue()
    assert {run.result for run in sandbox.drain()} == {None, 8, 20, 1}


def test_a_failure_is_raised_and_leaves_the_transaction_usable(app, sandbox):
    sandbox.connection.execute("CREATE TABLE effects (n int CHECK (n > 0))")

    @app.task(transaction=True, max_attempts=2)
    def write():
        for n in 1, 0:
            current_job().connection.execute("INSERT INTO effects VALUES (%s)", [n])

    @app.task(queue="restless")
    def restless():
        raise Snooze(0)

    write.enqueue()
    with pytest.raises(psycopg.errors.CheckViolation):
        sandbox.drain()
    assert sandbox.drain() == []
    app.task(name="nul")(lambda: "\0").enqueue()
    assert [run.state for run in sandbox.drain(skip_delays=True, raise_errors=False)] == ["dead", "dead"]
    assert sandbox.connection.execute("TABLE effects").fetchall() == []
    restless.enqueue()
    with pytest.raises(AssertionError, match="after 5 attempts"):
        sandbox.drain(limit=5)
    app.task(name="careless")(lambda: sandbox.connection.execute("SELECT 1 / 0")).enqueue()
    with pytest.raises(psycopg.errors.DivisionByZero):
        sandbox.drain("default")


def test_it_drains_on_an_asynchronous_connection(db, app):
    @app.task(transaction=True)
    async def second(n):
        return await current_job().connection.fetchval("SELECT $1 + 1", n)

    first = app.task(name="first")(lambda: current_job().step("add", second.enqueue, 1) and None)

    async def scenario():
        connection = await asyncpg.connect(db.url)
        await connection.transaction().start()
        with Sandbox(app, connection) as sandbox:
            await first.aenqueue()
            await sandbox.aassert_enqueued(first)
            assert [run.result for run in await sandbox.adrain()] == [None, 2]
        await connection.close()

    asyncio.run(scenario())
    assert count(db) == 0
