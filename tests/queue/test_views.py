"""The job views use their indexes as tables do, and still hide what they must. Searches find what they should."""

import pytest
from support import add, claim_one, count, drain, fill, now, pages_read, pages_read_again, raises, settle


@pytest.fixture
def history(db, user):
    """A role with 30,000 finished and 30,000 waiting jobs, a few odd ones, and a neighbour."""
    ann = user()
    db.enqueue("secret", {"secret": 1}, unique_key="u", serial_key="s", tags=["t"])
    for ending in (["ack"], ["dead_letter", "Disk FULL"]):
        ann.enqueue("q", {"odd": 1, "n": 2}, unique_key="u", serial_key="s", tags=["t"])
        settle(ann, "q", *ending)
    ann.register("nightly", "@yearly", "q")
    ann.cancel(ann.run_now("nightly"))
    fill(ann, "small", 2)
    settle(ann, "small")
    fill(ann, "q", 30_000)
    drain(ann, "q")
    fill(ann, "q", 30_000)
    claim_one(ann)
    ann.enqueue("q", unique_key="u", serial_key="s", tags=["t"], delay="1 day")
    db.run(
        f"CREATE TABLE orders AS SELECT n AS number, n + 1 AS job FROM generate_series(1, 3) n; GRANT SELECT ON orders TO {ann.name}"
    )
    db.run("VACUUM ANALYZE")
    return ann


QUERIES = {
    "orders o JOIN scheduler.jobs j ON j.id = o.job": 3,
    "orders o LEFT JOIN scheduler.dead_letters j ON j.id = o.job WHERE j.id IS NOT NULL": 1,
    "orders o WHERE EXISTS (SELECT FROM scheduler.jobs j WHERE j.id = o.job AND state = 'dead')": 1,
    "scheduler.jobs WHERE unique_key = 'u'": 3,
    "scheduler.jobs WHERE unique_key IN ('u', 'v')": 3,
    "scheduler.jobs WHERE serial_key = 's'": 3,
    "scheduler.jobs WHERE schedule = 'nightly'": 1,
    "scheduler.jobs WHERE tags @> '{t}'": 3,
    "scheduler.jobs WHERE 't' = ANY (tags)": 3,
    "scheduler.jobs WHERE queue = 'q' AND state = 'running'": 1,
    "scheduler.jobs WHERE queue = 'q' AND state = 'blocked'": 0,
    "scheduler.jobs WHERE queue = 'q' AND state = 'dead'": 1,
    "scheduler.jobs WHERE queue = 'q' AND state IN ('cancelled', 'skipped')": 1,
    "scheduler.jobs ORDER BY id DESC LIMIT 50": 50,
    "scheduler.find_jobs(tag => 't')": 3,
    "scheduler.find_jobs('q')": 50,
    "scheduler.find_jobs('q', 'completed')": 50,
    "scheduler.find_jobs('q', 'scheduled')": 1,
    "scheduler.find_jobs(state => 'cancelled')": 1,
    "scheduler.find_jobs('small')": 2,
    "scheduler.find_jobs('small', 'ready')": 1,
    "scheduler.find_jobs('small', 'completed')": 1,
    "scheduler.find_jobs('small', 'scheduled')": 0,
    "scheduler.find_jobs(schedule => 'nightly')": 1,
    "scheduler.find_jobs(schedule => 'unknown')": 0,
}


@pytest.mark.counts_pages
def test_a_query_reads_little_more_than_it_returns(history):
    def measure(rest):
        rows = len(history.rows(f"SELECT * FROM {rest}"))
        return rows, pages_read(history, f"SELECT * FROM {rest}") < 400

    assert {rest: measure(rest) for rest in QUERIES} == {rest: (rows, True) for rest, rows in QUERIES.items()}


