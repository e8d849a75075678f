"""Acks in quick succession share one open tally, and each still counts exactly once."""

import contextlib

import pytest
from support import claim_one, count, fill, job, queue, rolled_back, slow_down, ticker_held, transaction

from harness.client import until


def ack_until_one_joins(db):
    """Returns the ids of the jobs, of which the last has no tally of its own."""
    acked = []

    def joins():
        acked.append(db.enqueue("q"))
        db.ack(acked[-1], claim_one(db).token)
        return db.value("SELECT tally_id FROM scheduler._done WHERE id = %s", acked[-1])

    until(joins)
    return acked


def total_reaches(db, completed):
    until(lambda: queue(db, "q").completed_total >= completed)
    assert queue(db, "q").completed_total == completed


def total_ends_at(db, completed):
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    assert queue(db, "q").completed_total == completed


@pytest.mark.parametrize("keep", ["1 day", "1 ms", "0"])
def test_consumers_write_few_tallies_and_every_job_counts(db, connect, background, keep):
    db.configure_queue("q", keep_completed=keep)
    fill(db, "q", 3_000)

    def consume(client):
        ack = "SELECT scheduler.ack(id, token) FROM scheduler.claim('q')"
        for _ in range(1_000):
            until(lambda: client.rows(ack))

    first = db.value("SELECT last_value FROM scheduler._id_seq")
    for consumer in [background(consume, connect()) for _ in range(3)]:
        consumer.result()
    # A claim takes an id too.
    assert db.value("SELECT last_value FROM scheduler._id_seq") - first < 3_000 + 1_000
    total_ends_at(db, 3_000)


@pytest.mark.parametrize("commits", [True, False])
def test_an_open_transaction_does_not_hold_back_the_acks_before_it(db, other, connect, commits):
    with contextlib.ExitStack() as stays_open:
        with ticker_held(connect):
            while True:
                before = ack_until_one_joins(db)[-1]
                id, claimed = db.enqueue("q"), claim_one(db)
                stays_open.enter_context(transaction(db) if commits else rolled_back(db))
                db.ack(id, claimed.token)
                if db.value(
                    "SELECT count(DISTINCT tally_id) = 1 AND count(tally_id) = 2 FROM scheduler._done WHERE id >= %s",
                    before,
                ):
                    break
                # Its second was over.
                stays_open.close()
                db.cancel(id)
        earlier = count(other, "state = 'completed'")
        total_reaches(other, earlier)
        other.purge_job(before)
    total_ends_at(db, earlier + commits)


@pytest.mark.parametrize("purge", ["first", "commits late", "is rolled back"])
def test_a_job_that_is_purged_before_it_is_counted_counts_once(db, other, connect, purge):
    with contextlib.ExitStack() as stays_open:
        with ticker_held(connect):
            acked = ack_until_one_joins(db)
            if purge != "first":
                stays_open.enter_context(transaction(db) if purge == "commits late" else rolled_back(db))
            assert db.purge("q", ["completed"]) == len(acked)
        total_reaches(other, len(acked))
    total_ends_at(db, len(acked))


def test_a_job_whose_tally_is_folded_while_it_is_written_leaves_its_own(db, other, connect, background):
    slow_down(db, "_done", "tally_id IS NOT NULL AND priority = 1")
    pending = None
    with ticker_held(connect):
        while not pending or pending.done():
            ack_until_one_joins(db)
            id = db.enqueue("q", priority=1)
            pending = background(db.ack, id, claim_one(db).token)
            sleeps = "SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = %s"
            until(lambda: pending.done() or other.value(sleeps, db.pid))  # noqa: B023
    earlier = count(other, "state = 'completed'")
    total_reaches(other, earlier)
    other.run("INSERT INTO gate VALUES (true)")
    pending.result()
    total_ends_at(db, earlier + 1)
    assert db.value("SELECT tally_id FROM scheduler._done WHERE id = %s", id) is None


def test_a_worker_was_last_seen_at_its_last_ack(db, connect):
    with ticker_held(connect):
        acked = ack_until_one_joins(db)
    total_ends_at(db, len(acked))
    assert db.value("SELECT last_seen_at FROM scheduler.workers") == job(db, acked[-1]).finished_at


def test_a_dropped_queue_leaves_no_tally(db, connect):
    with ticker_held(connect):
        db.purge_job(ack_until_one_joins(db)[-1])
        db.drop_queue("q", force=True)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally) AND NOT EXISTS (TABLE scheduler._done)")
    assert db.rows("TABLE scheduler._total") == []
