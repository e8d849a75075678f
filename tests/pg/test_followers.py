"""The table layer deletes most rows of a batch by itself. That must not differ from the server's own deletion."""

import contextlib
import random

import pytest
from support import add, count, fill, ids, is_waiting, queue, raises, rolled_back, ticker_held, transaction

from harness.client import until
from harness.cluster import Cluster

# All that a deletion writes in the headers of the first pages. A standby has hints of its own about the insertion.
HEADERS = """SELECT t_xmax::text::bigint, t_field3, t_ctid::text = format('(%s,%s)', page, lp) AS is_last,
                    t_infomask & ~256 AS flags, t_infomask2
             FROM generate_series(0, 2) page, heap_page_items(get_raw_page('scheduler._job', page)) WHERE lp_flags = 1
             ORDER BY page, lp"""


@pytest.fixture(scope="module")
def server():
    """The shared one has `wal_level = logical`, where the server deletes every row."""
    with Cluster(max_prepared_transactions=1, autovacuum="off") as cluster:
        yield cluster.start()


@pytest.fixture
def replicas():
    return None


def records(db, call):
    return db.value(f"EXPLAIN (ANALYZE, WAL, FORMAT JSON) SELECT count(*) FROM {call}")[0]["Plan"]["WAL Records"]


def tokens(held):
    return [each.token for each in held]


def test_a_batch_takes_a_few_records_for_each_page(db):
    db.configure_queue("q")
    assert records(db, "scheduler.enqueue_many('q', array_fill('{}'::jsonb, '{1000}'))") < 400
    assert records(db, "scheduler.claim('q', 1000)") < 400
    held = "(SELECT array_agg(id) AS ids, array_agg(token) AS tokens FROM scheduler._job) held"
    assert records(db, f"{held}, scheduler.ack_many(ids, tokens)") < 400


def test_the_headers_and_the_statistics_are_those_of_the_server(db):
    fill(db, "q", 400)
    with rolled_back(db):
        db.run("UPDATE scheduler._job SET message = 'undone' WHERE id % 50 = 20")
    db.run("CREATE EXTENSION pageinspect; SELECT count(*) FROM scheduler._job")
    deleted = "SELECT pg_stat_get_xact_tuples_deleted('scheduler._job'::regclass)"

    def claim_at(level):
        db.run(f"BEGIN ISOLATION LEVEL {level}")
        before, written = db.value(deleted), records(db, "scheduler.claim('q', 400)")
        own = db.value("SELECT pg_current_xact_id()::xid::text::bigint")
        seen = [(deleter == own, *rest) for deleter, *rest in db.rows(HEADERS)], db.value(deleted) - before
        db.run("ROLLBACK; SELECT count(*) FROM scheduler._job")
        return written, seen

    (few, ours), (many, theirs) = claim_at("READ COMMITTED"), claim_at("SERIALIZABLE")
    assert (ours, ours[1], few < 200, many > 400) == (theirs, 400, True, True)


def test_a_standby_and_a_recovery_get_the_same_headers(new_cluster):
    primary = new_cluster(full_page_writes="off", autovacuum="off", max_prepared_transactions=1).start()
    db = primary.install()
    db.run("CREATE EXTENSION pageinspect")
    fill(db, "q", 400)
    copy = new_cluster(primary=primary, max_prepared_transactions=1).start().connect()
    db.run("BEGIN; SELECT scheduler.claim('q', 400); PREPARE TRANSACTION 'claimed'")

    def headers(client):
        """The server logs no command's number."""
        return [(row[0], *row[2:]) for row in client.rows(HEADERS)]

    expected = headers(db)
    until(lambda: headers(copy) == expected)
    primary.crash()
    db = primary.start().connect()
    assert (headers(db), count(db, "state = 'ready'")) == (expected, 400)
    db.run("COMMIT PREPARED 'claimed'")
    until(lambda: count(db) == count(copy) == count(copy, "state = 'running'") == 400)


@pytest.mark.parametrize("vacuum", ["VACUUM", "VACUUM FREEZE"])
def test_a_page_that_was_all_visible_is_no_longer(db, vacuum):
    fill(db, "q", 1_000)
    db.run("CREATE EXTENSION pg_visibility")

    def vacuum_all():
        db.run(f"{vacuum} scheduler._job")
        return db.value("SELECT bool_and(all_visible) FROM pg_visibility_map('scheduler._job')")

    wrong = "SELECT pg_check_visible('scheduler._job') UNION ALL SELECT pg_check_frozen('scheduler._job')"
    until(vacuum_all)
    held = db.claim("q", 700)
    assert db.rows(wrong) == []
    until(vacuum_all)
    db.ack_many(ids(held), tokens(held))
    assert (db.rows(wrong), count(db, "state = 'completed'"), count(db)) == ([], 700, 1_000)


@pytest.mark.parametrize("is_own_claim", [True, False])
def test_only_what_a_token_holds_is_acked_and_only_once(db, other, is_own_claim):
    chance = random.Random(1)
    fill(db, "q", 2_500)
    held = (db if is_own_claim else other).claim("q", 1_000 if is_own_claim else 2_500)
    kept = set(chance.sample(ids(held), 30))
    claims = [(each.id, each.token + (each.id in kept)) for each in held + chance.sample(held, 50)]
    chance.shuffle(claims)
    with rolled_back(db):
        db.ack_many(*map(list, zip(*claims, strict=True)))
    acked = db.ack_many(*map(list, zip(*claims, strict=True)))
    assert sorted(acked) == sorted(set(ids(held)) - kept)
    assert db.column("SELECT id FROM scheduler.jobs WHERE state = 'running' ORDER BY id") == sorted(kept)


