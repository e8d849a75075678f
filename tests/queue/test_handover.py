"""A producer claims its job for a sleeping consumer. Stopping the consumer's process shows who did what."""

import contextlib
import os
import signal
from pathlib import Path

import psycopg
import pytest
from support import claim_one, count, is_waiting, job, raises, reaches, rolled_back, state

from harness.client import until


@contextlib.contextmanager
def stopped(db, sleeper):
    def stop_while_asleep():
        os.kill(sleeper.pid, signal.SIGCONT)
        is_waiting(db, sleeper, "Extension")
        os.kill(sleeper.pid, signal.SIGSTOP)
        until(lambda: "(stopped)" in Path(f"/proc/{sleeper.pid}/status").read_text())
        return db.value("SELECT wait_event = 'Extension' FROM pg_stat_activity WHERE pid = %s", sleeper.pid)

    try:
        until(stop_while_asleep)
        yield
    finally:
        os.kill(sleeper.pid, signal.SIGCONT)


@pytest.fixture(autouse=True)
def queue(db):
    db.configure_queue("q")


def test_the_commit_that_adds_a_job_claims_it_on_the_terms_of_the_sleeper(db, other, background):
    sleeper = background(other.wait_claim, ["missing", "q"], "30s", "1h", "Zoë")
    with stopped(db, other):
        with db.connection.transaction():
            first = db.enqueue("q", {"order": 1})
            assert state(db, first) == "ready"
        second = db.enqueue("q")
        held = job(db, first)
        assert (held.state, held.worker, held.attempt, state(db, second)) == ("running", "Zoë", 1, "ready")
        assert (held.lease_until - held.started_at).total_seconds() == 3600
    claimed = sleeper.result()
    assert (claimed.id, claimed.queue, claimed.payload) == (first, "q", {"order": 1})
    other.ack(first, claimed.token)


@pytest.mark.parametrize(
    "transaction",
    [
        "SET LOCAL synchronous_commit = off; {enqueue}",
        "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; {enqueue}",
        "{enqueue}; SET TRANSACTION READ ONLY",
        "{enqueue}; SELECT scheduler.pause_queue('q')",
        "{enqueue}; SELECT scheduler.configure_queue('q', concurrency => 1)",
        "{enqueue}; SELECT scheduler.configure_queue('q', rate_limit => 1)",
        "{enqueue}; SELECT scheduler.configure_queue('q', events_topic => 't')",
        "SELECT scheduler.enqueue('q', delay => '1h')",
        "SELECT scheduler.enqueue('q', expires_in => '1h')",
        "SELECT scheduler.enqueue('another')",
        "SELECT scheduler.enqueue_many('q', ARRAY['1', '2']::jsonb[])",
    ],
)
def test_the_consumer_is_left_to_claim_for_itself(db, other, background, transaction):
    sleeper = background(other.wait_claim, ["q"])
    with stopped(db, other):
        db.run("BEGIN; " + transaction.format(enqueue="SELECT scheduler.enqueue('q')") + "; COMMIT")
        assert count(db, "attempt = 0") == count(db) > 0
    db.resume_queue("q")
    db.enqueue("q")
    assert sleeper.result().attempt == 1


def test_a_new_job_does_not_overtake_one_that_has_fallen_due(db, other, background):
    earlier = db.enqueue("q", delay="2s")
    sleeper = background(other.wait_claim, ["q"])
    with stopped(db, other):
        reaches(db, earlier, "ready")
        assert state(db, db.enqueue("q")) == "ready"
    assert sleeper.result().id == earlier


def test_a_commit_that_fails_afterwards_leaves_the_sleeper_free(db, other, background):
    sleeper = background(other.wait_claim, ["q"])
    is_waiting(db, other, "Extension")
    # The server finds that it cannot empty the first table only after the job has been claimed.
    with raises("0A000", "ON COMMIT"), db.connection.transaction():
        db.run(
            "CREATE TEMP TABLE a (id int PRIMARY KEY) ON COMMIT DELETE ROWS; CREATE TEMP TABLE b (id int REFERENCES a)"
        )
        db.enqueue("q")
    with db.connection.transaction(), rolled_back(db):
        db.enqueue("q")
    id = db.enqueue("q")
    assert (sleeper.result().id, count(db)) == (id, 1)


