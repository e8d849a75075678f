"""One row, lane or neighbour cannot stop the ticker. These count work done in between, never seconds."""

import itertools
import json
import threading

import pytest
from support import (
    claim_one,
    count,
    fill,
    health,
    notification,
    reaches,
    schedule,
    settle,
    slow_down,
    state,
    ticker_catches_up,
    ticker_held,
    transaction,
)

from harness.client import until


def poison(db, table, condition):
    """A DBA's index that fails for some rows. Returns the cure."""
    db.run(f"CREATE INDEX poison ON scheduler.{table} ((1 / (NOT coalesce({condition}, false))::integer))")
    return lambda: db.run("DROP INDEX scheduler.poison")


def trouble(db, duty):
    return until(lambda: (row := health(db)[f"duty_{duty}"]).status != "ok" and row)


def recovers(db, duty):
    until(lambda: health(db)[f"duty_{duty}"].status == "ok")


@pytest.mark.damages
@pytest.mark.parametrize("duty", ["rescue", "expire"])
def test_a_job_that_fails_is_set_aside_and_those_behind_it_go_on(db, server, user, duty):
    cure = poison(db, "_done", "id = 2")
    with transaction(db):
        fill(db, "q", 200, ", max_attempts => 1" if duty == "rescue" else ", expires_in => '1 ms'")
        if duty == "rescue":
            db.claim("q", 200, "1 ms")
    until(lambda: count(db, "finished_at IS NULL") == 1)
    words = 'job 2 of queue "q" is set aside: division by zero'
    row = trouble(db, duty)
    assert (row.status, words in row.detail) == ("warning", True)
    until(lambda: f"pg_scheduler {duty} duty: {words}" in server.log())
    assert "is set aside: see the server log" in health(user("IN ROLE pg_monitor"))[f"duty_{duty}"].detail
    assert health(user())[f"duty_{duty}"].status == "ok"
    cure()
    reaches(db, 2, "dead" if duty == "rescue" else "expired")
    recovers(db, duty)


@pytest.mark.damages
def test_a_schedule_that_fails_is_set_aside_and_its_owners_others_fire(db):
    db.run("CREATE UNIQUE INDEX poison ON scheduler._job (schedule) WHERE schedule = 'bad'")
    for name in ("bad", "good"):
        db.register(name, "50 milliseconds", "q")
    assert 'schedule "bad" is set aside' in trouble(db, "fire").detail
    runs = schedule(db, "good").runs
    until(lambda: schedule(db, "good").runs > runs + 5)
    db.run("DROP INDEX scheduler.poison")
    until(lambda: schedule(db, "bad").runs > 1)
    recovers(db, "fire")


@pytest.mark.damages
def test_an_event_that_fails_holds_back_only_its_own_topic(db):
    cure = poison(db, "_event", "key = 'bad'")
    with transaction(db):
        for topic, key in [("t", "first"), ("t", "bad"), ("t", "last"), ("u", "other")]:
            db.publish(topic, {}, key)
    assert 'of topic "t" is set aside' in trouble(db, "sequence").detail
    assert [[event.key for event in db.read_stream(topic)] for topic in "tu"] == [["first"], ["other"]]
    cure()
    until(lambda: [event.key for event in db.read_stream("t")] == ["first", "bad", "last"])


@pytest.mark.damages
def test_totals_that_fail_in_one_queue_are_kept_and_others_are_counted(db):
    cure = poison(db, "_total", "failed > 0")
    for name, ending in [("bad", ["dead_letter", "no"]), ("good", ["ack"])]:
        db.enqueue(name)
        settle(db, name, *ending)
    totals = "SELECT sum(completed_total) = 1 AND sum(failed_total) = %s FROM scheduler.queues"
    assert 'of queue "bad" is set aside' in trouble(db, "tally").detail
    db.until(totals, 0)
    cure()
    db.until(totals, 1)


COMMIT_ONCE_AWAITED = """DO $$ DECLARE deadline timestamptz := clock_timestamp() + '2 s'; BEGIN
    WHILE clock_timestamp() < deadline LOOP
        INSERT INTO collisions SELECT FROM pg_locks WHERE NOT granted AND transactionid = pg_current_xact_id()::xid;
        EXIT WHEN FOUND;
        PERFORM pg_sleep(0.001);
    END LOOP; END $$; COMMIT"""


