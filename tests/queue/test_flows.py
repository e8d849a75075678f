import itertools
import json
from datetime import timedelta

import pytest
from support import (
    claim_one,
    count,
    drain,
    flow,
    ids,
    job,
    pages_read,
    raises,
    reaches,
    schedule,
    settle,
    state,
    utc,
)

from harness.client import until

DIAMOND = [
    {"name": "join", "queue": "q", "after": ["left", "right"]},
    {"name": "left", "queue": "q", "after": ["start"], "priority": 1},
    {"name": "right", "queue": "q", "after": ["start"]},
    {"name": "start", "queue": "q", "payload": {"n": 1}, "tags": ["t"], "timeout": "1 hour"},
]
PAIR = json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}])


def complete(db, result=None):
    claimed = claim_one(db)
    db.ack(claimed.id, claimed.token, result)
    return claimed


def chain(length):
    return json.dumps([{"name": str(n), "queue": "q", "after": [str(n - 1)] if n else []} for n in range(length)])


def test_a_flow_runs_in_order_and_passes_results_by_step_name(db):
    steps = dict(db.enqueue_flow(json.dumps(DIAMOND)))
    assert list(steps) == ["join", "left", "right", "start"]
    ran = [complete(db, result) for result in ["1", '{"l": true}', None, None]]
    assert ids(ran) == [steps[name] for name in ("start", "left", "right", "join")]
    assert [each.inputs for each in ran] == [
        None,
        {"start": 1},
        {"start": 1},
        {"left": {"l": True}, "right": None},
    ]
    assert db.value("SELECT count(*) FROM scheduler.job_dependencies WHERE depends_on = %s", steps["start"]) == 2


def test_depends_on_passes_results_by_id_even_without_history(db):
    db.configure_queue("q", keep_completed="0")
    done, live = db.enqueue_many("q", [{}, {}])
    complete(db, '"early"')
    child = db.enqueue("q", depends_on=[live, done, live])
    assert (state(db, child), job(db, child).depends_on) == ("blocked", [done, live])
    db.until("SELECT count(*) = 0 FROM scheduler._done")
    complete(db, '"late"')
    assert claim_one(db).inputs == {str(done): "early", str(live): "late"}
    with raises("42704", "depends_on"):
        db.enqueue("q", depends_on=[child + 1])


def test_a_failure_skips_descendants_and_a_redrive_revives_them(db):
    steps = dict(db.enqueue_flow(json.dumps(DIAMOND)))
    cleanup = db.enqueue("cleanup", depends_on=[steps["join"]], run_if="finished")
    complete(db)
    for claimed in db.claim("q", 2):
        db.dead_letter(claimed.id, claimed.token, "no")
    assert (state(db, steps["join"]), state(db, cleanup)) == ("skipped", "ready")
    db.redrive(steps["left"])
    assert state(db, steps["join"]) == "skipped"
    db.redrive(steps["right"])
    assert state(db, steps["join"]) == "blocked"
    assert (drain(db, "q"), state(db, steps["join"])) == (3, "completed")


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_two_parents_that_finish_together_release_their_child_once(db, connect, order):
    child = db.enqueue("children", depends_on=db.enqueue_many("q", [{}, {}]))
    db.until("SELECT count(*) = 0 FROM scheduler._chore")
    clients = [connect(), connect()]
    for client in clients:
        client.run("BEGIN; SET LOCAL lock_timeout = '1ms'")
        complete(client)
    for place in order:
        clients[place].run("COMMIT")
    reaches(db, child, "ready", timeout=3)
    assert ids(db.claim("children", 5)) == [child]


@pytest.mark.parametrize(("acts", "commits"), list(itertools.product(["parent", "child"], repeat=2)))
def test_a_parent_that_finishes_while_its_child_is_enqueued_releases_it(db, other, acts, commits):
    parent = db.enqueue("q")
    claimed = claim_one(db)
    steps = [lambda: db.ack(parent, claimed.token, "7"), lambda: other.enqueue("q", depends_on=[parent])]
    for client in (db, other):
        client.run("BEGIN")
    for step in steps if acts == "parent" else reversed(steps):
        step()
    for client in (db, other) if commits == "parent" else (other, db):
        client.run("COMMIT")
    assert claim_one(db).inputs == {str(parent): 7}


@pytest.mark.parametrize(
    ("flow", "words"),
    [
        ([{"name": "tail", "after": ["a"]}, {"name": "a", "after": ["a"]}], 'step "a" is part of a cycle'),
        ([{"name": "a"}, {"name": "b", "after": ["c"]}], 'step "b": after names unknown step "c"'),
        ([{"name": "a"}, {"name": "b", "paylod": 1}], 'step "b": unknown key "paylod"'),
        ([{"name": "a"}, {"name": "a"}], 'two steps named "a"'),
        ([{"name": "a", "delay": "soon"}], 'step "a": delay'),
        ([{"name": "a", "priority": 1.5}], 'step "a": priority'),
        ([{"name": "a", "after": "b"}], 'step "a": after must be an array'),
        ([{"name": "a"}, {}], "step 2: name is missing"),
        ([], "one or more steps"),
    ],
)
def test_a_bad_flow_is_refused_naming_the_step(db, flow, words):
    flow = json.dumps([{"queue": "q"} | step for step in flow])
    for submit in [db.enqueue_flow, lambda flow: db.register("s", "@daily", flow=flow)]:
        with raises("22023", words):
            submit(flow)
    assert (count(db), schedule(db, "s")) == (0, None)


