import collections
import random

import psycopg
import pytest
from support import (
    claim_one,
    count,
    drain,
    fill,
    ids,
    is_waiting,
    job,
    pages_read,
    raises,
    rolled_back,
    state,
    transaction,
)

from harness.client import until


def test_a_job_that_commits_late_is_claimed_at_once(db, other):
    db.configure_queue("q")
    with other.connection.transaction():
        early = other.enqueue("q")
        later = db.enqueue_many("q", [{}] * 3)
        assert ids(db.claim("q", 10)) == later
        assert db.claim("q") == []
    assert ids(db.claim("q")) == [early]


@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO s", "die"])
def test_a_claim_that_is_undone_is_claimable_again_at_once(db, other, undo):
    first, second = db.enqueue_many("q", [{}, {}])
    other.run("BEGIN; SAVEPOINT s")
    assert ids(other.claim("q")) == [first]
    assert ids(db.claim("q", 5)) == [second]
    if undo == "die":
        db.run("SELECT pg_terminate_backend(%s, 20000)", other.pid)
    else:
        other.run(undo)
    assert [(each.id, each.attempt) for each in db.claim("q")] == [(first, 1)]


def test_a_row_that_was_only_locked_is_not_left_behind(db, other):
    first, second = db.enqueue_many("q", [{}, {}])
    with other.connection.transaction():
        other.run("SELECT FROM scheduler._job WHERE id = %s FOR UPDATE", first)
        assert ids(db.claim("q", 5)) == [second]
    assert ids(db.claim("q")) == [first]


@pytest.mark.counts_pages
def test_claims_do_not_walk_the_rows_that_an_old_snapshot_keeps(db, other):
    claim = "SELECT * FROM scheduler.claim('q')"
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    fill(db, "q", 50_000)
    drain(db, "q")
    fill(db, "q", 10)
    assert min(pages_read(db, claim) for _ in range(5)) < 50


