import os

import psycopg
import pytest
from support import claim_one, fill, is_waiting, notification, raises, rolled_back, ticker_catches_up

from harness.client import until

# Shorter than the safety sweep's pause, so that only a real wake-up can pass.
BEFORE_ANY_SWEEP = 3


def test_wait_wakes_for_a_queue_that_did_not_exist_and_holds_nothing_meanwhile(db, other, background):
    woken = background(other.wait, ["a", "b"])
    is_waiting(db, other, "Extension")
    assert db.value("SELECT backend_xmin IS NULL FROM pg_stat_activity WHERE pid = %s", other.pid)
    assert db.column("SELECT locktype FROM pg_locks WHERE pid = %s", other.pid) == ["virtualxid"]
    db.enqueue("b")
    assert woken.result(BEFORE_ANY_SWEEP) == "b"


def test_wait_returns_null_at_the_timeout_and_wakes_when_a_delayed_job_falls_due(db, background):
    db.enqueue("q", delay="700ms")
    assert db.wait(["q"], "10ms") is None
    assert background(db.wait, ["q"]).result(BEFORE_ANY_SWEEP) == "q"
    assert len(db.claim("q")) == 1


def test_wait_sleeps_through_an_open_claim_and_wakes_at_its_rollback(db, other, connect, background):
    db.enqueue("q")
    with rolled_back(db):
        db.claim("q")
        woken = background(other.wait, ["q"])
        is_waiting(connect(), other, "Extension")
    assert woken.result(BEFORE_ANY_SWEEP) == "q"


def test_wait_claim_hands_each_job_to_one_sleeper(db, connect, background):
    clients, payload = [connect() for _ in range(3)], {"numbers": list(range(50_000))}
    assert set(db.wait_claim(["a"], "10ms")) == {None}
    sleepers = [background(client.wait_claim, ["a", "b"], "30s", "1h", "w") for client in clients]
    for client in clients:
        is_waiting(db, client, "Extension")
    added = [db.enqueue("b", payload), db.enqueue("a", payload), db.enqueue("a", payload, delay="300ms")]
    claimed = sorted(sleeper.result(BEFORE_ANY_SWEEP) for sleeper in sleepers)
    assert [(job.id, job.queue, job.payload) for job in claimed] == list(
        zip(added, "baa", [payload] * 3, strict=True)
    )
    assert db.ack_many(added, [job.token for job in claimed]) == added


def test_wait_claim_takes_nothing_for_a_consumer_that_has_gone(db, other):
    other.connection.pgconn.send_query(b"CALL scheduler.wait_claim('{q}', '1h')")
    is_waiting(db, other, "Extension")
    other.close()
    id = db.enqueue("q")
    db.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = %s", other.pid)
    assert [(claimed.id, claimed.attempt) for claimed in db.claim("q")] == [(id, 1)]


def test_wait_can_be_cancelled(db, other, background):
    woken = background(other.wait, ["q"])
    is_waiting(db, other, "Extension")
    other.connection.cancel()
    with pytest.raises(psycopg.errors.QueryCanceled):
        woken.result()
    assert other.wait(["q"], "0") is None


def test_wait_is_refused_inside_a_transaction_block_but_works_in_a_procedure(db):
    id = db.enqueue("q")
    for call in [lambda: db.wait(["q"]), lambda: db.wait_job(id)]:
        with raises("55000", "transaction"), db.connection.transaction():
            call()
    db.run("DO $$ DECLARE r text; BEGIN CALL scheduler.wait('{none}', '20ms', r); RAISE INFO '%', r; END $$")
    assert db.notices == ["<NULL>"]


def test_wait_job_returns_the_result_however_large(db, other, background):
    id, result = db.enqueue("q"), {"numbers": list(range(50_000))}
    assert db.wait_job(id, "10ms") == (None, None)
    finished = background(other.wait_job, id)
    is_waiting(db, other, "Extension")
    db.ack(id, claim_one(db).token, result)
    assert finished.result(BEFORE_ANY_SWEEP) == ("completed", result)


def test_listeners_hear_of_new_jobs_and_of_delayed_ones_when_due(db, other):
    other.run("LISTEN scheduler")
    db.enqueue("later", delay="500ms")
    db.enqueue("now")
    assert notification(other) == "now"
    assert notification(other, BEFORE_ANY_SWEEP) == "later"
    assert len(db.claim("later")) == 1


