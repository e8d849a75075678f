import os
import signal
from datetime import timedelta

import pytest
from support import claim_one, drain, fill, flow, is_waiting, rolled_back, settle, ticker_held, utc, worker_pids

from harness.client import until
from harness.clock import set_clock

SUMS = """SELECT sum(started) AS started, sum(completed) AS completed, sum(failed) AS failed, sum(dead) AS dead
          FROM scheduler.queue_stats WHERE queue LIKE %s GROUP BY period"""


def hurry(db):
    """Has the ticker look at everything now, rather than in a few seconds."""
    db.run("SELECT scheduler._installed()")


def adds_up(db, *figures, is_hurried=True):
    """Waits until the rollups of every period have these sums."""
    if is_hurried:
        hurry(db)
    until(lambda: db.rows(SUMS, "q") == [figures] * 3)


def complete(db, jobs, queue="q"):
    fill(db, queue, jobs)
    drain(db, queue)


def histogram(db, queue, measure):
    sql = "SELECT up_to_seconds, attempts FROM scheduler.queue_histograms WHERE queue = %s AND measure = %s"
    return dict(db.rows(sql, queue, measure))


def test_every_way_to_start_and_end_an_attempt_is_counted(db, other, background):
    complete(db, 10)
    db.enqueue("q", max_attempts=2)
    settle(db, "q", "release")
    settle(db, "q", "fail", "once", "0")
    settle(db, "q", "fail", "twice")
    db.cancel(db.enqueue("q"))
    db.enqueue("q", max_attempts=1)
    claim_one(db, lease="1ms")
    db.enqueue("q", command="SELECT 1")
    adds_up(db, 15, 11, 3, 2, is_hurried=False)

    handed_over = background(other.wait_claim, ["q"])
    is_waiting(db, other, "Extension")
    db.enqueue("q", unique_key="k")
    claimed = handed_over.result()
    db.enqueue("q", unique_key="k", on_conflict="replace", delay="1h")
    assert db.fail(claimed.id, claimed.token, "superseded") == "cancelled"
    adds_up(db, 16, 11, 4, 2)
    assert [histogram(db, "q", measure)[float("inf")] for measure in ("wait", "run")] == [16, 15]


def test_what_is_rolled_back_is_not_counted(db):
    fill(db, "q", 3)
    with rolled_back(db):
        drain(db, "q")
    with db.connection.transaction():
        settle(db)
        with rolled_back(db):
            settle(db)
            with db.connection.transaction():
                settle(db)
        with db.connection.transaction(), db.connection.transaction():
            settle(db, "q", "dead_letter", "no")
        with rolled_back(db):
            settle(db)
    adds_up(db, 2, 1, 1, 1)


def test_the_median_and_the_95th_percentile_are_close_to_the_true_ones(db):
    db.run(
        "SELECT scheduler.enqueue('q', run_at => now() - n * interval '1 minute') FROM generate_series(1, 200) n"
    )
    db.run("UPDATE scheduler._job SET created_at = '2020-01-01'")
    assert db.run("CREATE TABLE claimed AS SELECT * FROM scheduler.claim('q', 200)").rowcount == 200
    db.run("UPDATE scheduler._job SET started_at = now() - id * interval '5 minutes'")
    db.run("SELECT scheduler.ack(id, token) FROM claimed")
    adds_up(db, 200, 200, 0, 0)
    longest = (
        "SELECT ARRAY[max(wait_median), max(wait_p95), max(run_median), max(run_p95)] FROM scheduler.queue_stats"
    )
    assert [time.total_seconds() / 60 for time in db.value(longest)] == pytest.approx(
        [100, 190, 500, 950], rel=0.08
    )
    assert [histogram(db, "q", "run")[seconds] for seconds in (250, 1000, 10_000, 100_000)] == [0, 3, 33, 200]


def test_a_job_waits_only_from_when_it_could_have_started(db):
    db.enqueue("q", run_at="2020-01-01")
    settle(db)
    flow(db, {"name": "a", "queue": "first"}, {"name": "b", "after": ["a"]})
    db.run("UPDATE scheduler._job SET created_at = '2020-01-01', run_at = '2020-01-01' WHERE step = 'b'")
    settle(db, "first")
    settle(db)
    adds_up(db, 2, 2, 0, 0)
    assert histogram(db, "q", "wait")[1000] == 2