@pytest.mark.counts_pages
def test_a_chain_of_10000_cascades_revives_and_runs_at_a_linear_cost(db):
    costs = []
    for length in (1000, 10_000):
        enqueue = pages_read(db, f"SELECT * FROM scheduler.enqueue_flow('{chain(length)}')")
        first = claim_one(db)
        cascade = pages_read(db, f"SELECT scheduler.dead_letter({first.id}, {first.token}, 'no')")
        assert count(db, "state = 'skipped'") == length - 1
        revive = pages_read(db, f"SELECT scheduler.redrive({first.id})")
        assert drain(db, "q") == length
        costs.append((enqueue, cascade, revive))
    assert all(long < 20 * short for short, long in zip(*costs, strict=True))
    with raises("54000", "10000"):
        db.enqueue_flow(chain(10_001))


def test_a_scheduled_flow_is_one_run_for_overlap_and_totals(db):
    db.register("s", "100ms", "q", flow=PAIR, overlap="skip")
    complete(db)
    last = claim_one(db)
    skipped = schedule(db, "s").skipped
    db.until("SELECT skipped > %s FROM scheduler.schedules", skipped)
    assert (count(db), schedule(db, "s").succeeded) == (2, 0)
    db.ack(last.id, last.token)
    failing = claim_one(db)
    db.pause("s")
    db.dead_letter(failing.id, failing.token, "step a broke")
    totals = until(lambda: schedule(db, "s").failed and schedule(db, "s"))
    assert (totals.runs, totals.succeeded, totals.failed, totals.last_error) == (2, 1, 1, "step a broke")


def test_an_after_schedule_waits_for_the_whole_flow(db):
    db.register("s", "@after 100ms", "q", flow=PAIR)
    complete(db)
    last = complete(db)
    assert claim_one(db).scheduled_for == job(db, last.id).finished_at + timedelta(milliseconds=100)


def test_queued_flows_run_one_after_another(db):
    db.register("s", "@yearly", "q", flow=PAIR, overlap="queue")
    for _ in range(3):
        db.run_now("s")
    for expected in db.column("SELECT id FROM scheduler.jobs ORDER BY id"):
        [claimed] = until(lambda: db.claim("q", 9))
        assert claimed.id == expected
        db.ack(claimed.id, claimed.token)


def test_a_replacing_flow_ends_the_one_before(db):
    db.register("s", "@daily", "q", flow=PAIR, overlap="replace", catch_up="all", starts_at="2100-01-01")
    assert len(db.tick(utc("2100-01-02"))) == 2
    assert db.column("SELECT state FROM scheduler.jobs ORDER BY id") == ["cancelled"] * 2 + [
        "scheduled",
        "blocked",
    ]


@pytest.mark.parametrize(("ending", "wanted"), [(["ack"], "skipped"), (["dead_letter", "no"], "ready")])
def test_run_if_failed_runs_once_all_parents_have_ended_and_one_did_not_complete(db, ending, wanted):
    steps = flow(db, {"name": "a"}, {"name": "b"}, {"name": "undo", "after": ["a", "b"], "run_if": "failed"})
    settle(db, "q", *ending)
    assert state(db, steps["undo"]) == "blocked"
    outcomes = "SELECT outcome FROM scheduler.job_dependencies ORDER BY depends_on"
    assert db.column(outcomes) == [state(db, steps["a"]), None]
    settle(db)
    assert state(db, steps["undo"]) == wanted


def test_a_run_whose_failure_step_was_not_needed_is_a_success(db):
    db.register(
        "s", "@yearly", "q", flow=json.dumps([{"name": "a"}, {"name": "undo", "after": ["a"], "run_if": "failed"}])
    )
    db.run_now("s")
    settle(db)
    db.until("SELECT succeeded = 1 FROM scheduler.schedules")


def test_a_sql_job_reads_its_inputs_and_sets_its_result(db):
    double = (
        "SELECT scheduler.set_result(to_jsonb(2 * (inputs ->> 'a')::int + attempt)) FROM scheduler.current_job()"
    )
    steps = flow(
        db,
        {"name": "a", "command": "SELECT scheduler.set_result('20')"},
        {"name": "b", "after": ["a"], "command": double},
    )
    assert (db.wait_job(steps["b"]).result, db.rows("SELECT * FROM scheduler.current_job()")) == (41, [])
    with raises("55000", "inside a SQL job"):
        db.set_result("1")
