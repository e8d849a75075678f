import itertools
from collections import Counter

import pytest
from support import (
    claim_one,
    count,
    drain,
    fill,
    ids,
    is_waiting,
    job,
    notification,
    pages_read,
    queue,
    raises,
    reaches,
    rolled_back,
    settle,
    slow_down,
    ticker_catches_up,
    ticker_held,
    transaction,
)

from harness.client import until


def add(db, key, jobs=1, **options):
    return db.enqueue_many("q", [{"of": key}] * jobs, group_key=key, **options)


def owners(jobs):
    return [claimed.payload["of"] for claimed in jobs]


def group(db, key):
    return db.row("SELECT * FROM scheduler.groups WHERE group_key = %s", key)


@pytest.mark.parametrize("at_once", [1, 7, 60])
def test_groups_take_turns_by_weight_and_keep_their_own_order(db, at_once):
    db.configure_group("q", "heavy", weight=3)
    added = {key: add(db, key, 100) for key in ("a", "heavy", None, "b")}
    claimed = [each for _ in range(120 // at_once + 1) for each in db.claim("q", at_once)][:120]
    assert Counter(owners(claimed)) == {"a": 20, "heavy": 60, None: 20, "b": 20}
    for key, jobs in added.items():
        own = [each.id for each in claimed if each.payload["of"] == key]
        assert own == jobs[: len(own)]


def test_a_new_group_runs_within_two_claims_and_has_saved_up_no_turns(db):
    add(db, "old", 5_000)
    db.claim("q", 300)
    add(db, "new", 50)
    turns = [owners(db.claim("q"))[0] for _ in range(20)]
    assert "new" in turns[:2] and turns.count("new") == 10


def test_a_stream_of_new_groups_starves_no_old_one(db):
    add(db, "old", 100)
    turns = []
    for number in range(40):
        add(db, f"new {number}")
        turns += owners(db.claim("q"))
    assert "old" in turns[-15:]


def test_priority_comes_before_turns(db):
    add(db, "a", 3)
    add(db, None, 2, priority=1)
    add(db, "b", 2, priority=5)
    add(db, "a", 1, priority=3)
    assert owners(db.claim("q", 9)) == ["b", "b", "a", None, None, "a", "a", "a"]


def test_concurrency_holds_for_each_group_and_a_full_one_delays_no_other(db):
    db.configure_queue("q", group_concurrency=2)
    db.configure_group("q", "wide", concurrency=4)
    for key in ("a", "wide", None):
        add(db, key, 10)
    claimed = db.claim("q", 100)
    assert Counter(owners(claimed)) == {"a": 2, "wide": 4, None: 2}
    assert (db.claim("q"), db.wait(["q"], "10ms")) == ([], None)
    add(db, "late")
    assert owners(db.claim("q", 100)) == ["late"]
    for each in claimed:
        db.ack(each.id, each.token)
        assert owners(db.claim("q", 100)) == owners([each])
    assert group(db, "wide")[2:] == (2, 4, 1, 4, None, False)


def test_a_rate_limit_holds_for_each_group_and_wakes_a_sleeper(db):
    db.configure_queue("q", group_rate_limit=2, rate_period="1 hour")
    db.configure_group("q", "b", rate_limit=3)
    add(db, "a", 9), add(db, "b", 9)
    assert Counter(owners(db.claim("q", 100))) == {"a": 2, "b": 3}
    assert db.claim("q") == []
    db.configure_queue("q", rate_period="300 ms")
    for _ in range(13):
        assert db.wait_claim(["q"], "20 s").id
    starts = db.column("SELECT started_at FROM scheduler.jobs WHERE group_key = 'a' ORDER BY 1")
    assert min((late - early).total_seconds() for early, late in zip(starts, starts[2:], strict=False)) >= 0.3


def test_a_paused_group_waits_and_a_rolled_back_pause_is_none(db, other, background):
    add(db, "a", 3), add(db, "b")
    with rolled_back(db):
        db.configure_group("q", "a", paused=True)
        assert owners(db.claim("q", 9)) == ["b"]
    assert sorted(owners(db.claim("q", 2))) == ["a", "b"]
    db.configure_group("q", "a", paused=True)
    sleeper = background(other.wait_claim, ["q"], "60 s")
    db.until("SELECT waiting = 1 FROM scheduler.workers WHERE waiting > 0")
    db.configure_group("q", "a", paused=False)
    assert sleeper.result().payload == {"of": "a"}
    assert db.value("SELECT count(*) FROM scheduler.workers WHERE waiting > 0") == 0


@pytest.mark.parametrize("limit", ["concurrency", "group_concurrency"])
def test_a_costly_job_runs_alone_and_cheaper_ones_do_not_starve_it(db, limit):
    db.configure_queue("q", **{limit: 3})
    first, (costly,), _ = add(db, "a", 2), add(db, "a", cost=5), add(db, "a", 2, priority=-1)
    running = db.claim("q", 9)
    assert ids(running) == first
    for each in running:
        add(db, "a", priority=-1)
        assert db.claim("q", 9) == []
        db.ack(each.id, each.token)
    (alone,) = db.claim("q", 9)
    assert (alone.id, db.claim("q")) == (costly, [])
    db.ack(alone.id, alone.token)
    assert len(db.claim("q", 9)) == 3


def test_nor_when_the_groups_are_stirred_during_the_claim(db, other, connect, background):
    db.configure_queue("q", group_concurrency=3, events_topic="t")
    slow_down(db, "_outbox", "payload::text LIKE '%expired%'")
    with ticker_held(connect):
        # The claim stops at this job's event, in the middle of the group's turn.
        db.enqueue("q", group_key="a", run_at="2020-01-01Z", expires_in="1 ms")
        first, _, _ = add(db, "a", 2), add(db, "a", cost=5), add(db, "a", priority=-1)
        claiming = background(other.claim, "q", 9)
        is_waiting(db, other, "Timeout")
        db.configure_group("q", "b", weight=2)
        db.run("INSERT INTO gate VALUES (true)")
        assert ids(claiming.result()) == first


@pytest.mark.parametrize("limit", ["rate_limit", "group_rate_limit"])
def test_cost_counts_against_a_rate(db, limit):
    db.configure_queue("q", rate_period="1 hour", **{limit: 10})
    add(db, "a", 5, cost=4)
    assert (len(db.claim("q", 9)), db.claim("q")) == (2, [])


def test_a_consumer_that_was_taken_for_dead_frees_no_second_slot(db):
    db.configure_queue("q", group_concurrency=1, backoff_base="0")
    add(db, "a", 3)
    late = claim_one(db, lease="1ms")
    until(lambda: job(db, late.id).last_error)
    claim_one(db)
    with raises("55000"):
        db.ack(late.id, late.token)
    assert db.claim("q") == []


def test_a_job_that_joins_a_full_group_as_its_holder_finishes_runs(db, other, connect, background):
    db.configure_queue("q", group_concurrency=1)
    producer = connect()
    add(db, "a")
    holder = claim_one(db)
    for _ in range(100):
        racers = [background(add, producer, "a"), background(db.ack, holder.id, holder.token)]
        holder = other.wait_claim(["q"], "30 s")
        assert [racer.result() for racer in racers] == [[holder.id], ""]


@pytest.mark.parametrize("ending", ["cancel", "dead_letter", "suspend", "rollback"])
def test_a_slot_is_free_in_the_commit_that_ends_its_job(db, other, ending):
    db.configure_group("q", "a", concurrency=1)
    add(db, "a", 2)
    with db.connection.transaction(force_rollback=ending == "rollback"):
        held = claim_one(db)
        assert other.claim("q") == []
        if ending != "rollback":
            getattr(db, ending)(*[held.id] if ending == "cancel" else [held.id, held.token, "why"])
    assert len(other.claim("q", 9)) == 1


def test_a_dropped_queue_takes_its_groups_along(db):
    db.configure_group("q", "a", concurrency=1)
    add(db, "a", 2), claim_one(db)
    db.drop_queue("q", force=True)
    add(db, "a", 2)
    assert len(db.claim("q", 9)) == 2


def test_enqueues_to_one_group_do_not_wait_and_a_late_commit_is_found(db, other):
    other.run("SET lock_timeout = '1ms'")
    db.configure_queue("q", group_concurrency=9)
    with transaction(db):
        early = add(db, "a")
        later = add(other, "a")
        assert ids(other.claim("q", 9)) == later
    assert ids(other.claim("q", 9)) == early


def test_a_transaction_claims_its_own_jobs_and_uses_the_slots_that_it_frees(db):
    db.configure_queue("q", group_concurrency=1)
    with transaction(db):
        added = add(db, "a", 3)
        assert [settle(db).id for _ in added] == added


def test_a_prepared_job_is_found(db):
    add(db, "a"), settle(db)
    db.run("BEGIN; SELECT scheduler.enqueue('q', group_key => 'b'); PREPARE TRANSACTION 'grouped'")
    assert db.claim("q") == []
    db.run("COMMIT PREPARED 'grouped'")
    assert job(db, claim_one(db).id).group_key == "b"


def test_delayed_and_retried_jobs_of_a_group_are_announced_when_due(db, other):
    other.run("LISTEN scheduler")
    with transaction(db):
        (first,), (second,) = add(db, "a", delay="200ms"), add(db, "a", delay="1 hour")
    assert notification(other) == "q"
    settle(db, "q", "fail", "no", "100ms")
    assert (db.wait_claim(["q"], "20 s").id, db.claim("q")) == (first, [])
    db.reschedule(second, "2020-01-01Z")
    assert ids(db.claim("q")) == [second]


def test_sql_jobs_keep_to_their_groups(db):
    db.configure_queue("q", group_concurrency=1)
    commands = [db.enqueue("q", command="SELECT pg_sleep(0.05)", group_key="a") for _ in range(4)]
    jobs = [reaches(db, id, "completed") for id in commands]
    assert all(early.finished_at <= late.started_at for early, late in itertools.pairwise(jobs))


def test_more_groups_than_shared_memory_holds_all_run(db):
    db.run("SET synchronous_commit = off")
    db.run("SELECT count(scheduler.enqueue('q', group_key => n::text)) FROM generate_series(1, 34000) n")
    other_queue = db.enqueue("other", group_key="a")
    assert (ids(db.claim("other")), drain(db, "q")) == ([other_queue], 34_000)


def test_a_group_without_jobs_or_settings_leaves_no_row(db):
    db.configure_group("q", "a", weight=2, paused=True)
    add(db, "b"), add(db, "b", delay="1 day"), fill(db, "q", 1)
    assert (group(db, "a")[2:], group(db, "b")[2:4]) == ((0, 0, 2, None, None, True), (2, 0))
    assert (queue(db, "q").ready, queue(db, "q").scheduled, count(db, "queue = 'q' AND state = 'ready'")) == (
        2,
        1,
        2,
    )
    db.configure_group("q", "a", reset=["weight", "paused"])
    db.run("SELECT scheduler.cancel(id) FROM scheduler.jobs")
    assert db.rows("TABLE scheduler.groups") == db.rows("TABLE scheduler._group") == []


def test_groups_take_the_rights_of_their_queue(db, user):
    stranger = user()
    add(db, "a")
    with raises("42501"):
        stranger.configure_group("q", "a", paused=True)
    assert stranger.rows("TABLE scheduler.groups") == []
    db.grant_queue("q", stranger.name, ["read", "manage"])
    stranger.configure_group("q", "a", paused=True)
    assert group(stranger, "a").paused


@pytest.mark.parametrize(
    "call",
    [
        "enqueue('q', cost => 0)",
        "enqueue('q', group_key => '')",
        "configure_group('q', NULL)",
        "configure_group('q', 'a', weight => 0)",
        "configure_group('q', 'a', reset => '{lease}')",
        "configure_queue('q', group_concurrency => 0)",
    ],
)
def test_bad_arguments_are_refused(db, call):
    with raises("22023"):
        db.run(f"SELECT scheduler.{call}")


def test_a_schedule_and_its_flows_steps_take_a_group_and_a_cost(db):
    db.register(
        "s", "@yearly", "q", group_key="a", cost=2, flow='[{"name": "x"}, {"name": "y", "group_key": "b"}]'
    )
    db.run_now("s")
    db.alter_schedule("s", reset=["cost", "flow"])
    db.run_now("s")
    assert db.rows("SELECT group_key, cost FROM scheduler.jobs ORDER BY id") == [("a", 2), ("b", 2), ("a", 1)]


@pytest.mark.parametrize("how", ["cancel", "reschedule"])
def test_cheaper_jobs_go_once_a_costly_one_has_left_the_front(db, how):
    db.configure_queue("q", group_concurrency=5)
    add(db, "a"), claim_one(db)
    (costly,), cheap = add(db, "a", cost=5), add(db, "a")
    assert db.claim("q") == []
    getattr(db, how)(costly, *["2999-01-01Z"] * (how == "reschedule"))
    assert ids(db.claim("q")) == cheap


def test_a_group_with_one_due_job_at_a_time_keeps_its_weight(db):
    db.configure_group("q", "heavy", weight=10)
    add(db, "light", 50)
    for _ in range(110):
        db.enqueue("q", {"of": "heavy"}, group_key="heavy", serial_key="s")
    served = []
    for _ in range(110):
        served.append(claimed := claim_one(db))
        # This looks at the line, as the ticker may, while the group has nothing due.
        db.wait(["q"], "1 ms")
        db.ack(claimed.id, claimed.token)
    assert owners(served).count("heavy") > 90


@pytest.mark.counts_pages
def test_a_sweep_leaves_groups_at_their_limit_at_rest(db):
    db.configure_queue("q", group_rate_limit=1, rate_period="1 hour")
    db.run("SELECT count(scheduler.enqueue('q', group_key => (n % 2000)::text)) FROM generate_series(1, 4000) n")
    assert (len(db.claim("q", 9_999)), db.claim("q")) == (2_000, [])
    costs = []
    for tenant in range(12):
        db.run("SELECT scheduler._installed()")
        ticker_catches_up(db)
        add(db, f"new {tenant}")
        costs.append(pages_read(db, "SELECT scheduler.claim('q')"))
    assert sorted(costs)[-2] < 500


def test_a_pause_that_has_not_committed_holds_a_group_back_from_no_other_session(db, other):
    id = db.enqueue("q", group_key="g")
    with rolled_back(other):
        other.configure_group("q", "g", paused=True)
        assert other.claim("q") == []
        # The shortest rest of a group.
        db.run("SELECT pg_sleep(0.011)")
        assert [claimed.id for claimed in db.claim("q")] == [id]
