"""A short tour with every cache of the server flushed at each chance, so that a stale pointer or value shows."""

import json
from functools import partial

import pytest
from support import health, job, reaches, schedule

from harness import client
from harness.cluster import has_assertions

pytestmark = pytest.mark.skipif(not has_assertions(), reason="only a server with assertions can discard caches")
# Everything is hundreds of times slower.
SECONDS = 180
until = partial(client.until, timeout=SECONDS)
LARGE = "(SELECT jsonb_agg(md5(n::text)) FROM generate_series(1, 300) n)"


@pytest.fixture
def cluster(new_cluster):
    cluster = new_cluster(autovacuum="off").start()
    cluster.install().close()
    cluster.stop()
    cluster.configure(debug_discard_caches=1)
    return cluster.start()


@pytest.fixture
def db(cluster):
    yield cluster.connect()
    # pytest shows this only for a test that failed.
    print(cluster.log()[-4000:])


def test_jobs_are_enqueued_claimed_and_settled(db):
    db.configure_queue("q", lease="1 hour", max_attempts=1, concurrency=9, rate_limit=9, rate_period="1 day")
    first = db.enqueue("q", unique_key="u", serial_key="s")
    assert db.enqueue("q", unique_key="u") == first
    db.run(f"SELECT scheduler.enqueue_many('q', ARRAY['1', {LARGE}])")
    done, failed, large = sorted(db.claim("q", 9))
    assert (done.id, len(large.payload)) == (first, 300)
    db.heartbeat(large.id, large.token, checkpoint={"at": 1})
    db.ack(done.id, done.token)
    db.dead_letter(failed.id, failed.token, "no")
    assert [job(db, claimed.id).state for claimed in (done, failed, large)] == ["completed", "dead", "running"]
    assert db.redrive(failed.id)


def test_a_sleeping_consumer_gets_a_job(db, cluster, background):
    db.configure_queue("q", lease="1 hour")
    sleeper = cluster.connect()
    claimed = background(sleeper.wait_claim, ["q"], f"{SECONDS}s")
    asleep = "SELECT wait_event_type = 'Extension' FROM pg_stat_activity WHERE pid = %s"
    db.until(asleep, sleeper.pid, timeout=SECONDS)
    assert db.enqueue("q") == claimed.result(SECONDS).id


def test_a_schedule_runs_its_flow(db):
    db.configure_queue("q", lease="1 hour")
    flow = json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}])
    db.register("s", "@yearly", "q", flow=flow, run_immediately=True)
    for _ in "ab":
        [step] = until(lambda: db.claim("q"))
        db.ack(step.id, step.token)
    until(lambda: schedule(db, "s").succeeded == 1)


def test_the_server_runs_a_command_and_records_an_error(db):
    db.configure_queue("sql", lease="1 hour", max_attempts=1)
    good, bad = (db.enqueue("sql", command=command) for command in ("CREATE TABLE made ()", "SELECT 1 / 0"))
    reaches(db, good, "completed", SECONDS)
    assert "division by zero" in reaches(db, bad, "dead", SECONDS).last_error
    assert db.rows("TABLE made") == []


def test_streams_locks_and_health_work(db):
    db.publish("t", "7")
    assert [event.payload for event in until(lambda: db.read_stream("t", "c"))] == [7]
    assert db.acquire_lock("l", "me", "1 hour") is not None
    assert db.acquire_lock("l", "another", "1 hour") is None
    assert "worker" in health(db)
