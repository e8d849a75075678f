"""What both clients do. README.md describes the programs, their commands and their tasks."""

import json
from datetime import timedelta

import pytest
from programs import add, task
from proxies import pgbouncer
from support import count, job, now, reaches, schedule, state, transaction

from harness.client import until

HOUR = timedelta(hours=1)
SLEEPERS = "FROM pg_stat_activity WHERE datname = current_database() AND state = 'active' AND query ~* '^\\s*CALL'"
TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"


def outlives_its_lease(db, id):
    """Returns once the job has been renewed past the end of the lease that it has now."""
    first = job(db, id).lease_until
    until(lambda: now(db) > first + timedelta(seconds=0.3))
    found = job(db, id)
    return (found.state, found.attempt, found.last_error) == ("running", 1, None)


def effects(db):
    return [tuple(row) for row in db.rows("SELECT * FROM effects ORDER BY 1, 2")]


# Enqueueing


def test_an_enqueue_stores_the_arguments_as_the_payload_and_takes_options(db, program):
    options = {
        "priority": 5,
        "max_attempts": 3,
        "delay": 3600,
        "tags": ["a"],
        "unique_key": "k",
        "metadata": {"b": 1},
    }
    value = {"text": 'it\'s "é" \\ $1 %s 😀', "list": [1, None]}
    first, again = program.run("enqueue", [task("echo", value=value) | options] * 2)
    found = job(db, first)
    assert (again, found.queue, found.payload) == (first, "q", {"value": value})
    assert (found.priority, found.max_attempts, found.tags) == (5, 3, ["a"])
    assert found.metadata == {"task": "echo", "b": 1}
    assert abs(found.run_at - found.created_at - HOUR) < timedelta(seconds=1)


@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_an_enqueue_is_part_of_the_callers_transaction(db, program, ending):
    process = program.start("transaction", [task("echo"), task("echo")], ending)
    program.noted(None, "enqueued", 2)
    assert count(db) == 0
    program.open("end")
    ids = program.output(process)
    assert db.column("SELECT id FROM scheduler.jobs ORDER BY id") == (ids if ending == "commit" else [])


def test_concurrent_enqueues_share_commits_and_a_bad_one_fails_alone(db, program):
    jobs = [task("echo", value=n) for n in range(200)]
    jobs[50] |= {"max_attempts": -1}
    jobs[120] = task("echo", value="\0")
    answers = program.run("enqueue", jobs)
    assert [n for n, answer in enumerate(answers) if isinstance(answer, dict)] == [50, 120]
    assert "max_attempts" in answers[50]["error"]
    stored = dict(db.rows("SELECT (payload ->> 'value')::int, id FROM scheduler.jobs"))
    assert stored == {n: id for n, id in enumerate(answers) if n not in (50, 120)}
    assert db.value("SELECT count(DISTINCT xmin::text) FROM scheduler._job") < 150


def test_an_enqueue_that_waits_for_a_key_holds_up_no_other(db, other, program):
    db.configure_queue("q")
    jobs = [task("echo", value=n) for n in range(8)]
    jobs[3] |= {"unique_key": "k"}
    with transaction(other):
        holder = other.enqueue("q", unique_key="k")
        process = program.start("enqueue", jobs)
        until(lambda: count(db) == 7)
        assert process.poll() is None
    assert (program.output(process)[3], count(db)) == (holder, 8)


def test_many_enqueues_that_wait_for_keys_take_few_connections_and_hold_up_no_other(db, other, program):
    db.configure_queue("q")
    jobs = [task("echo") | {"unique_key": str(n)} for n in range(40)]
    with transaction(other):
        holders = [other.enqueue("q", unique_key=job["unique_key"]) for job in jobs]
        process = program.start("enqueue", [*jobs, task("echo")])
        until(lambda: count(db) == 1)
        assert db.value("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()") <= 10
    assert (program.output(process)[:-1], count(db)) == (holders, 41)


# Handlers


def test_a_job_goes_to_its_task_and_what_that_returns_is_its_result(db, program):
    values = [{"a": [1, "é"]}, None, 0, False, ""]
    echoes = [add(db, "echo", {"value": value}) for value in values]
    nameless = db.enqueue("solo", {"n": 21})
    child = add(db, "about", depends_on=f"{{{nameless}}}")
    program.worker()
    assert [reaches(db, id, "completed").result for id in echoes] == values
    assert db.value("SELECT result IS NULL FROM scheduler.jobs WHERE id = %s", echoes[1])
    assert reaches(db, child, "completed").result == {
        "id": child,
        "queue": "q",
        "attempt": 1,
        "schedule": None,
        "metadata": {"task": "about"},
        "inputs": {str(nameless): 42},
    }


