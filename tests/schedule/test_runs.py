"""A schedule's runs, where overlap meets flows, redrives and changes of options."""

import json

import pytest
from support import claim_one, count, ids, now, schedule, settle, state, ticker_catches_up, transaction, utc

from harness.client import until

TWO_STEPS = json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}])
ONE_STEP = json.dumps([{"name": "a"}])
LATER = utc("2100-01-01")


def register(db, queue="q", **options):
    return db.register("s", "@hourly", queue, starts_at=LATER, **options)


def claimable(db):
    ticker_catches_up(db)
    return db.column("SELECT id FROM scheduler.jobs WHERE state = 'ready' ORDER BY id")


def totals(db):
    return schedule(db, "s").succeeded, schedule(db, "s").failed


@pytest.mark.parametrize("before", [{"overlap": "allow"}, {"queue": "p"}, {"flow": ONE_STEP}])
@pytest.mark.parametrize("after", [{}, {"flow": ONE_STEP}])
def test_queued_runs_keep_their_order_across_a_change_of_options(db, before, after):
    register(db, **{"overlap": "queue"} | before)
    runs = [db.run_now("s")]
    register(db, overlap="queue", **after)
    runs += [db.run_now("s"), db.run_now("s")]
    for run, queue in zip(runs, [before.get("queue", "q"), "q", "q"], strict=True):
        assert until(lambda: claimable(db)) == [run]
        settle(db, queue)
    until(lambda: totals(db) == (3, 0))


def test_a_held_step_whose_own_parent_has_finished_waits_for_its_turn(db):
    parent = db.enqueue("parents")
    register(db, overlap="queue", flow=json.dumps([{"name": "a", "depends_on": [parent]}]))
    first, second = db.run_now("s"), db.run_now("s")
    settle(db, "parents")
    assert until(lambda: claimable(db)) == [first]
    third = db.run_now("s")
    assert claimable(db) == [first]
    assert [settle(db).id for _ in range(3)] == [first, second, third]


def test_held_runs_keep_their_order_once_the_schedule_is_gone(db):
    register(db, overlap="queue", flow=ONE_STEP)
    runs = [db.run_now("s") for _ in range(3)]
    db.unregister("s")
    for run in runs:
        assert until(lambda: claimable(db)) == [run]
        settle(db)


def test_a_redriven_run_takes_its_turn_and_is_counted_again(db):
    register(db, overlap="queue", flow=TWO_STEPS)
    first = db.run_now("s")
    settle(db, "q", "dead_letter", "boom")
    until(lambda: totals(db) == (0, 1))
    second = db.run_now("s")
    db.redrive(first)
    third = db.run_now("s")
    for run in (second, first, third):
        for step in (run, run + 1):
            assert until(lambda: claimable(db)) == [step]
            settle(db)
    until(lambda: totals(db) == (3, 1))


def test_a_run_whose_dead_step_was_purged_is_no_success(db):
    register(db, flow=json.dumps([{"name": "a"}, {"name": "b"}]))
    first = db.run_now("s")
    settle(db, "q", "dead_letter", "boom")
    assert (db.purge("q"), state(db, first)) == (1, None)
    settle(db)
    until(lambda: totals(db) == (0, 1))


def test_an_after_schedule_goes_on_when_a_redriven_step_is_the_last_to_finish(db):
    db.register("s", "@after 1 hour", "q", flow=ONE_STEP, run_immediately=True)
    first = settle(db, "q", "dead_letter", "boom")
    planned = until(lambda: schedule(db, "s").next_run_at)
    db.redrive(first.id)
    redriven = claim_one(db)
    db.reschedule(db.tick(planned)[0].job_id, now(db))
    settle(db)
    until(lambda: totals(db) == (1, 1))
    assert schedule(db, "s").next_run_at is None
    db.ack(redriven.id, redriven.token)
    until(lambda: schedule(db, "s").next_run_at)


def test_an_after_schedule_goes_on_when_a_fire_adds_no_job(db):
    db.enqueue("q", unique_key="k")
    planned = db.register("s", "@after 1 hour", "q", flow=json.dumps([{"name": "a", "unique_key": "k"}]))
    db.tick(planned)
    assert schedule(db, "s").next_run_at > planned


def test_an_after_schedule_goes_on_when_its_job_ends_during_a_resume(db, other):
    db.register("s", "@after 1 hour", "q", run_immediately=True)
    claimed = claim_one(db)
    db.pause("s")
    with transaction(other):
        other.resume("s")
        db.ack(claimed.id, claimed.token)
        until(lambda: totals(db) == (1, 0))
    until(lambda: schedule(db, "s").next_run_at)


