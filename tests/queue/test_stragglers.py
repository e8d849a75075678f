"""A job that waits far behind the others is claimed in its order, and makes no claim pass those that are gone."""

import contextlib
import json
import random

import pytest
from support import claim_one, drain, fill, job, pages_read, rolled_back, settle, ticker_held, transaction

from harness.client import until

pytestmark = pytest.mark.counts_pages

ROUNDS = 15
CYCLE = "SELECT scheduler.ack(id, token) FROM scheduler.claim('q', 2)"
OLD_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"


# Each sets its old jobs up, and returns a round that follows a new job and gives its cost.
def serial_key(db, group):
    for _ in range(ROUNDS + 1):
        db.enqueue("q", serial_key="s", group_key=group)
    return after_first(db)


def chain(db, group):
    steps = [{"name": str(n), "after": [str(n - 1)] if n else [], "queue": "q"} for n in range(ROUNDS + 1)]
    db.run("SELECT scheduler.enqueue_flow(%s)", json.dumps([step | {"group_key": group} for step in steps]))
    return after_first(db)


def after_first(db):
    first = db.claim("q")

    def round():
        while first:
            db.ack(*first.pop()[:2])
        return pages_read(db, CYCLE)

    return round


def backdated(db, group):
    def round():
        db.enqueue("q", run_at="2020-01-01Z", group_key=group)
        return pages_read(db, CYCLE)

    return round


def released(db, group):
    old = db.enqueue("q", group_key=group)
    claim_one(db)

    def round():
        db.run("SELECT scheduler.release(id, token) FROM scheduler._job WHERE id = %s", old)
        return pages_read(db, f"{CYCLE} WHERE id <> {old}")

    return round


def undone(db, group):
    old = db.enqueue("q", group_key=group)
    held = db.claim("q")

    def round():
        while held:
            db.release(*held.pop()[:2])
        with rolled_back(db):
            cost = pages_read(db, CYCLE)
        assert db.cancel(db.value("SELECT max(id) FROM scheduler._job WHERE id <> %s", old))
        return cost

    return round