def test_each_kind_of_error_ends_the_attempt_in_its_own_way(db, program):
    db.configure_queue("q", backoff="fixed", backoff_base="10 hours", backoff_max="10 hours")
    plain, nul = (add(db, "boom", {"message": "out of paper", "nul": nul}) for nul in (False, True))
    retry, snooze = (add(db, name, {"seconds": 3600}) for name in ("retry_in", "snooze"))
    hopeless = add(db, "give_up")
    program.worker()
    assert "hopeless" in reaches(db, hopeless, "dead").last_error
    for id in (plain, nul):
        found = reaches(db, id, "scheduled")
        assert "out of paper" in found.last_error and "explode" in found.last_error
        assert found.run_at > now(db) + 9 * HOUR
    retried, snoozed = reaches(db, retry, "scheduled"), reaches(db, snooze, "scheduled")
    assert (retried.attempt, "busy" in retried.last_error) == (1, True)
    assert (snoozed.attempt, snoozed.last_error) == (0, None)
    assert all(0.9 * HOUR < found.run_at - now(db) <= HOUR for found in (retried, snoozed))


def test_an_unknown_task_fails_that_job_with_the_reason_and_may_be_retried(db, program):
    db.configure_queue("q", backoff_base="1 hour")
    unknown, inherited, nameless = add(db, "newer"), add(db, "constructor"), db.enqueue("q")
    strange = db.enqueue("q", metadata={"task": ["echo"]})
    good = add(db, "echo")
    program.worker()
    assert "newer" in reaches(db, unknown, "scheduled").last_error
    assert all("task" in reaches(db, id, "scheduled").last_error for id in (unknown, inherited, nameless, strange))
    reaches(db, good, "completed")


def test_a_result_that_cannot_be_stored_fails_only_its_own_job(db, program):
    pairs = [
        (add(db, "unstorable", {"kind": kind}), add(db, "echo", {"value": kind}))
        for kind in ("nul", "cycle", "large")
    ]
    program.worker(CONCURRENCY=6)
    for bad, good in pairs:
        assert "result" in reaches(db, bad, "dead").last_error
        assert (job(db, bad).attempt, reaches(db, good, "completed").attempt, program.notes(good)) == (
            1,
            1,
            ["ran"],
        )


def test_a_handler_reports_progress(db, program):
    id = add(db, "report", {"gate": "go"})
    program.worker()
    until(lambda: (job(db, id).progress, job(db, id).message) == (0.5, "half"))
    program.open("go")
    reaches(db, id, "completed")


def test_writes_in_the_acks_transaction_happen_exactly_once(db, program):
    db.configure_queue("q", backoff_base="1ms")
    retried = add(db, "write", {"fail_first": True})
    cancelled, slow = (add(db, "write", {"gate": "go"}) for _ in range(2))
    worker = program.worker(LEASE=2)
    assert reaches(db, retried, "completed").result == "written"
    program.noted(cancelled, "started")
    program.noted(slow, "started")
    assert outlives_its_lease(db, slow)
    db.cancel(cancelled)
    program.open("go")
    worker.terminate()
    assert (worker.wait(30), effects(db)) == (0, [(retried, 2), (slow, 1)])


# The worker


def test_a_worker_claims_no_more_than_it_can_start(db, program):
    ids = [add(db, "hold", {"gate": "first" if n == 0 else "rest"}) for n in range(8)]
    program.worker(CONCURRENCY=3)
    program.noted(None, "started", 3)
    assert count(db, "attempt > 0") == 3
    program.open("first")
    program.noted(None, "started", 4)
    assert count(db, "attempt > 0") == 4
    program.open("rest")
    assert [reaches(db, id, "completed").attempt for id in ids] == [1] * 8


