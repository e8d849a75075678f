"""The table layer adds most entries to a B-tree's leaves by itself. The trees must be what the server would accept."""

import random

import pytest
from support import count, drain, fill, pages_read, raises, rolled_back, ticker_held, transaction

from harness.client import until

BTREES = """pg_index JOIN pg_class c ON c.oid = indexrelid
            WHERE indrelid IN ('scheduler._job'::regclass, 'scheduler._done'::regclass) AND relam = 403"""
# Descending, with NULLs, with keys that are equal without being the same, with a column outside the key,
# with padding between columns, and in an order of a DBA's own.
OWN_INDEXES = """
    CREATE EXTENSION amcheck;
    CREATE INDEX ON scheduler._job (attempt DESC, priority);
    CREATE INDEX ON scheduler._job (started_at, id DESC);
    CREATE INDEX ON scheduler._job (progress, queue_id);
    CREATE INDEX ON scheduler._done (priority) WITH (deduplicate_items = off);
    CREATE INDEX ON scheduler._done (queue_id) INCLUDE (id);
    CREATE INDEX ON scheduler._job (state, run_at DESC, priority, shelf NULLS FIRST);
    CREATE INDEX ON scheduler._done (state, priority DESC, id);
    CREATE FUNCTION backward(int, int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT btint4cmp($2, $1)';
    CREATE OPERATOR CLASS backward FOR TYPE int USING btree AS
        OPERATOR 1 >, OPERATOR 2 >=, OPERATOR 3 =, OPERATOR 4 <=, OPERATOR 5 <, FUNCTION 1 backward(int, int);
    CREATE INDEX ON scheduler._job (priority backward)"""


def churn(db, seed, rounds=120):
    choose = random.Random(seed)
    for _ in range(rounds):
        name, jobs = choose.choice("abc"), choose.choice([7, 8, 9, 40, 128, 129, 700])
        options = [f", priority => {choose.randrange(3)}", ", group_key => 'g'", ", expires_in => '1 day'", ""]
        fill(db, name, jobs, choose.choice(options))
        held = db.claim(choose.choice("abc"), choose.choice([8, 30, 300, 900]))
        choose.shuffle(held)
        for each in held[:5]:
            db.heartbeat(each.id, each.token, progress=choose.choice(["0", "-0", "0.5"]))
            db.release(each.id, each.token)
        db.run("BEGIN")
        db.ack_many([each.id for each in held[5:]], [each.token for each in held[5:]])
        db.run(choose.choice(["COMMIT"] * 9 + ["ROLLBACK"]))
        if choose.random() < 0.05:
            db.purge(name, ["completed"])
            db.run("VACUUM scheduler._job, scheduler._done")


def churn_singly(db, seed, rounds=120):
    choose = random.Random(seed)
    for _ in range(rounds):
        name, jobs = choose.choice("abc"), choose.choice([1, 5, 40, 300])
        options = ["", "", ", priority => n % 3 - 1", ", run_at => '1999-12-31Z'", ", group_key => 'g'"]
        enqueue = f"scheduler.enqueue('{name}'{choose.choice(options)})"
        db.run(f"SELECT {enqueue} FROM generate_series(1, {jobs}) n")
        ending = choose.choice(["ack", "ack", "ack", "release"])
        db.run(f"""DO $$ BEGIN FOR n IN 1..{choose.choice([3, 50, 200])} LOOP
            PERFORM scheduler.{ending}(id, token) FROM scheduler.claim('{choose.choice("abc")}');
            IF n % 10 = 0 THEN ROLLBACK; ELSE COMMIT; END IF; END LOOP; END $$""")
        if choose.random() < 0.05:
            db.purge(name, ["completed"])
            db.run("VACUUM scheduler._job, scheduler._done")


def assert_sound(db):
    check = "bt_index_parent_check(indexrelid, heapallindexed => true, rootdescend => true)"
    assert len(db.rows(f"SELECT {check} FROM {BTREES}")) > 25
    assert db.verify() == []


