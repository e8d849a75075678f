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


@pytest.mark.parametrize(("table", "argument"), [("_payload", "payload"), ("_job", "metadata")])
def test_a_toast_table_shrinks_and_the_values_at_its_end_stay(db, table, argument):
    value = (
        "(SELECT jsonb_build_object('n', n, 'a', jsonb_agg(md5(i || '-' || n))) FROM generate_series(1, 900) i)"
    )
    for queue, jobs in [("q", 400), ("kept", 5)]:
        db.run(f"SELECT scheduler.enqueue('{queue}', {argument} => {value}) FROM generate_series(1, {jobs}) n")
    drain(db, "q")
    kept = "SELECT * FROM scheduler.jobs WHERE queue = 'kept' ORDER BY id"
    before = db.rows(kept)
    shrink(db, [table])
    assert (db.rows(kept), drain(db, "kept")) == (before, 5)


def test_a_table_that_a_transaction_has_open_is_passed_and_nobody_waits_behind_the_ticker(db, other):
    def nobody_waits():
        assert db.rows("SELECT * FROM pg_locks WHERE relation = 'scheduler._job'::regclass AND NOT granted") == []

    with transaction(other):
        other.run("LOCK scheduler._job IN ROW EXCLUSIVE MODE")
        burst(db)
        db.run("VACUUM scheduler._job")
        before = size(db, ["_job"])
        shrink(db, ["_payload"], nobody_waits)
        # Autovacuum may have given the indexes their maps of free space.
        assert size(db, ["_job"]) >= before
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


@pytest.fixture
def bloated(new_cluster):
    """A server that gives nothing back until the session that it comes with ends."""
    cluster = new_cluster(autovacuum="off").start()
    # The ticker is a superuser, and must not run an operator that a database's owner puts in its way.
    cluster.connect().run("""
        CREATE FUNCTION differs(text, text) RETURNS boolean COST 0.01
            LANGUAGE plpgsql AS 'BEGIN RAISE division_by_zero; END';
        CREATE OPERATOR <> (FUNCTION = differs, LEFTARG = text, RIGHTARG = text);
        ALTER DATABASE postgres SET search_path = public, pg_catalog""")
    loader = cluster.install()
    return cluster, loader, leave_large_indexes_beside_rows_that_stay(loader)


def has_shrunk(db, before):
    def is_small():
        # This spares us the 10 minutes after a build that was held up.
        db.run("SET lock_timeout = '500 ms'; SELECT scheduler._installed()")
        with contextlib.suppress(TimeoutError):
            return until(
                lambda: db.enqueue("q") and db.value(INDEX) < before / 10 and not db.rows(INVALID), timeout=20
            )

    return until(is_small, timeout=90)


def test_an_index_shrinks_beside_rows_that_stay(bloated):
    cluster, loader, before = bloated
    loader.run("CREATE INDEX mine ON scheduler._done USING hash (id) WITH (fillfactor = 10)")
    mine = loader.value("SELECT 'scheduler.mine'::regclass::oid")
    loader.close()
    db = cluster.connect()
    assert has_shrunk(db, before)
    assert db.value("SELECT 'scheduler.mine'::regclass::oid") == mine
    assert db.purge("kept", ["completed"]) == 9_000


def test_a_rebuild_gives_way_to_a_dba_and_leaves_nothing(bloated, background):
    cluster, loader, before = bloated
    db, dba, writer = (cluster.connect() for _ in range(3))
    waits = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE query ~ '^REINDEX' AND wait_event_type = 'Lock')"
    with transaction(writer):
        # The build waits for this lock, which comes without a snapshot.
        writer.run("LOCK scheduler._done IN ROW EXCLUSIVE MODE")
        loader.close()
        db.run("SELECT scheduler._installed()")
        db.until(waits, timeout=60)
        analyzed = background(dba.run, "ANALYZE scheduler._done")
        until(lambda: analyzed.done() or db.value("SELECT cardinality(pg_blocking_pids(%s)) > 0", dba.pid))
    analyzed.result()
    assert has_shrunk(db, before)


def test_no_rebuild_starts_while_the_remains_of_one_cannot_be_dropped(bloated):
    cluster, loader, before = bloated
    db, writer = cluster.connect(), cluster.connect()
    with transaction(writer):
        writer.run("LOCK scheduler._done IN ROW EXCLUSIVE MODE")
        loader.close()
        for drops in (1, 2):
            db.run("SELECT scheduler._installed()")
            until(lambda: cluster.log().count("DROP INDEX CONCURRENTLY") >= drops, timeout=60)  # noqa: B023
        assert db.column(INVALID) == ["scheduler._done_pkey_ccnew"]
    assert has_shrunk(db, before)