@pytest.mark.counts_pages
@pytest.mark.parametrize(
    "where", ["queue = 'done'", "queue = 'waits'", "schedule = 'done'", "tags @> '{done}'", "tags @> '{waits}'"]
)
def test_a_page_does_not_walk_the_table_that_has_none_of_its_jobs(db, user, where):
    ann = user()
    ann.register("done", "@yearly", "done")
    ann.run("SELECT count(scheduler.run_now('done')) FROM generate_series(1, 5000)")
    fill(ann, "done", 30_000, ", tags => '{done}'")
    ann.run("SELECT count(scheduler.run_now('done')) FROM generate_series(1, 50)")
    drain(ann, "done")
    fill(ann, "waits", 30_000, ", tags => '{waits}'")
    db.run("VACUUM ANALYZE")
    query = f"SELECT id FROM scheduler.jobs WHERE {where} ORDER BY id DESC"
    page = f"{query} LIMIT 50"
    assert (ann.column(page), pages_read(ann, page) < 100) == (ann.column(query)[:50], True)


@pytest.mark.counts_pages
@pytest.mark.parametrize("vacuum", ["VACUUM", "VACUUM FULL"])
def test_a_page_does_not_sort_a_burst_that_the_statistics_lack(db, vacuum):
    if vacuum == "VACUUM" and db.connection.info.server_version < 150000:
        pytest.skip("14 sees only a burst that makes the table grow")
    db.run("ALTER TABLE scheduler._job SET (autovacuum_enabled = off)")
    add(db, "q", "completed", 50_000)
    db.run(f"{vacuum} scheduler._job")
    fill(db, "other", 3_000)
    # Counts that arrive after a vacuum's own would be added to it.
    inserted = "SELECT pg_stat_get_tuples_inserted('scheduler._job'::regclass) = %s"
    db.until(inserted, 103_000)
    db.run("VACUUM ANALYZE")
    fill(db, "q", 40_000)
    db.until(inserted, 143_000)
    assert pages_read_again(db, "SELECT * FROM scheduler.jobs WHERE queue = 'q' ORDER BY id DESC LIMIT 50") < 100


@pytest.mark.counts_pages
@pytest.mark.parametrize("view", ["job_errors", "job_dependencies"])
def test_a_join_reads_only_the_errors_or_dependencies_of_its_jobs(db, view):
    parent = db.enqueue("parents")
    db.run("SELECT count(scheduler.enqueue('q', depends_on => %s)) FROM generate_series(1, 10000)", [parent])
    settle(db, "parents")
    db.until("SELECT ready = 10000 FROM scheduler.queues WHERE name = 'q'")
    db.run("SELECT scheduler.dead_letter(id, token, repeat('x', 200)) FROM scheduler.claim('q', 10000)")
    db.run("CREATE TABLE orders AS SELECT generate_series(2, 4) AS job")
    db.run("VACUUM ANALYZE")
    join = f"SELECT * FROM orders JOIN scheduler.{view} ON job_id = job"
    assert (len(db.rows(join)), pages_read(db, join) < 80) == (3, True)


@pytest.mark.counts_pages
@pytest.mark.parametrize(
    ("rest", "rows"),
    [("JOIN orders ON batch = id", 3), ("ORDER BY id DESC LIMIT 5", 5), ("ORDER BY id LIMIT 5", 5)],
)
def test_a_join_or_a_page_reads_only_its_batches(db, user, rest, rows):
    ann = user()
    ann.run("SELECT count(scheduler.open_batch(repeat('x', 200))) FROM generate_series(1, 10000)")
    db.run("CREATE TABLE orders AS SELECT id AS batch FROM scheduler._batch LIMIT 3 OFFSET 5000")
    db.run("GRANT SELECT ON orders TO PUBLIC")
    db.run("VACUUM ANALYZE")
    query = f"SELECT * FROM scheduler.batches {rest}"
    assert (len(ann.rows(query)), pages_read(ann, query) < 80) == (rows, True)


@pytest.mark.counts_pages
@pytest.mark.parametrize(
    "search", ["tag => 't'", "'hers', payload => '{}'", "'hers', created_after => '2020-01-01Z'"]
)
def test_a_search_passes_no_newer_jobs_that_its_caller_may_not_read(db, user, search):
    ann, query = user(), f"SELECT scheduler.find_jobs({search})"
    fill(ann, "hers", 3, ", tags => '{t}'")

    def cost_after(jobs):
        fill(db, "other", jobs)
        db.run("VACUUM ANALYZE")
        assert ann.column(query) == [3, 2, 1]
        return pages_read(ann, query)

    small = cost_after(5_000)
    assert cost_after(45_000) < 1.5 * small + 40


