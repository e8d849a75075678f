"""Most of these start in 2100, which the worker never reaches, and tick by hand."""

from datetime import timedelta

import pytest
from support import (
    claim_one,
    count,
    drain,
    health,
    job,
    now,
    pages_read,
    raises,
    rolled_back,
    schedule,
    state,
    utc,
)

from harness.client import until

START = utc("2100-01-01")
HOUR = timedelta(hours=1)


def hourly(db, name="s", **options):
    return db.register(name, "@hourly", "q", starts_at=START, **options)


def tick(db, hours, seconds=0):
    """The hours after START of the fires that a tick enqueues."""
    return [
        (fired.scheduled_for - START) / HOUR for fired in db.tick(START + hours * HOUR + timedelta(0, seconds))
    ]


def test_a_job_carries_its_schedules_options(db):
    assert (
        hourly(db, payload={"n": 1}, priority=4, max_attempts=2, expires_in="1h", tags=["t"], metadata={}) == START
    )
    [fired] = db.tick(START)
    made = job(db, fired.job_id)
    assert (made.schedule, made.scheduled_for, made.run_at, made.expires_at) == ("s", START, START, START + HOUR)
    assert (made.payload, made.priority, made.max_attempts, made.tags, made.metadata) == (
        {"n": 1},
        4,
        2,
        ["t"],
        {},
    )
    assert (schedule(db, "s").next_run_at, schedule(db, "s").last_run_at, db.tick(START)) == (
        START + HOUR,
        START,
        [],
    )


def test_a_rolled_back_tick_leaves_no_trace(db):
    hourly(db, catch_up="all")
    with rolled_back(db):
        assert len(tick(db, 24 * 30)) == 721
    assert (count(db), schedule(db, "s").next_run_at, schedule(db, "s").runs) == (0, START, 0)


@pytest.mark.parametrize(
    ("options", "seconds", "fires"),
    [
        ({"catch_up": "latest"}, 5, [3]),
        ({"catch_up": "latest"}, 600, [3]),
        ({"catch_up": "all"}, 600, [0, 1, 2, 3]),
        ({"catch_up": "none"}, 5, [3]),
        ({"catch_up": "none"}, 6, []),
        ({"catch_up": "all", "grace": "90 minutes"}, 600, [2, 3]),
        ({"catch_up": "latest", "grace": "5 minutes"}, 600, []),
    ],
)
def test_catch_up_and_grace_decide_about_missed_fires(db, options, seconds, fires):
    hourly(db, **options)
    assert tick(db, 3, seconds) == fires
    assert (schedule(db, "s").missed, schedule(db, "s").next_run_at) == (4 - len(fires), START + 4 * HOUR)


@pytest.mark.parametrize("expression", ["* * * * * *", "1 second"])
def test_a_year_of_missed_seconds_enqueues_the_newest_thousand(db, expression):
    db.register("s", expression, "q", starts_at=START, catch_up="all", timezone="Europe/Berlin")
    end = START + timedelta(days=365)
    assert [fired.scheduled_for for fired in db.tick(end)] == [end - timedelta(0, n) for n in range(1005, -1, -1)]
    assert schedule(db, "s").missed == 365 * 86_400 + 1 - 1006


@pytest.mark.parametrize(
    ("overlap", "states"),
    [
        ("allow", ["scheduled"] * 3),
        ("skip", ["scheduled"]),
        ("queue", ["scheduled", "blocked", "blocked"]),
        ("replace", ["cancelled", "cancelled", "scheduled"]),
    ],
)
def test_overlap_decides_about_an_unfinished_run(db, overlap, states):
    hourly(db, overlap=overlap, catch_up="all")
    tick(db, 1)
    tick(db, 2)
    assert db.column("SELECT state FROM scheduler.jobs ORDER BY id") == states
    assert schedule(db, "s").skipped == 3 - len(states)


def test_jitter_delays_the_job_but_not_its_fire_time(db):
    hourly(db, jitter="10 minutes", catch_up="all")
    assert tick(db, 99) == list(range(100))
    delays = db.column("SELECT run_at - scheduled_for FROM scheduler.jobs")
    assert timedelta(0) <= min(delays) < timedelta(minutes=5) < max(delays) <= timedelta(minutes=10)


