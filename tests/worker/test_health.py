"""`health()` and `verify()` against tables that were damaged by hand."""

import json
import os
import signal

import pytest
from support import (
    claim_one,
    fill,
    flow,
    health,
    raises,
    reaches,
    schedule,
    settle,
    slow_down,
    ticker_catches_up,
    transaction,
    worker_pids,
)

from harness.client import until

DUTIES = ["review", "fire", "rescue", "expire", "chores", "sequence", "announce", "notify", "tally", "prune"]


def problems(db):
    return {name: row.status for name, row in health(db).items() if row.status != "ok"}


@pytest.fixture
def scene(db):
    """Job 1 runs. 2 waits for it, 3 for its key, and 7 for the run of 5. 8 has completed."""
    flow(
        db,
        {"name": "a", "serial_key": "k", "unique_key": "u"},
        {"name": "b", "after": ["a"]},
        {"name": "c", "serial_key": "k"},
    )
    claim_one(db)
    db.register("s", "@yearly", "runs", overlap="queue", flow=json.dumps([{"name": "a"}]))
    db.register("after", "@after 1 day", "runs")
    db.register("reboot", "@reboot", "runs")
    assert [db.run_now("s"), db.run_now("s"), db.enqueue("done")] == [5, 7, 8]
    settle(db, "done")
    db.publish("t", {})
    db.until("SELECT NOT EXISTS (TABLE scheduler._chore) AND EXISTS (TABLE scheduler._event)")
    ticker_catches_up(db)
    assert (db.verify(), problems(db)) == ([], {})


def test_each_duty_has_a_row_with_its_last_success(db, scene):
    rows = health(db)
    assert [name for name in rows if name.startswith("duty_")] == [f"duty_{duty}" for duty in DUTIES]
    assert all(rows[f"duty_{duty}"].detail.startswith("last succeeded at 20") for duty in DUTIES)


STUCK = [
    (
        "UPDATE scheduler._schedule SET next_run_at = NULL, held = true WHERE name = 's'",
        "stuck_schedules",
        "schedule s",
    ),
    ("UPDATE scheduler._edge SET outcome = 3", "stuck_jobs", "job 2"),
    ("UPDATE scheduler._edge SET outcome = 4", "stuck_jobs", "job 2"),
    (
        "UPDATE scheduler._edge SET parent = 8; UPDATE scheduler._job SET depends_on = '{8}' WHERE id = 2",
        "stuck_jobs",
        "job 2",
    ),
    ("UPDATE scheduler._job SET serial_key = NULL WHERE id = 1", "stuck_jobs", "job 3"),
    ("DELETE FROM scheduler._job WHERE id = 5; DELETE FROM scheduler._run WHERE NOT held", "stuck_jobs", "job 7"),
    (
        "UPDATE scheduler._schedule SET next_run_at = NULL WHERE name = 'after'",
        "stuck_schedules",
        "schedule after",
    ),
    (
        "UPDATE scheduler._schedule SET next_run_at = NULL WHERE name = 's'; DELETE FROM scheduler._run; DELETE FROM scheduler._job WHERE id > 4",
        "stuck_schedules",
        "schedule s",
    ),
]


@pytest.mark.parametrize(("damage", "row", "subject"), STUCK)
def test_stuck_work_is_found_and_repaired(db, scene, user, damage, row, subject):
    db.run(damage)
    assert (problems(db), subject in health(db)[row].detail) == ({row: "error"}, True)
    assert [found.subject for found in db.verify()] == [subject]
    stranger, monitor = user(), user("IN ROLE pg_monitor")
    assert (stranger.verify(), problems(stranger), monitor.verify()) == ([], {}, db.verify())
    with raises("42501"):
        monitor.repair()
    db.repair()
    assert (db.verify(), problems(db)) == ([], {})