@pytest.mark.parametrize("loads", [[churn] * 3, [churn_singly] * 3 + [churn]], ids=["batches", "mixed"])
def test_the_trees_are_sound_after_concurrent_writes_and_after_their_replay(new_cluster, background, loads):
    # Without images of whole pages, the standby and the recovery have only our records to go by.
    primary = new_cluster(full_page_writes="off").start()
    db = primary.install()
    db.run(OWN_INDEXES)
    # Where every record holds whole pages, the standby falls gigabytes behind.
    db.run("SELECT pg_create_physical_replication_slot('copy', true)")
    standby = new_cluster(primary=primary, primary_slot_name="copy").start()
    for run in [background(load, primary.connect(), seed) for seed, load in enumerate(loads)]:
        run.result()
    assert_sound(db)
    jobs, end = count(db), db.value("SELECT pg_current_wal_flush_lsn()::text")
    copy = standby.connect()
    copy.until("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", end, timeout=120)
    copy.run("SELECT pg_promote()")
    primary.crash()
    for replayed in copy, primary.start().connect():
        assert count(replayed) == jobs > 1_000
        loads[0](replayed, 3, rounds=10)
        assert_sound(replayed)


@pytest.mark.parametrize("records", ["btree", "generic"])
def test_a_standby_that_compares_pages_finds_them_equal(new_cluster, records):
    primary = new_cluster(wal_consistency_checking=records).start()
    db = primary.install()
    standby = new_cluster(primary=primary).start()
    churn(db, 0, rounds=20)
    churn_singly(db, 0, rounds=20)
    copy = standby.connect()
    until(lambda: count(copy, "state = 'completed'") == count(db, "state = 'completed'") > 0)


@pytest.mark.parametrize("deduplicates", [True, False])
def test_equal_keys_share_an_entry_unless_the_index_forbids_it(db, deduplicates):
    db.run(f"CREATE INDEX own ON scheduler._job (priority) WITH (deduplicate_items = {deduplicates})")
    fill(db, "q", 1_000)
    db.run("CREATE EXTENSION pageinspect")
    assert db.value("SELECT bool_or(tids IS NOT NULL) FROM bt_page_items('scheduler.own', 1)") == deduplicates


@pytest.mark.parametrize("taken", [1, 20, 100])
def test_an_id_that_is_taken_is_refused_anywhere_in_a_batch(db, taken):
    db.run("SELECT setval('scheduler._job_id_seq', %s, false)", taken)
    db.enqueue("q")
    db.run("SELECT setval('scheduler._job_id_seq', 1, false)")
    with raises("23505", "_job_pkey"):
        fill(db, "q", 100)
    db.run("SELECT setval('scheduler._job_id_seq', 200)")


def test_a_unique_index_of_a_dba_refuses_equal_keys_within_a_batch(db):
    db.run("CREATE UNIQUE INDEX one_at_a_time ON scheduler._job (queue_id, run_at)")
    with raises("23505", "one_at_a_time"):
        fill(db, "q", 100)


@pytest.mark.parametrize("jobs", [1, 20])
def test_new_jobs_conflict_with_a_serializable_reader_of_their_leaves(db, other, jobs):
    for client, name in [(db, "a"), (other, "b"), (db, "b"), (other, "a")] * 3:
        client.enqueue(name)
    with raises("40001"):
        for client, read in (db, "a"), (other, "b"):
            client.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off")
            assert count(client, f"queue = '{read}' AND state = 'ready'") == 6
        fill(db, "b", jobs)
        fill(other, "a", jobs)
        db.run("COMMIT")
        other.run("COMMIT")


def enqueue_singly(db, jobs, name="q"):
    db.run("SELECT scheduler.enqueue(%s) FROM generate_series(1, %s)", name, jobs)


@pytest.mark.counts_pages
@pytest.mark.parametrize("name", ["first", "last"])
def test_a_single_enqueue_makes_no_descent(db, name):
    for each in ("first", "last"):
        fill(db, each, 5_000)
    enqueue_singly(db, 500, name)
    costs = sorted(pages_read(db, f"SELECT scheduler.enqueue('{name}')") for _ in range(21))
    # The sequence, the table, and a leaf of each index. PostgreSQL 14 does not count the leaves.
    assert costs[10] == (4 if db.connection.info.server_version >= 150000 else 2)


def test_single_claims_keep_their_order_across_leaves_and_old_versions(db, other, connect):
    chance = random.Random(1)
    first = "SELECT min(id) FROM scheduler._job WHERE state = 0 AND queue_id = (SELECT id FROM scheduler._queue WHERE name = %s)"
    for name in "abc":
        fill(db, name, 300)
        enqueue_singly(db, 300, name)
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with ticker_held(connect):
        for _ in range(60):
            name = chance.choice("abc")
            # Each release leaves another entry with the job's key.
            for ending in ["release"] * chance.choice([0, 1, 12, 13, 30]) + ["ack"] * chance.randrange(40):
                expected = db.column(first, name)
                claimed = db.column(f"SELECT id FROM scheduler.claim(%s) c, scheduler.{ending}(id, token)", name)
                assert (claimed or [None]) == expected
            if chance.random() < 0.1:
                other.run("COMMIT")
                db.run(chance.choice(["VACUUM scheduler._job", "REINDEX INDEX scheduler._job_ready"]))
                other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")


