"""Limits on every path that adds or starts a job, and across changes of settings."""

import contextlib
import json

import psycopg
import pytest
from support import (
    count,
    fill,
    flow,
    pages_read,
    raises,
    rolled_back,
    schedule,
    settle,
    ticker_held,
    transaction,
    utc,
)

STEPS = [{"name": str(step)} for step in range(4)]


def test_a_flow_counts_its_own_steps(db):
    db.configure_queue("q", max_pending=3)
    with raises("54000"):
        flow(db, *STEPS)
    assert len(flow(db, *STEPS[:3])) == 3


def test_fires_fill_the_queue_exactly_and_the_rest_are_missed(db):
    db.configure_queue("q", max_pending=10)
    for name in "ab":
        db.register(name, "@hourly", "q", catch_up="all", starts_at=utc("2100-01-01"))
    db.tick(utc("2100-01-01 07:00"))
    assert (count(db), sum(schedule(db, name).missed for name in "ab")) == (10, 6)


@pytest.mark.parametrize("key", [{}, {"unique_key": "k"}])
def test_a_scheduled_flow_goes_in_whole_or_is_missed(db, key):
    db.configure_queue("q", max_pending=4)
    db.enqueue("q")
    db.register("s", "@hourly", "q", flow=json.dumps([*STEPS[:3], STEPS[3] | key]), starts_at=utc("2100-01-01"))
    assert db.tick(utc("2100-01-01")) == []
    assert (count(db), schedule(db, "s").missed, schedule(db, "s").state) == (1, 1, "active")


def test_a_redrive_needs_room_for_all_that_it_revives(db):
    db.configure_queue("q", max_pending=2)
    steps = flow(db, {"name": "a"}, {"name": "b", "after": ["a"]})
    db.cancel(steps["a"])
    other = db.enqueue("q")
    with raises("54000"):
        db.redrive(steps["a"])
    db.cancel(other)
    assert db.redrive(steps["a"])


def test_racing_producers_and_consumers_never_pass_the_limit(db, connect, background):
    db.configure_queue("q", max_pending=20)

    def produce(client):
        for _ in range(300):
            with contextlib.suppress(psycopg.errors.ProgramLimitExceeded):
                client.enqueue_many("q", [{}] * 3)

    producers, depths = [background(produce, connect()) for _ in range(4)], []
    while not all(producer.done() for producer in producers):
        depths.append(count(db, "finished_at IS NULL"))
        db.run("SELECT scheduler.ack(id, token) FROM scheduler.claim('q', 2)")
    assert [producer.result() for producer in producers] == [None] * 4
    assert 18 <= max(depths) <= 20


@pytest.mark.parametrize("limit", [5, 5_000])
def test_room_that_an_open_transaction_frees_is_only_its_own(db, other, limit):
    db.configure_queue("q", max_pending=limit)
    fill(db, "q", limit)
    with rolled_back(db):
        settle(db)
        settle(db)
        db.enqueue("q")
        with raises("54000"):
            other.enqueue("q")
    with raises("54000"):
        other.enqueue("q")
    settle(db)
    with rolled_back(db):
        db.enqueue("q")
    with transaction(other):
        other.enqueue("q")
    assert count(db, "finished_at IS NULL") == limit


@pytest.mark.counts_pages
def test_a_full_queue_is_not_counted_by_every_enqueue(db):
    db.configure_queue("q", max_pending=20_000)
    fill(db, "q", 20_000)
    for _ in range(3):
        settle(db)
        assert pages_read(db, "SELECT scheduler.enqueue('q')") < 50


def test_jobs_added_while_the_limit_was_off_count_when_it_is_back(db):
    db.configure_queue("q", max_pending=5)
    db.enqueue("q")
    db.configure_queue("q", reset=["max_pending"])
    fill(db, "q", 4)
    db.configure_queue("q", max_pending=5)
    with raises("54000"):
        db.enqueue("q")


def test_a_longer_rate_period_counts_the_starts_before_an_idle_moment(db, connect):
    # A sweep may delete a start as soon as it has left the window.
    with ticker_held(connect):
        db.configure_queue("q", rate_limit=50, rate_period="200 ms")
        fill(db, "q", 200)
        assert len(db.claim("q", 20)) + len(db.claim("q", 20)) == 40
        db.until("SELECT max(expires_at) < clock_timestamp() FROM scheduler._start")
        with transaction(db):
            assert len(db.claim("q")) == 1
            db.configure_queue("q", rate_period="1 hour")
        assert len(db.claim("q", 100)) == 9


def test_retries_stay_spread_out_at_the_longest_backoff(db):
    db.configure_queue("q", backoff_base="1 minute", backoff_max="1 minute")
    fill(db, "q", 100)
    db.run("SELECT scheduler.fail(id, token, 'down') FROM scheduler.claim('q', 100)")
    delays = "SELECT extract(epoch FROM run_at - failed_at) FROM scheduler.jobs JOIN scheduler.job_errors ON job_id = id"
    assert 48 <= min(db.column(delays)) < 52 < 56 < max(db.column(delays)) <= 60


def test_a_backoff_that_cannot_grow_gets_a_warning(db):
    db.configure_queue("q", backoff_base="2 hours")
    assert db.notices == ['the backoff of queue "q" never grows: backoff_max is less than backoff_base']


def test_a_limit_that_a_prepared_transaction_sets_counts_the_jobs_added_meanwhile(db):
    db.configure_queue("q")
    db.run(
        "BEGIN; SELECT scheduler.configure_queue('q', max_pending => 5), scheduler.enqueue('q'); PREPARE TRANSACTION 'limit'"
    )
    fill(db, "q", 4)
    db.run("COMMIT PREPARED 'limit'")
    with raises("54000"):
        db.enqueue("q")
