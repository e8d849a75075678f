"""A filter on `queue` in the job views reads little of other queues, and changes no result."""

import itertools

import pytest
from support import WAYS_TO_A_STATE, add, drain, fill, now, pages_read, pages_read_again

pytestmark = pytest.mark.counts_pages

STATES = [*WAYS_TO_A_STATE, "running"]


def add_every_state(db, name, jobs):
    for state in reversed(WAYS_TO_A_STATE):
        add(db, name, state, jobs)
    fill(db, name, jobs)
    db.claim(name, jobs, lease="1 hour")


def costly(db, queries, most):
    costs = {rest: pages_read_again(db, f"SELECT * FROM scheduler.{rest}") for rest in queries}
    return {rest: cost for rest, cost in costs.items() if cost > most}


@pytest.mark.parametrize("vacuum", ["VACUUM", "VACUUM ANALYZE"])
def test_a_small_queue_is_read_without_the_large_one_beside_it(db, vacuum):
    add_every_state(db, "q", 10)
    add_every_state(db, "large", 10_000)
    db.run(vacuum)
    queries = [f"jobs WHERE queue = 'q' AND state = '{state}'" for state in STATES] + [
        "jobs WHERE queue IN ('q', 'unknown') AND state IN ('ready', 'cancelled', 'expired')",
        "jobs WHERE queue = 'q'",
        "jobs WHERE queue = 'q' ORDER BY id DESC LIMIT 50",
        "dead_letters WHERE queue = 'q'",
    ]
    assert costly(db, queries, 120) == {}


def test_dead_letters_are_read_without_the_waiting_jobs(db):
    add(db, "q", "dead", 3)
    fill(db, "q", 30_000)
    db.run("VACUUM ANALYZE")
    assert costly(db, ["dead_letters", "dead_letters WHERE queue = 'q'"], 40) == {}


@pytest.mark.parametrize("options", ["", ", group_key => 'g'"])
@pytest.mark.parametrize(("few", "many"), [("ready", "scheduled"), ("scheduled", "ready")])
def test_due_and_delayed_jobs_are_read_without_each_other(db, few, many, options):
    for state, jobs in [(few, 3), (many, 50_000)]:
        fill(db, "q", jobs, WAYS_TO_A_STATE[state][0] + options)
    db.run("VACUUM ANALYZE")
    assert costly(db, [f"jobs WHERE queue = 'q' AND state = '{few}'"], 100) == {}


def test_delayed_jobs_of_any_priority_are_read_without_the_rows_of_due_ones(db):
    fill(db, "q", 3, ", priority => 1, delay => '1 day'")
    db.run("""SELECT count(scheduler.enqueue('q', to_jsonb(repeat('x', 400)), priority => 1))
              FROM generate_series(1, 20000)""")
    db.run("VACUUM ANALYZE")
    assert costly(db, ["jobs WHERE queue = 'q' AND state = 'scheduled'"], 300) == {}


@pytest.mark.parametrize("plan", ["custom", "generic"])
def test_the_few_failures_of_a_long_history_are_read_without_those_of_others(db, plan):
    db.register("s", "@yearly", "q")
    for ending in ["dead_letter(id, token, 'no')"] * 3 + ["cancel(id)"] * 3:
        db.run(f"SELECT scheduler.run_now('s'); SELECT scheduler.{ending} FROM scheduler.claim('q')")
    db.run("SELECT count(scheduler.run_now('s')) FROM generate_series(1, 20000)")
    drain(db, "q")
    for state in ("dead", "cancelled"):
        add(db, "other", state, 8_000)
    db.run("VACUUM ANALYZE")
    db.run(f"SET plan_cache_mode = force_{plan}_plan")
    db.connection.prepare_threshold = None
    sources = ["dead_letters WHERE", "jobs WHERE state = 'dead' AND", "jobs WHERE state = 'cancelled' AND"]
    orders = ["", "ORDER BY id DESC LIMIT 50", "ORDER BY id LIMIT 50"]
    for source, (column, name), order in itertools.product(sources, [("queue", "q"), ("schedule", "s")], orders):
        query = f"SELECT * FROM scheduler.{source} {column} = $1 {order}"
        db.run(f"DEALLOCATE ALL; PREPARE failures (text) AS {query}")
        call = f"EXECUTE failures ('{name}')"
        assert (len(db.rows(call)), pages_read_again(db, call) < 80) == (3, True), query


