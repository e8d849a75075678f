"""No call's cost grows with rows that it does not return. Cost is counted in pages, which load does not change."""

import contextlib
import json

import pytest
from support import (
    add,
    claim_one,
    count,
    drain,
    fill,
    flow,
    job,
    now,
    pages_read,
    pages_read_again,
    raises,
    rolled_back,
    settle,
    ticker_held,
    transaction,
)

from harness.client import until

CYCLE = "scheduler.ack(id, token) FROM scheduler.claim('q')"
# Each feature's set-up, and the statements of one round.
FEATURES = {
    "plain": (None, ["scheduler.enqueue('q')", CYCLE]),
    "concurrency": ("configure_queue('q', concurrency => 5)", ["scheduler.enqueue('q')", CYCLE]),
    "rate_limit": ("configure_queue('q', rate_limit => 1000000)", ["scheduler.enqueue('q')", CYCLE]),
    "max_pending": ("configure_queue('q', max_pending => 1)", ["scheduler.enqueue('q')", CYCLE]),
    "events": ("configure_queue('q', events_topic => 't')", ["scheduler.enqueue('q')", CYCLE]),
    "priorities": (None, ["scheduler.enqueue('q', priority => (random() * 100)::int)", CYCLE]),
    "unique_key": (None, ["scheduler.enqueue('q', unique_key => 'k')", CYCLE]),
    "replace": (None, ["scheduler.enqueue('q', unique_key => 'k', on_conflict => 'replace', delay => '1 day')"]),
    "serial_key": (None, ["scheduler.enqueue('q', serial_key => 'k')", CYCLE]),
    "depends_on": (
        None,
        [
            """scheduler.enqueue_flow('[{"name": "a", "queue": "q"}, {"name": "b", "queue": "q", "after": ["a"]}]')""",
            CYCLE,
            CYCLE,
        ],
    ),
    "group": (None, ["scheduler.enqueue('q', group_key => 'g')", CYCLE]),
    "group_for_each_job": (None, ["scheduler.enqueue('q', group_key => random()::text)", CYCLE]),
    "group_limits": (
        "configure_queue('q', group_concurrency => 2, group_rate_limit => 1000000)",
        ["scheduler.enqueue('q', group_key => 'g')", CYCLE],
    ),
    "beside_a_paused_group": (
        "configure_group('q', 'paused', paused => true)",
        ["scheduler.enqueue('q', group_key => 'paused')", "scheduler.enqueue('q', group_key => 'g')", CYCLE],
    ),
    "beside_delayed_groups": (
        None,
        ["scheduler.enqueue('q', group_key => random()::text, delay => '1 day')", "scheduler.enqueue('q')", CYCLE],
    ),
    "unique_for": (None, ["scheduler.enqueue('q', unique_key => 'k', unique_for => '1 ms')", CYCLE]),
    "batch": (
        "open_batch()",
        ["scheduler.enqueue('q', batch => current_setting('my.batch')::bigint)", CYCLE],
    ),
    "beside_suspended": (
        None,
        ["scheduler.enqueue('q')", "scheduler.suspend(id, token, 'never') FROM scheduler.claim('q')"],
    ),
    "signal": (
        "enqueue('q')",
        ["scheduler.suspend(id, token, 'go') FROM scheduler.claim('q')", "scheduler.signal(1, 'go')"],
    ),
    "overlap": ("register('s', '@yearly', 'q', overlap => 'queue')", ["scheduler.run_now('s')", CYCLE]),
    **{
        f"beside_cancelled_timeouts{suffix}": (
            None,
            [
                f"scheduler.cancel(scheduler.enqueue('q', delay => '1 day'{options})) FROM generate_series(1, 3)",
                f"scheduler.enqueue('q'{options})",
                "scheduler.ack(id, token) FROM scheduler.claim('q', 2)",
            ],
        )
        for suffix, options in [("", ""), ("_in_a_group", ", group_key => 'g'")]
    },
    "release": ("enqueue('q')", ["scheduler.release(id, token) FROM scheduler.claim('q')"]),
    "release_of_many": (
        "enqueue('q', group_key => 'g') FROM generate_series(1, 3)",
        ["scheduler.release(id, token) FROM scheduler.claim('q', 3)"],
    ),
    "purge": (None, ["scheduler.enqueue('q')", CYCLE, "scheduler.purge('q', '{completed}')"]),
    "heartbeat": (
        "enqueue('q'), scheduler.claim('q')",
        ["scheduler.heartbeat(1, current_setting('my.token')::bigint)"],
    ),
    "lock": (None, ["scheduler.acquire_lock('l', 'me', '1 hour')", "scheduler.release_lock('l', 'me')"]),
    "try_rate_limit": (None, ["scheduler.try_rate_limit('r', 1000000, '1 second')"]),
    "stream": (None, ["scheduler.publish('t', '1')", "scheduler.save_position('t', 'c', 0)"]),
}


