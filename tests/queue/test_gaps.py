"""Claims and purges leap over long runs of dead rows, and still find every job that is written among them."""

import json
import random

import pytest
from support import (
    add,
    claim_one,
    drain,
    fill,
    ids,
    is_waiting,
    pages_read,
    rolled_back,
    settle,
    ticker_held,
    transaction,
)

pytestmark = pytest.mark.counts_pages

OLD_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"
START = "timestamptz '2020-01-01Z'"
ACK_ALL = "SELECT scheduler.ack_many(array_agg(id), array_agg(token)) FROM scheduler.claim('q', 100)"


def at(hour, group=None, priority=0):
    grouping = f", group_key => '{group}'" if group else ""
    return f", run_at => {START} + interval '{hour} hours', priority => {priority}{grouping}"


def enqueue(db, options):
    return db.value(f"SELECT scheduler.enqueue('q'{options})")


def bury(db, hours, each, group=None, priorities=1):
    """Leaves that many dead entries at each of the odd hours."""
    for hour in range(1, hours, 2):
        fill(db, "q", each, at(hour, group, hour // 2 % priorities))
    drain(db, "q")


@pytest.mark.parametrize("has_old_snapshot", [False, True])
@pytest.mark.parametrize(("group", "ages"), [(None, 12), ("g", 3)])
def test_old_jobs_of_many_ages_cost_the_same_however_many_lie_between(db, other, group, ages, has_old_snapshot):
    db.run("ALTER TABLE scheduler._job SET (autovacuum_enabled = off)")
    if has_old_snapshot:
        other.run(OLD_SNAPSHOT)

    def cost_after(jobs):
        bury(db, 2 * ages - 2, jobs, group)
        costs = []
        for _ in range(9):
            for age in range(ages):
                enqueue(db, at(2 * age, group))
            costs.append(pages_read(db, ACK_ALL))
        assert db.claim("q") == []
        return sorted(costs)[4]

    small = cost_after(1_000)
    assert cost_after(9_000) < 1.5 * small + 40


@pytest.mark.parametrize("releases", [3, 5])
def test_jobs_that_were_often_released_are_leapt_over_too(db, other, releases):
    other.run(OLD_SNAPSHOT)
    fill(db, "q", 2_000, at(1, "g"))
    for _ in range(releases):
        db.run("SELECT count(scheduler.release(id, token)) FROM scheduler.claim('q', 2000)")
    drain(db, "q")
    costs = []
    for _ in range(5):
        for hour in (0, 2, 100):
            enqueue(db, at(hour, "g"))
        costs.append(pages_read(db, ACK_ALL))
    assert sorted(costs)[2] < 200


def test_a_new_job_above_many_priorities_of_old_ones_passes_no_claimed_job(db, other):
    other.run(OLD_SNAPSHOT)
    fill(db, "q", 30_000, ", priority => 99")
    drain(db, "q")
    for priority in range(40):
        db.enqueue("q", priority=priority, run_at="2020-01-01Z")
    costs = []
    for _ in range(9):
        db.enqueue("q", priority=99)
        costs.append(pages_read(db, "SELECT scheduler.claim('q')"))
    assert sorted(costs)[4] < 120


def test_late_commits_do_not_each_pass_the_jobs_claimed_since(db, other, connect):
    other.run(OLD_SNAPSHOT)
    db.configure_queue("q")
    late = [connect() for _ in range(7)]
    for client in late:
        client.run("BEGIN; SELECT scheduler.enqueue('q')")
    fill(db, "q", 30_000)
    drain(db, "q")
    costs = []
    for client in late:
        client.run("COMMIT")
        costs.append(pages_read(db, ACK_ALL))
    assert sorted(costs)[3] < 120


def one(db, other, options):
    return [enqueue(db, options)]


def copies(db, other, options):
    return db.column(f"SELECT scheduler.enqueue_many('q', array_fill('{{}}'::jsonb, '{{3}}'){options})")


def listed(db, other, options):
    job = {"queue": "q", "run_at": "2020-01-01 02:00Z"} | ({"group_key": "g"} if "group" in options else {})
    return db.column("SELECT id FROM scheduler.enqueue_jobs(%s)", json.dumps([job] * 3))


def moved(db, other, options):
    id = enqueue(db, options.replace("hours", "centuries"))
    db.reschedule(id, "2020-01-01 02:00Z")
    return [id]


def unblocked(db, other, options):
    parent = db.enqueue("parent")
    id = enqueue(db, f"{options}, depends_on => '{{{parent}}}'")
    settle(db, "parent")
    return [id]


def restored(db, other, options):
    id = enqueue(db, options.replace("hours", "centuries"))
    other.run(f"""UPDATE scheduler._job SET run_at = {START} + interval '2 hours';
                  SELECT scheduler._installed()""")
    return [id]


def claim_across(db, group):
    """A claim that reads everything from hour 0 to hour 4. Returns what it finds between them."""
    with transaction(db):
        # So many ages are one stretch.
        ends = [enqueue(db, at(hour, group)) for hour in (0, 4, *range(100, 2_000, 100))]
    claimed = db.claim("q", 100)
    db.ack_many(ids(claimed), [job.token for job in claimed])
    return [id for id in ids(claimed) if id not in ends]


@pytest.mark.parametrize("group", [None, "g"])
@pytest.mark.parametrize("write", [one, copies, listed, moved, unblocked, restored])
def test_a_job_that_is_written_among_dead_ones_is_claimed(db, other, connect, group, write):
    connect().run(OLD_SNAPSHOT)
    bury(db, 4, 3_000, group)
    with ticker_held(connect):
        assert claim_across(db, group) == []
        written = write(db, other, at(2, group))
        assert claim_across(db, group) == written


@pytest.mark.parametrize("group", [None, "g"])
@pytest.mark.parametrize("undecided", ["enqueue", "claim", "prepared"])
def test_a_job_that_an_open_transaction_has_is_not_taken_for_dead(db, other, connect, group, undecided):
    connect().run(OLD_SNAPSHOT)
    bury(db, 4, 3_000, group)
    with ticker_held(connect):
        other.run("BEGIN")
        id = enqueue(db if undecided == "claim" else other, at(2, group))
        if undecided == "claim":
            claim_one(other)
        if undecided == "prepared":
            other.run("PREPARE TRANSACTION 'undecided'")
        assert claim_across(db, group) == []
        other.run({"enqueue": "COMMIT", "claim": "ROLLBACK", "prepared": "COMMIT PREPARED 'undecided'"}[undecided])
        assert claim_across(db, group) == [id]


@pytest.mark.parametrize("group", [None, "g"])
def test_a_job_that_a_dba_moves_among_dead_ones_is_only_late(db, other, group):
    other.run(OLD_SNAPSHOT)
    bury(db, 4, 3_000, group)
    assert claim_across(db, group) == []
    id = db.enqueue("q", delay="1 day", group_key=group)
    db.run(f"UPDATE scheduler._job SET run_at = {START} + interval '2 hours'")
    assert claim_one(db).id == id


@pytest.mark.parametrize(("priorities", "group"), [(1, None), (3, None), (1, "g")])
def test_claims_keep_their_order_among_dead_jobs(db, other, connect, priorities, group):
    other.run(OLD_SNAPSHOT)
    chance, running = random.Random(priorities), []
    bury(db, 40, 1_500, group, priorities)
    first = "SELECT id FROM scheduler._job WHERE state = 0 ORDER BY priority DESC, run_at, id LIMIT %s"

    def claim(most):
        expected, claimed = db.column(first, most), db.claim("q", most)
        assert ids(claimed) == expected
        return claimed

    with ticker_held(connect):
        for _ in range(120):
            for _ in range(chance.choice([1, 4, 20])):
                options = at(chance.randrange(41), group, chance.randrange(priorities))
                fill(db, "q", chance.choice([1, 1, 3]), options)
            while running and chance.random() < 0.7:
                db.release(*running.pop(chance.randrange(len(running)))[:2])
            with rolled_back(db):
                claim(chance.choice([1, 30]))
            running += claim(chance.choice([1, 5, 100]))


def test_a_purge_finds_a_job_whose_ending_commits_among_purged_ones(db, other, connect):
    connect().run(OLD_SNAPSHOT)
    add(db, "q", "cancelled", 3_000)
    id = db.enqueue("q")
    with transaction(other):
        other.cancel(id)
        add(db, "q", "cancelled", 3_000)
        assert [db.purge("q", ["cancelled"]) for _ in range(2)] == [6_000, 0]
    assert db.purge("q", ["cancelled"]) == 1


def test_a_purge_finds_a_job_that_took_long_to_finish(db, other, connect, background):
    connect().run(OLD_SNAPSHOT)
    id = db.enqueue("q")
    holder = connect()
    with transaction(holder):
        holder.run("SELECT FROM scheduler._job FOR UPDATE")
        # It has read the clock when it begins to wait.
        cancelling = background(other.cancel, id)
        is_waiting(db, other, "Lock")
        add(db, "q", "cancelled", 3_000)
        assert [db.purge("q", ["cancelled"]) for _ in range(2)] == [3_000, 0]
    assert (cancelling.result(), db.purge("q", ["cancelled"])) == (True, 1)


def hold_among_dead(db, group, held, between):
    """Returns that many claims, whose leases each end after those of many finished jobs."""
    claims = []
    for hours in range(1, held + 1):
        fill(db, "q", between + 1, at(0, group))
        claims += db.claim("q", 1, f"{hours} hours")
        ack = "SELECT count(scheduler.ack(id, token)) FROM scheduler.claim('q', %s, %s::interval)"
        assert db.value(ack, between, f"{hours}:30") == between
    return claims


def limit(db, group, running):
    db.configure_queue("q", **{"group_concurrency" if group else "concurrency": running})


@pytest.mark.parametrize("group", [None, "g"])
def test_many_long_jobs_under_a_limit_cost_the_same_however_many_have_run_between(db, other, group):
    other.run(OLD_SNAPSHOT)

    def cost_with(between):
        limit(db, group, 9_999)
        held, costs = hold_among_dead(db, group, 16, between), []
        for _ in range(9):
            enqueue(db, at(0, group))
            costs.append(pages_read(db, ACK_ALL))
        db.ack_many(ids(held), [job.token for job in held])
        return sorted(costs)[4]

    small = cost_with(400)
    assert cost_with(4_000) < 1.5 * small + 40


@pytest.mark.parametrize("group", [None, "g"])
def test_a_limit_counts_the_jobs_whose_leases_end_among_dead_ones(db, other, group):
    other.run(OLD_SNAPSHOT)
    held, chance = hold_among_dead(db, group, 16, 1_000), random.Random(1)
    limit(db, group, 20)
    fill(db, "q", 500, at(0, group))
    for _ in range(60):
        held += db.claim("q", 9, f"{chance.randrange(1, 16)}:30")
        assert len(held) == 20
        db.heartbeat(*chance.choice(held)[:2], f"{chance.randrange(1, 16)}:29:59")
        assert db.claim("q") == []
        db.ack(*held.pop(chance.randrange(16, 20))[:2])


@pytest.mark.parametrize("group", [None, "g"])
def test_a_delayed_job_behind_many_that_were_cancelled_is_claimed(db, other, connect, group):
    other.run(OLD_SNAPSHOT)
    delayed = "scheduler.enqueue('q', delay => interval '1 s' + n * interval '2 ms', group_key => %s)"
    with ticker_held(connect):
        *cancelled, id = db.column(f"SELECT {delayed} FROM generate_series(1, 300) n", group)
        db.run("SELECT scheduler.cancel(unnest(%s::bigint[]))", cancelled)
        first, claimed = db.enqueue("q", group_key=group), []
        while len(claimed) < 2 and db.wait(["q"], "3 s"):
            claimed += ids(db.claim("q", 2))
        assert sorted(claimed) == [id, first]
