"""`backfill`, `jobs.trigger` and `keep_runs`."""

import json

import pytest
from support import (
    claim_one,
    count,
    drain,
    job,
    now,
    pages_read,
    raises,
    schedule,
    settle,
    state,
    ticker_catches_up,
    utc,
)

from harness.client import until

TWO_STEPS = json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}])
LATER = utc("2100-01-01")


def register(db, text="@daily", **options):
    return db.register("s", text, "q", **{"starts_at": LATER} | options)


def backfill(db, first, last, **options):
    return db.backfill("s", utc(f"2020-01-{first:02}"), utc(f"2020-01-{last:02}"), **options)


def days(runs):
    return [run.scheduled_for.day for run in runs]


def ready(db):
    ticker_catches_up(db)
    return db.column("SELECT id FROM scheduler.jobs WHERE state = 'ready' ORDER BY id")


def test_it_enqueues_the_closed_range_and_leaves_the_plan(db):
    db.configure_calendar("c", "{2020-01-03}")
    register(
        db, payload={"n": 1}, max_runs=1, calendar="c", exclude="* * * * SUN", jitter="1 day", expires_in="1h"
    )
    waiting, runs = db.enqueue("q"), backfill(db, 1, 6)
    assert days(runs) == [1, 2, 4, 6]
    claimed = db.claim("q", 9)
    assert [each.id for each in claimed] == [waiting] + [run.job_id for run in runs]
    assert [(each.payload, each.scheduled_for) for each in claimed[1:]] == [({"n": 1}, run[0]) for run in runs]
    after = schedule(db, "s")
    assert (after.next_run_at, after.state, after.runs, after.last_run_at) == (LATER, "active", 4, None)
    triggers = [job(db, id).trigger for id in (waiting, runs[0].job_id, db.tick(LATER)[0].job_id, db.run_now("s"))]
    assert triggers == [None, "backfill", "schedule", "manual"]


def test_an_interval_keeps_its_phase_before_its_start(db):
    for text, zone, start, last, expected in [
        ("7 hours", "UTC", "2100-01-01T00:30", "2020-01-01T20:00", "01-01T06:30 01-01T13:30"),
        ("1 month", "Europe/Berlin", "2100-01-31T08:00", "2020-04-01", "01-31T08:00 02-29T08:00 03-31T07:00"),
    ]:
        register(db, text, timezone=zone, starts_at=utc(start))
        runs = db.backfill("s", utc("2020-01-01"), utc(last))
        assert [run.scheduled_for for run in runs] == [utc(f"2020-{time}") for time in expected.split()]


@pytest.mark.parametrize("flow", [None, TWO_STEPS])
def test_it_leaves_out_what_is_unfinished_and_unless_again_what_has_completed(db, flow):
    register(db, flow=flow)
    for day, ending in [(1, ["ack"]), (2, ["dead_letter", "no"]), (3, ["ack"])]:
        backfill(db, day, day)
        if flow:
            settle(db)
        last = settle(db, "q", *ending)
    db.run("SELECT scheduler.purge_job(id) FROM scheduler.jobs WHERE scheduled_for = %s", last.scheduled_for)
    backfill(db, 4, 4)
    assert days(backfill(db, 1, 5)) == [2, 3, 5]
    assert days(backfill(db, 1, 5, again=True)) == [1]


@pytest.mark.parametrize("flow", [None, json.dumps([{"name": "a"}])])
@pytest.mark.parametrize("overlap", ["skip", "queue", "replace"])
def test_its_runs_go_one_after_another_behind_a_run_under_way(db, overlap, flow):
    register(db, overlap=overlap, flow=flow)
    runs = [db.run_now("s")] + [run.job_id for run in backfill(db, 1, 3)]
    for run in runs:
        assert until(lambda: ready(db)) == [run]
        settle(db)
    until(lambda: schedule(db, "s").succeeded == 4)


def test_a_fire_does_not_replace_it_but_waits(db):
    register(db, overlap="replace", expires_in="1 hour")
    runs = [run.job_id for run in backfill(db, 1, 2)]
    assert db.value("SELECT count(expires_at) FROM scheduler.jobs") == 0
    replaced, last = (db.tick(utc(f"2100-01-0{day}"))[0].job_id for day in (1, 2))
    db.reschedule(last, now(db))
    assert state(db, replaced) == "cancelled"
    for run in [*runs, last]:
        assert until(lambda: ready(db)) == [run]
        settle(db)


def test_a_redriven_run_of_it_waits_for_the_one_under_way(db):
    register(db, overlap="skip", flow=json.dumps([{"name": "a"}]))
    first, _ = backfill(db, 1, 2)
    settle(db, "q", "dead_letter", "no")
    second = claim_one(db)
    db.redrive(first.job_id)
    assert ready(db) == []
    db.ack(second.id, second.token)
    assert claim_one(db).id == first.job_id


def test_commands_run_in_order(db):
    db.run("CREATE TABLE ran (n serial, job text DEFAULT current_setting('application_name'))")
    db.register("s", "@daily", command="INSERT INTO ran DEFAULT VALUES", starts_at=LATER)
    runs = backfill(db, 1, 4)
    until(lambda: schedule(db, "s").succeeded == 4)
    assert [int(name.split()[-1]) for name in db.column("SELECT job FROM ran ORDER BY n")] == [
        run[1] for run in runs
    ]


def test_it_is_all_or_nothing_within_its_limits(db):
    register(db, "* * * * *", overlap="skip")
    with raises("54000", "10000"):
        backfill(db, 1, 8)
    with raises("22023", "before"):
        backfill(db, 2, 1)
    db.configure_queue("q", max_pending=5)
    with raises("54000", "max_pending"):
        backfill(db, 1, 2)
    assert count(db) == 0
    db.configure_queue("q", reset=["max_pending"])
    assert len(db.backfill("s", utc("2020-01-01"), utc("2020-01-07T22:39"))) == 10_000
    register(db, "@after 1 hour")
    with raises("22023", "no fire times"):
        backfill(db, 1, 2)


def test_keep_runs_is_how_many_runs_outlast_retention(db):
    def kept():
        return db.column("SELECT id FROM scheduler.jobs WHERE schedule = 's' ORDER BY id")

    db.configure_queue("q", keep_completed="0")
    register(db, keep_runs=25)
    runs = [run.job_id for run in backfill(db, 1, 30)]
    for _ in runs:
        settle(db)
    until(lambda: kept() == runs[-25:])
    for options, left in [({"reset": ["keep_runs"]}, 20), ({"keep_runs": 2}, 2), ({"keep_runs": 0}, 0)]:
        db.alter_schedule("s", **options)
        assert schedule(db, "s").keep_runs == left
        until(lambda left=left: kept() == runs[30 - left :])


@pytest.mark.counts_pages
@pytest.mark.parametrize("has_finished", [False, True])
def test_it_reads_only_the_runs_of_its_own_fire_times(db, has_finished):
    register(db, "@hourly")
    for year in (2019, 2020):
        db.backfill("s", utc(f"{year}-01-01"), utc(f"{year}-12-31"))
    if has_finished:
        drain(db, "q")
    register(db, "@yearly")
    call = "SELECT * FROM scheduler.backfill('s', '2019-01-01Z', '2020-01-01Z')"
    assert (db.rows(call), pages_read(db, call) < 60) == ([], True)
