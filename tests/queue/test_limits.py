from datetime import timedelta

from support import claim_one, fill, is_waiting, notification, raises, rolled_back

from harness.client import until


def test_concurrency_counts_uncommitted_claims_without_waiting_for_them(db, other):
    db.configure_queue("q", concurrency=3)
    fill(db, "q", 10)
    with rolled_back(other):
        assert len(other.claim("q", 2)) == 2
        assert [len(db.claim("q", 5)), len(db.claim("q"))] == [1, 0]
    assert len(db.claim("q", 5)) == 2


def test_a_freed_slot_wakes_sleepers_and_listeners(db, other, connect, background):
    db.configure_queue("q", concurrency=1)
    with db.connection.transaction():
        fill(db, "q", 2)
        claimed = claim_one(db)
    listener = connect()
    listener.run("LISTEN scheduler")
    woken = background(other.wait, ["q"])
    is_waiting(db, other, "Extension")
    db.ack(claimed.id, claimed.token)
    assert (woken.result(3), notification(listener, 3)) == ("q", "q")


def test_no_window_ever_holds_more_starts_than_the_rate(db, connect, background):
    db.configure_queue("q", rate_limit=5, rate_period="200ms")
    fill(db, "q", 40)

    def consume(client):
        while client.value("SELECT ready FROM scheduler.queues"):
            client.wait(["q"], "1s")
            client.claim("q", 2)

    for consumer in [background(consume, connect()) for _ in range(4)]:
        consumer.result()
    starts = db.column("SELECT started_at FROM scheduler.jobs ORDER BY 1")
    assert min(later - first for first, later in zip(starts, starts[5:], strict=False)) >= timedelta(seconds=0.2)


def test_wait_wakes_when_the_rate_frees_up(db, background):
    db.configure_queue("q", rate_limit=1, rate_period="1s")
    fill(db, "q", 2)
    assert len(db.claim("q", 2)) == 1
    assert background(db.wait, ["q"]).result(3) == "q"
    assert len(db.claim("q")) == 1


def test_a_full_queue_refuses_jobs_until_some_finish(db):
    db.configure_queue("q", max_pending=3)
    keyed = db.enqueue("q", unique_key="k")
    fill(db, "q", 2)
    for add in [lambda: db.enqueue("q"), lambda: fill(db, "q", 1)]:
        with raises("54000", "max_pending"):
            add()
    assert db.enqueue("q", unique_key="k") == keyed
    db.cancel(keyed)
    assert db.enqueue("q") > keyed


def test_a_lock_has_one_holder_and_a_fence_that_grows(db):
    first = db.acquire_lock("l", "a", "1h")
    assert (db.acquire_lock("l", "b", "1h"), db.release_lock("l", "b")) == (None, False)
    assert db.acquire_lock("l", "a", "100ms") == first
    second = until(lambda: db.acquire_lock("l", "b", "1h"))
    assert (db.release_lock("l", "a"), db.release_lock("l", "b"), db.release_lock("l", "b")) == (
        False,
        True,
        False,
    )
    assert first < second < db.acquire_lock("l", "a", "1h")


def test_a_lock_being_taken_in_an_open_transaction_makes_nobody_wait(db, other):
    for _ in ("new", "existing"):
        with rolled_back(db):
            db.acquire_lock("l", "a", "1h")
            assert other.acquire_lock("l", "b", "1h") is None
        assert other.acquire_lock("l", "b", "1h")
        other.release_lock("l", "b")


def test_racing_callers_share_one_rate_limit(db, connect, background):
    def call(client):
        return sum(client.try_rate_limit("api", 25, "1h") for _ in range(20))

    assert sum(calls.result() for calls in [background(call, connect()) for _ in range(8)]) == 25
    with rolled_back(db):
        assert db.try_rate_limit("api", 26, "1h")
    assert [db.try_rate_limit("api", 26, "1h") for _ in range(2)] == [True, False]
    assert until(lambda: db.try_rate_limit("api", 1, "100ms"))