def test_two_workers_share_a_backlog_in_batches_and_starve_no_queue(db, program):
    db.run(
        """SELECT scheduler.enqueue_many('q', array_fill('{}'::jsonb, '{2000}'), metadata => '{"task": "echo"}')"""
    )
    lone = db.enqueue("solo", {"n": 1})
    for _ in range(2):
        program.worker(CONCURRENCY=20)
    until(lambda: count(db, "state = 'completed' AND attempt = 1") == 2001, 60)
    assert len(program.notes()) == 2000
    assert job(db, lone).started_at < db.value("SELECT max(started_at) FROM scheduler.jobs")
    assert db.value("SELECT count(DISTINCT xmin::text) FROM scheduler._done") < 1500


def test_an_idle_worker_sleeps_in_the_server_and_wakes_for_a_job(db, program):
    program.worker()
    db.until(f"SELECT max(query_start) < now() - interval '1 second' {SLEEPERS}")
    statements = """SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()
        AND backend_type = 'client backend' AND pid <> pg_backend_pid() AND query_start > now() - interval '0.8 seconds'"""
    until(lambda: db.value(statements) == 0)
    delayed = add(db, "echo", delay="200ms")
    assert reaches(db, delayed, "completed").started_at >= job(db, delayed).run_at


@pytest.mark.parametrize("name", ["hold", "compute"])
def test_a_job_keeps_its_lease_while_its_handler_blocks_or_computes(db, program, name):
    id = add(db, name, {"gate": "go"})
    program.worker(LEASE=2, SILENCE=1)
    program.noted(id, "started")
    assert outlives_its_lease(db, id)
    program.open("go")
    assert (reaches(db, id, "completed").attempt, program.notes(id)) == (1, ["started", "finished"])


def test_a_locked_job_costs_no_other_its_lease_or_its_ack(db, other, program):
    locked, quick = (add(db, "hold", {"gate": "go"}) for _ in range(2))
    slow = add(db, "hold", {"gate": "later"})
    program.worker(LEASE=2)
    program.noted(None, "started", 3)
    with other.connection.transaction(force_rollback=True):
        other.cancel(locked)
        assert outlives_its_lease(db, slow)
        program.open("go")
        assert reaches(db, quick, "completed").attempt == 1
    reaches(db, locked, "completed")


def test_many_locked_jobs_cost_no_other_its_lease(db, other, program):
    *locked, slow = (add(db, "hold", {"gate": "go"}) for _ in range(41))
    program.worker(LEASE=3, CONCURRENCY=41)
    program.noted(None, "started", 41)
    with other.connection.transaction(force_rollback=True):
        for id in locked:
            other.cancel(id)
        assert outlives_its_lease(db, slow)


def test_a_handler_is_told_when_its_job_is_cancelled_or_times_out(db, program):
    cancelled, late = add(db, "watch"), add(db, "watch", timeout="500ms", max_attempts=1)
    program.worker(LEASE=2, CONCURRENCY=2)
    program.noted(cancelled, "started")
    db.cancel(cancelled)
    program.noted(None, "told", 2)
    reaches(db, add(db, "echo"), "completed")
    assert (state(db, cancelled), reaches(db, late, "dead").result) == ("cancelled", None)


def test_sigterm_lets_running_jobs_finish_and_claims_no_more(db, program):
    running = add(db, "hold", {"gate": "go"})
    worker = program.worker(CONCURRENCY=1, LEASE=2)
    program.noted(running, "started")
    waiting = add(db, "echo")
    worker.terminate()
    assert outlives_its_lease(db, running)
    program.open("go")
    assert (worker.wait(30), state(db, running)) == (0, "completed")
    assert (state(db, waiting), job(db, waiting).attempt) == ("ready", 0)


def test_jobs_that_outlast_the_grace_are_released_and_their_writes_undone(db, program):
    ids = [add(db, "hold", {"gate": "never"}), add(db, "write", {"gate": "never"}), add(db, "watch")]
    worker = program.worker(GRACE=0.2)
    program.noted(None, "started", 3)
    worker.terminate()
    assert worker.wait(30) == 0
    assert [(state(db, id), job(db, id).attempt) for id in ids] == [("ready", 0)] * 3
    assert effects(db) == []


# Connections


def test_a_job_that_finishes_while_the_server_is_down_is_acked_once_it_is_back(new_cluster, program):
    cluster = new_cluster().start()
    db = cluster.install()
    id = add(db, "hold", {"gate": "go"})
    program.worker(DATABASE_URL=db.url)
    program.noted(id, "started")
    cluster.stop()
    program.open("go")
    program.noted(id, "finished")
    db = cluster.start().connect()
    assert (reaches(db, id, "completed").attempt, program.notes(id)) == (1, ["started", "finished"])
    reaches(db, add(db, "echo"), "completed")


