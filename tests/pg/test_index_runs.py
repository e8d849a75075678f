"""A batch adds its entries to a B-tree's leaves by itself. The trees must be what the server would accept."""

import random

import pytest
from support import count, fill, raises

from harness.client import until

BTREES = """pg_index JOIN pg_class c ON c.oid = indexrelid
            WHERE indrelid IN ('scheduler._job'::regclass, 'scheduler._done'::regclass) AND relam = 403"""
# Descending, with NULLs, with keys that are equal without being the same, and with a column outside the key.
OWN_INDEXES = """
    CREATE EXTENSION amcheck;
    CREATE INDEX ON scheduler._job (attempt DESC, priority);
    CREATE INDEX ON scheduler._job (started_at, id DESC);
    CREATE INDEX ON scheduler._job (progress, queue_id);
    CREATE INDEX ON scheduler._done (priority) WITH (deduplicate_items = off);
    CREATE INDEX ON scheduler._done (queue_id) INCLUDE (id)"""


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


def assert_sound(db):
    check = "bt_index_parent_check(indexrelid, heapallindexed => true, rootdescend => true)"
    assert len(db.rows(f"SELECT {check} FROM {BTREES}")) > 25
    assert db.verify() == []


def test_the_trees_are_sound_after_concurrent_batches_and_after_their_replay(new_cluster, background):
    # Without images of whole pages, the standby and the recovery have only our records to go by.
    primary = new_cluster(full_page_writes="off", wal_keep_size="1GB").start()
    db = primary.install()
    db.run(OWN_INDEXES)
    standby = new_cluster(primary=primary).start()
    for run in [background(churn, primary.connect(), seed) for seed in range(3)]:
        run.result()
    assert_sound(db)
    jobs, end = count(db), db.value("SELECT pg_current_wal_flush_lsn()::text")
    copy = standby.connect()
    copy.until("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", end)
    copy.run("SELECT pg_promote()")
    primary.crash()
    for replayed in copy, primary.start().connect():
        assert count(replayed) == jobs > 1_000
        churn(replayed, 3, rounds=10)
        assert_sound(replayed)


@pytest.mark.parametrize("records", ["btree", "generic"])
def test_a_standby_that_compares_pages_finds_them_equal(new_cluster, records):
    primary = new_cluster(wal_consistency_checking=records).start()
    db = primary.install()
    standby = new_cluster(primary=primary).start()
    churn(db, 0, rounds=20)
    copy = standby.connect()
    until(lambda: count(copy, "state = 'completed'") == count(db, "state = 'completed'") > 0)


@pytest.mark.parametrize("deduplicates", [True, False])
def test_equal_keys_share_an_entry_unless_the_index_forbids_it(db, deduplicates):
    db.run(f"CREATE INDEX own ON scheduler._job (priority) WITH (deduplicate_items = {deduplicates})")
    fill(db, "q", 1_000)
    db.run("CREATE EXTENSION pageinspect")
    assert db.value("SELECT bool_or(tids IS NOT NULL) FROM bt_page_items('scheduler.own', 1)") == deduplicates


def test_a_batch_takes_a_few_records_and_one_for_each_row_that_it_deletes(db):
    if db.value("SHOW wal_consistency_checking"):
        pytest.skip("the server adds each entry")

    def records(call):
        plan = db.value(f"EXPLAIN (ANALYZE, WAL, FORMAT JSON) SELECT count(*) FROM {call}")[0]["Plan"]
        return plan["WAL Records"]

    db.configure_queue("q")
    assert records("scheduler.enqueue_many('q', array_fill('{}'::jsonb, '{1000}'))") < 400
    assert records("scheduler.claim('q', 1000)") < 1_400
    held = "(SELECT array_agg(id) AS ids, array_agg(token) AS tokens FROM scheduler._job) held"
    assert records(f"{held}, scheduler.ack_many(ids, tokens)") < 1_400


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


def test_a_batch_conflicts_with_a_serializable_reader_of_its_leaves(db, other):
    fill(db, "a", 1)
    fill(db, "b", 1)
    with raises("40001"):
        for client, read in (db, "a"), (other, "b"):
            client.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off")
            assert count(client, f"queue = '{read}' AND state = 'ready'") == 1
        fill(db, "b", 20)
        fill(other, "a", 20)
        db.run("COMMIT")
        other.run("COMMIT")
