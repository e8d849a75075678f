from datetime import timedelta

import pytest
from support import claim_one, count, fill, ids, job, now, pages_read, raises, reaches, rolled_back, state


def test_a_job_commits_or_rolls_back_with_the_business_write(db, other):
    db.run("CREATE TABLE orders (id int)")
    with rolled_back(db):
        db.run("INSERT INTO orders VALUES (1)")
        db.enqueue("q", {"order": 1})
    with db.connection.transaction():
        db.run("INSERT INTO orders VALUES (2)")
        db.enqueue("q", {"order": 2})
        with rolled_back(db):
            db.enqueue("q", {"order": 3})
        assert other.claim("q") == []
    assert [claimed.payload for claimed in other.claim("q", 10)] == [{"order": 2}]


def test_a_transaction_can_claim_its_own_job(db):
    db.enqueue("q")
    db.claim("q", 5)
    with rolled_back(db):
        id = db.enqueue("q")
        assert ids(db.claim("q")) == [id]


def test_jobs_are_claimed_by_priority_then_time_then_id(db):
    past = now(db) - timedelta(hours=1)
    last = db.enqueue("q", priority=-(2**31), run_at=past)
    third = db.enqueue("q")
    second = db.enqueue_many("q", [{}, {}], run_at=past)
    first = db.enqueue("q", priority=2**31 - 1)
    assert ids(db.claim("q", 2) + db.claim("q", 9)) == [first, *second, third, last]


def test_more_priorities_than_shared_memory_tracks_stay_in_order(db):
    db.enqueue("q")
    db.claim("q", 5)
    by_priority = {priority: db.enqueue("q", priority=priority) for priority in [n * 37 % 100 for n in range(100)]}
    assert [db.claim("q")[0].id for _ in range(100)] == [by_priority[n] for n in reversed(range(100))]


def test_enqueue_many_returns_ids_in_the_order_of_its_payloads(db):
    added = db.enqueue_many("q", [{"n": n} for n in range(2500)], priority=3, tags=["a"], metadata={"m": 1})
    claimed = db.claim("q", 10_000)
    assert [(each.id, each.payload["n"]) for each in claimed] == list(zip(added, range(2500), strict=True))
    assert count(db, "priority = 3 AND tags = '{a}' AND metadata = '{\"m\": 1}'") == 2500


def test_a_delay_counts_from_the_call_not_from_the_start_of_the_transaction(db):
    with db.connection.transaction():
        db.run("SELECT pg_sleep(0.05)")
        before = now(db)
        id = db.enqueue("q", delay="1 hour")
        assert before <= job(db, id).run_at - timedelta(hours=1) <= now(db)
    assert (state(db, id), db.claim("q")) == ("scheduled", [])


def test_a_delayed_job_is_claimed_once_it_is_due(db):
    id = db.enqueue("q", delay="200ms")
    assert claim_one(db).id == id
    assert job(db, id).started_at >= job(db, id).run_at


def test_json_comes_back_exactly(db):
    text = '{"n": 1234567890123456789012345678901234567890.10, "deep": ' + "[" * 500 + "]" * 500 + "}"
    id = db.enqueue("q", text)
    assert db.value("SELECT payload::text FROM scheduler.claim('q')") == db.value("SELECT %s::jsonb::text", text)
    assert state(db, id) == "running"


def test_a_large_payload_taken_from_a_table_outlives_that_table(db):
    db.run("CREATE TABLE t AS SELECT jsonb_agg(md5(n::text)) AS big FROM generate_series(1, 100000) n")
    digest = db.value("SELECT md5(big::text) FROM t")
    db.run("SELECT scheduler.enqueue('q', big), scheduler.enqueue_many('q', ARRAY[big, big]) FROM t")
    db.run("DROP TABLE t")
    db.run("SELECT scheduler.ack(id, token, payload) FROM scheduler.claim('q', 3)")
    db.run("VACUUM")
    assert count(db, f"md5(payload::text) = '{digest}' AND result = payload") == 3


def test_an_unstarted_job_expires_and_a_started_one_does_not(db):
    started = db.enqueue("q", expires_in="1s")
    claimed = claim_one(db)
    db.release(claimed.id, claimed.token, "1 hour")
    reaches(db, db.enqueue("q", expires_in="1s"), "expired")
    assert state(db, started) == "scheduled"


def test_arguments_that_contradict_each_other_are_refused(db):
    with raises("22023", "run_at and delay"):
        db.enqueue("q", run_at=now(db), delay="1s")
    with raises("22023", "queue"):
        db.enqueue()
    with raises("22023", "unique_key"):
        db.enqueue("q", on_conflict="replace")
    assert db.claim("never made") == []


def test_stale_statistics_never_make_a_claim_take_more_than_asked(db):
    db.enqueue("q")
    db.run("ANALYZE")
    fill(db, "q", 100)
    assert len(db.claim("q")) == 1
    assert count(db, "state = 'running'") == 1


@pytest.mark.counts_pages
def test_a_million_future_jobs_of_higher_priority_cost_a_claim_nothing(db):
    claim = "SELECT * FROM scheduler.claim('{}')"
    db.enqueue_many("empty", [{}, {}])
    db.claim("empty")
    baseline = pages_read(db, claim.format("empty"))
    fill(db, "q", 1_000_000, ", priority => 9, delay => '1 day'")
    due = db.enqueue("q")
    assert pages_read(db, claim.format("q")) < baseline + 100
    assert state(db, due) == "running"


def test_transactions_that_enqueue_to_two_queues_in_opposite_order_do_not_wait(db, other):
    db.configure_queue("a")
    db.configure_queue("b")
    for client in (db, other):
        client.run("BEGIN; SET LOCAL lock_timeout = '1ms'")
    for client, name in [(db, "a"), (other, "b"), (db, "b"), (other, "a")]:
        client.enqueue(name)
    db.run("COMMIT")
    other.run("COMMIT")
    assert count(db) == 4


def test_one_transaction_can_enqueue_to_more_queues_than_the_lock_table_holds(db):
    db.run("SELECT scheduler.enqueue('q' || n) FROM generate_series(1, 12000) n")
    assert count(db) == 12_000


def test_a_prepared_transaction_can_enqueue(db, other):
    db.enqueue("q")
    other.claim("q", 5)
    db.run("BEGIN")
    id = db.enqueue("q")
    db.run("PREPARE TRANSACTION 'enqueue'")
    assert other.claim("q") == []
    db.run("COMMIT PREPARED 'enqueue'")
    assert other.wait(["q"], "10s") == "q"
    assert ids(other.claim("q")) == [id]


def test_find_jobs_pages_newest_first_with_each_filter(db):
    dead, running, ready = db.enqueue_many("q", [{}] * 3, tags=["x"])
    later, elsewhere = db.enqueue("q", delay="1h"), db.enqueue("r")
    db.register("s", "@yearly", "r")
    scheduled = db.run_now("s")
    db.dead_letter(dead, db.claim("q", 2)[0].token, "no")
    assert db.find_jobs(max_jobs=4) + db.find_jobs(before=ready) == [
        scheduled,
        elsewhere,
        later,
        ready,
        running,
        dead,
    ]
    assert db.find_jobs(tag="x") == [ready, running, dead]
    assert db.find_jobs(schedule="s") == [scheduled]
    for name, id in {"dead": dead, "running": running, "ready": ready, "scheduled": later}.items():
        assert db.find_jobs("q", name) == [id]
