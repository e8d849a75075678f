"""Dependencies across several steps: who waits for whom, and whose rights count."""

import json

import pytest
from support import (
    claim_one,
    count,
    flow,
    job,
    queue,
    raises,
    reaches,
    settle,
    state,
    ticker_catches_up,
    transaction,
)

from harness.client import until


def pipeline(db):
    """`clean` comes after `slow` only through `middle` and `report`."""
    return flow(
        db,
        {"name": "bad", "queue": "bad"},
        {"name": "slow", "queue": "slow"},
        {"name": "middle", "after": ["bad", "slow"]},
        {"name": "report", "after": ["middle"]},
        {"name": "clean", "after": ["report"], "run_if": "finished"},
    )


@pytest.mark.parametrize("middle", ["skipped", "cancelled", "purged", "pruned"])
def test_a_finished_step_waits_for_every_ancestor(db, middle):
    db.configure_queue("q", keep_completed="0" if middle == "pruned" else "1 day")
    steps = pipeline(db)
    if middle == "cancelled":
        db.cancel(steps["middle"])
    settle(db, "bad", "dead_letter", "boom")
    if middle == "purged":
        assert db.purge("q", ["skipped"]) == 2
    until(lambda: state(db, steps["report"]) == (None if middle in ("purged", "pruned") else "skipped"))
    ticker_catches_up(db)
    assert state(db, steps["clean"]) == "blocked"
    settle(db, "slow")
    assert claim_one(db).id == steps["clean"]


def test_a_job_added_later_waits_for_the_ancestors_of_a_skipped_parent(db):
    steps = pipeline(db)
    settle(db, "bad", "dead_letter", "boom")
    late = db.enqueue("late", depends_on=[steps["report"]], run_if="finished")
    ticker_catches_up(db)
    assert state(db, late) == "blocked"
    settle(db, "slow")
    reaches(db, late, "ready")


@pytest.mark.parametrize("first", [0, 1])
def test_two_ancestors_that_end_in_open_transactions_release_the_step(db, connect, first):
    steps, sessions = pipeline(db), [connect(), connect()]
    for session, name, ending in zip(sessions, ["bad", "slow"], [("dead_letter", "boom"), ("ack",)], strict=True):
        session.run("BEGIN")
        settle(session, name, *ending)
    sessions[first].run("COMMIT")
    ticker_catches_up(db)
    assert (state(db, steps["clean"]), db.verify()) == ("blocked", [])
    sessions[1 - first].run("COMMIT")
    reaches(db, steps["clean"], "ready")


def test_a_redriven_ancestor_holds_the_step_again_through_a_cancelled_job(db):
    steps = flow(
        db,
        {"name": "a", "queue": "a"},
        {"name": "other", "queue": "other"},
        {"name": "b", "after": ["a"]},
        {"name": "c", "after": ["b", "other"], "run_if": "finished"},
    )
    db.cancel(steps["b"])
    db.cancel(steps["a"])
    db.redrive(steps["a"])
    settle(db, "other")
    ticker_catches_up(db)
    assert state(db, steps["c"]) == "blocked"
    settle(db, "a")
    reaches(db, steps["c"], "ready")


def test_purging_a_parent_does_not_take_its_result_from_a_child_that_is_being_enqueued(db, other):
    parent, claimed = db.enqueue("q"), claim_one(db)
    with transaction(other):
        child = other.enqueue("q", depends_on=[parent])
        db.ack(parent, claimed.token, {"n": 1})
        assert (db.purge_job(parent), state(db, parent)) == (True, None)
    assert reaches(db, child, "ready").inputs == {str(parent): {"n": 1}}


