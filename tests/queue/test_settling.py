from datetime import timedelta

import pytest
from support import claim_one, count, fill, ids, job, now, queue, raises, reaches, state

from harness.client import until


def test_a_job_that_keeps_failing_becomes_a_dead_letter_and_can_be_redriven(db):
    id = db.enqueue("q", max_attempts=3)
    states = [db.fail(id, claim_one(db).token, f"error {n}", "0") for n in range(3)]
    assert states == ["ready", "ready", "dead"]
    assert db.rows("SELECT id, last_error FROM scheduler.dead_letters") == [(id, "error 2")]
    assert (db.redrive(id), db.redrive(id)) == (True, False)
    claimed = claim_one(db)
    assert (claimed.id, claimed.attempt, claimed.max_attempts) == (id, 1, 3)
    db.ack(id, claimed.token, {"ok": True})
    assert db.column("SELECT attempt FROM scheduler.job_errors ORDER BY failed_at") == [1, 2, 3]
    assert (job(db, id).result, db.redrive(id)) == ({"ok": True}, False)
    until(lambda: (queue(db, "q").completed_total, queue(db, "q").failed_total) == (1, 3))


@pytest.mark.parametrize(
    ("backoff", "minutes", "jitter"),
    [("exponential", [1, 2, 4, 4], 1.25), ("linear", [1, 2, 3, 4], 1), ("fixed", [1, 1, 1, 1], 1)],
)
def test_retries_back_off(db, backoff, minutes, jitter):
    db.configure_queue("q", backoff=backoff, backoff_base="1 minute", backoff_max="5 minutes")
    id = db.enqueue("q")
    for expected in minutes:
        assert db.fail(id, claim_one(db).token, "no") == "scheduled"
        delay = job(db, id).run_at - db.value("SELECT max(failed_at) FROM scheduler.job_errors")
        assert expected <= delay / timedelta(minutes=1) <= min(expected * jitter, 5)
        assert db.reschedule(id, now(db))


def test_release_spends_no_attempt(db):
    id = db.enqueue("q", max_attempts=1)
    db.release(id, claim_one(db).token)
    claimed = claim_one(db)
    db.release(id, claimed.token, "1 hour")
    assert (claimed.attempt, state(db, id), job(db, id).attempt) == (1, "scheduled", 0)


def test_a_heartbeat_extends_the_lease_and_hands_its_checkpoint_to_the_next_attempt(db):
    id = db.enqueue("q")
    claimed = claim_one(db, lease="1 minute")
    assert db.heartbeat(id, claimed.token, "1 hour", "0.5", "halfway", {"row": 7})
    assert db.heartbeat(id, claimed.token)
    running = job(db, id)
    assert (running.progress, running.message) == (0.5, "halfway")
    assert running.lease_until > now(db) + timedelta(minutes=59)
    db.fail(id, claimed.token, "no", "0")
    assert claim_one(db).checkpoint == {"row": 7}


def test_heartbeats_cannot_outlast_the_timeout(db):
    id = db.enqueue("q", timeout="300ms", max_attempts=1)
    claimed = claim_one(db)
    assert claimed.lease_until == job(db, id).started_at + timedelta(milliseconds=300)
    until(lambda: not db.heartbeat(id, claimed.token, "1 hour"))
    assert "timeout" in reaches(db, id, "dead").last_error


def test_cancel_works_on_every_unfinished_job_and_a_running_one_learns_of_it(db):
    running = db.enqueue("q")
    claimed = claim_one(db)
    others = [
        db.enqueue("q"),
        db.enqueue("q", delay="1h"),
        db.enqueue("q", depends_on=[running], run_if="finished"),
    ]
    assert db.column("SELECT scheduler.cancel(id) FROM scheduler.jobs") == [True] * 4
    assert (count(db, "state = 'cancelled'"), db.cancel(running)) == (4, False)
    assert db.heartbeat(running, claimed.token) is False
    assert db.redrive(others[1])
    assert ids(db.claim("q", 5)) == [others[1]]


def test_ack_many_returns_the_accepted_ids_once_each(db):
    db.enqueue_many("q", [{}] * 3)
    a, b, c = db.claim("q", 3)
    assert db.ack_many([c.id, b.id, a.id, a.id, 999], [c.token, -1, a.token, a.token, 1]) == [c.id, a.id]
    with raises("22023", "tokens"):
        db.ack_many([b.id], [b.token, 1])


def test_reschedule_moves_a_waiting_job_ahead_of_those_already_passed(db):
    late, running, ready = db.enqueue("q", delay="1h"), db.enqueue("q"), db.enqueue("q")
    db.claim("q")
    assert db.reschedule(running, priority=1) is False
    assert db.reschedule(late, now(db) - timedelta(days=1))
    assert ids(db.claim("q", 2)) == [late, ready]


def test_long_error_text_is_cut_at_a_character(db):
    id = db.enqueue("q")
    db.dead_letter(id, claim_one(db).token, "€" * 100_000)
    assert job(db, id).last_error == "€" * (65_536 // 3)


def test_an_id_that_no_job_ever_had_is_not_found(db):
    for call in [db.cancel, db.redrive, db.reschedule, db.wait_job, lambda id: db.ack(id, 1)]:
        with raises("42704", "12345"):
            call(12345)


@pytest.mark.parametrize("jobs_ahead", [1, 2_000], ids=["another_row_is_there", "the_page_is_gone"])
def test_an_ack_finds_its_job_after_the_table_was_rewritten(db, other, jobs_ahead):
    fill(db, "ahead", jobs_ahead)
    id = db.enqueue("q")
    claimed = claim_one(db)
    other.drop_queue("ahead", force=True)
    fill(other, "behind", 5)
    other.run("VACUUM FULL scheduler._job")
    db.ack(claimed.id, claimed.token)
    assert (state(db, id), count(db, "state = 'ready'")) == ("completed", 5)
