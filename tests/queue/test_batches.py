import json
import threading

import pytest
from support import (
    claim_one,
    count,
    is_waiting,
    job,
    raises,
    reaches,
    rolled_back,
    settle,
    ticker_catches_up,
    transaction,
)

from harness.client import until

CALLBACKS = {
    name: {"queue": "after", "payload": {"is": name}} for name in ("on_success", "on_failure", "on_finish")
}


def batch(db, id):
    return db.row("SELECT * FROM scheduler.batches WHERE id = %s", id)


def finishes(db, id):
    return until(lambda: (row := batch(db, id)).state == "finished" and row)


def callbacks(db):
    return db.column("SELECT payload ->> 'is' FROM scheduler.jobs WHERE queue = 'after' ORDER BY id")


def closed_batch(db, members=1, **options):
    id = db.open_batch(**CALLBACKS)
    jobs = db.enqueue_many("q", [{}] * members, batch=id, **options)
    db.close_batch(id)
    return id, jobs


def test_a_batch_finishes_once_it_is_closed_and_its_members_have(db):
    id = db.open_batch("import", **CALLBACKS)
    db.enqueue("q", batch=id)
    settle(db)
    ticker_catches_up(db)
    assert batch(db, id)[1:7] == ("import", "open", 1, 0, 1, 0)
    member = db.enqueue("q", batch=id)
    assert (db.close_batch(id), db.close_batch(id), job(db, member).batch) == (True, False, id)
    assert batch(db, id)[2:7] == ("closed", 2, 1, 1, 0)
    settle(db)
    finishes(db, id)
    assert callbacks(db) == ["on_success", "on_finish"]
    db.run("SET timezone = 'UTC'")
    row = "SELECT jsonb_populate_record(NULL::scheduler.batches, %s) = b FROM scheduler.batches b"
    assert db.value(row, claim_one(db, "after").inputs)
    with raises("55000", "has finished"):
        db.enqueue("q", batch=id)


def test_an_empty_batch_finishes_at_once(db):
    with transaction(db):
        id, _ = closed_batch(db, 0)
        assert (batch(db, id).state, callbacks(db)) == ("finished", ["on_success", "on_finish"])


def test_a_running_member_adds_more_under_the_consumers_own_role(db, user):
    consumer = user()
    id, _ = closed_batch(db)
    db.grant_queue("q", consumer.name, ["enqueue", "consume"])
    with raises("42501", "batch"):
        consumer.enqueue("q", batch=id)
    parent = claim_one(consumer)
    with transaction(consumer):
        consumer.enqueue_jobs(json.dumps([{"queue": "q", "batch": id}] * 3))
        consumer.ack(parent.id, parent.token)
    for _ in range(3):
        assert batch(db, id).state == "closed"
        settle(consumer)
    assert finishes(db, id).completed == 4


@pytest.mark.parametrize("ending", ["cancel", "expire", "lapse", "skip", "drop_queue"])
def test_a_batch_finishes_however_its_last_member_ends(db, ending):
    id, parent = db.open_batch(**CALLBACKS), db.enqueue("parent")
    options = {"expire": {"expires_in": "50ms"}, "skip": {"depends_on": [parent]}}.get(ending, {})
    member = db.enqueue("q", batch=id, max_attempts=1, **options)
    db.close_batch(id)
    if ending == "lapse":
        claim_one(db, lease="1ms")
    elif ending == "drop_queue":
        db.drop_queue("q", force=True)
    elif ending != "expire":
        db.cancel(parent if ending == "skip" else member)
    assert (finishes(db, id).failed, callbacks(db)) == (1, ["on_failure", "on_finish"])


def test_twenty_members_that_finish_at_once_give_one_callback(db, connect, background):
    id, _ = closed_batch(db, 20)
    barrier = threading.Barrier(20)

    def finish(client, claimed):
        with transaction(client):
            client.ack(claimed.id, claimed.token)
            barrier.wait(60)

    for finisher in [background(finish, connect(), claimed) for claimed in db.claim("q", 20)]:
        finisher.result()
    finishes(db, id)
    ticker_catches_up(db)
    assert callbacks(db) == ["on_success", "on_finish"]


@pytest.mark.parametrize("commits", [True, False])
def test_a_member_that_is_being_added_keeps_the_batch_from_finishing(db, other, connect, commits):
    id, _ = closed_batch(db)
    third = connect(options="-c lock_timeout=1")
    with other.connection.transaction(force_rollback=not commits):
        other.enqueue("q", batch=id)
        third.enqueue("q", batch=id)
        settle(db), settle(db)
        ticker_catches_up(db)
        assert batch(db, id).state == "closed"
    if commits:
        settle(db)
    assert finishes(db, id).total == 2 + commits


def test_an_enqueue_waits_for_a_transaction_that_finishes_the_batch(db, other, connect, background):
    id = db.open_batch()
    with rolled_back(db):
        db.close_batch(id)
        added = background(other.enqueue, "q", batch=id)
        is_waiting(connect(), other, "Lock")
    assert job(db, added.result()).batch == id


