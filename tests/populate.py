"""A database with a row in every table, for the tests that copy or upgrade one."""

import json
import random

from support import claim_one, raises, reaches, schedule, state

from harness.client import until

ROLES = "CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN"
# It does not compress, so it is stored out of line.
LARGE = {"noise": random.Random(0).randbytes(50_000).hex()}


def populate(cluster, database="postgres"):
    db = cluster.install(database)
    db.run(f"CREATE EXTENSION pg_scheduler_cron; {ROLES}; GRANT USAGE ON SCHEMA scheduler, cron TO ann, bob")
    ann = cluster.connect(database, "ann")
    ann.configure_queue("q", lease="1 hour", rate_limit=100, rate_period="1 day", events_topic="events")
    ann.grant_queue("q", "bob", ["enqueue"])
    ann.dead_letter(ann.enqueue("q", {"é": 10**40}), claim_one(ann).token, "no")
    ann.enqueue("q", unique_key="u", serial_key="s")
    claim_one(ann)
    ann.enqueue("q", serial_key="s", tags=["next"])
    ann.enqueue(command="SELECT 1", delay="1 day")
    flow = [{"name": "a"}, {"name": "b", "after": ["a"]}]
    ann.register("flow", "@yearly", "flows", timezone="Asia/Tokyo", flow=json.dumps(flow))
    ann.run_now("flow")
    ann.register("held", "@yearly", "held", overlap="queue")
    for _ in range(2):
        ann.run_now("held")
    ann.enqueue_flow(json.dumps([step | {"queue": "halfway"} for step in flow]))
    step = claim_one(ann, "halfway")
    ann.ack(step.id, step.token, LARGE)
    ann.enqueue_many("large", [LARGE] * 2)
    running = claim_one(ann, "large", lease="1 hour")
    ann.heartbeat(running.id, running.token, checkpoint=LARGE)
    ann.configure_queue("limited", rate_limit=1, rate_period="1 day", lease="1 hour")
    ann.enqueue_many("limited", [{}] * 2)
    claim_one(ann, "limited")
    ann.try_rate_limit("calls", 2, "1 day")
    ann.run("SELECT cron.schedule('new year', '0 0 1 1 *', 'SELECT 1')")
    reaches(ann, ann.run_now("new year"), "completed")
    for n in range(3):
        ann.publish("t", str(n))
    ann.save_position("t", "c", 2)
    ann.grant_topic("t", "bob", ["publish"])
    ann.acquire_lock("l", "holder", "1 day")
    if db.value("SELECT to_regclass('scheduler.calendars')"):
        add_waiting_work(ann)
        ann.configure_calendar("holidays", "{2100-01-01}")
        ann.register(
            "workdays", "@daily", "workdays", starts_at="2100-01-01 00:00Z", calendar="holidays", keep_runs=3
        )
        ann.backfill("workdays", "2020-01-01 00:00Z", "2020-01-01 00:00Z")
    cluster.connect(database, "bob").pause_all()
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally) AND NOT EXISTS (TABLE scheduler._outbox)")
    return db


def add_waiting_work(ann):
    ann.configure_group("tenants", "é", concurrency=1, weight=2)
    batch = ann.open_batch("import", on_success={"queue": "imported"})
    ann.enqueue_many("tenants", [{}] * 2, group_key="é", batch=batch)
    ann.close_batch(batch)
    id = ann.enqueue("waits", unique_key="once", unique_for="1 year")
    ann.signal(id, "later", LARGE)
    ann.suspend(id, claim_one(ann, "waits").token, batch=batch, timeout="1 year")


