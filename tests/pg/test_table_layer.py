"""What a DBA does to our tables, which the library writes below the executor."""

import contextlib
import json
import random
import subprocess
import threading

import psycopg
import pytest
from support import claim_one, count, fill, ids, is_waiting, raises, settle, transaction

from harness.client import until
from harness.cluster import bindir

NO_OP = "CREATE FUNCTION no_op() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'"


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("CREATE TRIGGER t AFTER INSERT ON scheduler._job FOR EACH ROW EXECUTE FUNCTION no_op()", "trigger"),
        ("CREATE TRIGGER t BEFORE DELETE ON scheduler._done EXECUTE FUNCTION no_op()", "trigger"),
        ("ALTER TABLE scheduler._job ADD CHECK (priority < 5)", "check constraint"),
        ("ALTER TABLE scheduler._job ADD FOREIGN KEY (queue_id) REFERENCES scheduler._queue", "foreign key"),
        ("CREATE TABLE orders (job bigint REFERENCES scheduler._job)", "foreign key"),
        ("ALTER TABLE scheduler._job ADD UNIQUE (step) DEFERRABLE", "deferrable"),
        ("ALTER TABLE scheduler._job ADD EXCLUDE (step WITH =)", "exclusion"),
        ("CREATE RULE r AS ON DELETE TO scheduler._job DO INSTEAD NOTHING", "rule"),
        ("ALTER TABLE scheduler._job ADD note text", "column"),
        ("ALTER TABLE scheduler._job ALTER step SET NOT NULL", "column"),
        ("ALTER TABLE scheduler._schedule DROP fires", '"fires" removed'),
        ("ALTER TABLE scheduler._job RENAME step TO stage", "column"),
    ],
)
def test_what_our_writes_would_pass_by_is_refused(db, statement, words):
    db.run(NO_OP)
    with raises("0A000", words):
        db.run(statement)
    assert db.enqueue("q") == settle(db).id


@pytest.mark.debian
def test_pg_repack_is_refused_before_it_can_lose_a_job(db):
    db.run("CREATE EXTENSION pg_repack")
    fill(db, "q", 10)
    info = db.connection.info
    repack = [
        bindir() / "pg_repack",
        "-h",
        info.host,
        f"-p{info.port}",
        "-U",
        info.user,
        "-t",
        "scheduler._job",
        info.dbname,
    ]
    result = subprocess.run(repack, capture_output=True, text=True, check=False)
    assert (result.returncode != 0, "cannot have the trigger" in result.stderr) == (True, True)
    assert len(db.claim("q", 20)) == 10


def test_what_a_dba_left_on_an_earlier_releases_tables_is_named_or_harmless(old_cluster):
    cluster = old_cluster()
    db = cluster.install()
    first = db.enqueue("q", {"n": 1}, tags=["a"])
    db.run(f"""ALTER TABLE scheduler._job ADD note text; ALTER TABLE scheduler._job DROP note; {NO_OP};
        CREATE TRIGGER mine AFTER INSERT ON scheduler._position EXECUTE FUNCTION no_op()""")
    db = cluster.restart_on_current().connect()
    with pytest.raises(psycopg.Error, match='trigger "mine"'):
        db.run("ALTER EXTENSION pg_scheduler UPDATE")
    db.run("DROP TRIGGER mine ON scheduler._position; ALTER EXTENSION pg_scheduler UPDATE")
    later = [*db.enqueue_many("q", [{"n": 2}] * 2), db.enqueue("q", unique_key="k")]
    db.enqueue("q", {"n": 3}, unique_key="k", on_conflict="replace")
    claimed = db.claim("q", 5)
    assert [(each.id, each.payload["n"]) for each in claimed] == list(
        zip([first, *later], [1, 2, 2, 3], strict=True)
    )
    assert db.ack_many(ids(claimed), [each.token for each in claimed]) == ids(claimed)
    assert db.verify() == []


