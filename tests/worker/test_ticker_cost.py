"""The ticker's work does not grow with rows that it leaves alone."""

import json

import pytest
from support import claim_one, drain, fill, reaches, schedule, settle, state, transaction

from harness.client import until

pytestmark = pytest.mark.counts_pages
OLD_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"
DEAD_ROWS = 10_000
TWO_STEPS = json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}])


def scans_become_short(db, index, most_entries, stir=lambda: None):
    """Waits for some scans that read few entries each. A sweep reads all, and the statistics come in bursts."""
    counts = "SELECT idx_scan AS scans, idx_tup_read AS entries FROM pg_stat_all_indexes WHERE indexrelname = %s"
    seen = [db.row(counts, index)]

    def are_short():
        stir()
        if (latest := db.row(counts, index)).scans < seen[-1].scans + 4:
            return False
        seen.append(latest)
        # The first bursts have this test's own scans.
        return len(seen) > 3 and latest.entries - seen[-2].entries < most_entries * (latest.scans - seen[-2].scans)

    until(are_short, timeout=40)


def test_a_held_job_is_tried_again_without_the_dead_rows_behind_it(db, other, connect):
    db.configure_queue("q", lease="1 hour")
    id = db.enqueue("q")
    claimed = claim_one(db, lease="1 second")
    with transaction(other):
        other.heartbeat(claimed.id, claimed.token, "1 ms")
        with connect().connection as consumer:
            consumer.execute(f"SELECT count(scheduler.enqueue('q')) FROM generate_series(1, {DEAD_ROWS})")
            consumer.execute(f"SELECT scheduler.ack(id, token) FROM scheduler.claim('q', {DEAD_ROWS}, '1 second')")
        scans_become_short(db, "_job_running", 100)
    until(lambda: state(db, id) != "running")


def test_a_held_chore_is_tried_again_without_the_dead_rows_behind_it(db, other):
    db.configure_queue("q")
    with transaction(other):
        other.cancel(other.enqueue("q", serial_key="k"))
        other.enqueue("q", serial_key="k")
        db.enqueue("q", serial_key="k")
        db.run(
            f"SELECT count(scheduler.signal(scheduler.enqueue('q'), 'early')) FROM generate_series(1, {DEAD_ROWS})"
        )
        db.until("SELECT count(*) BETWEEN 1 AND 9 FROM scheduler._chore")
        scans_become_short(db, "_chore_pkey", 100)
    db.until("SELECT NOT EXISTS (TABLE scheduler._chore)")


def test_a_fire_does_not_pass_the_later_schedules_that_are_gone(db, other):
    other.run(OLD_SNAPSHOT)
    for call in ("register(n::text, '1 day', 'q')", "unregister(n::text)"):
        db.run(f"SELECT count(*) FROM (SELECT scheduler.{call} FROM generate_series(1, {DEAD_ROWS}) n) calls")
    db.register("rare", "2 days", "q")
    db.register("often", "100 ms", "q")
    scans_become_short(db, "_schedule_due", 1_000)


def test_an_expiry_does_not_pass_the_later_ones_that_are_gone(db, other):
    other.run(OLD_SNAPSHOT)
    fill(db, "q", DEAD_ROWS, ", expires_in => '1 day'")
    drain(db, "q")
    scans_become_short(
        db, "_job_expiring", 1_000, lambda: reaches(db, db.enqueue("q", expires_in="1 ms"), "expired")
    )


@pytest.mark.parametrize("lease", ["4 seconds", "4.5 seconds"])
def test_a_lease_lapses_behind_more_dead_ones_than_the_ticker_looks_at(db, other, lease):
    other.run(OLD_SNAPSHOT)
    fill(db, "q", 3_002)
    with transaction(db):
        first = db.claim("q", lease="1 ms")[0]
        db.run(
            "SELECT scheduler.ack(id, token) FROM generate_series(1, 3000) n, scheduler.claim('q', 1 + 0 * n, '4 s')"
        )
        last = db.claim("q", lease=lease)[0]
    until(lambda: "running" not in (state(db, first.id), state(db, last.id)))


@pytest.mark.parametrize("has_old_snapshot", [False, True])
def test_runs_go_on_after_the_largest_backfill_is_cancelled(db, other, has_old_snapshot):
    db.register("s", "@daily", "q", overlap="queue", flow=TWO_STEPS)
    db.run("SELECT count(*) FROM scheduler.backfill('s', '1990-01-01Z', '1990-01-01Z'::timestamptz + '9999 days')")
    other.run(OLD_SNAPSHOT if has_old_snapshot else "SELECT 1")
    db.run("SELECT count(scheduler.cancel(id)) FROM (SELECT id FROM scheduler.jobs ORDER BY id) backfilled")
    db.run_now("s")
    db.run_now("s")
    for _ in range(4):
        settle(db)
    until(lambda: schedule(db, "s").succeeded == 2, timeout=60)
    assert db.value("SELECT count(*) FROM scheduler._run") == 0


def test_pruning_finds_the_oldest_kept_run_in_one_scan(db):
    db.configure_queue("q", keep_completed="1 ms")
    db.register("s", "@yearly", "q", keep_runs=2_000)
    db.run("SELECT count(scheduler.run_now('s')) FROM generate_series(1, 2100)")
    drain(db, "q")
    db.until("SELECT n_tup_del = 100 FROM pg_stat_all_tables WHERE relname = '_done'", timeout=90)
    assert db.value("SELECT min(id) FROM scheduler.jobs") == 101
    assert db.value("SELECT idx_scan FROM pg_stat_all_indexes WHERE indexrelname = '_done_run'") < 2_000
