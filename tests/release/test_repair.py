"""What 0.1.0 left stuck, with its own library, goes on after an update or a restore."""

import json

import pytest
from support import claim_one, count, flow, now, schedule, settle, state, ticker_catches_up

from harness.client import until


def leave_after_schedules_unplanned(db):
    db.register("redriven", "@after 1 hour", "r", flow=json.dumps([{"name": "a"}]), run_immediately=True)
    first = settle(db, "r", "dead_letter", "boom")
    planned = until(lambda: schedule(db, "redriven").next_run_at)
    db.redrive(first.id)
    redriven = claim_one(db, "r")
    db.reschedule(db.tick(planned)[0].job_id, now(db))
    settle(db, "r")
    until(lambda: schedule(db, "redriven").succeeded)
    db.ack(redriven.id, redriven.token)
    db.enqueue("r", unique_key="k")
    db.tick(db.register("no job", "@after 1 hour", "r", flow=json.dumps([{"name": "a", "unique_key": "k"}])))


def leave_a_redriven_run_unlisted(db):
    db.register("unlisted", "@yearly", "u", flow=json.dumps([{"name": "a"}]))
    step = db.run_now("unlisted")
    settle(db, "u", "dead_letter", "boom")
    until(lambda: schedule(db, "unlisted").failed)
    db.redrive(step)


def leave_a_step_that_would_start_early(db):
    steps = flow(
        db,
        *({"name": name, "queue": name} for name in ("bad", "slow", "last")),
        {"name": "middle", "after": ["bad", "slow"]},
        {"name": "clean", "after": ["middle", "last"], "run_if": "finished"},
    )
    settle(db, "bad", "dead_letter", "boom")
    return steps["clean"]


@pytest.mark.parametrize("how", ["update", "restore"])
def test_stuck_work_goes_on(old_cluster, new_cluster, how):
    cluster = old_cluster("0.1.0")
    db = cluster.install()
    leave_after_schedules_unplanned(db)
    leave_a_redriven_run_unlisted(db)
    clean = leave_a_step_that_would_start_early(db)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    unplanned = "SELECT count(*) FROM scheduler.schedules WHERE state = 'active' AND next_run_at IS NULL"
    assert db.value(unplanned) == 2
    if how == "update":
        db = cluster.restart_on_current().connect()
        db.run("BEGIN; ALTER EXTENSION pg_scheduler UPDATE")
        assert (db.value(unplanned), db.verify()) == (0, [])
        db.run("COMMIT")
    else:
        target, dump = new_cluster().start(), cluster.folder / "dump"
        cluster.tool("pg_dump", "-d", cluster.url(), "--format", "custom", "-f", dump)
        target.tool("pg_restore", "-d", target.url(), "--exit-on-error", dump)
        db = target.connect()
        until(lambda: db.value(unplanned) == 0 and db.verify() == [])
    for name in ("last", "u"):
        settle(db, name)
    until(lambda: schedule(db, "unlisted").succeeded)
    ticker_catches_up(db)
    assert state(db, clean) == "blocked"
    settle(db, "slow")
    until(lambda: count(db, "state = 'blocked'") == 0)
