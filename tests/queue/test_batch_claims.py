"""A claim of several jobs deletes their rows and inserts them again. None of that may show."""

import random

import pytest
from support import count, fill, ids, is_waiting, state, ticker_held, transaction

TOASTED = "SELECT reltoastrelid::regclass::text FROM pg_class WHERE oid = 'scheduler._job'::regclass"


@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO s", "die"])
def test_a_batch_that_is_undone_is_claimable_again_at_once(db, other, undo):
    jobs = db.enqueue_many("q", [{}] * 310)
    other.run("BEGIN; SAVEPOINT s")
    assert ids(other.claim("q", 300)) == jobs[:300]
    assert ids(db.claim("q", 500)) == jobs[300:]
    assert (count(db, "state = 'ready'"), count(other, "state = 'running'")) == (300, 310)
    if undo == "die":
        db.run("SELECT pg_terminate_backend(%s, 20000)", other.pid)
    else:
        other.run(undo)
    assert [(each.id, each.attempt) for each in db.claim("q", 500)] == [(id, 1) for id in jobs[:300]]


@pytest.mark.parametrize("ending", ["COMMIT", "ROLLBACK"])
def test_a_cancel_that_waits_for_an_open_batch_finds_its_job(db, other, connect, background, ending):
    first, second = db.enqueue_many("q", [{}, {}])
    db.run("BEGIN")
    db.claim("q", 2)
    cancel = background(other.cancel, first)
    is_waiting(connect(), other, "Lock")
    db.run(ending)
    assert (cancel.result(), state(db, first)) == (True, "cancelled")
    assert state(db, second) == ("running" if ending == "COMMIT" else "ready")


def test_a_large_value_in_a_batch_stays_whole_and_is_not_copied(db):
    values = [{"n": 1}, {"noise": random.Random(1).randbytes(20_000).hex()}, {"n": 3}]
    for value in values:
        db.enqueue("q", value, metadata=value)
    chunks = f"SELECT ctid::text, chunk_id FROM {db.value(TOASTED)} ORDER BY chunk_seq"
    before = db.rows(chunks)
    claimed = db.claim("q", 3)
    whole = [(value, value) for value in values]
    assert ([(each.payload, each.metadata) for each in claimed], len(before) > 5) == (whole, True)
    assert db.rows(chunks) == before
    db.ack_many(ids(claimed), [each.token for each in claimed])
    assert db.rows("SELECT payload, metadata FROM scheduler.jobs WHERE state = 'completed' ORDER BY id") == whole


def test_keys_stay_unique_while_batches_come_and_go(db, connect, background):
    jobs = {f"k{n}": db.enqueue("q", unique_key=f"k{n}") for n in range(50)}

    def produce(client, seed):
        keys = random.Random(seed).choices(list(jobs), k=2000)
        return all(client.enqueue("q", unique_key=key) == jobs[key] for key in keys)

    producers, batches = [background(produce, connect(), seed) for seed in range(3)], 0
    while batches < 20 or not all(producer.done() for producer in producers):
        claimed = db.claim("q", 50)
        db.run(
            "SELECT scheduler.release(id, token) FROM unnest(%s::bigint[], %s::bigint[]) held (id, token)",
            ids(claimed),
            [each.token for each in claimed],
        )
        batches += 1
    assert ([producer.result() for producer in producers], count(db)) == ([True] * 3, 50)


def test_every_index_holds_the_rows_of_a_batch(db):
    db.run("CREATE EXTENSION amcheck; CREATE INDEX ON scheduler._job ((payload ->> 'n'), attempt)")
    for n in range(50):
        db.enqueue("q", {"n": n}, unique_key=f"k{n}", serial_key=f"k{n}")
    fill(db, "q", 1000)
    assert (len(db.claim("q", 700)), count(db)) == (700, 1050)
    indexes = "pg_index WHERE indrelid = 'scheduler._job'::regclass AND pg_get_indexdef(indexrelid) ~ 'btree'"
    assert len(db.rows(f"SELECT bt_index_parent_check(indexrelid, heapallindexed => true) FROM {indexes}")) == 19


@pytest.mark.parametrize("at_once", [32, 100, 500])
def test_draining_a_backlog_reuses_the_pages_that_it_empties(new_cluster, at_once):
    # Any older transaction on a shared server would keep the rows from being pruned.
    db = new_cluster(autovacuum="off").start().install()
    fill(db, "q", 30_000)
    size = "SELECT pg_relation_size('scheduler._job')"
    before = db.value(size)
    while held := db.claim("q", at_once):
        db.ack_many(ids(held), [each.token for each in held])
    assert (count(db, "state = 'completed'"), db.value(size) < 1.3 * before) == (30_000, True)


# A leaf's bound has as many columns as it takes to part its neighbours: up to the priority, the time, the id or the row.
BACKLOGS = {
    "priorities": "priority => n / 40",
    "times": "run_at => timestamptz '1999-12-31 23:59Z' + (n * 7919 % 1500) * interval '100 ms'",
    "shared_times": "run_at => timestamptz '2020-01-01Z' + n % 13 * interval '1 s'",
    "one_time": "run_at => '2020-01-01Z'",
}


@pytest.mark.parametrize("group", ["NULL", "'g'"])
@pytest.mark.parametrize("backlog", BACKLOGS)
def test_batches_keep_their_order_across_leaves_versions_and_dead_rows(db, other, backlog, group):
    choose = random.Random(1)
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    enqueue = f"scheduler.enqueue('q', group_key => {group}, {BACKLOGS[backlog]})"
    db.run(f"SELECT count({enqueue}) FROM generate_series(1, 3000) n")
    fill(db, "q", 300, f", group_key => {group}, delay => '1 day'")
    in_line = "SELECT id FROM scheduler.jobs WHERE state = 'ready' ORDER BY priority DESC, run_at, id"
    while waiting := db.column(in_line):
        most = choose.choice([2, 11, 12, 13, 100, 141, 400])
        held = db.claim("q", most, "1 hour")
        assert ids(held) == waiting[:most]
        if choose.random() < 0.6:
            again = held[choose.randrange(len(held)) :]
            release = (
                "SELECT scheduler.release(id, token) FROM unnest(%s::bigint[], %s::bigint[]) held (id, token)"
            )
            db.run(release, ids(again), [each.token for each in again])
        cancelled = waiting[most : most + choose.choice([0, 10, 150]) : choose.choice([1, 3])]
        db.run("SELECT scheduler.cancel(id) FROM unnest(%s::bigint[]) id", cancelled)
    assert db.claim("q", 100) == []


@pytest.mark.parametrize("backlog", ["times", "one_time"])
def test_a_batch_from_a_backlog_needs_no_scan(db, connect, backlog):
    db.run(f"SELECT count(scheduler.enqueue('q', {BACKLOGS[backlog]})) FROM generate_series(1, 3000) n")
    scans = "SELECT pg_stat_get_xact_numscans('scheduler._job_ready'::regclass)"
    with ticker_held(connect), transaction(db):
        db.claim("q", 10)
        before = db.value(scans)
        assert (len(db.claim("q", 1_000)), db.value(scans)) == (1_000, before)
