"""A call reads the clock and then the rows. What commits in between must not look later than what follows it."""

import pytest
from support import claim_one, flow, is_waiting, job, reaches, transaction


def held_up(db, connect, background, table, call, meanwhile):
    """Stops `call` at a table that it reads after the clock, for as long as `meanwhile` takes."""
    holder, caller = connect(), connect()
    with transaction(holder):
        holder.run(f"LOCK scheduler.{table}")
        result = background(call, caller)
        is_waiting(db, caller, "Lock")
        meanwhile(holder)
    return result.result()


@pytest.mark.parametrize("others", [0, 1])
@pytest.mark.parametrize("cause", ["depends_on", "serial_key"])
def test_a_job_starts_after_the_end_that_let_it_go(db, connect, background, cause, others):
    first = db.enqueue("q", serial_key="k")
    token = claim_one(db).token
    db.configure_queue("q", rate_limit=100)
    second = db.enqueue("q", **{cause: [first] if cause == "depends_on" else "k"})
    db.enqueue_many("q", ["{}"] * others, priority=1)
    claimed = held_up(
        db,
        connect,
        background,
        "_start",
        lambda caller: caller.claim("q", 2),
        lambda holder: holder.ack(first, token),
    )
    assert claimed[-1].id == second
    assert job(db, second).started_at >= job(db, first).finished_at


def test_a_job_starts_after_it_was_enqueued(db, connect, background):
    db.configure_queue("q", rate_limit=100)
    [claimed] = held_up(
        db,
        connect,
        background,
        "_start",
        lambda caller: caller.claim("q"),
        lambda holder: holder.enqueue("q", run_at="2020-01-01"),
    )
    assert job(db, claimed.id).started_at >= job(db, claimed.id).created_at


def test_a_job_starts_after_the_end_that_freed_its_slot(db, other, background):
    db.configure_queue("q", concurrency=1)
    first, second = db.enqueue("q"), db.enqueue("q")
    token = claim_one(other).token
    with transaction(db):
        # The claim counts the running jobs through this index.
        db.run("ALTER INDEX scheduler._job_running SET TABLESPACE pg_default")
        claimed = background(other.claim, "q")
        db.until("SELECT EXISTS (SELECT FROM pg_locks WHERE pid = %s AND NOT granted)", other.pid)
        db.ack(first, token)
    assert claimed.result()[0].id == second
    assert job(db, second).started_at >= job(db, first).finished_at


def test_a_job_that_is_claimed_while_cancel_waits_ends_after_it_started(db, other, background):
    id = db.enqueue("q")
    with transaction(db):
        db.run("SELECT FROM scheduler._job FOR UPDATE")
        cancelled = background(other.cancel, id)
        db.until("SELECT EXISTS (SELECT FROM pg_locks WHERE pid = %s AND NOT granted)", other.pid)
        db.claim("q")
    assert cancelled.result()
    assert job(db, id).finished_at >= job(db, id).started_at


def test_a_step_ends_after_the_last_of_its_parents(db, connect, background):
    steps = flow(
        db,
        {"name": "a"},
        {"name": "b"},
        {"name": "undo", "after": ["a", "b"], "run_if": "failed"},
    )
    a, b = db.claim("q", 2)
    held_up(
        db,
        connect,
        background,
        "_edge",
        lambda caller: caller.ack(a.id, a.token),
        lambda holder: holder.ack(b.id, b.token),
    )
    reaches(db, steps["undo"], "skipped")
    assert job(db, steps["undo"]).finished_at >= job(db, b.id).finished_at