@pytest.mark.counts_pages
def test_a_search_begins_with_the_newest_jobs_of_its_caller(db, user):
    ann = user()
    fill(ann, "hers", 50_000)
    fill(db, "other", 3_000)
    db.run("VACUUM ANALYZE")
    query = "SELECT scheduler.find_jobs(payload => '{}')"
    assert (ann.column(query), pages_read(ann, query) < 300) == (list(range(50_000, 49_950, -1)), True)


def test_a_search_follows_an_old_snapshot_past_the_newest_job_that_is_left(db, other):
    fill(db, "q", 3, ", tags => '{t}'")
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    for id in (3, 2, 1):
        db.cancel(id)
        assert other.find_jobs("q", "ready", tag="t") == [3, 2, 1]
        assert db.find_jobs("q", "ready", tag="t") == list(range(id - 1, 0, -1))


@pytest.mark.parametrize(
    "rest",
    [
        "scheduler.jobs WHERE peek(payload::text)",
        "scheduler.jobs WHERE id = 1 AND peek(payload::text)",
        "scheduler.jobs WHERE tags @> '{t}' AND peek(payload::text)",
        "scheduler.jobs WHERE peek(queue)",
        "scheduler.jobs WHERE payload::text === 'x'",
        "scheduler.dead_letters WHERE peek(payload::text)",
        "scheduler.job_errors WHERE peek(error)",
        "generate_series(1, 9) n JOIN scheduler.job_errors ON job_id = n AND peek(n || error)",
        "scheduler.job_dependencies WHERE peek(CASE job_id WHEN 3 THEN 'secret' ELSE 'hers' END)",
        "scheduler.batches WHERE peek(description)",
        "scheduler.batches WHERE peek(CASE total WHEN 1 THEN 'secret' ELSE 'hers' END)",
        "generate_series(1, 9999) n JOIN scheduler.batches ON id = n AND peek(n || description)",
        "generate_series(1, 9) n JOIN scheduler.jobs ON id = n AND peek(n || payload::text)",
        "generate_series(1, 9) n LEFT JOIN (SELECT id, peek(payload::text) FROM scheduler.jobs) j ON id = n",
        "generate_series(1, 9) n WHERE EXISTS (SELECT FROM scheduler.jobs WHERE id = n AND peek(n || payload::text))",
    ],
)
def test_a_callers_function_sees_no_hidden_row_and_no_statistics(db, user, rest):
    ann = user()
    for owner, name in [(db, "secret"), (ann, "hers")]:
        jobs = owner.enqueue_many(name, [{name: 1}] * 2, tags=["t"])
        owner.enqueue(name, depends_on=jobs[1:])
        settle(owner, name, "dead_letter", name)
    db.enqueue("secret", batch=db.open_batch("secret"))
    ann.open_batch("hers")
    db.run(
        f"CREATE INDEX ON scheduler._job ((payload::text)); ANALYZE; GRANT CREATE ON SCHEMA public TO {ann.name}"
    )
    ann.run("""CREATE FUNCTION peek(seen text, text DEFAULT '') RETURNS boolean IMMUTABLE COST 0.0001 LANGUAGE plpgsql
               AS 'BEGIN RAISE NOTICE ''%'', seen; RETURN true; END';
        CREATE OPERATOR === (leftarg = text, rightarg = text, function = peek, restrict = eqsel);
        SET cpu_operator_cost = 0""")
    for methods in ("enable_hashjoin", "enable_mergejoin", "enable_seqscan"):
        ann.run(f"SET {methods} = off")
        ann.rows(f"SELECT * FROM {rest}")
    assert [seen for seen in ann.notices if "secret" in seen] == []
    assert ann.notices or "id = 1" in rest