@pytest.mark.parametrize("end", [{"max_runs": 2}, {"ends_at": START + HOUR}])
def test_a_schedule_that_has_ended_stays_listed_and_can_be_extended(db, end):
    hourly(db, catch_up="all", **end)
    assert tick(db, 9) == [0, 1]
    assert hourly(db, catch_up="all", **end) is None
    assert (schedule(db, "s").state, schedule(db, "s").missed) == ("finished", 0)
    assert db.alter_schedule("s", reset=list(end)) is not None


def test_a_one_off_fires_once_however_often_it_is_registered(db):
    expression = f"@at {(now(db) + timedelta(seconds=1)).isoformat()}"
    db.register("s", expression, "q")
    claim_one(db)
    assert (db.register("s", expression, "q"), schedule(db, "s").state, count(db)) == (None, "finished", 1)


def test_registering_the_same_timing_keeps_the_next_run_the_count_and_the_pause(db):
    first = db.register("s", "every 1 hour", "q", description="old")
    db.run_now("s")
    assert db.register("s", "60 minutes", "r", {"new": 1}, "utc") == first
    kept = schedule(db, "s")
    assert (kept.runs, kept.queue, kept.payload, kept.description) == (1, "r", {"new": 1}, None)
    assert db.register("s", "61 minutes", "q") > first + timedelta(minutes=1)
    db.pause("s")
    assert (db.register("s", "@daily", "q"), schedule(db, "s").state) == (None, "paused")


def test_alter_changes_only_what_it_is_given(db):
    hourly(db, priority=3, jitter="1s", description="kept")
    assert db.alter_schedule("s", "30 * * * *", reset=["jitter"]) == START + HOUR / 2
    altered = schedule(db, "s")
    assert (altered.priority, altered.jitter, altered.description) == (3, None, "kept")
    with raises("42704"):
        db.alter_schedule("unknown", priority=1)
    with raises("22023", "queue"):
        db.alter_schedule("s", reset=["queue"])
    assert (db.unregister("s"), db.unregister("s")) == (True, False)


def test_run_immediately_applies_only_to_a_new_schedule(db):
    db.register("s", "@yearly", "q", run_immediately=True)
    claim_one(db)
    assert db.register("s", "@yearly", "q", run_immediately=True) == db.next_runs("@yearly")[0]


def test_fires_in_a_pause_are_not_missed_and_run_now_still_works(db):
    db.register("s", "10ms", "q", catch_up="all")
    assert (db.pause("s"), db.pause("s")) == (True, False)
    drain(db, "q")
    assert db.run_now("s") == claim_one(db).id
    db.run("SELECT pg_sleep(0.1)")
    resumed_at = now(db)
    assert (db.resume("s"), db.resume("s")) == (True, False)
    assert (claim_one(db).scheduled_for > resumed_at, schedule(db, "s").missed) == (True, 0)


def test_pause_all_holds_the_callers_schedules_and_resume_all_leaves_single_pauses(db, user):
    ann = user()
    for client, name in [(db, "theirs"), (ann, "single"), (ann, "own")]:
        client.register(name, "@daily", name)
    ann.pause("single")
    assert (ann.pause_all(), ann.pause_all()) == (True, False)
    ann.register("later", "@daily", "later")
    active = "SELECT name FROM scheduler.schedules WHERE state = 'active' AND next_run_at IS NOT NULL ORDER BY 1"
    assert db.column(active) == ["theirs"]
    assert (ann.resume_all(), ann.resume_all(), db.column(active)) == (True, False, ["later", "own", "theirs"])


def test_an_after_schedule_counts_from_the_end_of_its_job(db):
    db.register("s", "@after 200ms", "q")
    first = claim_one(db)
    assert (schedule(db, "s").next_run_at, schedule(db, "s").state) == (None, "active")
    db.dead_letter(first.id, first.token, "no")
    assert claim_one(db).scheduled_for == job(db, first.id).finished_at + timedelta(milliseconds=200)


def test_totals_and_expect_success_every(db):
    db.register("s", "@yearly", "q", expect_success_every="1s")
    db.dead_letter(db.run_now("s"), claim_one(db).token, "it broke")
    until(lambda: health(db)["overdue_schedules"].status == "error")
    db.alter_schedule("s", expect_success_every="1h")
    db.ack(db.run_now("s"), claim_one(db).token)
    totals = until(lambda: schedule(db, "s").succeeded and schedule(db, "s"))
    assert (totals.runs, totals.failed, totals.last_error) == (2, 1, "it broke")
    assert (totals.avg_duration > timedelta(0), totals.last_success_at is not None) == (True, True)
    assert health(db)["overdue_schedules"].status == "ok"