@pytest.mark.damages
@pytest.mark.parametrize(
    ("damage", "invariant"),
    [
        ("UPDATE scheduler._done SET id = 1 WHERE id = 8", "job_state"),
        ("UPDATE scheduler._job SET token = NULL", "job_state"),
        ("UPDATE scheduler._done SET shelf = 1 WHERE id = 8", "job_state"),
        ("DELETE FROM scheduler._queue WHERE name = 'q'", "job_queue"),
        ("DELETE FROM scheduler._queue WHERE name = 'done'", "job_queue"),
        ("UPDATE scheduler._job SET unique_key = 'u' WHERE id = 2", "unique_key"),
        ("UPDATE scheduler._job SET state = 0 WHERE id = 3", "serial_key"),
        ("UPDATE scheduler._job SET state = 0, awaits_parents = NULL WHERE id = 2", "dependency"),
        ("UPDATE scheduler._job SET depends_on = '{1,8}' WHERE id = 2", "dependency"),
        ("DELETE FROM scheduler._job WHERE id = 2", "leftover"),
        ("DELETE FROM scheduler._run WHERE NOT held", "run"),
        ("DELETE FROM scheduler._job WHERE id IN (5, 7); DELETE FROM scheduler._run WHERE held", "run"),
        ("UPDATE scheduler._schedule SET paused = true WHERE name = 's'", "schedule_state"),
        ("DELETE FROM scheduler._event", "stream"),
        ("SELECT setval('scheduler._job_id_seq', 1)", "ids"),
    ],
)
def test_verify_names_the_broken_invariant(db, scene, damage, invariant):
    db.run(damage)
    assert {found.invariant for found in db.verify()} == {invariant}


@pytest.mark.parametrize("excuse", ["settled", "rate_limit", None])
def test_a_queue_is_unconsumed_only_if_no_consumer_was_there(db, user, excuse):
    db.configure_queue("q", rate_limit=2, rate_period="1 hour")
    fill(db, "q", 5, ", run_at => now() - interval '2 minutes'")
    for _ in range({"settled": 1, "rate_limit": 2, None: 0}[excuse]):
        settle(db)
    if excuse == "rate_limit":
        db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
        db.run("UPDATE scheduler._worker SET last_seen_at = now() - interval '2 minutes'")
    assert (
        problems(db)
        == problems(user("IN ROLE pg_monitor"))
        == ({} if excuse else {"unconsumed_queues": "warning"})
    )


@pytest.mark.damages
def test_a_minute_without_progress_is_an_error_and_an_open_transaction_is_not_always_one(new_cluster):
    cluster = new_cluster().start()
    cluster.connect().run("CREATE DATABASE stopped")
    db, stopped = cluster.install(), cluster.install("stopped")
    other = cluster.connect(db.connection.info.dbname)
    db.run("CREATE INDEX poison ON scheduler._done ((1 / (id - 1)))")
    failing = db.enqueue("q", expires_in="1 ms")
    slow_down(db, "_done", "worker = 'slow'")
    db.enqueue("slow", max_attempts=1)
    db.claim("slow", lease="1 ms", worker="slow")
    db.enqueue("serial", serial_key="k")
    db.register("s", "1 second", "fires")
    ticker_catches_up(stopped)
    (ticker,) = worker_pids(stopped, "ticker")
    stopped.until("SELECT wait_event = 'Extension' FROM pg_stat_activity WHERE pid = %s", ticker)
    os.kill(ticker, signal.SIGSTOP)
    try:
        stopped.publish("t", {})
        with transaction(other):
            other.run("SELECT FROM scheduler._schedule FOR UPDATE")
            claim_one(other, "serial")
            db.enqueue("serial", serial_key="k")
            expected = {
                "duty_expire": "error",
                "duty_fire": "error",
                "duty_rescue": "error",
                "duty_chores": "warning",
            }
            until(lambda: expected.items() <= problems(db).items(), timeout=120)
        assert {name for name in problems(stopped) if name.startswith("duty_")} == {"duty_sequence"}
    finally:
        os.kill(ticker, signal.SIGCONT)
    db.run("INSERT INTO gate DEFAULT VALUES")
    db.run("DROP INDEX scheduler.poison")
    reaches(db, failing, "expired")
    until(
        lambda: (
            schedule(db, "s").runs > 2
            and not any(name.startswith("duty_") for name in problems(db) | problems(stopped))
        )
    )