@pytest.mark.counts_pages
@pytest.mark.parametrize("has_old_snapshot", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_round_costs_the_same_after_ten_times_as_many(db, other, feature, has_old_snapshot):
    setup, statements = FEATURES[feature]
    db.run(f"SET synchronous_commit = off; SELECT {f'scheduler.{setup}' if setup else 1}")
    db.run("SELECT set_config('my.token', max(token)::text, false) FROM scheduler._job")
    db.run("SELECT set_config('my.batch', max(id)::text, false) FROM scheduler.batches")
    if has_old_snapshot:
        other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")

    def cost_after(rounds):
        body = "".join(f"PERFORM {statement}; COMMIT; " for statement in statements)
        db.run(f"DO $$ BEGIN FOR i IN 1..{rounds} LOOP {body} END LOOP; END $$")
        return sorted(sum(pages_read(db, f"SELECT {statement}") for statement in statements) for _ in range(9))[4]

    small = cost_after(400)
    assert cost_after(3_600) < 1.5 * small + 40


def test_concurrency_holds_behind_an_old_snapshot_while_leases_move(db, other, connect, background):
    db.configure_queue("q", concurrency=3)
    fill(db, "q", 3_000)
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")

    def work(client, lease):
        most = 0
        while count(client, "state = 'ready'"):
            for _ in range(50):
                for claimed in client.claim("q", 2, lease):
                    client.heartbeat(claimed.id, claimed.token, "1 minute")
                    most = max(most, client.value("SELECT count(*) FROM scheduler._job WHERE state = 1"))
                    client.ack(claimed.id, claimed.token)
        return most

    assert max(worker.result() for worker in [background(work, connect(), f"{n} hours") for n in (1, 2, 3)]) == 3


def test_keys_hold_behind_an_old_snapshot_when_an_old_job_is_redriven(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    first = db.enqueue("q", unique_key="u", serial_key="s", run_at="2020-01-01Z")
    db.cancel(first)
    db.run(f"""DO $$ BEGIN FOR i IN 1..2000 LOOP
        PERFORM scheduler.enqueue('q', unique_key => 'u', serial_key => 's'); COMMIT; PERFORM {CYCLE}; COMMIT;
        END LOOP; END $$""")
    db.redrive(first)
    assert (db.enqueue("q", unique_key="u"), job(db, db.enqueue("q", serial_key="s")).state) == (first, "blocked")


CLAIMS = "ack(id, token) FROM generate_series(1, {n}) n, scheduler.claim('q', 1 + 0 * n)"


@pytest.mark.counts_pages
@pytest.mark.parametrize(
    ("before", "each"),
    [
        ("enqueue('q', serial_key => 'k{n}')", "cancel(id) FROM scheduler.jobs WHERE serial_key = 'k{n}'"),
        ("enqueue('q')", "cancel(scheduler.enqueue('q', unique_key => 'k{n}')) FROM generate_series(1, {n})"),
        ("enqueue('q')", CLAIMS),
        ("enqueue('q', serial_key => 'k{n}')", CLAIMS),
        ("enqueue('q', serial_key => 'k{n}', group_key => 'g')", CLAIMS),
        ("run_now('s')", "cancel(id) FROM scheduler.jobs WHERE schedule = 's' AND finished_at IS NULL"),
    ],
    ids=["serial_key", "unique_key", "concurrency", "own_arrivals", "own_arrivals_in_a_group", "overlap"],
)
def test_a_statement_does_not_pass_again_the_jobs_that_it_has_finished(db, before, each):
    db.configure_queue("q", concurrency=5)
    db.register("s", "@yearly", "q", overlap="queue")

    def cost_of(n):
        db.run(f"SELECT count(scheduler.{before.format(n=n)}) FROM generate_series(1, {n})")
        return pages_read(db, f"SELECT scheduler.{each.format(n=n)}") / n

    small = cost_of(400)
    assert cost_of(4_000) < 1.5 * small + 10


@pytest.mark.counts_pages
def test_a_savepoint_does_not_make_a_transaction_pass_them_again(db):
    db.run("SELECT count(scheduler.enqueue('q', serial_key => 'k')) FROM generate_series(1, 3010)")
    with transaction(db):
        db.run("SELECT count(scheduler.cancel(n)) FROM generate_series(1, 3000) n")
        costs = []
        for id in range(3_001, 3_010):
            with transaction(db):
                costs.append(pages_read(db, f"SELECT scheduler.cancel({id})"))
    assert sorted(costs)[4] < 100


@pytest.mark.counts_pages
@pytest.mark.parametrize("options", ["", ", serial_key => 'k'", ", group_key => 'g'"])
def test_nor_does_an_error_that_is_caught_between_our_calls(db, options):
    db.run(f"SELECT count(scheduler.enqueue('q'{options})) FROM generate_series(1, 12010)")
    with transaction(db):
        db.run(f"SELECT count(*) FROM (SELECT scheduler.{CLAIMS.format(n=12_000)}) done")
        costs = []
        for _ in range(9):
            db.run("DO $$ BEGIN RAISE 'no'; EXCEPTION WHEN OTHERS THEN NULL; END $$")
            costs.append(pages_read(db, f"SELECT {CYCLE}"))
    assert sorted(costs)[4] < 100


def test_a_claim_is_undone_with_an_outer_savepoint_after_an_idle_inner_one(db, connect):
    fill(db, "q", 3)
    with ticker_held(connect), transaction(db):
        db.run("SAVEPOINT outer_; SAVEPOINT kept; SELECT scheduler.claim('q', 2); RELEASE kept")
        db.run("SAVEPOINT idle; ROLLBACK TO idle; ROLLBACK TO outer_")
        db.run("SELECT scheduler.claim('q', 2); ROLLBACK TO outer_")
        assert [claimed.id for claimed in db.claim("q", 3)] == [1, 2, 3]


def test_a_key_is_held_again_when_its_jobs_cancellation_is_undone(db, other):
    db.run("SELECT count(scheduler.enqueue('q', serial_key => 'k')) FROM generate_series(1, 1500)")
    with transaction(db):
        db.run("SAVEPOINT before; SELECT scheduler.cancel(n) FROM generate_series(1, 1500) n")
        assert job(other, other.enqueue("q", serial_key="k")).state == "blocked"
        db.run("ROLLBACK TO before")
        assert job(db, db.enqueue("q", serial_key="k")).state == "blocked"
    assert [claimed.id for claimed in db.claim("q", 9)] == [1]


@pytest.mark.counts_pages
@pytest.mark.parametrize(
    "change", ["configure_group('q', 'other', weight => 2)", "configure_queue('q', '1 hour')"]
)
def test_a_change_of_settings_does_not_stir_the_groups_that_it_leaves_alone(db, change):
    db.configure_queue("q", group_concurrency=1)
    db.run("SELECT scheduler.enqueue('q', group_key => (n % 500)::text) FROM generate_series(1, 1000) n")
    assert len(db.claim("q", 1_000)) == 500
    costs = []
    for _ in range(5):
        db.run(f"SELECT scheduler.{change}")
        db.enqueue("q", group_key="free")
        costs.append(pages_read(db, f"SELECT {CYCLE}"))
    assert sorted(costs)[2] < 300


@pytest.mark.counts_pages
def test_a_purge_passes_neither_other_states_nor_newer_jobs(db):
    def purge(states, age):
        return pages_read_again(db, f"SELECT scheduler.purge('q', '{{{states}}}', '{age}')")

    add(db, "q", "cancelled", 5_000)
    add(db, "q", "dead", 5_000)
    assert purge("completed,expired,skipped", "0") < 40
    add(db, "q", "completed", 20_000)
    assert (db.purge("q", ["cancelled"], "1 hour"), db.purge("q", ["cancelled"])) == (0, 5_000)
    db.run("VACUUM")
    between = now(db)
    add(db, "q", "cancelled", 5_000)
    assert max(purge("cancelled", now(db) - between), purge("completed,dead", "1 hour")) < 40
    assert count(db) == 30_000


def test_two_purges_that_name_their_states_in_another_order_do_not_deadlock(db, other, background):
    for state in ("completed", "dead", "cancelled"):
        add(db, "q", state, 3_000)
    first = background(other.purge, "q", ["cancelled", "dead", "completed"])
    assert db.purge("q", ["completed", "dead", "cancelled"]) + first.result() == 9_000


@pytest.mark.counts_pages
def test_a_batchs_counts_pass_none_of_its_past_changes(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    batch = db.open_batch()
    db.enqueue("open", batch=batch)
    db.run(f"SELECT count(scheduler.enqueue('q', batch => {batch})) FROM generate_series(1, 20000)")
    drain(db, "q")
    db.until("SELECT NOT EXISTS (TABLE scheduler._batch_change)")
    counts = f"SELECT total, completed FROM scheduler.batches WHERE id = {batch}"
    assert tuple(db.row(counts)) == (20_001, 20_000)
    assert max(pages_read_again(db, sql) for sql in (counts, f"SELECT scheduler.close_batch({batch})")) < 60


def test_a_batch_counts_a_change_that_commits_after_later_ones_were_folded_in(db, other):
    batch = db.open_batch()
    with transaction(other):
        other.enqueue("late", batch=batch)
        db.enqueue("q", batch=batch)
        db.until("SELECT total = 1 FROM scheduler._batch")
        settle(db)
        db.until("SELECT completed = 1 FROM scheduler._batch")
        db.close_batch(batch)
        counts = "SELECT state, total FROM scheduler.batches"
        assert (tuple(db.row(counts)), tuple(other.row(counts))) == (("closed", 1), ("closed", 2))


@pytest.mark.counts_pages
def test_a_long_member_adds_to_its_batch_without_passing_the_others(db, other, user):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    worker, batches = user(), [db.open_batch(), db.open_batch()]
    for batch in batches:
        db.enqueue("long", batch=batch)
        fill(db, "q", 6_000, f", batch => {batch}")
    for name in ("long", "q"):
        db.grant_queue(name, worker.name, ["enqueue", "consume"])
    members = worker.claim("long", 2, "1 hour")
    drain(db, "q")
    additions = [f"SELECT scheduler.enqueue('q', batch => {batch})" for batch in batches]
    assert min(pages_read(worker, addition) for addition in additions * 3) < 60
    worker.ack(members[0].id, members[0].token)
    with raises("42501"):
        worker.run(additions[0])


def test_retention_does_not_pass_newer_jobs_that_were_purged(db, other, connect):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.configure_queue("q", keep_completed="2 days")
    with contextlib.closing(connect()) as client:
        add(client, "q", "completed", 30)
        add(client, "q", "cancelled", 10_000)
        assert client.purge("q", ["cancelled"]) == 10_000
        client.run("""UPDATE scheduler._done SET finished_at = now() - interval '24 hours' + id * interval '100 ms';
                      SELECT scheduler.configure_queue('q', keep_completed => '24 hours')""")
    # The ticker reports its reads along with its deletions.
    db.until("SELECT n_tup_del = 10030 FROM pg_stat_all_tables WHERE relname = '_done'", timeout=90)
    assert db.value("SELECT idx_tup_read FROM pg_stat_all_indexes WHERE indexrelname = '_done_shelf'") < 15_000


@pytest.mark.counts_pages
def test_a_new_reader_does_not_pass_the_pruned_events_behind_an_old_snapshot(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.configure_topic("t", "1 ms")
    db.run("SELECT count(scheduler.publish('t', '1')) FROM generate_series(1, 10000)")
    db.until("SELECT events = 0 AND last_seq = 10000 FROM scheduler.topics", timeout=120)
    assert pages_read_again(db, "SELECT * FROM scheduler.read_stream('t')") < 30


@pytest.mark.counts_pages
def test_a_group_is_counted_without_the_blocked_jobs_of_others(db):
    db.run("SELECT count(scheduler.enqueue('q', serial_key => 'k')) FROM generate_series(1, 10000)")
    db.enqueue("q", serial_key="k", group_key="g")
    db.run("VACUUM ANALYZE")
    query = "SELECT waiting FROM scheduler.groups WHERE queue = 'q' AND group_key = 'g'"
    assert (db.column(query), pages_read(db, query) < 50) == ([1], True)


@pytest.mark.counts_pages
def test_the_search_for_stuck_work_passes_no_delayed_or_finished_job(db):
    for _ in range(3):
        db.enqueue("q", serial_key="k", depends_on=[db.enqueue("q")])
    db.run("""SELECT count(scheduler.enqueue('q', serial_key => n::text, delay => '1 day'))
              FROM generate_series(1, 20000) n""")
    db.cancel(parent := db.enqueue("q"))
    db.run(f"SELECT count(scheduler.enqueue('q', depends_on => '{{{parent}}}')) FROM generate_series(1, 20000)")
    assert count(db, "state = 'skipped'") == 20_000
    db.run("VACUUM ANALYZE")
    assert pages_read_again(db, "SELECT * FROM scheduler.stuck_work") < 100


@pytest.mark.counts_pages
def test_an_empty_claim_does_not_pass_the_starts_that_were_pruned(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.configure_queue("q", rate_limit=1_000_000, rate_period="1 ms")
    fill(db, "q", 10_000)
    db.run(f"SELECT count(*) FROM (SELECT scheduler.{CLAIMS.format(n=10_000)}) done")
    db.run("DELETE FROM scheduler._start")
    assert min(pages_read(db, "SELECT scheduler.claim('q')") for _ in range(3)) < 30


@pytest.mark.parametrize("undone", [1, 100])
def test_a_longer_period_counts_the_starts_before_claims_that_were_undone(db, connect, undone):
    db.configure_queue("q", rate_limit=5, rate_period="1 ms")
    fill(db, "q", 110)

    def claim_in_a_new_period():
        db.until("SELECT clock_timestamp() > %s + interval '2 ms'", now(db))
        assert len(db.claim("q")) == 1

    # Or a sweep might prune the first start.
    with ticker_held(connect):
        claim_in_a_new_period()
        with rolled_back(db):
            for _ in range(undone):
                claim_in_a_new_period()
        claim_in_a_new_period()
        db.configure_queue("q", rate_period="1 hour")
        assert len(db.claim("q", 5)) == 3


@pytest.mark.counts_pages
def test_a_parents_ack_does_not_pass_the_parents_before_it(db):
    def cost_of(n):
        db.run(
            f"SELECT scheduler.enqueue('child', depends_on => array_agg(scheduler.enqueue('q'))) FROM generate_series(1, {n})"
        )
        return pages_read(db, f"SELECT scheduler.{CLAIMS.format(n=n)}") / n

    small = cost_of(500)
    assert (cost_of(10_000) < small + 10, count(db, "state = 'ready'")) == (True, 2)


@pytest.mark.counts_pages
def test_a_lock_is_found_by_its_name(db):
    db.run(
        "SELECT count(scheduler.acquire_lock(n::text, 'me', '1 hour')) FROM generate_series(1, 20000) n; ANALYZE"
    )
    query = "SELECT owner FROM scheduler.locks WHERE name = '7'"
    assert (db.column(query), pages_read_again(db, query) < 20) == (["me"], True)


def wal_written(db, sql, *values):
    if db.value("SHOW wal_consistency_checking"):
        pytest.skip("every record holds whole pages")
    return db.value(f"EXPLAIN (ANALYZE, WAL, FORMAT JSON) {sql}", *values)[0]["Plan"]["WAL Bytes"]


def test_a_claim_does_not_log_the_payload_again(new_cluster):
    # With wal_level = logical, which the shared server has, an update logs the whole row.
    db = new_cluster(wal_level="replica").start().install()

    def claim_with(size):
        db.enqueue("q", {"text": "x" * size})
        return wal_written(db, "SELECT FROM scheduler.claim('q')")

    # The least of three, as a page's first change after a checkpoint is logged whole.
    small, large = (min(claim_with(size) for _ in range(3)) for size in (0, 400))
    assert large - small < 10


def test_a_large_result_is_written_once_however_many_children_read_it(db):
    db.configure_queue("parent", keep_completed="0")
    steps = flow(db, {"name": "p", "queue": "parent"}, *({"name": f"c{n}", "after": ["p"]} for n in range(100)))
    result = {"noise": db.value("SELECT string_agg(md5(n::text), '') FROM generate_series(1, 3000) n")}
    claimed = claim_one(db, "parent")
    written = wal_written(db, "SELECT scheduler.ack(%s, %s, %s)", claimed.id, claimed.token, result)
    assert written < 8 * len(json.dumps(result))
    hidden = "SELECT finished_at FROM scheduler._done WHERE id = %s"
    finished_at = db.value(hidden, claimed.id)
    until(lambda: db.value(hidden, claimed.id) > finished_at)
    late = db.enqueue("late", depends_on=[claimed.id])
    assert job(db, steps["c0"]).inputs == settle(db).inputs == job(db, steps["c0"]).inputs == {"p": result}
    assert claim_one(db, "late").inputs == {str(claimed.id): result}
    for name in ("q", "late"):
        db.drop_queue(name, force=True)
    until(lambda: db.value(hidden, claimed.id) is None and job(db, late) is None, timeout=60)


def test_locks_and_rate_limits_that_have_lapsed_are_forgotten_and_fences_go_on(db):
    fence = db.acquire_lock("lapsed", "a", "1 ms")
    db.acquire_lock("held", "a", "1 hour")
    for name, period in [("idle", "1 ms"), ("used", "1 hour")]:
        db.try_rate_limit(name, 1, period)
    with transaction(db):
        db.run("UPDATE scheduler._resource SET held_until = now() - interval '2 minutes' WHERE name = 'lapsed'")
        db.run("DELETE FROM scheduler._start WHERE expires_at < now() + interval '1 minute'")
        db.run("SELECT scheduler._installed()")
    until(lambda: db.column("SELECT name FROM scheduler._resource ORDER BY name") == ["held", "used"])
    assert (db.acquire_lock("lapsed", "b", "1 hour") > fence, db.try_rate_limit("used", 1, "1 hour")) == (
        True,
        False,
    )


def test_a_large_payload_is_written_once_in_its_whole_life(db):
    payloads = [{"noise": db.value("SELECT string_agg(md5(n::text), '') FROM generate_series(1, 50) n")}, {}] * 50
    db.configure_queue("q", backoff_base="0")
    added = [*db.enqueue_many("q", payloads[1:]), db.enqueue("q", payloads[0])]
    assert db.find_jobs(payload=payloads[0], max_jobs=99) == added[:0:-2]
    written = 0
    for ending in ("heartbeat(id, token), scheduler.fail(id, token, 'no')", "ack(id, token)"):
        written += wal_written(db, f"SELECT scheduler.{ending} FROM scheduler.claim('q', 100)")
    # Each of these five versions would hold it again.
    assert written < 50 * 5 * 1_600
    assert [job(db, id).payload for id in added] == payloads[1:] + payloads[:1]
    assert (db.purge("q", ["completed"]), db.value("SELECT count(*) FROM scheduler._payload")) == (100, 0)


def test_a_large_payload_follows_a_replace_a_redrive_and_a_command(db):
    first, second = ({"text": letter * 1_000} for letter in "ab")
    id = db.enqueue("q", first, unique_key="k")
    assert settle(db, "q", "dead_letter", "no").payload == first
    db.redrive(id)
    db.enqueue("q", second, unique_key="k", on_conflict="replace")
    assert settle(db).payload == second
    assert db.wait_job(db.enqueue(payload=first, command="SELECT scheduler.set_result($1)")).result == first