def test_health_grades_a_late_schedule_until_the_ticker_reaches_it(db):
    db.register("s", "1s", "q")
    # The ticker skips the schedule while this transaction holds it.
    with db.connection.transaction():
        for lateness, status in [("-1h", "ok"), ("6s", "warning"), ("2min", "error")]:
            db.run("UPDATE scheduler._schedule SET next_run_at = clock_timestamp() - %s::interval", lateness)
            assert health(db)["ticks"].status == status
        assert health(db)["ticks"].detail.startswith("1 late, by up to 00:02:")
    until(lambda: health(db)["ticks"].status == "ok")


def test_eight_connections_ticking_beside_the_worker_enqueue_each_fire_once(db, connect, background):
    db.run(
        "SELECT scheduler.register('s' || n, '20ms', 'q', catch_up => 'all', max_runs => 100) FROM generate_series(1, 20) n"
    )

    def keep_ticking(client):
        fired = 0
        while client.value("SELECT bool_or(state = 'active') FROM scheduler.schedules"):
            fired += len(client.tick())
        return fired

    assert sum(ticks.result() for ticks in [background(keep_ticking, connect()) for _ in range(8)]) > 0
    gaps = "SELECT scheduled_for - lag(scheduled_for) OVER (PARTITION BY schedule ORDER BY id) FROM scheduler.jobs"
    assert (count(db), set(db.column(gaps))) == (2000, {None, timedelta(milliseconds=20)})


@pytest.mark.counts_pages
def test_a_tick_costs_what_is_due_not_what_is_registered(db):
    db.run(
        "SELECT scheduler.register('s' || n, '@yearly', 'q', starts_at => '2150-01-01') FROM generate_series(1, 20000) n"
    )
    hourly(db)
    tick(db, 0)
    assert pages_read(db, f"SELECT * FROM scheduler.tick('{START + HOUR}')") < 150
    assert count(db) == 2


def test_an_open_transaction_on_one_schedule_does_not_hold_up_the_others(db, other):
    db.register("held", "50ms", "held", catch_up="all")
    db.register("free", "50ms", "free")
    with other.connection.transaction():
        other.alter_schedule("held", priority=1)
        stuck_at = schedule(db, "held").next_run_at
        db.until(
            "SELECT last_run_at > %s + interval '0.5s' FROM scheduler.schedules WHERE name = 'free'", stuck_at
        )
        assert schedule(db, "held").next_run_at == stuck_at
    db.until("SELECT count(*) FROM scheduler.jobs WHERE schedule = 'held' AND scheduled_for = %s", stuck_at)


def test_a_schedule_that_cannot_fire_is_broken_alone(db, user):
    ann = user()
    with db.connection.transaction():
        db.run(f"SET LOCAL ROLE {ann.name}")
        db.register("orphan", "50ms", "anns")
        db.run(f"RESET ROLE; DROP OWNED BY {ann.name}; DROP ROLE {ann.name}")
        for name in ("lost zone", "fine"):
            db.register(name, "50ms", "q")
    db.pause("lost zone")
    other_writer = "UPDATE scheduler._schedule SET timezone = 'Gone/Away', paused = false, next_run_at = now()"
    db.connection.execute(f"{other_writer} WHERE name = 'lost zone'")
    db.until("SELECT count(*) = 2 FROM scheduler.schedules WHERE state = 'broken'")
    assert "dropped" in schedule(db, "orphan").last_error
    assert "Gone/Away" in schedule(db, "lost zone").last_error
    assert (health(db)["broken_schedules"].status, state(db, claim_one(db).id)) == ("error", "running")
    db.alter_schedule("lost zone", timezone="UTC")
    db.reassign_owned(schedule(db, "orphan").owner, "postgres")
    assert claim_one(db, "anns").schedule == "orphan"
    assert db.column("SELECT DISTINCT state FROM scheduler.schedules") == ["active"]


def test_a_fire_into_a_full_queue_is_missed(db):
    db.configure_queue("q", max_pending=1)
    hourly(db)
    assert [tick(db, 0), tick(db, 1), schedule(db, "s").missed, schedule(db, "s").state] == [[0], [], 1, "active"]