def test_a_result_of_any_depth_reaches_the_child(db):
    db.run("CREATE TABLE deep AS SELECT '[]'::jsonb AS j")
    wrap = "jsonb_set((repeat('[', 500) || '0' || repeat(']', 500))::jsonb, array_fill('0'::text, '{500}'), j)"
    for _ in range(10):
        db.run(f"UPDATE deep SET j = {wrap}")
    steps = flow(db, {"name": "a"}, {"name": "b", "after": ["a"]})
    db.run("SET max_stack_depth = '200kB'")
    db.run("SELECT scheduler.ack(id, token, j) FROM scheduler.claim('q'), deep")
    assert db.value("SELECT (inputs -> 'a')::text = j::text FROM scheduler.jobs, deep WHERE id = %s", steps["b"])


def test_inputs_equal_what_the_server_would_build(db):
    results = [None, "null", "true", "false", '"odd"', "1.50", "[1, [2.0]]", '{"a": {"b": "c"}}'] * 9
    names = [f"{'é' * (place % 5)}{place}" for place in range(len(results))]
    last = flow(db, *({"name": name} for name in names), {"name": "z", "after": names})["z"]
    for result in results:
        settle(db, "q", "ack", result)
    built = "SELECT jsonb_object_agg(step, result) FROM scheduler.jobs WHERE state = 'completed'"
    same = f"SELECT inputs = b AND inputs::text = b::text AND inputs @> b FROM scheduler.jobs, ({built}) b (b)"
    assert db.value(f"{same} WHERE id = %s", last)


def test_a_flow_needs_the_right_to_read_a_step_that_another_comes_after(db, user):
    ann = user()
    db.configure_queue("private")
    db.grant_queue("private", ann.name, ["enqueue"])
    steps = json.dumps([{"name": "a", "queue": "private"}, {"name": "b", "queue": "hers", "after": ["a"]}])
    for call in (lambda: ann.enqueue_flow(steps), lambda: ann.register("s", "@daily", flow=steps)):
        with raises("42501", "'read'"):
            call()
    db.grant_queue("private", ann.name, ["read"])
    assert len(ann.enqueue_flow(steps)) == 2


def test_a_redrive_revives_only_what_its_caller_could_and_the_owner_can_do_the_rest(db, user):
    ann, bob = user(), user()
    parent = bob.enqueue("bobs")
    bob.grant_queue("bobs", ann.name, ["read"])
    plain, command = (
        ann.enqueue("anns", depends_on=[parent]),
        ann.enqueue("shared", command="SELECT 1", depends_on=[parent]),
    )
    ann.grant_queue("shared", bob.name, ["manage"])
    bob.cancel(parent)
    reaches(db, command, "skipped")
    assert (ann.redrive(plain), bob.redrive(parent)) == (False, True)
    settle(bob, "bobs")
    assert count(db, "state = 'skipped'") == 2
    assert ann.redrive(command)
    reaches(db, command, "completed")
    bob.revoke_queue("bobs", ann.name)
    with raises("42501", "bobs"):
        ann.redrive(plain)


@pytest.mark.parametrize(("own", "expected"), [(None, 10), (1, 1)])
def test_a_redriven_job_follows_its_queue_unless_it_had_its_own_max_attempts(db, own, expected):
    db.configure_queue("q", max_attempts=1)
    id = db.enqueue("q", max_attempts=own)
    settle(db, "q", "fail", "no")
    db.configure_queue("q", max_attempts=10)
    assert (job(db, id).max_attempts, db.redrive(id), claim_one(db).max_attempts) == (1, True, expected)


@pytest.mark.parametrize("wait", ["parent", "serial_key", "claim"])
def test_the_ready_age_leaves_out_the_time_that_a_job_could_not_be_claimed(db, wait):
    old = {"run_at": "2020-01-01Z"}
    first, claimed = db.enqueue("q", serial_key="k", **old), claim_one(db)
    if wait == "claim":
        db.release(first, claimed.token)
    else:
        db.enqueue("q", **old, **({"depends_on": [first]} if wait == "parent" else {"serial_key": "k"}))
        db.ack(first, claimed.token)
    assert until(lambda: queue(db, "q").oldest_ready_age).total_seconds() < 60
