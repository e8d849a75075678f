"""A page of `find_jobs` has the jobs that the view has, and costs about what it returns."""

import contextlib
import itertools
import json
import random

import pytest
from support import (
    ACK_MANY,
    WAYS_TO_A_STATE,
    add,
    drain,
    fill,
    is_waiting,
    pages_read_again,
    ticker_held,
    transaction,
)

pytestmark = pytest.mark.counts_pages


def newest(db, where, most=50):
    return db.column(f"SELECT id FROM scheduler.jobs WHERE {where} ORDER BY id DESC LIMIT {most}")


def cost_of_page(db, name, state):
    page = f"SELECT * FROM scheduler.find_jobs('{name}'{f', {state!r}' if state else ''})"
    assert db.column(page) == newest(db, f"queue = '{name}'" + (f" AND state = '{state}'" if state else "")) != []
    return pages_read_again(db, page)


@pytest.mark.parametrize("has_old_snapshot", [False, True])
@pytest.mark.parametrize("state", WAYS_TO_A_STATE)
def test_a_large_queue_behind_newer_jobs_costs_the_same_at_ten_times_the_size(db, other, state, has_old_snapshot):
    if has_old_snapshot:
        other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")

    def cost_with(jobs):
        add(db, f"old {jobs}", state, jobs)
        add(db, "new", state, jobs)
        add(db, f"old {jobs}", state, 1)
        return cost_of_page(db, f"old {jobs}", state)

    small = cost_with(2_000)
    assert cost_with(20_000) < 1.5 * small + 40


@pytest.mark.parametrize(("old", "new"), [("ready", "scheduled"), ("scheduled", "ready"), ("completed", "ready")])
def test_a_state_behind_newer_jobs_of_its_queue_costs_the_same_at_ten_times_the_size(db, old, new):
    def cost_with(jobs):
        for name, state in [(f"q {jobs}", old), ("other", "completed"), (f"q {jobs}", new)]:
            add(db, name, state, jobs)
        return cost_of_page(db, f"q {jobs}", old)

    small = cost_with(2_000)
    assert cost_with(20_000) < 1.5 * small + 40