@pytest.mark.parametrize("is_new_copy", [False, True])
def test_a_first_listener_hears_of_a_delayed_job_that_came_before_it(new_cluster, is_new_copy):
    cluster = new_cluster().start()
    db = cluster.install()
    ticker_catches_up(db)
    if is_new_copy:
        db.run("CREATE DATABASE original")
        original = cluster.install("original")
        original.configure_queue("later")
        original.close()
        db.run("ALTER DATABASE original IS_TEMPLATE true")
        # The launcher has then just listed the databases, and does so next in 4 seconds.
        db.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = 'original'")
        db.run("CREATE DATABASE copy TEMPLATE original")
        db = cluster.connect("copy")
    db.enqueue("later", delay="700ms")
    db.run("LISTEN scheduler")
    assert notification(db, BEFORE_ANY_SWEEP) == "later"


def test_new_jobs_cost_the_ticker_no_commits_until_somebody_listens(new_cluster):
    db = new_cluster(autovacuum="off").start().install()
    db.configure_queue("q")

    def commits_of_others():
        before = db.value("SELECT pg_current_xact_id()::text::bigint")
        db.run("""DO $$ BEGIN FOR n IN 1..100 LOOP
            PERFORM scheduler.enqueue('q'); COMMIT; PERFORM pg_sleep(0.005); END LOOP; END $$""")
        return db.value("SELECT pg_current_xact_id()::text::bigint") - before - 101

    db.run("LISTEN scheduler_stream")
    assert commits_of_others() < 10
    db.run("DO 'BEGIN LISTEN scheduler; END'")
    until(lambda: commits_of_others() >= 10)


def test_whoever_a_commit_wakes_finds_the_settings_that_it_changed(db, other, background):
    db.configure_queue("q")
    # These keep the commit busy between its callbacks and its invalidations.
    tables = "; ".join(f"CREATE TEMP TABLE t{n} () ON COMMIT DROP" for n in range(100))
    # On one processor, the sleeper takes over as soon as it is woken.
    for client in (db, other):
        os.sched_setaffinity(client.pid, [min(os.sched_getaffinity(0))])
    for _ in range(20):
        db.pause_queue("q")
        id = db.enqueue("q")
        sleep = background(other.wait_claim, ["q"])
        is_waiting(db, other, "Extension")
        db.run(f"SELECT scheduler.resume_queue('q'); {tables}")
        assert sleep.result(BEFORE_ANY_SWEEP).id == id


def test_whoever_waited_for_a_producers_lock_finds_its_job_though_it_created_a_queue(
    db, other, connect, background
):
    db.configure_queue("q")
    observer = connect()
    for client in (db, other):
        os.sched_setaffinity(client.pid, [min(os.sched_getaffinity(0))])
    for number in range(30):
        produce = f"""DO $$ BEGIN
            PERFORM pg_advisory_xact_lock(1), scheduler.enqueue('q'), scheduler.enqueue('new{number}');
            WHILE pg_blocking_pids({other.pid}) = '{{}}' LOOP PERFORM pg_sleep(0.002); END LOOP;
            FOR n IN 1..100000 LOOP END LOOP; END $$"""
        producer = background(db.run, produce)
        is_waiting(observer, db, "Timeout")
        other.run(
            "DO $$ BEGIN PERFORM pg_advisory_xact_lock(1); ASSERT EXISTS (SELECT scheduler.claim('q')); END $$"
        )
        producer.result()
        assert other.claim("q") == []


def test_notifications_are_coalesced_and_one_follows_the_last_job(db, other, background):
    other.run("LISTEN scheduler")
    burst = "DO $$ BEGIN FOR n IN 1..3000 LOOP PERFORM scheduler.enqueue('q'); COMMIT; END LOOP; END $$"
    producer, heard, claimed = background(db.run, burst), 0, 0
    while claimed < 3000:
        assert notification(other, BEFORE_ANY_SWEEP) == "q"
        heard, claimed = heard + 1, claimed + len(other.claim("q", 3000))
    producer.result()
    assert heard < 1000


def test_a_listener_that_stops_reading_holds_nobody_up(db, other):
    other.run("LISTEN scheduler")
    while not db.value("SELECT wait_event = 'ClientWrite' FROM pg_stat_activity WHERE pid = %s", other.pid):
        db.run("SELECT pg_notify('scheduler', n || repeat('x', 7000)) FROM generate_series(1, 200) n")
    db.register("s", "100ms", "ticked")
    fill(db, "q", 10)
    assert len(db.claim("q", 10)) == 10
    assert claim_one(db, "ticked").id < claim_one(db, "ticked").id
