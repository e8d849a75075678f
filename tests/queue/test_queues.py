from datetime import timedelta

from support import claim_one, count, drain, fill, health, is_waiting, now, queue, raises, schedule, state

from harness.client import until


def test_settings_are_left_alone_by_null_and_restored_by_reset(db):
    db.configure_queue("q", lease="1 minute", max_attempts=3, concurrency=2)
    db.configure_queue("q", timeout="1 hour", reset=["concurrency", "lease"])
    settings = queue(db, "q")
    assert (settings.lease, settings.max_attempts, settings.concurrency) == (timedelta(minutes=5), 3, None)
    assert (settings.timeout, settings.backoff) == (timedelta(hours=1), "exponential")
    with raises("22023", "leese"):
        db.configure_queue("q", reset=["leese"])
    with raises("22023", "both"):
        db.configure_queue("q", lease="1s", reset=["lease"])


def test_a_session_sees_new_settings_at_once_however_they_are_committed(db, other):
    db.enqueue_many("q", [{}] * 9)
    other.run("BEGIN")
    assert claim_one(other).max_attempts == 10
    db.configure_queue("q", max_attempts=2)
    assert claim_one(other).max_attempts == 2
    db.run("BEGIN; SELECT scheduler.configure_queue('q', max_attempts => 3); PREPARE TRANSACTION 'settings'")
    assert (claim_one(db).max_attempts, claim_one(other).max_attempts) == (2, 2)
    db.run("COMMIT PREPARED 'settings'")
    other.run("SAVEPOINT s; SELECT scheduler.configure_queue('q', max_attempts => 4), scheduler.enqueue('new')")
    assert (claim_one(db).max_attempts, claim_one(other).max_attempts) == (3, 4)
    other.run("ROLLBACK TO s")
    assert (claim_one(other).max_attempts, other.enqueue("new")) == (3, claim_one(other, "new").id)
    other.run("COMMIT")
    assert queue(db, "new").running == 1


def test_a_paused_queue_takes_jobs_and_gives_none(db, other, background):
    db.enqueue("q")
    assert (db.pause_queue("q"), db.pause_queue("q")) == (True, False)
    db.enqueue("q")
    assert (db.claim("q"), db.wait(["q"], "0")) == ([], None)
    woken = background(other.wait, ["q"])
    is_waiting(db, other, "Extension")
    assert (db.resume_queue("q"), db.resume_queue("q"), woken.result()) == (True, False, "q")
    with raises("42704"):
        db.pause_queue("unknown")


def test_the_view_counts_each_state(db):
    first, *_ = db.enqueue_many("q", [{}] * 5, run_at=now(db) - timedelta(hours=1))
    db.enqueue("q", depends_on=[db.enqueue("q", delay="1h")])
    db.dead_letter(first, db.claim("q", 2)[0].token, "no")
    counts = queue(db, "q")
    assert (counts.scheduled, counts.blocked, counts.ready, counts.running, counts.dead) == (1, 1, 3, 1, 1)
    assert (counts.oldest_ready_age >= timedelta(hours=1), counts.estimated) == (True, False)


def test_a_huge_queue_is_estimated_and_a_small_one_beside_it_is_still_exact(db):
    payloads = "array_fill('{}'::jsonb, ARRAY[10000]), metadata => to_jsonb(repeat('x', 1500))"
    db.run(f"SELECT count(*) FROM generate_series(1, 13) n, scheduler.enqueue_many('huge' || n * 0, {payloads})")
    fill(db, "small", 7)
    assert (queue(db, "huge0").estimated, 110_000 < queue(db, "huge0").ready < 150_000) == (True, True)
    assert (queue(db, "small").estimated, queue(db, "small").ready) == (False, 7)


def test_health_names_a_queue_that_nobody_consumes(db):
    assert {row.status for row in db.health()} <= {"ok", "warning"}
    db.enqueue("forgotten", run_at=now(db) - timedelta(hours=1))
    assert health(db)["unconsumed_queues"].status == "warning"
    assert "forgotten" in health(db)["unconsumed_queues"].detail
    db.claim("forgotten")
    assert health(db)["unconsumed_queues"].status == "ok"


