"""The disk that a burst took is given back."""

import contextlib

import pytest
from support import claim_one, count, drain, fill, transaction

from harness.client import until

SIZE = "SELECT sum(pg_total_relation_size(%s || name))::bigint FROM unnest(%s::text[]) name"
# In the row, in a row of its own, and in the TOAST table.
BURST = {
    "to_jsonb(repeat('x', 400))": 15_000,
    "to_jsonb(repeat('x', 1400))": 3_000,
    "(SELECT jsonb_agg(md5(n::text)) FROM generate_series(1, 500) n)": 300,
}


def size(db, tables):
    return db.value(SIZE, "scheduler.", tables)


def burst(db):
    for payload, jobs in BURST.items():
        db.run(f"SELECT count(*) FROM scheduler.enqueue_many('q', array_fill({payload}, ARRAY[{jobs}]))")
    drain(db, "q")


def shrink(db, tables, watch=lambda: None):
    goal = size(db, tables) // 10
    db.purge("q", ["completed"])

    def is_small():
        # This spares us the minutes until autovacuum and the next sweep.
        db.run(f"VACUUM {', '.join(f'scheduler.{table}' for table in tables)}")
        db.run("SELECT scheduler._installed()")
        with contextlib.suppress(TimeoutError):
            return until(lambda: watch() or size(db, tables) < goal, timeout=8)

    until(is_small, timeout=120)


def test_tables_and_indexes_shrink_and_the_rows_at_their_ends_stay(db):
    burst(db)
    fill(db, "kept", 3)
    db.enqueue(
        "kept", {"text": "x" * 1_000}, unique_key="u", serial_key="s", tags=["t"], group_key="g", priority=-1
    )
    dead, running = db.claim("kept", 2, "1 hour")
    db.dead_letter(dead.id, dead.token, "no")
    kept = "SELECT * FROM scheduler.jobs WHERE queue = 'kept' ORDER BY id"
    before = db.rows(kept)
    shrink(db, ["_job", "_done", "_payload"])
    assert db.rows(kept) == before
    db.ack(running.id, running.token)
    assert (db.redrive(dead.id), drain(db, "kept"), count(db, "'t' = ANY (tags)")) == (True, 3, 1)


def test_a_table_that_a_transaction_has_open_is_passed_and_nobody_waits_behind_the_ticker(db, other):
    def nobody_waits():
        assert db.rows("SELECT * FROM pg_locks WHERE relation = 'scheduler._job'::regclass AND NOT granted") == []

    burst(db)
    db.run("VACUUM scheduler._job")
    with transaction(other):
        other.run("LOCK scheduler._job IN ROW EXCLUSIVE MODE")
        before = size(db, ["_job"])
        shrink(db, ["_payload"], nobody_waits)
        assert size(db, ["_job"]) == before
    id = db.enqueue("later")
    shrink(db, ["_job"])
    assert claim_one(db, "later").id == id


def test_a_step_does_not_keep_its_lock_while_a_standby_is_away(new_cluster):
    db = new_cluster(autovacuum="off").start().install()
    burst(db)
    # Any other commit of the ticker would rightly wait for the standby.
    counted = "SELECT completed_total = %s AND completed = completed_total FROM scheduler.queues, scheduler._stat WHERE period = 0"
    db.until(counted, sum(BURST.values()))
    db.purge("q", ["completed"])
    db.run("VACUUM")
    before = size(db, ["_job"])
    db.run("ALTER SYSTEM SET synchronous_standby_names = 'away'")
    db.run("SELECT pg_reload_conf()")
    db.run("SET synchronous_commit = local; SET lock_timeout = '5 s'")
    db.run("SELECT scheduler._installed()")
    until(lambda: size(db, ["_job"]) < before // 2)
    assert db.enqueue("q")


INDEX = "SELECT pg_relation_size('scheduler._done_pkey')"
INVALID = "SELECT indexrelid::regclass::text FROM pg_index WHERE NOT indisvalid"


def leave_large_indexes_beside_rows_that_stay(db):
    """Returns the size of one."""
    db.run("SELECT count(*) FROM scheduler.enqueue_many('kept', array_fill(to_jsonb(repeat('x', 400)), '{9000}'))")
    drain(db, "kept")
    # Entries without jobs are quicker to make, and are no traffic.
    db.run("""BEGIN; SET LOCAL session_replication_role = replica;
              INSERT INTO scheduler._done (id, queue_id, runner, run_at, priority, payload, attempt, state, shelf)
              SELECT n, 0, 0, now(), 0, '1', 0, 3, 0 FROM generate_series(1e6::bigint, 2e6::bigint) n; ROLLBACK""")
    db.run("VACUUM (TRUNCATE) scheduler._done")
    return db.value(INDEX)


@pytest.mark.parametrize("is_held_up", [False, True])
def test_an_index_shrinks_beside_rows_that_stay_and_a_failed_build_leaves_nothing(new_cluster, is_held_up):
    cluster = new_cluster(autovacuum="off").start()
    cluster.install().close()
    with contextlib.closing(cluster.connect()) as loader:
        before = leave_large_indexes_beside_rows_that_stay(loader)
        db, other = cluster.connect(), cluster.connect()
        if is_held_up:
            other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.run("SET lock_timeout = '500 ms'; SELECT scheduler._installed()")
    if is_held_up:
        until(lambda: db.enqueue("q") and "REINDEX INDEX CONCURRENTLY scheduler._done_pkey" in cluster.log())
        db.until("SELECT to_regclass('scheduler._done_pkey_ccnew') IS NULL")
        assert db.value(INDEX) == before
        other.run("COMMIT")
        db.run("SELECT scheduler._installed()")
    until(lambda: db.enqueue("q") and db.value(INDEX) < before / 10 and not db.rows(INVALID), timeout=60)
    assert db.purge("kept", ["completed"]) == 9_000