def test_a_command_that_catches_up_on_all_fires_runs_each(db):
    db.register("s", "@hourly", command="SELECT 1", catch_up="all", starts_at=LATER)
    assert (len(db.tick(utc("2100-01-01 03:00"))), schedule(db, "s").overlap, db.notices) == (4, "queue", [])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"catch_up": "all", "overlap": "skip"}, "only one of the fires"),
        ({"catch_up": "all", "overlap": "replace"}, "only one of the fires"),
        ({"catch_up": "none", "grace": "1 hour"}, "no use for its grace"),
        ({"jitter": "2 hours", "overlap": "skip"}, "jitter is longer"),
        ({"expect_success_every": "10 minutes"}, "reported as overdue"),
        ({"flow": TWO_STEPS}, "miss every fire"),
    ],
)
def test_options_that_defeat_each_other_get_a_warning(db, options, words):
    db.configure_queue("q", max_pending=1)
    register(db, catch_up="all", jitter="2 hours", grace="1 hour", expect_success_every="2 hours")
    assert db.notices == []
    register(db, **options)
    assert len(db.notices) == 1 and words in db.notices[0]


@pytest.mark.parametrize("expression", ["1 day", "@after 1 day"])
def test_starting_now_fires_at_once_and_only_once(db, expression):
    start = db.value("SELECT now()")
    db.register("s", expression, "q", starts_at=start)
    assert settle(db).scheduled_for == start
    assert db.register("s", "2 days", "q", starts_at=start) > start


@pytest.mark.parametrize("expression", ["* * * * * *", "1 second"])
def test_run_immediately_fires_once_and_then_waits_for_starts_at(db, expression):
    with transaction(db):
        db.register("s", expression, "q", starts_at=LATER, run_immediately=True, catch_up="all")
        assert len(db.tick(db.value("SELECT now() + interval '1 hour'"))) == 1
    assert (schedule(db, "s").next_run_at, schedule(db, "s").missed) == (LATER, 0)


def test_only_the_newest_runs_outlast_retention_in_each_queue(db):
    db.configure_queue("short", keep_completed="0")
    register(db, flow=json.dumps([{"name": "a", "queue": "short"}, {"name": "b", "queue": "long"}]))
    for pinned in (15, 20, 20):
        runs = [db.run_now("s") for _ in range(15)]
        db.run("SELECT scheduler.ack(id, token) FROM unnest('{short,long}'::text[]) q, scheduler.claim(q, 15)")
        db.until("SELECT count(*) = %s FROM scheduler._done WHERE shelf = scheduler._shelf('pinned kept')", pinned)
        until(lambda pinned=pinned: count(db, "queue = 'short'") == pinned)
    assert ids(db.rows("SELECT id FROM scheduler.jobs WHERE queue = 'short' ORDER BY id"))[-15:] == runs
    assert count(db, "queue = 'long'") == 45


def test_a_redriven_run_waits_for_one_whose_next_step_is_behind_a_serial_key(db):
    register(
        db, overlap="queue", flow=json.dumps([{"name": "a"}, {"name": "b", "after": ["a"], "serial_key": "k"}])
    )
    first = db.run_now("s")
    settle(db, "q", "dead_letter", "boom")
    holder, claimed = db.enqueue("q", serial_key="k"), claim_one(db)
    second = db.run_now("s")
    db.redrive(first)
    assert (settle(db).id, claimable(db)) == (second, [])
    db.ack(holder, claimed.token)
    assert [settle(db).id for _ in range(3)] == [second + 1, first, first + 1]


def test_a_redriven_run_whose_skipped_step_was_purged_is_no_success(db):
    register(db, flow=TWO_STEPS)
    first = db.run_now("s")
    settle(db, "q", "dead_letter", "boom")
    until(lambda: totals(db) == (0, 1))
    assert (db.purge("q", ["skipped"]), db.redrive(first), settle(db).id) == (1, True, first)
    db.until("SELECT NOT EXISTS (TABLE scheduler._run)")
    assert totals(db) == (0, 1)


@pytest.mark.parametrize(("limit", "outcome"), [(2, (1, "cancelled")), (1, (0, "ready"))])
def test_overlap_replace_cancels_a_run_only_if_its_successor_fits(db, limit, outcome):
    register(db, overlap="replace")
    first = db.run_now("s")
    db.enqueue("q")
    db.configure_queue("q", max_pending=limit)
    assert (len(db.tick(LATER)), state(db, first)) == outcome


def test_a_key_that_a_fire_may_not_replace_costs_only_that_fire(db):
    db.enqueue("q", command="SELECT 1", unique_key="k", delay="1 day")
    register(db, flow=json.dumps([{"name": "a", "unique_key": "k", "on_conflict": "replace"}]))
    assert (db.tick(LATER), schedule(db, "s").state, schedule(db, "s").missed) == ([], "active", 1)


@pytest.mark.parametrize(("call", "expected"), [("pause_all", "paused"), ("resume_all", "active")])
def test_a_schedule_that_is_registered_across_a_pause_ends_up_agreeing_with_it(db, other, call, expected):
    db.configure_queue("q")
    if call == "resume_all":
        db.pause_all()
    with transaction(other):
        register(other)
        getattr(db, call)()
        ticker_catches_up(db)
    until(lambda: schedule(db, "s").state == expected)


def test_a_reassigned_schedule_follows_its_new_owners_pause(db, user):
    ann, bob, cy = user(), user(), user()
    register(ann)
    ann.pause_all()
    cy.pause_all()
    for old, new, expected in [(ann, bob, "active"), (bob, cy, "paused")]:
        db.reassign_owned(old.name, new.name)
        assert schedule(db, "s").state == expected