def test_a_worker_follows_a_failover_to_another_host(new_cluster, program):
    primary = new_cluster().start()
    db = primary.install()
    standby = new_cluster(primary=primary).start()
    id = add(db, "hold", {"gate": "go"})
    hosts = f"127.0.0.1:{standby.port},127.0.0.1:{primary.port}"
    program.worker(DATABASE_URL=f"postgresql://postgres@{hosts}/postgres?target_session_attrs=read-write")
    program.noted(id, "started")
    db = standby.connect()
    reaches(db, id, "running")
    primary.crash()
    program.open("go")
    program.noted(id, "finished")
    db.run("SELECT pg_promote()")
    assert (reaches(db, id, "completed").attempt, program.notes(id)) == (1, ["started", "finished"])
    reaches(db, add(db, "echo"), "completed")


def test_silent_connections_lose_no_ack_no_lease_and_no_wake_up(db, program, relay):
    finishing, staying = add(db, "hold", {"gate": "go"}), add(db, "hold", {"gate": "later"})
    worker = program.worker(DATABASE_URL=relay.url, SILENCE=1, LEASE=5)
    program.noted(None, "started", 2)
    db.until(f"SELECT count(*) {SLEEPERS}")
    relay.silence()
    program.open("go")
    assert outlives_its_lease(db, staying)
    assert (reaches(db, finishing, "completed").attempt, program.notes(finishing)) == (1, ["started", "finished"])
    reaches(db, add(db, "echo"), "completed")
    relay.silence()
    program.open("later")
    worker.terminate()
    assert (worker.wait(30), state(db, staying)) == (0, "completed")


def test_everything_works_through_pgbouncer(db, server, program):
    with pgbouncer(server, db.connection.info.dbname, pool_size=8) as url:
        worker = program.worker(DATABASE_URL=url, LEASE=2)
        ids = program.run(
            "enqueue", [task("echo", value=1), task("write"), task("steps", gate=None)] * 10, DATABASE_URL=url
        )
        assert program.run("result", ids[-1], 30, DATABASE_URL=url) == {"result": 3}
        assert [reaches(db, id, "completed").attempt for id in ids] == [1] * 30
        worker.terminate()
        assert (worker.wait(30), len(effects(db))) == (0, 10)


# Durable steps


def test_a_finished_step_does_not_run_again_after_a_crash(db, program):
    db.configure_queue("q", backoff_base="1ms")
    id = add(db, "steps", {"gate": "go"})
    worker = program.worker(LEASE=1)
    program.noted(id, "two")
    worker.kill()
    worker.wait()
    assert job(db, id).checkpoint["steps"] == {"one": 1}
    program.open("go")
    program.worker()
    assert (reaches(db, id, "completed").result, program.notes(id)) == (3, ["one", "two", "two"])


def test_a_sleep_takes_no_place_in_the_worker_and_spends_no_attempt(db, program):
    long, short = add(db, "nap", {"seconds": 3600}), add(db, "nap", {"seconds": 0.2})
    program.worker(CONCURRENCY=1)
    found = reaches(db, short, "completed")
    assert (found.result, found.attempt, program.notes(short)) == ("rested", 1, ["before", "after"])
    assert found.finished_at - found.created_at >= timedelta(seconds=0.4)
    assert (state(db, long), program.notes(long)) == ("blocked", ["before"])


def test_signals_arrive_in_order_whether_early_or_late_and_a_wait_can_time_out(db, program):
    id, forgotten = add(db, "approval", {"count": 3}), add(db, "approval", {"count": 2, "timeout": 0.1})
    for target in (id, forgotten):
        db.signal(target, "approve", {"n": 1})
    program.worker()
    assert reaches(db, forgotten, "completed").result == [{"n": 1}, None]
    reaches(db, id, "blocked")
    for name, n in [("approve", 2), ("other", 0), ("approve", 3)]:
        db.signal(id, name, {"n": n})
    assert reaches(db, id, "completed").result == [{"n": 1}, {"n": 2}, {"n": 3}]