def test_a_taken_id_is_refused_at_any_place_in_the_last_leaf(db):
    enqueue_singly(db, 20)
    for taken in (20, 10, 1):
        db.run("SELECT setval('scheduler._job_id_seq', 100 * %s)", taken)
        enqueue_singly(db, 100)
        db.run("SELECT setval('scheduler._job_id_seq', %s, false)", taken)
        with raises("23505", "_job_pkey"):
            db.enqueue("q")
    db.run("SELECT setval('scheduler._job_id_seq', 10000)")


@pytest.mark.parametrize("is_own_session", [True, False])
@pytest.mark.parametrize(
    "statement",
    [
        "REINDEX INDEX scheduler._job_ready",
        "REINDEX TABLE CONCURRENTLY scheduler._job",
        "VACUUM FULL scheduler._job",
        "TRUNCATE scheduler._job",
        "ALTER TABLE scheduler._job SET UNLOGGED; ALTER TABLE scheduler._job SET LOGGED",
    ],
)
def test_no_entry_goes_to_the_leaf_of_a_file_that_was_replaced(new_cluster, statement, is_own_session):
    cluster = new_cluster().start()
    db, other = cluster.install(), cluster.connect()
    db.run(OWN_INDEXES)
    enqueue_singly(db, 600)
    (db if is_own_session else other).run(statement)
    enqueue_singly(db, 600)
    with rolled_back(db):
        for _ in range(2):
            # The second empties the new files in place.
            db.run("TRUNCATE scheduler._job")
            enqueue_singly(db, 600)
        assert_sound(db)
    enqueue_singly(db, 600)
    assert_sound(db)
    assert drain(db, "q") == (1_200 if "TRUNCATE" in statement else 1_800)


@pytest.mark.parametrize("is_used_again", [False, True])
def test_no_entry_goes_to_a_leaf_that_was_deleted(db, other, is_used_again):
    db.run(OWN_INDEXES)
    enqueue_singly(db, 1_000)
    enqueue_singly(other, 2_000)
    drain(other, "q")

    def has_free_leaves():
        other.run("SELECT pg_current_xact_id()")
        other.run("VACUUM scheduler._job")
        return other.value("SELECT count(*) > 5 FROM pg_freespace('scheduler._job_ready') WHERE avail > 0")

    other.run("CREATE EXTENSION pg_freespacemap")
    until(has_free_leaves)
    fill(other, "other", 10_000 * is_used_again)
    enqueue_singly(db, 100)
    assert_sound(db)
    assert drain(db, "q") == 100


def test_the_last_leaf_counts_as_used_and_so_stays_in_its_buffer(new_cluster):
    db = new_cluster(shared_buffers="2MB", autovacuum="off").start().install()
    db.run("""CREATE TABLE large AS SELECT n, repeat('x', 1500) AS filler FROM generate_series(1, 5000) n;
              CREATE INDEX ON large (n); SET enable_seqscan = off; SET enable_bitmapscan = off""")
    reads = 0
    for start in list(range(0, 5_000, 50)) * 10:
        db.run(f"SELECT count(filler) FROM large WHERE n BETWEEN {start} AND {start + 50}")
        plan = db.value("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT scheduler.enqueue('q')")[0]["Plan"]
        reads += plan["Shared Read Blocks"]
    assert reads < 70


def test_an_index_that_its_transaction_builds_without_wal_is_sound_after_a_crash(new_cluster):
    cluster = new_cluster(wal_level="minimal", max_wal_senders=0).start()
    db = cluster.install()
    db.run(OWN_INDEXES)
    churn(db, 1, rounds=10)
    with transaction(db):
        db.run("REINDEX TABLE scheduler._job")
        fill(db, "a", 3_000)
    churn(db, 2, rounds=10)
    cluster.crash()
    assert_sound(cluster.start().connect())


def test_a_new_session_opens_only_the_indexes_that_it_uses(db, connect):
    db.enqueue("q")
    new = connect()
    new.enqueue("q")
    opened = new.column("SELECT ident FROM pg_backend_memory_contexts WHERE starts_with(ident, '_job')")
    assert sorted(opened) == ["_job_pkey", "_job_ready"]