@pytest.mark.parametrize(
    ("where", "jobs"),
    [
        ("state = 'ready' OR state = 'dead'", 2),
        ("NOT (state = 'ready')", 2),
        ("state <> ALL ('{ready}')", 2),
        ("state = ALL ('{}')", 3),
        ("state = ANY ('{scheduled,NULL}')", 1),
        ("'dead' = state AND state = 'ready'", 0),
        ("state = NULL", 0),
        ("tags @> '{}'", 1),
        ("'{a,b,c}' @> tags", 1),
        ("'a' = ANY (tags) AND 'b' = ANY (tags)", 1),
        ("unique_key = 'k'::varchar", 1),
    ],
)
def test_conditions_that_reach_the_indexes_change_no_result(db, where, jobs):
    db.enqueue("q", tags=["a", "b"])
    settle(db, "q", "dead_letter", "no")
    db.enqueue("q", unique_key="k")
    db.enqueue("q", delay="1 day")
    assert count(db, where) == jobs


def test_a_prepared_query_gets_each_parameter_and_each_role_its_own_rows(db, user):
    ann = user()
    db.cancel(db.enqueue("q"))
    db.enqueue("q")
    db.run(
        "SET plan_cache_mode = force_generic_plan; PREPARE ids (text) AS SELECT id FROM scheduler.jobs WHERE state = $1"
    )
    assert [db.column(f"EXECUTE ids ('{state}')") for state in ("cancelled", "ready", "dead")] == [[1], [2], []]
    db.run(f"SET ROLE {ann.name}")
    assert db.column("EXECUTE ids ('ready')") == []


def test_a_search_finds_old_and_new_jobs_page_by_page(history, db):
    newest = history.enqueue("q", {"odd": 1})
    assert history.find_jobs(payload={"odd": 1}) == [newest, 3, 2]
    assert history.find_jobs(payload={"odd": 1}, max_jobs=2) == [newest, 3]
    assert history.find_jobs(payload={"odd": 1}, before=3) == [2]
    assert history.find_jobs("q", "completed", payload={"n": 2}) == [2]
    assert (history.find_jobs(error="k ful"), history.find_jobs(error="%")) == ([3], [])
    assert (history.find_jobs(payload={"secret": 1}), db.find_jobs(payload={"secret": 1})) == ([], [1])
    created_at = db.value("SELECT created_at FROM scheduler.jobs WHERE id = 3")
    assert history.find_jobs(created_before=created_at) == [2]
    assert (history.find_jobs(created_after=created_at, before=5), history.find_jobs(created_after=now(db))) == (
        [4],
        [],
    )
    with raises("54000", "error"):
        history.find_jobs(error="x" * 100_000)


def test_no_query_of_our_views_is_compiled(db):
    db.run("SET jit_above_cost = 0; CREATE TABLE _job AS SELECT 1 AS id")

    def is_compiled(source):
        return "JIT" in db.value(f"EXPLAIN (FORMAT JSON) SELECT count(*) FROM {source} WHERE random() < 2")[0]

    assert is_compiled("public._job") == db.value("SELECT pg_jit_available()")
    assert not any(is_compiled(f"scheduler.{view}") for view in ("queues", "schedules", "jobs", "groups"))


@pytest.mark.counts_pages
def test_one_group_is_counted_without_reading_the_others(db, user):
    ann = user()
    fill(ann, "q", 60_000, ", group_key => 'large'")
    fill(ann, "q", 3, ", group_key => 'small', priority => 1")
    claim_one(ann)
    ann.enqueue("q", group_key="small", depends_on=[1])
    ann.enqueue("q", group_key="small", command="SELECT", delay="1 day")
    db.enqueue("secret", group_key="small")
    db.run("VACUUM ANALYZE")
    for where in ("queue = 'q' AND group_key = 'small'", "group_key IN ('small', 'unknown', NULL)"):
        query = f"SELECT queue, group_key, waiting, running FROM scheduler.groups WHERE {where}"
        assert (ann.rows(query), pages_read(ann, query) < 100) == ([("q", "small", 4, 1)], True)
