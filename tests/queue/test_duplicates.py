import json

import pytest
from support import claim_one, count, flow, is_waiting, job, raises, settle, transaction

from harness.client import until


def test_unique_for_holds_a_key_after_its_job_has_gone(db):
    id = db.enqueue("q", unique_key="k", unique_for="1 hour")
    settle(db)
    db.purge_job(id)
    for options in ({}, {"unique_for": "1 s"}, {"on_conflict": "replace"}):
        assert db.enqueue("q", unique_key="k", **options) == id
    assert (count(db), db.enqueue("other", unique_key="k") > id) == (0, True)


def test_a_hold_ends_and_leaves_no_row(db):
    id = db.enqueue("q", unique_key="k", unique_for="200 ms")
    db.enqueue("dropped", unique_key="k", unique_for="1 year")
    settle(db)
    db.drop_queue("dropped", force=True)
    until(lambda: db.value("SELECT count(*) FROM scheduler._key") == 0)
    assert db.enqueue("q", unique_key="k") > id


def test_a_job_that_holds_its_key_can_be_redriven(db):
    id = db.enqueue("q", unique_key="k", unique_for="1 hour")
    settle(db, "q", "dead_letter", "no")
    assert db.redrive(id)


def test_a_duplicate_waits_for_a_hold_whose_job_has_already_finished(db, other, connect, background):
    db.configure_queue("q")
    with transaction(db):
        id = db.enqueue("q", unique_key="k", unique_for="1 hour")
        settle(db)
        second = background(other.enqueue, "q", unique_key="k")
        is_waiting(connect(), other, "Lock")
    assert second.result() == id


def test_a_job_that_is_triggered_without_pause_runs_by_max_delay_with_the_last_payload(db):
    options = {"unique_key": "k", "on_conflict": "replace", "delay": "1 hour", "max_delay": "300 ms"}
    sent = []

    def trigger_and_claim():
        sent.append(db.enqueue("q", {"n": len(sent)}, **options))
        return db.claim("q")

    (claimed,) = until(trigger_and_claim)
    row = job(db, claimed.id)
    assert (claimed.payload, set(sent)) == ({"n": len(sent) - 1}, {claimed.id})
    assert (row.run_at - row.created_at).total_seconds() == 0.3
    again = job(db, db.enqueue("q", **options))
    assert again.run_at > row.started_at


def test_enqueue_jobs_says_what_was_a_duplicate_in_order(db):
    old = db.enqueue("a", unique_key="old")
    jobs = [
        {"queue": "a", "payload": {"n": 1}, "priority": 3, "group_key": "g", "cost": 2},
        {"queue": "a", "unique_key": "old"},
        {"queue": "b", "unique_key": "new", "delay": "1 hour"},
        {"queue": "b", "unique_key": "new"},
    ]
    assert db.enqueue_jobs(json.dumps(jobs)) == [(old + 1, False), (old, True), (old + 2, False), (old + 2, True)]
    first = job(db, claim_one(db, "a").id)
    assert (first.payload, first.priority, first.group_key, first.cost) == ({"n": 1}, 3, "g", 2)
    assert db.enqueue_jobs("[]") == []


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"queue": "q", "colour": 1}, 'job 2: unknown key "colour"'),
        ({"queue": "q", "unique_for": "1 hour"}, "needs a unique_key"),
        ({"queue": "q", "unique_key": "k", "max_delay": "1 hour"}, "needs on_conflict"),
        ({"queue": "q", "run_if": "failed"}, "needs a job to depend on"),
        (7, "job 2: a job must be an object"),
    ],
)
def test_one_bad_job_keeps_all_out(db, bad, words):
    with raises("22023", words):
        db.enqueue_jobs(json.dumps([{"queue": "q"}, bad]))
    assert count(db) == 0


def test_a_step_whose_key_has_outlasted_its_job_counts_as_completed(db):
    steps = [{"name": "a", "unique_key": "k", "unique_for": "1 hour"}, {"name": "b", "after": ["a"]}]
    first = flow(db, *steps)
    settle(db), settle(db), db.purge("q", ["completed"])
    again = flow(db, *steps)
    assert (again["a"], claim_one(db).id) == (first["a"], again["b"])


def test_a_replace_after_a_failed_attempt_has_a_new_ceiling_and_a_new_life(db):
    options = {"unique_key": "k", "on_conflict": "replace", "max_delay": "0", "expires_in": "1 hour"}
    id = db.enqueue("q", **options)
    settle(db, "q", "fail", "no", "1 day")
    db.enqueue("q", **options)
    row = job(db, id)
    assert row.run_at > row.created_at and (row.expires_at - row.run_at).total_seconds() == 3600
