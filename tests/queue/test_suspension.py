import psycopg
import pytest
from support import (
    claim_one,
    flow,
    job,
    queue,
    raises,
    reaches,
    rolled_back,
    settle,
    state,
    ticker_catches_up,
    transaction,
)

from harness.client import until


def suspended(db, **awaited):
    claimed = claim_one(db)
    db.suspend(claimed.id, claimed.token, **awaited)
    return claimed.id


def by_signal(name, payload):
    return {"@wake": {"by": "signal", "name": name, "payload": payload}}


def test_a_signal_wakes_a_job_that_has_spent_no_attempt_and_held_no_slot(db):
    db.configure_queue("q", concurrency=1, max_attempts=2)
    db.enqueue("q")
    id = suspended(db, signal="approved", checkpoint={"step": 1})
    row = job(db, id)
    assert (row.state, row.attempt, row.waiting_for, queue(db, "q").blocked) == (
        "blocked",
        0,
        "signal approved",
        1,
    )
    assert (
        db.find_jobs(state="blocked") == db.column("SELECT id FROM scheduler.jobs WHERE state = 'blocked'") == [id]
    )
    assert db.enqueue("q") == settle(db).id
    assert (db.signal(id, "other"), state(db, id)) == (True, "blocked")
    db.signal(id, "approved", {"by": "ann"})
    first = settle(db, "q", "fail", "no", "0")
    assert (first.attempt, first.checkpoint, first.inputs) == (
        1,
        {"step": 1},
        by_signal("approved", {"by": "ann"}),
    )
    assert job(db, id).inputs == settle(db).inputs == first.inputs
    assert db.signal(id, "approved") is False


def test_early_signals_are_delivered_in_order_one_for_each_wait(db):
    id = db.enqueue("q")
    for number in range(3):
        db.signal(id, "part", {"n": number})
    for number in range(3):
        suspended(db, signal="part")
        assert job(db, id).inputs == by_signal("part", {"n": number})
    assert state(db, suspended(db, signal="part")) == "blocked"


@pytest.mark.parametrize("open_side", ["signal", "suspend"])
def test_a_signal_that_commits_while_the_job_is_suspending_wakes_it(db, other, connect, open_side):
    id, claimed = db.enqueue("q"), claim_one(db)
    sides = {"signal": lambda on: on.signal(id, "go"), "suspend": lambda on: on.suspend(id, claimed.token, "go")}
    other.run("SET lock_timeout = '1ms'")
    with transaction(db):
        sides.pop(open_side)(db)
        sides.popitem()[1](other)
        ticker_catches_up(connect())
    assert db.wait_claim(["q"], "30 s").inputs == by_signal("go", {})


def test_a_signal_that_is_rolled_back_is_none(db):
    db.enqueue("q")
    id = suspended(db, signal="go")
    with rolled_back(db):
        db.signal(id, "go")
    assert (state(db, id), db.claim("q")) == ("blocked", [])


def test_a_wait_that_timed_out_can_be_repeated_and_is_no_null_payload(db):
    id = db.enqueue("q")
    suspended(db, signal="go", timeout="50ms")
    assert reaches(db, id, "ready").inputs == {"@wake": {"by": "timeout"}}
    suspended(db, signal="go", timeout="1 month")
    ticker_catches_up(db)
    assert (state(db, id), job(db, id).expires_at) == ("blocked", None)
    db.signal(id, "go", "null")
    assert claim_one(db).inputs == by_signal("go", None)


@pytest.mark.parametrize("is_early", [False, True])
def test_a_job_waits_for_a_batch_of_its_children(db, is_early):
    parent, batch = db.enqueue("q"), db.open_batch("children")
    db.enqueue_many("child", [{}, {}], batch=batch)
    db.close_batch(batch)
    if not is_early:
        assert job(db, suspended(db, batch=batch)).waiting_for == f"batch {batch}"
    settle(db, "child"), settle(db, "child", "dead_letter", "no")
    if is_early:
        db.until("SELECT state = 'finished' FROM scheduler.batches")
        suspended(db, batch=batch)
    wake = reaches(db, parent, "ready").inputs["@wake"]
    assert [wake[key] for key in ("by", "id", "description", "completed", "failed")] == [
        "batch",
        batch,
        "children",
        1,
        1,
    ]


def test_a_suspended_job_keeps_its_keys_and_its_parents_results(db):
    steps = flow(db, {"name": "a"}, {"name": "b", "after": ["a"], "unique_key": "u", "serial_key": "s"})
    assert job(db, steps["b"]).waiting_for == f"job {steps['a']}"
    settle(db, "q", "ack", {"n": 1})
    id = suspended(db, signal="go")
    follower = db.enqueue("q", serial_key="s")
    assert (db.enqueue("q", unique_key="u"), job(db, follower).waiting_for) == (id, "its turn for serial_key s")
    db.signal(id, "go")
    assert settle(db).inputs == {"a": {"n": 1}} | by_signal("go", {})
    assert claim_one(db).id == follower


def test_a_suspended_job_can_be_cancelled_replaced_or_dropped(db):
    db.enqueue("q", unique_key="u")
    id = suspended(db, signal="go", timeout="1 day")
    assert (db.cancel(id), db.redrive(id), state(db, id)) == (True, True, "ready")
    suspended(db, signal="go")
    db.enqueue("q", unique_key="u", on_conflict="replace")
    reaches(db, id, "cancelled")
    db.signal(suspended(db, signal="go"), "untaken")
    with raises("55000", "unfinished"):
        db.drop_queue("q")
    db.drop_queue("q", force=True)
    until(lambda: db.value("SELECT count(*) FROM scheduler._signal") == 0)


def test_untaken_signals_have_a_limit_that_keeps_out_no_awaited_one(db):
    id = db.enqueue("q")
    db.run("SELECT count(scheduler.signal(%s, 'noise')) FROM generate_series(1, 1000)", id)
    with raises("54000", "1000 signals"):
        db.signal(id, "noise")
    suspended(db, signal="go")
    assert (db.signal(id, "go"), state(db, id)) == (True, "ready")


def test_rights_and_bad_arguments(db, user):
    stranger, batch = user(), db.open_batch()
    id, claimed = db.enqueue("q", batch=batch), claim_one(db)
    for call in (lambda: stranger.signal(id, "go"), lambda: stranger.suspend(id, claimed.token, "go")):
        with raises("42501"):
            call()
    for awaited, sqlstate in [({}, "22023"), ({"batch": batch}, "22023"), ({"batch": 999}, "42704")]:
        with raises(sqlstate):
            db.suspend(id, claimed.token, **awaited)
    with raises("42704"):
        db.signal(999, "go")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState) as lost:
        db.suspend(id, claimed.token + 1, "go")
    assert lost.value.diag.constraint_name == "claim_lost"