@pytest.mark.parametrize("rest", ["", "ORDER BY id DESC LIMIT 50"])
def test_a_prepared_query_is_planned_for_each_state_unless_it_names_a_job(db, rest):
    add(db, "q", "dead", 3)
    add(db, "q", "completed", 30_000)
    add(db, "other", "dead", 10_000)
    db.run("VACUUM ANALYZE")
    db.connection.prepare_threshold = None
    db.run(f"PREPARE page AS SELECT * FROM scheduler.jobs WHERE queue = $1 AND state = $2 {rest}")
    db.run(f"PREPARE one AS SELECT * FROM scheduler.jobs WHERE id = $1 AND state = $2 {rest}")
    for _ in range(7):
        assert (len(db.rows("EXECUTE one (1, 'dead')")), len(db.rows("EXECUTE page ('q', 'dead')"))) == (1, 3)
    assert pages_read(db, "EXECUTE page ('q', 'dead')") < 80
    assert db.column("SELECT name FROM pg_prepared_statements WHERE generic_plans > 0 AND from_sql") == ["one"]


@pytest.mark.parametrize(
    "ids", ["IN (30006, 30007, 30008)", "= ANY (ARRAY(SELECT generate_series(30006, 30008)))"]
)
def test_jobs_are_found_by_their_ids_in_a_burst_that_the_statistics_lack(db, ids):
    db.run("ALTER TABLE scheduler._done SET (autovacuum_enabled = off)")
    add(db, "q", "dead", 5)
    add(db, "other", "completed", 30_000)
    db.run("VACUUM ANALYZE")
    add(db, "q", "dead", 30_000)
    sources = ["dead_letters WHERE", "jobs WHERE state = 'dead' AND"]
    queries = [f"{source} queue = 'q' AND id {ids} {order}" for source in sources for order in ("", "ORDER BY id")]
    assert [len(db.rows(f"SELECT id FROM scheduler.{query}")) for query in queries] == [3] * 4
    assert costly(db, queries, 60) == {}


@pytest.mark.parametrize(
    ("state", "source"),
    [
        ("dead", "dead_letters WHERE"),
        *((state, f"jobs WHERE state = '{state}' AND") for state in ("dead", "completed")),
    ],
)
def test_the_jobs_that_finished_lately_are_read_without_the_earlier_ones(db, state, source):
    fill(db, "q", 30_000)
    ending = "ack(id, token)" if state == "completed" else "dead_letter(id, token, 'no')"
    for _ in range(3):
        db.run(f"SELECT scheduler.{ending} FROM scheduler.claim('q', 10000)")
    since = now(db)
    add(db, "q", state, 10)
    db.run("VACUUM ANALYZE")
    query = f"{source} queue = 'q' AND finished_at > '{since}'"
    assert (len(db.rows(f"SELECT id FROM scheduler.{query}")), costly(db, [query], 60)) == (10, {})


def test_a_page_from_a_narrower_index_has_the_rows_and_the_order_of_a_sort(db):
    for name in ("r", "q") * 3:
        db.register(name, "@yearly", name)
        db.run(f"SELECT count(scheduler.run_now('{name}')) FROM generate_series(1, 900)")
        db.run(f"""SELECT CASE mod(id, 3) WHEN 0 THEN scheduler.cancel(id)::text
                                          WHEN 1 THEN scheduler.dead_letter(id, token, 'no')::text
                                          ELSE scheduler.ack(id, token)::text END
                   FROM (SELECT * FROM scheduler.claim('{name}', 600) ORDER BY md5(id::text)) claimed""")
    # A DBA's own indexes end with the id too.
    for columns in ("queue_id, id DESC", "state, finished_at, id", "(queue_id + 0), id"):
        db.run(f"CREATE INDEX ON scheduler._done ({columns}) WHERE state <> 3")
    db.run("VACUUM ANALYZE")
    owners = ["queue = 'q'", "queue IN ('r', 'q')", "schedule = 'q'", "schedule IN ('r', 'q')", "schedule >= 'q'"]
    states = ["= 'dead'", "= 'completed'", "= 'ready'", "IN ('dead', 'cancelled')"]
    rests = ["true", "id < 5000", f"id IN ({', '.join(map(str, range(5_400, 0, -41)))})"]
    for owner, state, rest, way in itertools.product(owners, states, rests, ["ASC", "DESC"]):
        query = f"SELECT id FROM scheduler.jobs WHERE {owner} AND state {state} AND {rest} ORDER BY"
        page = db.column(f"{query} id {way} LIMIT 20")
        assert page == db.column(f"{query} id + 0 {way} LIMIT 20") != [], query


def test_the_newest_jobs_of_a_large_queue_are_found_without_sorting_it(db):
    db.run("SELECT count(scheduler.enqueue('q' || n)) FROM generate_series(1, 50) n")
    add(db, "q", "completed", 30_000)
    add(db, "q", "ready", 30_000)
    db.run("VACUUM ANALYZE")
    filters = [
        f"{queue} state = '{state}'" for queue in ("", "queue = 'q' AND") for state in ("ready", "completed")
    ]
    assert costly(db, [f"jobs WHERE {where} ORDER BY id DESC LIMIT 50" for where in filters], 250) == {}