def test_a_neighbour_in_another_queue_takes_its_own_right(db, user):
    consumer = user()
    for name in "aabaa":
        db.enqueue(name)
    held = [db.claim(name)[0] for name in "aabaa"]
    db.grant_queue("a", consumer.name, ["consume"])
    with raises("42501"):
        consumer.ack_many(ids(held), tokens(held))
    assert count(db, "state = 'running'") == 5


def test_an_ack_that_waits_for_a_row_holds_none_after_it(db, other, connect, background):
    fill(db, "q", 20)
    held, watcher = db.claim("q", 20), connect()
    with transaction(other):
        other.run("SELECT FROM scheduler._job WHERE id = 10 FOR UPDATE")
        ack = background(db.ack_many, ids(held), tokens(held))
        is_waiting(watcher, db, "Lock")
        free = watcher.column("SELECT id FROM scheduler._job ORDER BY id FOR UPDATE SKIP LOCKED")
    assert (free, len(ack.result())) == (list(range(11, 21)), 20)


@pytest.mark.parametrize("place", [1, 2, 3])
@pytest.mark.parametrize("change", ["lock", "cancel"])
def test_a_job_that_is_taken_after_a_claim_has_read_it_is_left_and_not_lost(
    db, other, connect, background, change, place
):
    blocker, watcher = connect(), connect()
    statement = {"lock": "FROM scheduler._job WHERE id = %s FOR UPDATE", "cancel": "scheduler.cancel(%s)"}[change]
    with ticker_held(connect), contextlib.ExitStack() as own, contextlib.ExitStack() as holding:
        # These commits come last. After one that awaits its flush, a claim would take each job as it reads it.
        fill(db, "q", 3)
        db.enqueue("q", unique_key="k")
        fill(db, "q", 2)
        own.enter_context(transaction(db))
        holding.enter_context(rolled_back(other))
        with transaction(blocker):
            # The claim reads this table for the job with a key.
            blocker.run("LOCK scheduler._chore")
            claim = background(db.claim, "q", 5)
            is_waiting(watcher, db, "Lock")
            other.run(f"SELECT {statement}", place)
        assert ids(claim.result()) == [id for id in range(1, 7) if id != place]
        holding.close()
        assert ids(other.claim("q", 5)) == [place]


def test_consumers_of_batches_lose_no_job_and_share_none(db, connect, background):
    fill(db, "q", 30_000)

    def consume(client, seed):
        chance, acked = random.Random(seed), []
        while held := client.claim("q", chance.choice([2, 10, 100, 300])):
            if chance.random() < 0.2:
                with rolled_back(client):
                    client.ack_many(ids(held), tokens(held))
            assert len(client.ack_many(ids(held), tokens(held))) == len(held)
            acked += ids(held)
        return acked

    consumers = [background(consume, connect(), seed) for seed in range(4)]
    while not all(consumer.done() for consumer in consumers):
        db.run(
            "SELECT FROM scheduler._job WHERE state = 0 AND id % 7 = 0 ORDER BY id LIMIT 50 FOR SHARE SKIP LOCKED"
        )
    acked = [id for consumer in consumers for id in consumer.result()] + consume(db, 4)
    assert sorted(acked) == list(range(1, 30_001))


def history(db, jobs):
    """Reading them notes in their headers that they are committed."""
    add(db, "q", "completed", jobs)
    assert count(db, "state = 'completed'") == jobs


def test_a_purge_takes_a_few_records_for_each_page(db):
    history(db, 1_000)
    assert records(db, "scheduler.purge('q', '{completed}')") < 200
    until(lambda: queue(db, "q").completed_total == 1_000)
    assert (count(db), db.verify()) == (0, [])


def test_retention_logs_less_than_the_server_would_and_passes_a_locked_job(new_cluster):
    sharing = {"wal_level": "replica", "wal_consistency_checking": ""}
    cluster = new_cluster(full_page_writes="off", autovacuum="off", **sharing).start()
    db, other = cluster.install(), cluster.connect()
    history(db, 5_000)
    with transaction(other):
        other.run("SELECT FROM scheduler._done WHERE id = 2500 FOR UPDATE")
        before = db.value("SELECT pg_current_wal_insert_lsn()::text")
        db.configure_queue("q", keep_completed="1 ms")
        db.until("SELECT array_agg(id) = '{2500}' FROM scheduler._done")
        assert db.value("SELECT pg_current_wal_insert_lsn() - %s::pg_lsn", before) < 5_000 * 40
    until(lambda: count(db) == 0)


@pytest.mark.parametrize(
    ("change", "purged"),
    [("SELECT scheduler.purge_job(5)", 5), ("UPDATE scheduler._done SET message = 'new' WHERE id = 5", 6)],
)
def test_a_job_that_changes_after_a_purge_has_read_it_is_counted_once(
    db, other, connect, background, change, purged
):
    fill(db, "q", 6)
    db.run("SELECT scheduler.fail(id, token, 'no', '0') FROM scheduler.claim('q', 6) WHERE id = 2")
    db.run("SELECT scheduler.claim('q')")
    db.run("SELECT scheduler.ack_many(array_agg(id), array_agg(token)) FROM scheduler._job")
    # The server must delete this one, and so those after it wait while the errors of the second are deleted.
    with rolled_back(db):
        db.run("UPDATE scheduler._done SET message = 'undone' WHERE id = 3")
    with ticker_held(connect), transaction(blocker := connect()):
        blocker.run("LOCK scheduler._error")
        purge = background(db.purge, "q", ["completed"])
        is_waiting(connect(), db, "Lock")
        other.run(change)
    assert (purge.result(), count(db), db.verify()) == (purged, 0, [])
