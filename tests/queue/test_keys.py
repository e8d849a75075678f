import pytest
from support import claim_one, count, ids, is_waiting, job, pages_read, raises, reaches, rolled_back, state


def test_keep_leaves_the_job_and_replace_overwrites_its_payload_and_time(db):
    id = db.enqueue("q", {"v": 1}, unique_key="k")
    assert (db.enqueue("q", {"v": 2}, unique_key="k"), job(db, id).payload) == (id, {"v": 1})
    assert db.enqueue("q", {"v": 3}, delay="1h", unique_key="k", on_conflict="replace") == id
    assert (job(db, id).payload, db.claim("q")) == ({"v": 3}, [])
    assert db.enqueue("elsewhere", unique_key="k") != id
    db.cancel(id)
    assert db.enqueue("q", unique_key="k") != id


@pytest.mark.parametrize("ending", ["ROLLBACK", "COMMIT"])
def test_two_transactions_that_enqueue_one_key_end_with_one_job(db, other, connect, background, ending):
    db.configure_queue("q")
    db.run("BEGIN")
    first = db.enqueue("q", unique_key="k")
    second = background(other.enqueue, "q", unique_key="k")
    is_waiting(connect(), other, "Lock")
    db.run(ending)
    assert (second.result() == first) == (ending == "COMMIT")
    assert ids(db.claim("q", 5)) == [second.result()]


def test_a_key_enqueued_while_its_job_is_claimed_and_acked_always_gets_an_id(db, connect, background):
    def produce(client, on_conflict):
        return [client.enqueue("q", unique_key="k", on_conflict=on_conflict) for _ in range(1000)]

    producers = [background(produce, connect(), on_conflict) for on_conflict in ["keep", "replace"] * 2]
    while not all(producer.done() for producer in producers):
        for claimed in db.claim("q"):
            db.ack(claimed.id, claimed.token)
    returned = {id for producer in producers for id in producer.result()}
    assert (len(returned) > 10, returned) == (True, set(db.column("SELECT id FROM scheduler.jobs")))


def test_a_redrive_names_the_job_that_holds_its_key(db):
    dead = db.enqueue("q", unique_key="k")
    db.dead_letter(dead, claim_one(db).token, "no")
    live = db.enqueue("q", unique_key="k")
    with raises("55000", f"job {live} holds"):
        db.redrive(dead)
    db.ack(live, claim_one(db).token)
    assert db.redrive(dead)


def test_a_serial_key_keeps_its_order_through_retries_and_priorities(db):
    first, second, third = (db.enqueue("q", serial_key="k", priority=n) for n in range(3))
    free = db.enqueue("q", serial_key="other")
    claimed, _ = db.claim("q", 9)
    assert (claimed.id, state(db, second), state(db, free)) == (first, "blocked", "running")
    db.fail(first, claimed.token, "no", "1h")
    assert db.claim("q") == []
    db.cancel(first)
    db.dead_letter(second, claim_one(db).token, "no")
    db.redrive(second)
    db.ack(third, claim_one(db).token)
    assert ids(db.claim("q", 9)) == [second]


@pytest.mark.parametrize("first_to_commit", [0, 1])
def test_a_serial_job_enqueued_while_the_one_before_finishes_is_not_stranded(db, other, first_to_commit):
    db.enqueue("q", serial_key="k")
    claimed = claim_one(db)
    db.run("BEGIN")
    other.run("BEGIN")
    second = other.enqueue("q", serial_key="k")
    db.ack(claimed.id, claimed.token)
    for client in (db, other) if first_to_commit else (other, db):
        client.run("COMMIT")
    reaches(db, second, "ready", timeout=3)


def test_a_serial_job_behind_one_that_rolls_back_goes(db, other):
    db.configure_queue("q")
    with rolled_back(db):
        db.enqueue("q", serial_key="k")
        second = other.enqueue("q", serial_key="k")
        assert state(other, second) == "blocked"
    assert claim_one(db).id == second


@pytest.mark.counts_pages
def test_10000_jobs_behind_one_key_cost_other_keys_nothing(db):
    db.run("SELECT scheduler.enqueue('q', serial_key => 'busy') FROM generate_series(1, 10000)")
    db.claim("q")
    free = db.enqueue("q", serial_key="free")
    assert pages_read(db, "SELECT * FROM scheduler.claim('q', 10)") < 60
    assert (state(db, free), count(db, "state = 'blocked'")) == ("running", 9999)