@pytest.mark.parametrize(
    ("table", "column"), [("_total", "succeeded"), ("_stat", "completed"), ("_topic_head", "last_seq")]
)
def test_a_count_is_exact_after_its_row_changed_while_the_ticker_waited(db, other, background, table, column):
    def count_one():
        db.run("SELECT scheduler.enqueue('q'), scheduler.publish('t', '1')")
        settle(db)
        # Statistics would otherwise be written some seconds later.
        db.run("SELECT scheduler._installed()")

    db.run("CREATE TABLE collisions ()")
    count_one()
    for done in itertools.count(1):
        db.until(f"SELECT max({column}) = {done} FROM scheduler.{table}")
        if db.value("SELECT count(*) > 0 FROM collisions"):
            break
        assert done < 20, "the ticker never waited for the row"
        other.run(f"BEGIN; UPDATE scheduler.{table} SET {column} = {column}")
        commit = background(other.run, COMMIT_ONCE_AWAITED)
        count_one()
        commit.result()
    assert [event.seq for event in db.read_stream("t")] == list(range(1, done + 1))


def test_jobs_that_a_transaction_holds_are_named_and_those_behind_them_go_on(db, other, server):
    fill(db, "q", 20_001, ", delay => '1 hour', expires_in => '1 ms'")
    db.run("UPDATE scheduler._job SET expires_at = now() + interval '3 seconds'")
    with transaction(other):
        other.run("SELECT FROM scheduler._job WHERE id <= 20000 FOR UPDATE")
        reaches(db, 20_001, "expired")
        assert 'of queue "q" waits for another transaction' in trouble(db, "expire").detail
        until(lambda: "pg_scheduler expire duty: job" in server.log())
    until(lambda: count(db, "state = 'expired'") == 20_001)
    recovers(db, "expire")


@pytest.mark.parametrize("duty", ["expire", "sequence"])
def test_a_backlog_in_one_lane_does_not_go_before_another_lane(db, duty):
    with transaction(db):
        if duty == "expire":
            fill(db, "big", 100_000, ", expires_in => '1 ms'")
            db.enqueue("small", expires_in="1 ms")
        else:
            db.run("SELECT count(scheduler.publish('big', '1')) FROM generate_series(1, 100000)")
            db.publish("small", {})
    table = "_done" if duty == "expire" else "_event"
    db.until(f"SELECT count(*) = 100001 FROM scheduler.{table}", timeout=120)
    lane = "queue_id" if duty == "expire" else "topic_id"
    written = f"SELECT xmin::text::bigint FROM scheduler.{table} ORDER BY {lane} DESC LIMIT 1"
    assert db.value(f"SELECT count(*) FROM scheduler.{table} WHERE xmin::text::bigint < ({written})") < 50_000


def test_a_schedule_that_is_always_behind_lets_its_owners_others_fire(db):
    steps = json.dumps([{"name": str(step), "after": ["0"] if step else []} for step in range(2_000)])
    db.register("big", "10 milliseconds", "big", flow=steps)
    until(lambda: schedule(db, "big").runs > 3)
    db.register("small", "@daily", "small", run_immediately=True)
    before = schedule(db, "big").runs
    until(lambda: schedule(db, "small").runs)
    db.pause("big")
    # A faster machine fits more fires in a turn. Only the turn in progress and the next should go first.
    ahead = """SELECT count(DISTINCT xmin::text)
        FROM (SELECT xmin FROM scheduler._job WHERE step = '0' AND id < %s ORDER BY id OFFSET %s) fires"""
    assert db.value(ahead, claim_one(db, "small").id, before) <= 3


DEPUTY = (
    "SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_scheduler deputy' AND datname = current_database()"
)


def test_a_fire_that_cannot_be_cut_short_goes_to_a_deputy(db):
    slow_down(db, "_job", "schedule = 'slow'")
    db.register("slow", "@daily", "q", run_immediately=True)
    db.register("quick", "50 milliseconds", "q")
    db.until(DEPUTY)
    runs = schedule(db, "quick").runs
    until(lambda: schedule(db, "quick").runs > runs + 5)
    db.run("INSERT INTO gate DEFAULT VALUES")
    until(lambda: schedule(db, "slow").runs == 1)


def test_a_slow_job_among_many_is_found_and_survives_the_end_of_its_deputy(db):
    slow_down(db, "_done", "id = 7")
    fill(db, "q", 100, ", expires_in => '1 ms'")
    until(lambda: count(db, "state = 'expired'") == 99)
    first = db.until(DEPUTY)
    db.run("SELECT pg_terminate_backend(%s)", first)
    until(lambda: db.value(DEPUTY) not in (None, first))
    assert state(db, 7) == "ready"
    db.run("INSERT INTO gate DEFAULT VALUES")
    reaches(db, 7, "expired")