@pytest.mark.damages
def test_a_missing_index_is_named(db):
    db.enqueue("q")
    db.run("ALTER INDEX scheduler._job_ready RENAME TO mine")
    with raises("55000", "_job_ready"):
        db.claim("q")
    db.run("ALTER INDEX scheduler.mine RENAME TO _job_ready")
    assert db.claim("q")


@contextlib.contextmanager
def load(connect, background):
    """Producers and consumers, singly and in batches. Afterwards every job must have completed once."""
    stop, db = threading.Event(), connect()

    def work(client, batch):
        added = completed = 0
        while not stop.is_set():
            added += len(client.enqueue_many("q", [{}] * batch)) + bool(client.enqueue("q", serial_key=str(batch)))
            completed += client.value(
                "SELECT count(*) FROM scheduler.claim('q', %s), scheduler.ack(id, token)", batch + 1
            )
        return added - completed

    workers = [background(work, connect(), batch) for batch in (1, 20)]
    try:
        until(lambda: count(db) > 50)
        yield
    finally:
        stop.set()
    assert sum(worker.result() for worker in workers) == count(db, "finished_at IS NULL")
    db.run("CREATE EXTENSION amcheck")
    db.run("""SELECT bt_index_check(indexrelid, true) FROM pg_index JOIN pg_class c ON c.oid = indexrelid
              WHERE relnamespace = 'scheduler'::regnamespace AND indisvalid AND relam = 403""")


@pytest.mark.parametrize(
    "statements",
    [
        ["VACUUM FULL scheduler._job", "VACUUM FULL scheduler._done", "VACUUM FULL scheduler._queue"],
        ["CLUSTER scheduler._job USING _job_pkey", "CLUSTER scheduler._done USING _done_shelf"],
        ["REINDEX TABLE scheduler._job", "REINDEX INDEX scheduler._job_ready", "REINDEX SCHEMA scheduler"],
        ["REINDEX TABLE CONCURRENTLY scheduler._job", "REINDEX TABLE CONCURRENTLY scheduler._done"],
        [
            "CREATE INDEX CONCURRENTLY ON scheduler._job ((payload ->> 'n'), id) WHERE attempt < 5",
            "CREATE INDEX ON scheduler._done USING gin (payload)",
        ],
    ],
    ids=lambda statements: "_".join(statements[0].split()[:3]),
)
def test_maintenance_is_safe_under_load(db, connect, background, statements):
    with load(connect, background):
        for statement in statements * 3:
            db.run(statement)


def test_a_half_built_index_is_kept_up_and_never_searched(db, other, connect, background):
    with transaction(other):
        other.run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        building = background(db.run, "REINDEX INDEX CONCURRENTLY scheduler._job_ready")
        watcher = connect()
        watcher.until(
            "SELECT phase = 'waiting for old snapshots' FROM pg_stat_progress_create_index WHERE pid = %s", db.pid
        )
        added = watcher.enqueue_many("q", [{}] * 3)
        assert claim_one(watcher).id == added[0]
    building.result()
    assert ids(watcher.claim("q", 5)) == added[1:]


def test_a_sequence_is_not_read_while_a_dba_replaces_it(db, other, connect, background):
    watcher = connect()
    with transaction(other):
        other.run("ALTER SEQUENCE scheduler._job_id_seq RESTART 1000")
        ack = background(db.ack, 999, 1)
        until(lambda: ack.done() or watcher.value("SELECT pg_blocking_pids(%s)", db.pid))
    with raises("55000", "no longer holds job 999"):
        ack.result()


def test_a_summarizing_index_hears_of_an_update_that_stays_on_its_page(db):
    db.configure_queue("q")
    db.run("CREATE INDEX mine ON scheduler._queue USING brin (max_attempts)")
    db.configure_queue("q", max_attempts=77)
    db.run("SET enable_seqscan = off")
    query = "SELECT count(*) FROM scheduler._queue WHERE max_attempts = 77"
    assert ("mine" in str(db.rows(f"EXPLAIN {query}")), db.value(query)) == (True, 1)