@pytest.mark.parametrize(
    "settings",
    [
        "plan_cache_mode = force_custom_plan",
        "plan_cache_mode = force_generic_plan",
        "parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    ],
)
def test_a_filter_finds_what_one_finds_that_the_planner_cannot_read(db, user, settings):
    ann = user()
    for owner, name in [(ann, "q"), (ann, "r"), (db, "secret")]:
        add_every_state(owner, name, 3)
        for options in ({"group_key": "g"}, {"priority": 1}, {"priority": -1, "delay": "1 day"}):
            owner.enqueue(name, **options)
        owner.enqueue(name, command="SELECT 1", group_key="g", delay="1 day")
        owner.enqueue(name, command="SELECT 1", delay="1 day")
        owner.enqueue(name, depends_on=[owner.enqueue(name)])
    ann.run(f"SET {settings}")
    ann.connection.prepare_threshold = None
    lists = ["'{q}'", "'{r,q,q,NULL}'", "'{secret}'", "'{}'", "NULL", f"'{{{'x,' * 40}q}}'"]
    shapes = [
        "SELECT id FROM scheduler.jobs WHERE {queue} = ANY ($1)",
        "SELECT id FROM scheduler.jobs WHERE {queue} = ANY ($1) AND {state} = $2",
        "SELECT id FROM scheduler.dead_letters WHERE {queue} = ANY ($1)",
        "SELECT id FROM scheduler.jobs WHERE {queue} = $3",
        "SELECT id FROM scheduler.jobs WHERE {queue} = $3 AND {queue} = ANY ($1) AND {state} = $2",
        "SELECT id FROM scheduler.jobs WHERE {queue} = ANY ($1) AND {queue} = $3",
        "SELECT n FROM generate_series(1, 99) n LEFT JOIN scheduler.jobs ON id = n WHERE {queue} = ANY ($1) AND {state} = $2",
    ]
    for shape in shapes:
        ann.run("DEALLOCATE ALL")
        for name, suffix in [("plain", ""), ("opaque", " || ''")]:
            query = shape.format(queue=f"queue{suffix}", state=f"state{suffix}")
            ann.run(f"PREPARE {name} (text[], text, text) AS {query} ORDER BY 1")
        found = []
        for names, state in [*itertools.product(lists[:2], STATES), *itertools.product(lists[2:], ["ready"])]:
            found += (ids := ann.column(f"EXECUTE plain ({names}, '{state}', 'q')"))
            assert ids == ann.column(f"EXECUTE opaque ({names}, '{state}', 'q')"), (shape, names, state)
        assert found


def test_a_name_means_the_queue_that_the_snapshot_has(db, other):
    first = db.enqueue("q")
    other.run("SET plan_cache_mode = force_generic_plan")
    other.run("PREPARE ids AS SELECT id FROM scheduler.jobs WHERE queue = 'q' AND state IN ('ready', 'running')")
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    assert other.column("EXECUTE ids") == [first]
    db.drop_queue("q", force=True)
    second = db.enqueue("q")
    assert other.column("EXECUTE ids") == [first]
    other.run("COMMIT")
    assert other.column("EXECUTE ids") == [second]


@pytest.mark.parametrize("vacuum", ["ANALYZE", "VACUUM ANALYZE"])
@pytest.mark.parametrize("state", ["blocked", "running", "dead"])
def test_a_view_of_all_queues_passes_one_queues_jobs_at_most_a_few_times(db, state, vacuum):
    db.run("SELECT count(scheduler.configure_queue('q' || n)) FROM generate_series(1, 100) n")
    add(db, "large", state.replace("running", "ready"), 10_000)
    db.claim("large", 10_000, lease="1 hour", worker="w")
    db.run(vacuum)
    assert costly(db, ["queues", "workers", "groups", "unconsumed_queues", "health()"], 6_000) == {}
    one = ["queues WHERE name = 'q1'", "workers WHERE queue = 'q1'", "groups WHERE queue = 'q1'"]
    assert costly(db, one, 80) == {}


def test_a_queues_name_reaches_what_the_view_is_joined_to_or_sorted_by(db):
    add(db, "q", "dead", 3)
    db.run("SELECT count(scheduler.enqueue('q' || n)) FROM generate_series(1, 300) n")
    add(db, "large", "dead", 20_000)
    add(db, "large", "ready", 30_000)
    db.run("VACUUM ANALYZE")
    queries = [
        "jobs j JOIN scheduler.queues q ON q.name = j.queue WHERE j.queue = 'q' AND j.state = 'dead'",
        "jobs WHERE queue = 'large' ORDER BY queue, id DESC LIMIT 50",
        "jobs WHERE queue = 'large' AND state = 'running' LIMIT 5",
        "dead_letters ORDER BY id DESC LIMIT 50",
    ]
    assert costly(db, queries, 250) == {}