def test_a_parent_with_many_children_is_finished_in_parts(db):
    parent = db.enqueue("q", delay="1 hour", expires_in="1 ms")
    db.run(
        "SELECT count(scheduler.enqueue('c', depends_on => %s::bigint[])) FROM generate_series(1, 20000)", [parent]
    )
    db.until("SELECT count(*) = 0 FROM scheduler._chore", timeout=120)
    db.reschedule(parent, db.value("SELECT now()"))
    while count(db, "state = 'skipped'") < 20_000:
        assert db.rows("TABLE scheduler.stuck_work") == []
    assert db.value("SELECT count(DISTINCT xmin::text) FROM scheduler._done") > 2


def test_more_lanes_than_shared_memory_holds_are_all_served(db):
    db.run("SELECT count(scheduler.publish('t' || n, '1')) FROM generate_series(1, 10000) n")
    db.until("SELECT count(*) = 10000 FROM scheduler._event", timeout=120)


def test_streams_and_notifications_go_on_while_the_notify_lock_is_busy(new_cluster, background):
    cluster = new_cluster(fsync="on", commit_delay=20_000, commit_siblings=0).start()
    db, stop = cluster.install(), threading.Event()
    db.run("CREATE TABLE changes (); LISTEN scheduler; LISTEN scheduler_stream")

    def notify(client):
        while not stop.is_set():
            client.run("INSERT INTO changes DEFAULT VALUES; NOTIFY changes")

    notifiers = [background(notify, cluster.connect(db.connection.info.dbname)) for _ in range(8)]
    try:
        db.until("SELECT count(*) > 16 FROM changes")
        db.publish("t", {})
        assert notification(db) == "t"
        assert len(db.read_stream("t")) == 1
        db.enqueue("q")
        assert notification(db) == "q"
    finally:
        stop.set()
    assert [notifier.result() for notifier in notifiers] == [None] * 8


def test_an_event_of_a_prepared_transaction_keeps_its_place(db):
    db.configure_topic("t")
    for number in range(0, 20, 2):
        db.run(f"BEGIN; SELECT scheduler.publish('t', '{number}'); PREPARE TRANSACTION 'publishing'")
        db.run("COMMIT PREPARED 'publishing'")
        db.publish("t", str(number + 1))
        assert [event.payload for event in db.read_stream("t", after=number)] == [number, number + 1]


def test_schedules_that_wait_for_one_transaction_do_not_slow_their_owners_others(db, other):
    db.run(
        "SELECT scheduler.register('held ' || n, '1 hour', 'held', overlap => 'replace') FROM generate_series(1, 300) n"
    )
    db.run("SELECT scheduler.run_now('held ' || n) FROM generate_series(1, 300) n")
    with transaction(other):
        other.claim("held", 300)
        db.run("SELECT scheduler.alter_schedule('held ' || n, '100 milliseconds') FROM generate_series(1, 300) n")
        db.register("free", "100 milliseconds", "q")
        trouble(db, "fire")
        # Waiting for each of the others would take a round 6 seconds, and a fire that late is missed.
        until(lambda: schedule(db, "free").runs > 60)
        assert schedule(db, "free").missed == 0


def test_a_role_with_many_queues_does_not_go_before_a_role_with_one(new_cluster):
    """On a server of its own, since the marks of other databases can push hers off the board."""
    cluster = new_cluster().start()
    db = cluster.install("postgres")
    db.run("CREATE ROLE ann; GRANT USAGE ON SCHEMA scheduler TO ann")
    ticker_catches_up(db)
    # They fall due together, once the commit has told the ticker of them all.
    with ticker_held(cluster.connect), transaction(db):
        db.run("SELECT scheduler.enqueue('q' || n, expires_in => '1 ms') FROM generate_series(1, 2000) n")
        db.run("SET LOCAL ROLE ann")
        hers = db.enqueue("hers", expires_in="1 ms")
    db.until("SELECT NOT EXISTS (TABLE scheduler._job)", timeout=120)
    assert count(db, f"finished_at < (SELECT finished_at FROM scheduler.jobs WHERE id = {hers})") < 100


def test_a_ticker_gives_up_its_seat_while_its_deputy_works(new_cluster):
    cluster = new_cluster(pg_scheduler__max_tickers=1).start()
    cluster.connect().run("CREATE DATABASE other")
    db, other = cluster.install(), cluster.install("other")
    slow_down(db, "_job", "schedule = 'slow'")
    db.register("slow", "@daily", "q", run_immediately=True)
    deputy = db.until(DEPUTY)
    for client in (other, db, other):
        reaches(client, client.enqueue("probe", expires_in="1 ms"), "expired")
    assert db.column(DEPUTY) == [deputy]
    db.run("INSERT INTO gate DEFAULT VALUES")
    until(lambda: schedule(db, "slow").runs == 1)