def test_nothing_is_lost_with_more_active_queues_than_seats(db):
    each = "FROM generate_series(1, 1500) n"
    db.run(f"SELECT scheduler.enqueue('q' || n) {each}")
    with db.connection.transaction():
        db.run(f"SELECT scheduler.ack(id, token) {each}, scheduler.claim('q' || n)")
        assert db.value("SELECT count(*) FROM scheduler._stat_spill") > 0
    hurry(db)
    until(lambda: db.rows(SUMS, "q%") == [(1500, 1500, 0, 0)] * 3, timeout=80)
    assert db.rows("TABLE scheduler._stat_spill") == []


def test_a_dropped_database_leaves_its_seats_to_the_others(new_cluster):
    cluster = new_cluster().start()
    admin, db = cluster.connect(), cluster.install("postgres")
    admin.run("CREATE DATABASE gone")
    gone, each = cluster.install("gone"), "FROM generate_series(1, 3000) n"
    gone.run(f"SELECT scheduler.enqueue('q' || n) {each}")
    with ticker_held(lambda: cluster.connect("gone")):
        gone.run(f"SELECT count(*) {each}, scheduler.claim('q' || n)")
        admin.run("DROP DATABASE gone WITH (FORCE)")

    def finds_a_seat():
        db.enqueue("q")
        with rolled_back(db):
            assert db.claim("q")
            return db.rows("TABLE scheduler._stat_spill") == []

    until(finds_a_seat)


@pytest.mark.damages
def test_a_write_that_fails_is_repeated_and_counts_once(db, server):
    db.run("CREATE INDEX broken ON scheduler._stat ((1 / (completed - 3)))")
    log_start = len(server.log())
    complete(db, 3)
    hurry(db)
    until(lambda: 'queue "q" is set aside' in server.log()[log_start:])
    db.run("DROP INDEX scheduler.broken")
    adds_up(db, 3, 3, 0, 0, is_hurried=False)


def test_they_are_shown_as_the_queue_is_and_go_with_it(db, user):
    complete(db, 1)
    hurry(db)
    producer, stranger, monitor = user(), user(), user("IN ROLE pg_monitor")
    db.grant_queue("q", producer.name, ["enqueue"])
    for reader in (producer, monitor):
        adds_up(reader, 1, 1, 0, 0, is_hurried=False)
        assert histogram(reader, "q", "run")[float("inf")] == 1
    assert (stranger.rows(SUMS, "q"), histogram(stranger, "q", "run")) == ([], {})
    complete(db, 1)
    db.drop_queue("q")
    complete(db, 5)
    adds_up(db, 5, 5, 0, 0)
    db.until("SELECT count(DISTINCT queue_id) = 1 FROM scheduler._stat")


def test_jobs_write_nothing_for_them_and_restarts_and_dumps_keep_them(new_cluster):
    cluster = new_cluster().start()
    db = cluster.install()
    db.until("SELECT count(*) = count(succeeded_at) FROM scheduler._duties() WHERE name = 'tally'")
    [ticker] = worker_pids(db, "ticker")
    with db.connection.transaction():
        complete(db, 7)
        written = "SELECT sum(n_tup_ins + n_tup_upd) FROM pg_stat_xact_all_tables WHERE relname ~ '^_stat'"
        assert db.value(written) == 0
    # A ticker that is ended rests for a second, so the figures are still in shared memory at the shutdown.
    os.kill(ticker, signal.SIGTERM)
    cluster.stop()
    adds_up(cluster.start().connect(), 7, 7, 0, 0, is_hurried=False)
    cluster.crash()
    db = cluster.start().connect()
    complete(db, 1)
    adds_up(db, 8, 8, 0, 0)

    db.run("CREATE DATABASE copy")
    cluster.tool("pg_dump", "-d", cluster.url(), "-Fc", "-f", "dump")
    cluster.tool("pg_restore", "-d", cluster.url("copy"), "--exit-on-error", "dump")
    adds_up(cluster.connect("copy"), 8, 8, 0, 0)


def test_old_rollups_go_and_the_histograms_stay(new_cluster):
    cluster, periods = new_cluster(), []
    for jobs, hours in enumerate([0, 7, 72, 40 * 24], start=1):
        set_clock(cluster, utc("2030-01-01 00:00:05") + timedelta(hours=hours))
        db = cluster.start().connect()
        db.run("CREATE EXTENSION IF NOT EXISTS pg_scheduler")
        complete(db, 1)
        hurry(db)
        db.until("SELECT max(attempts) = %s FROM scheduler.queue_histograms WHERE measure = 'run'", jobs)
        periods.append(db.column("SELECT sum(completed) FROM scheduler._stat GROUP BY period ORDER BY period"))
        cluster.stop()
    assert periods == [[1, 1, 1, 1], [2, 1, 2, 2], [3, 1, 1, 3], [4, 1, 1, 1]]