def check_that_waiting_work_goes_on(ann):
    ann.enqueue("tenants", group_key="é")
    for _ in range(3):
        [member] = until(lambda: ann.claim("tenants", 9))
        ann.ack(member.id, member.token)
    waiter = claim_one(ann, "waits")
    assert waiter.inputs["@wake"]["completed"] == claim_one(ann, "imported").inputs["total"] == 2
    ann.suspend(waiter.id, waiter.token, "later")
    woken = claim_one(ann, "waits")
    ann.ack(woken.id, woken.token)
    held, capped = ann.rows("""SELECT * FROM scheduler.enqueue_jobs('[{"queue": "waits", "unique_key": "once"},
        {"queue": "waits", "unique_key": "k", "on_conflict": "replace", "delay": "1 day", "max_delay": "1 ms"}]')""")
    assert (held.id, held.duplicate, capped.duplicate) == (woken.id, True, False)
    assert [each.id for each in until(lambda: ann.claim("waits"))] == [capped.id]
    assert (woken.inputs["@wake"]["payload"], ann.enqueue("waits", unique_key="once")) == (LARGE, waiter.id)


def view_columns(db):
    return dict(
        db.rows("""
            SELECT table_schema || '.' || table_name, string_agg(quote_ident(column_name), ', ')
            FROM information_schema.columns
            WHERE table_schema IN ('scheduler', 'cron') AND table_name !~ '^_|^queue_(stats|histograms)$|^unconsumed_queues$'
              AND column_name NOT IN ('oldest_ready_age', 'nodeport')
            GROUP BY 1""")
    )


def contents(db, columns=None, name="{}"):
    """All that the views show, but for what moves with the clock, the port or the ticker."""
    sql = "SELECT to_jsonb(v) FROM (SELECT {} FROM {}) v WHERE v::text !~ 'ticking|backlog' ORDER BY 1"
    columns = columns or view_columns(db)
    db.run("SET jit = off")
    return {view: db.column(sql.format(names, name.format(view))) for view, names in columns.items()}


def check_that_it_goes_on(cluster, database="postgres"):
    db, ann, bob = (cluster.connect(database, user) for user in ("postgres", "ann", "bob"))
    newest = db.value("SELECT max(id) FROM scheduler.jobs")
    assert bob.enqueue("q", priority=-1) > newest
    with raises("42501"):
        bob.claim("q")
    assert ann.acquire_lock("l", "someone else", "1s") is None
    running = db.row("SELECT id, token FROM scheduler._job WHERE unique_key = 'u'")
    assert ann.enqueue("q", unique_key="u") == running.id
    ann.ack(*running)
    assert claim_one(ann).token > running.token
    until(lambda: db.value("SELECT state FROM scheduler.jobs WHERE tags = '{next}'") in ("ready", "running"))
    assert ann.acquire_lock("l", "holder", "1s") is not None
    bob.publish("t", "3")
    until(lambda: [(event.seq, event.payload) for event in ann.read_stream("t", "c")] == [(3, 2), (4, 3)])
    for _ in "ab":
        step = claim_one(ann, "flows")
        ann.ack(step.id, step.token)
    until(lambda: schedule(db, "flow").succeeded == 1)
    command = db.value("SELECT id FROM scheduler.jobs WHERE command IS NOT NULL AND schedule IS NULL")
    assert state(db, command) == "scheduled"
    ann.reschedule(command, "2000-01-01")
    assert reaches(db, command, "completed").run_as == "ann"

    for _ in range(2):
        [run] = until(lambda: ann.claim("held", 9))
        ann.ack(run.id, run.token)
    assert claim_one(ann, "halfway").inputs == {"a": LARGE}
    large = "SELECT id, token FROM scheduler._job WHERE checkpoint IS NOT NULL"
    ann.release(*db.row(large))
    assert [(job.payload, job.checkpoint) for job in sorted(ann.claim("large", 9))] == [
        (LARGE, LARGE),
        (LARGE, None),
    ]
    assert ann.claim("limited") == []
    assert [ann.try_rate_limit("calls", 2, "1 day") for _ in range(2)] == [True, False]
    reaches(ann, ann.run_now("new year"), "completed")
    assert ann.column("SELECT status FROM cron.job_run_details") == ["succeeded"] * 2
    assert (bob.resume_all(), ann.value("SELECT cron.unschedule('new year')")) == (True, True)
    assert ann.redrive(ann.value("SELECT id FROM scheduler.dead_letters"))
    if ann.value("SELECT count(*) FROM scheduler.batches"):
        check_that_waiting_work_goes_on(ann)