def test_the_newest_jobs_cost_nothing_for_the_rows_that_an_old_snapshot_keeps(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")

    def cost_after(jobs):
        add(db, "q", "completed", jobs)
        return cost_of_page(db, "q", None)

    small = cost_after(2_000)
    assert cost_after(18_000) < 1.5 * small + 40


@pytest.mark.parametrize(
    ("calls", "call"),
    [
        (20_000, "enqueue('old')"),
        (20_000, "enqueue('old', priority => -n)"),
        (500, "enqueue_many('old', array_fill('1'::jsonb, '{40}'))"),
    ],
)
def test_jobs_with_many_times_or_priorities_are_passed_in_the_index_alone(db, calls, call):
    db.run(f"SELECT scheduler.{call} FROM generate_series(1, {calls}) n")
    fill(db, "new", 20_000)
    assert cost_of_page(db, "old", "ready") < 20_000 / 80


def test_a_later_page_leaps_over_the_batch_before_it(db):
    def cost_with(jobs):
        for name in (f"q {jobs}", "other", f"q {jobs}"):
            fill(db, name, jobs)
        before = newest(db, "true", jobs)[-1]
        page = f"SELECT * FROM scheduler.find_jobs('q {jobs}', 'ready', before => {before})"
        assert db.column(page) == newest(db, f"queue = 'q {jobs}' AND id < {before}")
        return pages_read_again(db, page)

    small = cost_with(2_000)
    assert cost_with(20_000) < 1.5 * small + 40


def test_no_leap_passes_a_waiting_job_that_belongs_on_the_page(db):
    choose = random.Random(1)
    db.configure_queue("q")
    db.pause_queue("q")
    for _ in range(24):
        share = choose.choice(["", "", ", group_key => 'g'"])
        options = (
            f", priority => {choose.randrange(3)}, run_at => '{choose.choice([2001, 2002, 2998, 2999])}-01-01Z'"
        )
        fill(db, "q", choose.choice([3, 450, 900]), options + share)
        command = f"scheduler.enqueue('q', command => 'SELECT 1'{options}{share})"
        db.run(f"SELECT {command} FROM generate_series(1, {choose.choice([0, 3, 450])})")
        fill(db, "other", 2_000)
    for state in ("ready", "scheduled"):
        jobs = newest(db, f"queue = 'q' AND state = '{state}'", "ALL")
        for place in [0, *choose.sample(range(len(jobs)), 150), len(jobs) - 5]:
            assert db.find_jobs("q", state, before=jobs[place], max_jobs=20) == jobs[place + 1 : place + 21]


@pytest.mark.parametrize("stragglers", [1, 6])
def test_stragglers_that_are_acked_with_new_jobs_leave_the_gaps_between_them(db, stragglers):
    def cost_with(jobs):
        name = f"q {jobs}"
        add(db, name, "completed", jobs)
        for _ in range(stragglers):
            db.enqueue(name)
            add(db, "other", "completed", jobs)
        add(db, name, "completed", 1)
        return cost_of_page(db, name, "completed")

    small = cost_with(2_000)
    assert cost_with(20_000) < 1.5 * small + 40


@pytest.mark.parametrize("is_counted", [True, False])
def test_completed_jobs_are_found_in_any_order_before_and_after_the_ticker_counts_them(db, connect, is_counted):
    """More stretches than a queue's totals keep, finished out of order, in batches and by open tallies."""
    choose = random.Random(1)
    with contextlib.nullcontext() if is_counted else ticker_held(connect):
        for _ in range(14):
            fill(db, "q", choose.choice([1, 30, 400]), f", priority => {choose.randrange(5)}")
            add(db, "other", "completed", choose.choice([300, 3_000]))
            db.run(f"SELECT scheduler.{ACK_MANY.format('q').replace('10000', '100')}")
        drain(db, "q")
        if is_counted:
            db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
        found = db.find_jobs("q", "completed", max_jobs=7)
        while page := db.find_jobs("q", "completed", before=found[-1], max_jobs=7):
            found += page
        assert found == newest(db, "queue = 'q'", "ALL")


@pytest.mark.damages
def test_verify_names_a_job_that_the_totals_leave_out(db):
    add(db, "q", "completed", 2)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    db.run("UPDATE scheduler._total SET completed_ids = '{2,2}'")
    assert [row.subject for row in db.verify()] == ["job 1"]


@pytest.mark.parametrize(
    "edit", ["DELETE FROM scheduler._total", "UPDATE scheduler._total SET completed_ids = '{}'"]
)
def test_repair_brings_back_the_jobs_that_edited_totals_hide(db, edit):
    add(db, "q", "completed", 2_000)
    add(db, "other", "completed", 3_000)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    db.run(edit)
    totals = "SELECT name, completed_total FROM scheduler.queues ORDER BY name"
    before = db.rows(totals)
    assert 2_000 not in db.find_jobs("q", "completed")
    db.repair()
    assert (cost_of_page(db, "q", "completed") < 60, db.rows(totals)) == (True, before)


@pytest.mark.parametrize("ranges", ["{1,10,20,31}", "{30,1}", "{5,9223372036854775807}", "{20,30,1,25,2,3}"])
def test_repair_clears_what_verify_reports_of_edited_ranges(db, ranges):
    add(db, "q", "completed", 31)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    db.run("UPDATE scheduler._total SET completed_ids = %s", ranges)
    assert db.verify() != []
    db.repair()
    assert db.verify() == []


def test_repair_holds_no_totals_that_are_sound(db, connect):
    with ticker_held(connect):
        fill(db, "q", 1_005)
        db.run("SELECT scheduler.ack(id, token) FROM scheduler.claim('q', 1000)")
        for _ in range(5):
            db.run("SELECT scheduler.ack(id, token) FROM scheduler.claim('q')")
        with transaction(db):
            db.repair()
            assert db.value("SELECT pg_current_xact_id_if_assigned()") is None


def test_a_queue_that_is_dropped_during_a_repair_leaves_no_totals(db, other, connect, background):
    add(db, "q", "completed", 1)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    db.run("DELETE FROM scheduler._total")
    with transaction(db):
        db.repair()
        drop = background(other.drop_queue, "q")
        is_waiting(connect(), other, "Lock")
    assert drop.result()
    db.until("SELECT NOT EXISTS (TABLE scheduler._total)")


def test_totals_of_an_earlier_release_stand_for_the_whole_history(db):
    add(db, "q", "completed", 2_000)
    add(db, "other", "completed", 3_000)
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    db.run("UPDATE scheduler._total SET completed_ids = NULL")
    for _ in range(2):
        cost_of_page(db, "q", "completed")
        add(db, "q", "completed", 1)
        db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")


@pytest.mark.parametrize(
    ("filters", "making"),
    [
        ("'q', 'dead'", "SELECT scheduler.dead_letter(id, token, 'no') FROM scheduler.claim('q', 10000)"),
        ("'q', 'running'", "SELECT scheduler.claim('q', 10000)"),
        ("schedule => 'steps'", "SELECT scheduler.run_now('steps') FROM generate_series(1, 2000)"),
    ],
)
def test_a_page_costs_no_more_for_the_matches_behind_it(db, filters, making):
    db.register(
        "steps", "@yearly", overlap="allow", flow=json.dumps([{"name": name, "queue": "f"} for name in "abc"])
    )
    fill(db, "q", 6_000)
    db.run(making)
    db.run("VACUUM")
    page = f"SELECT * FROM scheduler.find_jobs({filters}, max_jobs => 5)"
    assert db.column(page) == db.column("SELECT id FROM scheduler.jobs ORDER BY id DESC LIMIT 5")
    assert pages_read_again(db, page) < 60


def test_every_way_to_a_page_finds_what_the_view_has(db):
    rng = random.Random(1)
    for _ in range(2):
        db.unregister("s")
        db.register(
            "s", "@yearly", overlap="allow", flow=json.dumps([{"name": name, "queue": name} for name in "ab"])
        )
        for _ in range(150):
            queue, delay = rng.choice("aaaabbc"), rng.choice(["0", "0", "1 day"])
            id = db.enqueue(
                queue,
                priority=rng.randint(-2, 2),
                delay=delay,
                group_key=rng.choice([None, "g"]),
                serial_key=rng.choice([None, None, "k"]),
            )
            ending = rng.choice(
                [
                    "ack(id, token)",
                    "dead_letter(id, token, 'no')",
                    "suspend(id, token, 'go')",
                    "heartbeat(id, token)",
                ]
            )
            finish = f"{ending} FROM scheduler.claim('{queue}', 1, '1 hour')"
            db.run("SELECT scheduler." + rng.choice([f"cancel({id})", "run_now('s')", finish, finish, finish]))
    jobs = db.rows("SELECT id, queue, state, schedule FROM scheduler.jobs ORDER BY id DESC")
    states = {job.state for job in jobs}
    assert states >= {"ready", "scheduled", "running", "blocked", "completed", "dead", "cancelled"}
    for *wanted, before, most in itertools.product(
        [None, *"abc"], [None, *states], [None, "s"], [None, 200], [3, 100]
    ):
        ids = [
            id
            for id, *has in jobs
            if id < (before or id + 1) and all(w in (None, h) for w, h in zip(wanted, has, strict=True))
        ]
        assert db.find_jobs(*wanted, before=before, max_jobs=most) == ids[:most], (wanted, before)


@pytest.mark.parametrize("is_superuser", [True, False])
def test_a_page_costs_no_more_beside_many_queues(db, user, is_superuser):
    db.run("SELECT count(scheduler.enqueue('q' || n)) FROM generate_series(1, 3000) n")
    reader = db if is_superuser else user()
    fill(reader, "z", 100)
    assert reader.find_jobs() == newest(db, "true")
    assert pages_read_again(reader, "SELECT * FROM scheduler.find_jobs(max_jobs => 1)") < 30
    assert pages_read_again(reader, "SELECT * FROM scheduler.find_jobs()") < 150


@pytest.mark.parametrize("state", ["scheduled", "blocked", "cancelled"])
def test_a_page_of_a_state_costs_nothing_for_the_queues_without_it(db, state):
    add(db, "q", state, 60)
    db.run("SELECT count(scheduler.configure_queue('q' || n)) FROM generate_series(1, 3000) n")
    add(db, "new", "completed", 5_000)
    fill(db, "new", 5_000)
    page = f"SELECT * FROM scheduler.find_jobs(state => '{state}')"
    assert db.column(page) == newest(db, f"state = '{state}'") != []
    assert pages_read_again(db, page) < 120


@pytest.mark.parametrize("state", ["expired", "skipped"])
def test_a_page_of_one_ending_costs_nothing_for_the_queues_with_another(db, state):
    fill(db, "q", 60, ", expires_in => '1 ms'")
    db.until("SELECT NOT EXISTS (TABLE scheduler._job)")
    db.run("SELECT count(scheduler.cancel(scheduler.enqueue('q' || n))) FROM generate_series(1, 1000) n")
    add(db, "new", "cancelled", 5_000)
    page = f"SELECT * FROM scheduler.find_jobs(state => '{state}')"
    assert db.column(page) == newest(db, f"state = '{state}'")
    assert pages_read_again(db, page) < 120


@pytest.mark.parametrize("state", [None, "dead"])
def test_a_page_of_a_schedule_costs_the_same_at_ten_times_the_size(db, state):
    """The runs are those of an earlier schedule of that name, and none is dead."""

    def cost_with(runs):
        name = f"s {runs}"
        db.register(name, "@yearly", name, overlap="allow")
        db.run("SELECT count(scheduler.run_now(%s)) FROM generate_series(1, %s)", name, runs)
        drain(db, name)
        db.unregister(name)
        add(db, "other", "dead", 2 * runs)
        db.run("VACUUM")
        wanted = f"'{state}'" if state else "NULL"
        page = f"SELECT * FROM scheduler.find_jobs(schedule => '{name}', state => {wanted})"
        assert db.column(page) == newest(db, f"schedule = '{name}' AND state = coalesce({wanted}, state)")
        return pages_read_again(db, page)

    small = cost_with(500)
    assert cost_with(5_000) < 1.5 * small + 40