def test_claims_work_at_every_isolation_level(db, other):
    db.configure_queue("q")
    for level in ["REPEATABLE READ", "SERIALIZABLE"]:
        db.run(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
        id = other.enqueue("q")
        claimed = claim_one(db)
        db.ack(id, claimed.token)
        db.run("COMMIT")
        assert state(db, id) == "completed"


def test_a_claim_names_its_worker(db, connect):
    db.enqueue_many("q", [{}, {}])
    mailer = connect(application_name="mailer")
    assert job(db, claim_one(mailer).id).worker == f"mailer:{mailer.pid}"
    claimed = claim_one(db, worker="w1")
    assert db.rows("SELECT queue, running FROM scheduler.workers WHERE worker = 'w1'") == [("q", 1)]
    db.ack(claimed.id, claimed.token)
    assert db.until("SELECT running = 0 FROM scheduler.workers WHERE worker = 'w1'")


def test_a_stale_consumer_cannot_settle_and_its_writes_roll_back(db, other):
    db.configure_queue("q", backoff_base="0")
    db.run("CREATE TABLE effects (who text)")
    id = db.enqueue("q")
    stale = claim_one(db, lease="50ms")
    fresh = claim_one(other)
    assert (fresh.attempt, fresh.token != stale.token) == (2, True)
    for is_settled in (False, True):
        for settle in [
            db.ack,
            db.release,
            lambda *claim: db.fail(*claim, "x"),
            lambda *c: db.dead_letter(*c, "x"),
        ]:
            with raises("55000"), db.connection.transaction():
                db.run("INSERT INTO effects VALUES ('stale')")
                settle(id, stale.token)
        assert (db.heartbeat(id, stale.token), db.ack_many([id], [stale.token])) == (False, [])
        if not is_settled:
            other.ack(id, fresh.token, {"by": "fresh"})
    assert (job(db, id).result, db.value("SELECT count(*) FROM effects")) == ({"by": "fresh"}, 0)
    assert "lease" in job(db, id).last_error


def test_an_ack_that_races_the_rescue_of_its_lease_has_one_outcome(db):
    db.configure_queue("q", max_attempts=1)
    rng, outcomes = random.Random(2), collections.Counter()
    while min(outcomes["completed"], outcomes["dead"]) < 25:
        id = db.enqueue("q")
        claimed = claim_one(db, lease="5ms")
        try:
            db.run("SELECT scheduler.ack(%s, %s) FROM pg_sleep(%s)", id, claimed.token, rng.uniform(0, 0.02))
            expected = "completed"
        except psycopg.errors.ObjectNotInPrerequisiteState:
            expected = "dead"
        errors = db.value("SELECT count(*) FROM scheduler.job_errors WHERE job_id = %s", id)
        assert (state(db, id), errors) == (expected, expected == "dead")
        outcomes[expected] += 1


def test_an_open_ack_outlasts_its_lease_and_a_cancel_waits_for_it(db, other, connect, background):
    id = db.enqueue("q")
    with db.connection.transaction():
        claimed = claim_one(other, lease="1s")
        db.ack(id, claimed.token)
        db.until("SELECT clock_timestamp() > %s + interval '300ms'", claimed.lease_until)
        cancel = background(other.cancel, id)
        is_waiting(connect(), other, "Lock")
    assert (cancel.result(), state(db, id), job(db, id).last_error) == (False, "completed", None)


def test_a_rolled_back_ack_leaves_the_claim_good(db):
    id = db.enqueue("q")
    claimed = claim_one(db)
    with rolled_back(db):
        db.ack(id, claimed.token)
    db.ack(id, claimed.token)
    assert state(db, id) == "completed"


def test_eight_racing_consumers_some_killed_complete_each_of_20000_jobs_once(db, connect, background):
    db.configure_queue("q", lease="1s", backoff_base="0", max_attempts=100)
    db.run("CREATE TABLE effects (job bigint)")
    fill(db, "q", 20_000)

    def consume(seed):
        rng, client, deaths = random.Random(seed), connect(), 0
        while client.wait(["q"], "100ms") or count(client, "finished_at IS NULL"):
            for claimed in client.claim("q", rng.randint(1, 10)):
                try:
                    with client.connection.transaction():
                        client.run("INSERT INTO effects VALUES (%s)", claimed.id)
                        if rng.random() < 0.002:
                            client.run("SELECT pg_terminate_backend(pg_backend_pid())")
                        client.ack(claimed.id, claimed.token)
                except psycopg.errors.ObjectNotInPrerequisiteState:
                    continue
                except psycopg.errors.AdminShutdown:
                    client, deaths = connect(), deaths + 1
                    break
        return deaths

    assert sum(consumer.result() for consumer in [background(consume, seed) for seed in range(8)]) > 10
    assert db.row("SELECT count(*), count(DISTINCT job) AS jobs FROM effects") == (20_000, 20_000)
    assert count(db, "state = 'completed'") == 20_000
    until(lambda: db.value("SELECT completed_total FROM scheduler.queues") == 20_000)


def ack_all(db, held):
    return sorted(db.ack_many([each.id for each in held], [each.token for each in held]))


def test_the_session_that_claimed_a_batch_acks_it_without_searching(db):
    searches = "SELECT pg_stat_get_xact_numscans('scheduler._job_pkey'::regclass)"
    fill(db, "q", 300)
    held = db.claim("q", 300)
    with transaction(db):
        before = db.value(searches)
        assert ack_all(db, held) == ids(held)
        assert db.value(searches) == before


@pytest.mark.parametrize("cleaning", ["SELECT 1", "VACUUM scheduler._job", "VACUUM FULL scheduler._job"])
def test_a_batch_is_acked_wherever_its_rows_have_gone_since_the_claim(db, other, cleaning):
    fill(db, "q", 600)
    held = db.claim("q", 600)
    for each in held[:100]:
        other.heartbeat(each.id, each.token)
    for each in held[100:110]:
        other.release(each.id, each.token)
    ack_all(other, held[300:])
    other.run(cleaning)
    fill(other, "q", 100)
    other.claim("q", 110)
    assert ack_all(db, held) == ids(held[:100] + held[110:300])