@pytest.mark.parametrize("group", [None, "g"])
@pytest.mark.parametrize("kind", [serial_key, chain, backdated, released, undone])
def test_an_old_job_costs_the_same_however_many_have_passed_it(db, other, kind, group):
    other.run(OLD_SNAPSHOT)
    round = kind(db, group)
    fill(db, "q", 30_000, f", group_key => '{group}'" if group else "")
    drain(db, "q")
    costs = []
    for _ in range(ROUNDS):
        db.enqueue("q", group_key=group)
        costs.append(round())
    # Passing them takes over 400 pages.
    assert sorted(costs)[ROUNDS // 2] < 120


def sweeper(db, listener):
    """Gives a function that returns once a sweep has passed the queues that exist now."""
    db.configure_queue("last")
    listener.run("LISTEN scheduler")

    def sweep():
        # Only a sweep finds this job, and that takes the queues in order.
        db.run("BEGIN; SELECT scheduler.enqueue('last'); PREPARE TRANSACTION 'sweep'")
        db.run("COMMIT PREPARED 'sweep'")
        until(lambda: "last" in [each.payload for each in listener.connection.notifies(timeout=1, stop_after=1)])
        settle(db, "last")

    return sweep


@pytest.mark.parametrize("group", [None, "g"])
def test_a_sweep_does_not_read_each_of_many_old_jobs(db, connect, group):
    db.enqueue("q", group_key=group)
    settle(db)
    fill(db, "q", 5_000, ", run_at => '2020-01-01Z'" + (f", group_key => '{group}'" if group else ""))
    sweep, sweeps = sweeper(db, connect()), 0
    totals = """SELECT sum(idx_scan) AS scans, sum(idx_tup_fetch) AS rows FROM pg_stat_all_indexes
                WHERE indexrelname IN ('_job_ready', '_job_grouped')"""
    # The ticker reports its reads a while later.
    while (read := db.rows(totals)[0]).scans < 100:
        sweep()
        sweeps += 1
    assert read.rows < 50 * (sweeps + 5)


@pytest.mark.parametrize("group", [None, "g"])
def test_a_sweep_makes_no_claim_pass_the_jobs_after_an_old_one(db, other, connect, group):
    other.run(OLD_SNAPSHOT)
    round = serial_key(db, group)
    fill(db, "q", 30_000, f", group_key => '{group}'" if group else "")
    drain(db, "q")
    sweep, costs = sweeper(db, connect()), []
    for _ in range(7):
        db.enqueue("q", group_key=group)
        sweep()
        costs.append(round())
    assert sorted(costs)[3] < 120


@pytest.mark.parametrize("group", [None, "g"])
@pytest.mark.parametrize("has_new_job", [False, True])
def test_an_old_job_that_only_a_sweep_finds_does_not_open_the_line(db, other, connect, group, has_new_job):
    other.run(OLD_SNAPSHOT)
    fill(db, "q", 30_000, f", group_key => '{group}'" if group else "")
    drain(db, "q")
    sweep, costs = sweeper(db, connect()), []
    for _ in range(5):
        if has_new_job:
            db.enqueue("q", group_key=group)
        db.run("BEGIN")
        old = db.enqueue("q", run_at="2020-01-01Z", group_key=group)
        db.run("PREPARE TRANSACTION 'old'")
        db.run("COMMIT PREPARED 'old'")
        # The first may have been reading the queue already.
        sweep()
        sweep()
        costs.append(pages_read(db, CYCLE))
        assert job(db, old).state == "completed"
    assert sorted(costs)[2] < 120


@pytest.mark.parametrize("group", [None, "g"])
def test_a_locked_job_makes_no_claim_pass_those_after_it(db, other, connect, group):
    other.run(OLD_SNAPSHOT)
    old, holder = db.enqueue("q", group_key=group), connect()
    with transaction(holder):
        holder.run("SELECT FROM scheduler._job FOR UPDATE")
        fill(db, "q", 30_000, f", group_key => '{group}'" if group else "")
        drain(db, "q")
        costs = []
        for _ in range(ROUNDS):
            db.enqueue("q", group_key=group)
            costs.append(pages_read(db, CYCLE))
    assert (sorted(costs)[ROUNDS // 2] < 120, claim_one(db).id) == (True, old)


@pytest.mark.parametrize("is_one_transaction", [False, True])
@pytest.mark.parametrize(("priorities", "group"), [(1, None), (3, None), (40, None), (1, "g"), (3, "g")])
def test_claims_keep_their_order_among_jobs_of_every_age(db, connect, priorities, group, is_one_transaction):
    chance, running = random.Random(priorities), []
    add = """SELECT scheduler.enqueue_many('q', array_fill('{}'::jsonb, ARRAY[%s]), priority => %s, group_key => %s,
             run_at => CASE WHEN %s THEN timestamptz '2020-01-01Z' + %s * interval '1 hour' END)"""
    first = "SELECT id FROM scheduler._job WHERE state = 0 ORDER BY priority DESC, run_at, id LIMIT %s"
    db.configure_queue("q")

    def claim():
        most = chance.choice([1, 2, 7, 150])
        expected, claimed = db.column(first, most), db.claim("q", most)
        assert [job.id for job in claimed] == expected
        return claimed

    # A sweep would mend what a commit has failed to tell.
    with ticker_held(connect), transaction(db) if is_one_transaction else contextlib.nullcontext():
        for _ in range(400):
            match chance.choice(["add", "add", "add", "claim", "undo", "release"]):
                case "add":
                    jobs, is_old = chance.choice([1, 1, 2, 100]), chance.random() < 0.7
                    db.run(add, jobs, chance.randrange(priorities), group, is_old, chance.randrange(50))
                case "claim":
                    running += claim()
                case "undo":
                    with rolled_back(db):
                        claim()
                case "release" if running:
                    db.release(*running.pop(chance.randrange(len(running)))[:2])
        while claim():
            pass