@pytest.mark.parametrize("in_block", [False, True])
def test_an_error_while_claiming_does_not_fail_the_commit(db, other, background, in_block):
    db.run("SELECT setval('scheduler._id_seq', 1000000000000000000)")
    sleeper = background(other.wait_claim, ["q"])
    with stopped(db, other):
        with db.connection.transaction() if in_block else contextlib.nullcontext():
            id = db.enqueue("q")
        assert state(db, id) == "ready"
        with raises("54000", "_id_seq has passed"):
            db.claim("q")
        db.run("SELECT setval('scheduler._id_seq', 1000)")
    assert sleeper.result().attempt == 1


@pytest.mark.parametrize(
    "mishap",
    [
        "SELECT pg_cancel_backend({pid})",
        "SELECT pg_terminate_backend({pid})",
        "SELECT scheduler.revoke_queue('q', '{name}')",
    ],
)
def test_a_job_that_never_reaches_its_consumer_goes_back_unspent(db, user, background, mishap):
    ann = user()
    db.grant_queue("q", ann.name, ["consume"])
    sleeper = background(ann.wait_claim, ["q"])
    with stopped(db, ann):
        id = db.enqueue("q", max_attempts=1)
        assert state(db, id) == "running"
        db.run(mishap.format(pid=ann.pid, name=ann.name))
    with pytest.raises(psycopg.Error):
        sleeper.result()
    claimed = claim_one(db)
    assert (claimed.id, claimed.attempt) == (id, 1)


def test_a_job_goes_back_when_the_transaction_that_received_it_rolls_back(db, other, background):
    outputs = db.rows(
        """SELECT name, format_type(type, NULL) FROM pg_proc, unnest(proargnames, proallargtypes, proargmodes) a (name, type, mode)
        WHERE proname = 'wait_claim' AND mode = 'b'"""
    )
    declarations = "".join(f"{name} {kind};" for name, kind in outputs)
    call = f"CALL scheduler.wait_claim('{{q}}', '30s', NULL, NULL, {', '.join(name for name, _ in outputs)})"
    body = f"DECLARE {declarations} BEGIN {call}; RAISE 'got %', id; END"
    sleeper = background(other.run, f"DO $$ {body} $$")
    with stopped(db, other):
        id = db.enqueue("q")
        assert state(db, id) == "running"
    with raises("P0001", f"got {id}"):
        sleeper.result()
    assert claim_one(db).attempt == 1


def test_a_job_that_is_cancelled_on_its_way_is_not_returned(db, other, background):
    sleeper = background(other.wait_claim, ["q"])
    with stopped(db, other):
        assert db.cancel(db.enqueue("q"))
    id = db.enqueue("q")
    assert sleeper.result().id == id


def test_a_commit_that_hangs_holds_neither_the_consumer_nor_later_its_job(new_cluster, background):
    cluster = new_cluster(synchronous_standby_names="absent", synchronous_commit="local").start()
    db, consumer, producer = cluster.install(), cluster.connect(), cluster.connect()
    db.configure_queue("q")
    producer.run("SET synchronous_commit = on")
    sleeper = background(consumer.wait_claim, ["q"])
    with stopped(db, consumer):
        hanging = background(producer.enqueue, "q")
        db.until("SELECT wait_event = 'SyncRep' FROM pg_stat_activity WHERE pid = %s", producer.pid)
    later = db.enqueue("q")
    assert sleeper.result().id == later
    db.run("SELECT pg_cancel_backend(%s)", producer.pid)
    claimed = claim_one(db)
    assert (claimed.id, claimed.attempt) == (hanging.result(), 1)