def test_health_names_a_transaction_that_holds_back_vacuum(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    assert health(db)["old_transactions"].status == "ok"
    db.run("DO $$ BEGIN FOR n IN 1..100001 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$")
    assert str(other.pid) in health(db)["old_transactions"].detail


def test_history_is_pruned_but_dead_letters_and_totals_stay(db):
    db.configure_queue("q", keep_completed="100ms")
    dead = db.enqueue("q")
    db.dead_letter(dead, claim_one(db).token, "no")
    fill(db, "q", 25_000)
    drain(db, "q")
    until(lambda: count(db) == 1 and queue(db, "q").completed_total == 25_000)
    db.configure_queue("q", keep_dead="0")
    until(lambda: count(db) == 0)
    assert db.rows("TABLE scheduler.job_errors") == []


def test_without_history_a_waiter_still_learns_the_result(db):
    db.configure_queue("q", keep_completed="0")
    id = db.enqueue("q")
    claimed = claim_one(db)
    db.ack(id, claimed.token, {"n": 1})
    assert (count(db), db.wait_job(id)) == (0, ("completed", {"n": 1}))
    db.until("SELECT count(*) = 0 FROM scheduler._done")
    with raises("55000"):
        db.ack(id, claimed.token)


def test_a_schedules_newest_20_runs_outlive_retention_until_it_is_unregistered(db):
    db.configure_queue("q", keep_completed="0")
    db.register("s", "@yearly", "q")
    for _ in range(2):
        runs = [db.run_now("s") for _ in range(30)]
        drain(db, "q")
        until(lambda runs=runs: db.column("SELECT id FROM scheduler.jobs ORDER BY id") == runs[10:])
    until(lambda: schedule(db, "s").succeeded == 60)
    db.unregister("s")
    until(lambda: count(db) == 0)


def test_purge_deletes_only_the_finished_jobs_that_were_asked_for(db):
    dead, completed, cancelled, ready = db.enqueue_many("q", [{}] * 4)
    db.dead_letter(dead, claim_one(db).token, "no")
    db.ack(completed, claim_one(db).token)
    db.cancel(cancelled)
    assert [db.purge("q", older_than="1h"), db.purge("q"), db.purge("q", ["completed"])] == [0, 1, 1]
    assert [db.purge_job(ready), db.purge_job(cancelled), count(db)] == [False, True, 1]
    with raises("22023", "ready"):
        db.purge("q", ["ready"])


def test_dropping_a_queue_in_use_takes_force(db):
    child = db.enqueue("elsewhere", depends_on=[db.enqueue("q")])
    claimed = claim_one(db)
    with raises("55000", "force"):
        db.drop_queue("q")
    assert (db.drop_queue("q", True), db.drop_queue("q"), queue(db, "q")) == (True, False, None)
    assert state(db, child) == "skipped"
    with raises("55000"):
        db.ack(claimed.id, claimed.token)
    db.until("SELECT count(*) = 1 FROM scheduler._done")
    assert db.enqueue("q") == claim_one(db).id


def test_a_queue_is_in_use_by_a_step_or_a_command_of_a_schedule(db):
    db.register("flow", "@yearly", "first", flow='[{"name": "a"}, {"name": "b", "queue": "second"}]')
    db.register("command", "@yearly", command="SELECT 1")
    for name in ("first", "second", "sql:postgres"):
        db.configure_queue(name)
        with raises("55000", "a schedule enqueues to it"):
            db.drop_queue(name)
    db.unregister("flow")
    assert db.drop_queue("second")


def test_dropping_a_queue_waits_for_an_open_enqueue(db, other, connect, background):
    db.configure_queue("q")
    with db.connection.transaction():
        db.enqueue("q")
        drop = background(other.drop_queue, "q")
        is_waiting(connect(), other, "Lock")
    with raises("55000", "unfinished"):
        drop.result()