def test_logical_decoding_gets_a_batch_with_toasted_rows_whole(db):
    db.run("SELECT pg_create_logical_replication_slot(current_database(), 'test_decoding', true)")
    noise = [random.Random(seed).randbytes(size).hex() for seed, size in enumerate([1, 9_000, 1, 5_000, 1])]
    db.enqueue_jobs(json.dumps([{"queue": "q", "metadata": {"noise": each}} for each in noise]))
    changes = db.column(
        "SELECT data FROM pg_logical_slot_get_changes(current_database(), NULL, NULL) WHERE data ~ '_job:'"
    )
    db.run("SELECT pg_drop_replication_slot(current_database())")
    assert [f'"{each}"' in change for each, change in zip(noise, changes, strict=True)] == [True] * 5


def test_serializable_transactions_on_different_jobs_do_not_conflict(db, other):
    fill(db, "q", 10)
    for client in (db, other):
        client.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    for client in (db, other) * 2:
        settle(client)
        client.enqueue("q", unique_key=f"{client.pid}")
    for client in (db, other):
        client.run("COMMIT")
    assert count(db, "state = 'completed'") == 4


def own_locks(db):
    return db.value("SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'")


def test_a_transaction_on_many_queues_takes_few_locks_and_still_keeps_them_from_being_dropped(
    db, other, connect, background
):
    db.run("SELECT scheduler.configure_queue('q' || n) FROM generate_series(1, 1000) n")
    with transaction(db):
        db.run("SELECT scheduler.enqueue('q' || n) FROM generate_series(1, 1000) n")
        assert own_locks(db) < 10
        dropping = background(other.drop_queue, "q900")
        is_waiting(connect(), other, "Lock")
    with raises("55000", "unfinished jobs"):
        dropping.result()
    with transaction(db):
        db.run("SELECT scheduler.drop_queue('q' || n, true) FROM generate_series(1, 1000) n")
        assert own_locks(db) < 300
        adding = background(other.enqueue, "q900")
        is_waiting(connect(), other, "Lock")
    assert adding.result() == claim_one(db, "q900").id


def test_an_event_trigger_that_enqueues_leaves_a_new_index_whole(db):
    db.run("""CREATE EXTENSION amcheck;
        CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM scheduler.enqueue(''audit''); END';
        CREATE EVENT TRIGGER before ON ddl_command_start EXECUTE FUNCTION audit();
        CREATE EVENT TRIGGER after ON ddl_command_end EXECUTE FUNCTION audit()""")
    db.run("CREATE INDEX mine ON scheduler._job (created_at)")
    db.run("SELECT bt_index_check('scheduler.mine', true)")
    db.run("DROP INDEX scheduler.mine")
    assert count(db) >= 4


def test_a_job_has_the_bytes_that_the_server_would_give_it(db):
    """With more sets of NULLs than a backend keeps descriptions for."""
    options = {"delay": "1 hour", "max_attempts": 3, "tags": ["t"], "metadata": {"m": 1}, "group_key": "g"}
    for chosen in range(2 ** len(options)):
        db.enqueue(
            "q", {"n": chosen}, **dict(each for bit, each in enumerate(options.items()) if chosen >> bit & 1)
        )
    db.run("""CREATE EXTENSION pageinspect; CREATE TABLE copy (LIKE scheduler._job);
              INSERT INTO copy SELECT * FROM scheduler._job ORDER BY ctid""")
    tuples = """SELECT t_hoff, t_infomask & 7, t_infomask2, t_bits, t_data
                FROM heap_page_items(get_raw_page(%s, 0)) ORDER BY lp"""
    assert db.rows(tuples, "scheduler._job") == db.rows(tuples, "copy")
    assert len({row.t_bits for row in db.rows(tuples, "copy")}) == 32
