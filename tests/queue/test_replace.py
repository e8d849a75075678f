"""`on_conflict => 'replace'`, where it meets consumers and other producers."""

import pytest
from support import (
    claim_one,
    count,
    ids,
    is_waiting,
    job,
    pages_read,
    raises,
    reaches,
    rolled_back,
    settle,
    transaction,
)


def put(db, version, **options):
    return db.enqueue("q", {"v": version}, unique_key="k", on_conflict="replace", **options)


@pytest.fixture
def impatient(other):
    """Fails where it would wait for another transaction."""
    other.run("SET lock_timeout = '2s'")
    return other


def test_a_replaced_job_is_new_and_keeps_its_errors(db):
    id = put(db, 1, max_attempts=2)
    claimed = claim_one(db)
    db.heartbeat(id, claimed.token, checkpoint={"rows": 900})
    db.fail(id, claimed.token, "version 1 is bad", "1 hour")
    assert (put(db, 2), job(db, id).last_error) == (id, None)
    claimed = claim_one(db)
    assert (claimed.payload, claimed.attempt, claimed.checkpoint) == ({"v": 2}, 1, None)
    db.ack(id, claimed.token)
    assert db.column("SELECT error FROM scheduler.job_errors") == ["version 1 is bad"]
    assert db.purge_job(id)


@pytest.mark.parametrize("ending", ["fail", "release", "lapse"])
@pytest.mark.parametrize("has_ticker_looked", [False, True])
def test_a_superseded_job_never_starts_again(db, ending, has_ticker_looked):
    old, claimed = put(db, 1), claim_one(db)
    db.run("BEGIN")
    new = put(db, 2)
    assert (new != old, job(db, old).unique_key, db.enqueue("q", unique_key="k")) == (True, None, new)
    if has_ticker_looked:
        db.run("COMMIT")
        db.until("SELECT count(*) = 0 FROM scheduler._chore")
    assert settle(db).id == new
    if ending == "fail":
        assert db.fail(old, claimed.token, "no", "0") == "cancelled"
    elif ending == "release":
        db.release(old, claimed.token)
    else:
        db.heartbeat(old, claimed.token, "1 ms")
    db.run("COMMIT")
    reaches(db, old, "cancelled")
    with raises("55000", f"job {new} has replaced it"):
        db.redrive(old)


def test_a_superseded_job_can_still_complete(db):
    old, claimed = put(db, 1), claim_one(db)
    new = put(db, 2)
    assert db.heartbeat(old, claimed.token)
    db.ack(old, claimed.token)
    assert (job(db, old).state, ids(db.claim("q", 5))) == ("completed", [new])


def test_a_replace_that_rolls_back_leaves_the_job_its_key_and_its_retry(db, other):
    old, claimed = put(db, 1), claim_one(db)
    with rolled_back(other):
        put(other, 2)
        assert db.fail(old, claimed.token, "no", "0") == "ready"
    assert (db.enqueue("q", unique_key="k"), claim_one(db).id) == (old, old)


def test_a_consumer_never_waits_for_a_replace(db, impatient):
    old, claimed = put(db, 1), claim_one(db)
    with transaction(db):
        put(db, 2)
        assert impatient.heartbeat(old, claimed.token)
        assert impatient.fail(old, claimed.token, "no", "0") == "ready"
    assert [claimed.payload for claimed in db.claim("q", 5)] == [{"v": 2}]


@pytest.mark.parametrize("ending", ["COMMIT", "ROLLBACK"])
@pytest.mark.parametrize("has_acked", [False, True])
def test_a_replace_never_waits_for_a_consumer(db, impatient, has_acked, ending):
    old = put(db, 1)
    db.run("BEGIN")
    claimed = claim_one(db)
    if has_acked:
        db.ack(old, claimed.token)
    new = put(impatient, 2)
    db.run(ending)
    assert ids(db.claim("q", 5)) == [new]


def test_two_replaces_take_turns_and_leave_one_job(db, other, connect, background):
    id = put(db, 1)
    with transaction(db):
        put(db, 2)
        second = background(put, other, 3)
        is_waiting(connect(), other, "Lock")
    assert (second.result(), count(db), job(db, id).payload) == (id, 1, {"v": 3})


@pytest.mark.counts_pages
def test_many_replaces_in_one_statement_take_linear_time(db):
    def cost(times):
        replace = "scheduler.enqueue('q', to_jsonb(n), unique_key => 'k' || n % 2, on_conflict => 'replace')"
        return pages_read(db, f"SELECT count({replace}) FROM generate_series(1, {times}) n")

    cost(10)
    assert cost(10_000) < 15 * cost(1_000)
    assert db.column("SELECT payload FROM scheduler.jobs ORDER BY payload") == [999, 1000]


def test_a_replace_after_a_savepoint_rollback_finds_the_job(db):
    with transaction(db):
        id = put(db, 1)
        put(db, 2)
        with rolled_back(db):
            put(db, 3)
            db.cancel(id)
        assert put(db, 4) == id
        db.cancel(id)
        assert put(db, 5) != id


@pytest.mark.counts_pages
def test_replaces_between_caught_errors_take_linear_time(db):
    db.run("""CREATE FUNCTION churn(times int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN FOR i IN 1..times LOOP
        PERFORM scheduler.enqueue('q', unique_key => 'k' || times, on_conflict => 'replace');
        BEGIN PERFORM 1 / 0; EXCEPTION WHEN division_by_zero THEN END; END LOOP; END $$""")
    db.run("SELECT churn(10)")
    assert pages_read(db, "SELECT churn(3000)") < 15 * pages_read(db, "SELECT churn(300)")
