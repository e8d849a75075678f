"""A database with a row in every table, for the tests that copy or upgrade one."""

import json

from support import claim_one, raises, reaches, schedule, state

from harness.client import until

ROLES = "CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN"
VIEWS = ["jobs", "job_errors", "job_dependencies", "schedules", "queues", "workers", "stream_consumers"]


def populate(cluster, database="postgres"):
    db = cluster.install(database)
    db.run(f"{ROLES}; GRANT USAGE ON SCHEMA scheduler TO ann, bob")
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
    for n in range(3):
        ann.publish("t", str(n))
    ann.save_position("t", "c", 2)
    ann.acquire_lock("l", "holder", "1 day")
    cluster.connect(database, "bob").pause_all()
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally) AND NOT EXISTS (TABLE scheduler._outbox)")
    return db


def contents(db):
    """All that the views show, but for what moves with the clock."""
    sql = "SELECT to_jsonb(v) - 'oldest_ready_age' FROM scheduler.{} v WHERE v::text !~ 'ticking' ORDER BY 1"
    return {view: db.column(sql.format(view)) for view in VIEWS}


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
    ann.publish("t", "3")
    until(lambda: [(event.seq, event.payload) for event in ann.read_stream("t", "c")] == [(3, 2), (4, 3)])
    for _ in "ab":
        step = claim_one(ann, "flows")
        ann.ack(step.id, step.token)
    until(lambda: schedule(db, "flow").succeeded == 1)
    command = db.value("SELECT id FROM scheduler.jobs WHERE command IS NOT NULL")
    assert state(db, command) == "scheduled"
    ann.reschedule(command, "2000-01-01")
    assert reaches(db, command, "completed").run_as == "ann"