def test_on_success_runs_once_redriven_members_have_completed(db):
    id, (member,) = closed_batch(db)
    for _ in range(2):
        settle(db, "q", "dead_letter", "no")
        finishes(db, id)
        db.redrive(member)
        assert batch(db, id)[2:7] == ("closed", 1, 1, 0, 0)
    settle(db)
    until(lambda: len(callbacks(db)) == 3)
    assert callbacks(db) == ["on_failure", "on_finish", "on_success"]


@pytest.mark.parametrize("inner_fails", [False, True])
def test_a_callback_holds_its_own_batch_open(db, inner_fails):
    outer = db.open_batch(**CALLBACKS)
    inner = db.open_batch(on_success={"queue": "q", "batch": outer})
    db.enqueue("q", batch=inner)
    db.close_batch(inner), db.close_batch(outer)
    ticker_catches_up(db)
    assert batch(db, outer).state == "closed"
    settle(db, "q", *["dead_letter", "no"] if inner_fails else [])
    if not inner_fails:
        settle(db)
    assert finishes(db, outer).total == (0 if inner_fails else 1)


def test_cancel_batch_cancels_what_is_unfinished(db):
    id = db.open_batch(**CALLBACKS)
    db.enqueue_many("q", [{}] * 4, batch=id)
    settle(db), claim_one(db)
    assert (db.cancel_batch(id), db.cancel_batch(id)) == (3, 0)
    assert (finishes(db, id).failed, callbacks(db)) == (3, ["on_failure", "on_finish"])


def test_a_duplicate_is_no_member(db):
    id = db.open_batch()
    assert db.enqueue("q", unique_key="k") == db.enqueue("q", unique_key="k", batch=id)
    assert batch(db, id).total == 0


def test_a_batch_is_its_owners_and_its_callbacks_run_with_the_owners_rights(db, user):
    owner, stranger = user(), user()
    db.enqueue("private")
    with raises("42501", "on_finish"):
        owner.open_batch(on_finish={"queue": "private"})
    id = owner.open_batch(on_finish={"command": "SELECT scheduler.set_result(to_jsonb(current_user))"})
    for call in (stranger.close_batch, stranger.cancel_batch, lambda id: stranger.enqueue("own", batch=id)):
        with raises("42501"):
            call(id)
    assert (batch(stranger, id), db.close_batch(id)) == (None, True)
    callback = db.value("SELECT id FROM scheduler.jobs WHERE command IS NOT NULL")
    assert reaches(db, callback, "completed").result == owner.name


@pytest.mark.damages
def test_a_callback_that_is_refused_is_tried_again_and_costs_the_consumer_nothing(db):
    id, _ = closed_batch(db)
    db.configure_queue("after", max_pending=1)
    settle(db)
    until(lambda: any("max_pending" in row.detail for row in db.health()))
    assert (batch(db, id).state, callbacks(db)) == ("closed", [])
    chores = db.column("SELECT id FROM scheduler._chore ORDER BY id")
    db.repair()
    assert db.column("SELECT id FROM scheduler._chore ORDER BY id") == chores
    db.configure_queue("after", reset=["max_pending"])
    finishes(db, id)
    assert (callbacks(db), db.verify()) == (["on_success", "on_finish"], [])


def test_a_finished_batch_goes_after_its_last_job(db):
    (kept, _), (gone, (member,)) = closed_batch(db), closed_batch(db)
    settle(db), settle(db), finishes(db, kept), finishes(db, gone)
    db.purge_job(member)
    db.run("UPDATE scheduler._batch SET prune_at = now(); SELECT scheduler._installed()")
    until(lambda: db.column("SELECT id FROM scheduler.batches") == [kept])


@pytest.mark.parametrize(
    ("call", "sqlstate"),
    [
        ("enqueue('q', batch => 999)", "42704"),
        ("close_batch(999)", "42704"),
        ("open_batch(on_success => '[]')", "22023"),
        ("""open_batch(on_success => '{"queue": "q", "colour": 1}')""", "22023"),
        ("""open_batch(on_success => '{"queue": "q", "depends_on": [1]}')""", "22023"),
        ("""open_batch(on_success => '{"queue": "q", "batch": 999}')""", "42704"),
    ],
)
def test_bad_arguments_are_refused(db, call, sqlstate):
    with raises(sqlstate):
        db.run(f"SELECT scheduler.{call}")
    assert count(db) == 0


@pytest.mark.damages
def test_a_callback_that_is_refused_does_not_undo_a_cancel(db):
    id, _ = closed_batch(db, 2)
    db.configure_queue("after", max_pending=1)
    assert (db.cancel_batch(id), batch(db, id).state) == (2, "closed")
    db.configure_queue("after", reset=["max_pending"])
    assert (finishes(db, id).failed, db.verify()) == (2, [])


def test_a_half_filled_batch_that_is_cancelled_has_not_succeeded(db):
    id = db.open_batch(**CALLBACKS)
    db.enqueue("q", batch=id), settle(db)
    assert (db.cancel_batch(id), finishes(db, id).failed, callbacks(db)) == (0, 0, ["on_finish"])