def test_a_redriven_job_takes_no_earlier_signal_for_the_one_that_it_awaited(db, program):
    id = add(db, "approval", {"count": 2})
    db.signal(id, "approve", {"n": 1})
    program.worker()
    until(lambda: (found := job(db, id)).state == "blocked" and '"n": 1' in json.dumps(found.checkpoint))
    db.cancel(id)
    db.redrive(id)
    reaches(db, id, "blocked")
    db.signal(id, "approve", {"n": 2})
    assert reaches(db, id, "completed").result == [{"n": 1}, {"n": 2}]


def test_a_job_waits_for_the_batch_that_it_spawned(db, program):
    ids = {size: add(db, "fan_out", {"count": size}) for size in (0, 5)}
    program.worker(CONCURRENCY=1)
    for size, id in ids.items():
        assert reaches(db, id, "completed").result == {"total": size, "completed": size, "failed": 0}
    assert count(db, "queue = 'solo'") == 5


# Schedules, results, streams, traces and test helpers


def test_instances_of_two_versions_declare_their_schedules_at_once(db, program):
    old = {"yearly": "@yearly", "dropped": "@yearly", "changed": "@monthly"}
    new = {"changed": "@weekly", "often": "100ms", "yearly": "@yearly"}
    db.register("yearly", "@yearly", "q")
    db.pause("yearly")
    workers = [program.worker(SCHEDULES=json.dumps(version)) for version in (old, new, old, new)]
    db.until("SELECT count(*) = 4 FROM scheduler.schedules")
    assert (
        db.until("SELECT result FROM scheduler.jobs WHERE schedule = 'often' AND state = 'completed'") == "often"
    )
    db.until(f"SELECT count(*) >= 4 {SLEEPERS}")
    assert [worker.poll() for worker in workers] == [None] * 4
    assert schedule(db, "changed").schedule in ("@monthly", "@weekly")
    assert (schedule(db, "yearly").state, schedule(db, "dropped").metadata) == ("paused", {"task": "echo"})
    assert db.value("SELECT count(*) = count(DISTINCT scheduled_for) FROM scheduler.jobs")


def test_a_caller_waits_for_a_result_a_failure_or_its_timeout(db, program):
    good, bad = add(db, "echo", {"value": {"a": 1}}), add(db, "give_up")
    assert program.run("result", good, 0.1) == {"timeout": True}
    waiters = [program.start("result", id, 60) for id in (good, bad)]
    db.until(f"SELECT count(*) = 2 {SLEEPERS}")
    db.run(f"SELECT pg_terminate_backend(pid) {SLEEPERS}")
    program.worker()
    result, failure = map(program.output, waiters)
    assert (result, failure["state"], "hopeless" in failure["error"]) == ({"result": {"a": 1}}, "dead", True)


def test_a_stream_reader_resumes_from_its_position_and_waits_for_more(db, program):
    db.run("SELECT scheduler.publish('news', to_jsonb(n)) FROM generate_series(1, 250) n")
    assert program.run("read", "news", "relay", 120) == list(range(1, 121))
    reader = program.start("read", "news", "relay", 131)
    db.until(f"SELECT count(*) {SLEEPERS}")
    db.run(f"SELECT pg_terminate_backend(pid) {SLEEPERS}")
    db.publish("news", "251")
    assert program.output(reader) == list(range(121, 252))
    assert db.value("SELECT lag FROM scheduler.stream_consumers") == 0


def test_the_trace_of_an_enqueue_goes_on_in_the_handler(db, program):
    [id] = program.run("enqueue", [task("trace")], TRACEPARENT=f"00-{TRACE}-00f067aa0ba902b7-01", TRACESTATE="a=b")
    metadata = job(db, id).metadata
    assert (metadata["traceparent"][:35], metadata["tracestate"]) == (f"00-{TRACE}", "a=b")
    garbled = [db.enqueue("q", metadata={"task": "echo", "traceparent": value}) for value in ("nonsense", 7)]
    program.worker()
    assert reaches(db, id, "completed").result == TRACE
    assert [reaches(db, id, "completed").attempt for id in garbled] == [1, 1]


def test_the_test_helpers_drain_a_queue_inside_a_transaction(db, program):
    jobs = [task("echo", value=1), task("write"), task("steps", gate=None)]
    payloads = [{"value": 1}, {}, {"gate": None}]
    assert program.run("drain", jobs) == {"enqueued": payloads, "completed": 3, "effects": 1}
    assert (count(db), effects(db)) == (0, [])
