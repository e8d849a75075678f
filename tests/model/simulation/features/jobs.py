"""Adding, consuming and managing single jobs."""

import time
from collections import Counter

from ..registry import ACTIONS, action, check, check_always, finally_, note, operation, soon
from ..world import Skip, call, query

EFFECT = "INSERT INTO effects DEFAULT VALUES"
# No queue is given this many, so the view tells a job's own limit from its queue's.
OWN_ATTEMPTS = 3
SETTLING = ["ack", "fail", "dead_letter", "release"]
HOLDING = [*SETTLING, "heartbeat", "suspend"]


def request(c, keys=("u", "u", "v")):
    """The arguments of one job."""
    args = {"queue": c.queue()} | c.some(
        priority=(0.2, None, [1]),
        max_attempts=(0.15, None, [OWN_ATTEMPTS]),
        serial_key=(0.35, "serial", "aab"),
        delay=(0.1, "delays", ["1 hour"]),
        command=(0.25, "commands", [EFFECT, EFFECT, "SELECT 1 / 0"]),
    )
    if keys and c.chance(0.5, "keys"):
        args |= {"unique_key": c.choice(keys)} | c.some(on_conflict=(0.7, None, ["replace"]))
    if c.chance(0.6, "groups"):
        args |= {"group_key": c.choice("gggh")} | c.some(cost=(0.2, None, [2, 3]))
    if "command" in args and c.chance(0.3):
        del args["queue"]
    return args


def run_if(c, probability):
    return c.some(
        run_if=(probability, None, ["finished", "failed"] if "fallbacks" in c.features else ["finished"])
    )


def may_race(c):
    """The oracle cannot tell when the ticker will see what a transaction has done."""
    return not ("oracle" in c.features and c.transaction)


@operation(6)
def enqueue(c):
    args = request(c) | {"payload": {"n": c.rng.randrange(1000)}}
    if c.chance(0.4, "flows") and (parents := {c.label(job) for _ in "12" if (job := c.job())}):
        args |= {"depends_on": sorted(parents)} | run_if(c, 0.4)
    if c.chance(0.6, "batches") and (batches := [fact.step for fact in c.world.facts_of("batch")]):
        args["batch"] = f"#batch {c.choice(batches)}"
    if c.chance(0.1, "lapses") and may_race(c) and not args.keys() & {"unique_key", "delay"}:
        args["expires_in"] = "1 microsecond" if "oracle" in c.features else c.choice(["1 ms", "100 ms"])
    if c.chance(0.15) and not args.keys() & {"delay", "expires_in"}:
        args["run_at"] = f"2020-01-0{c.choice('123')}Z"
    yield c.step("enqueue", c.role(args.get("queue")), **args)


@operation(0.7)
def enqueue_many(c):
    yield c.step("enqueue_many", c.role(queue := c.queue()), queue=queue, payloads=[{}] * c.choice([2, 4]))


@operation(7)
def claim(c):
    job = c.job("ready")
    queue, args = job.queue if job else c.queue(), c.some(max_jobs=(0.5, None, [2, 3]))
    if "oracle" not in c.features:
        args |= c.some(lease=(0.1, "lapses", ["50 ms"]))
    yield c.step("claim", c.role(queue), queue=queue, **args)


@operation(8)
def settle(c):
    job = c.job() if c.chance(0.1) else c.job("running")
    how = c.choice(["ack", "ack", "ack", "fail", "fail", "dead_letter", "release"])
    args = {"error": "no"} if how in ("fail", "dead_letter") else {}
    return c.on(job, how, **args | (c.some(retry_in=(0.2, "delays", ["1 hour"])) if how == "fail" else {}))


@operation(1)
def heartbeat(c):
    return c.on(c.job("running"), "heartbeat", checkpoint={"done": 1})


@operation(1, "lapses")
def lapse(c):
    return c.on(c.job("running"), "heartbeat", lease="1 ms") if may_race(c) else []


@operation(1.5)
def cancel(c):
    return c.on(c.job(*c.choice([[], ["blocked"], ["ready", "running", "scheduled"]])), "cancel")


@operation(3, "redrive")
def redrive(c):
    return c.on(c.job() if c.chance(0.1) else c.job("dead", "cancelled", "expired", "skipped"), "redrive")


@operation(1, "delays")
def reschedule(c):
    return c.on(c.job("scheduled", "blocked"), "reschedule", run_at="now()", priority=c.choice([0, 1]))


@operation(0.5, "delays")
def change_backoff(c):
    base = c.choice(["0", "1 hour"])
    yield c.step("configure_queue", c.role(queue := c.queue()), queue=queue, backoff_base=base)


def tokens(e):
    return {start.id: start.token for start in e.recall("start")}


def as_holder(e):
    if e.args["id"] not in tokens(e):
        raise Skip
    return call(e, token=tokens(e)[e.args["id"]])


ACTIONS.update(dict.fromkeys(HOLDING, as_holder))


@action
def pass_time(e):
    """Nothing is waited for: windows slide and the ticker acts, as they happen to."""
    time.sleep(e.args["seconds"])


@action
def hurry(e):
    """Makes every job due, as those of a tick in the future are not."""
    query(e, "SELECT scheduler.reschedule(id, now()) FROM scheduler.jobs WHERE run_at > clock_timestamp()")


@action
def drain(e):
    """One round of consumers that ack everything. Its claims are checked like any other."""
    if e.world.transactions():
        raise Skip
    hurry(e)
    held = [job.id for job in e.before.having("running") if job.id in tokens(e)]
    query(e, "SELECT scheduler.ack_many(%s::bigint[], %s::bigint[])", held, [tokens(e)[id] for id in held])
    claims = "SELECT c.* FROM unnest(%s::text[]) queue, scheduler.claim(queue, 1000) c"
    return query(e, claims, sorted(e.before.queues))


@note("claim", "drain")
def note_starts(e):
    for row in e.result:
        job, queue = e.after.jobs.get(row.id), e.before.queues.get(row.queue)
        at = job.started_at if job and job.started_at else e.before.began_at
        period = queue.rate_period if queue and queue.rate_limit else 0
        e.remember("start", id=row.id, token=row.token, queue=row.queue, at=at, period=period)


@note("redrive")
def note_revivals(e):
    e.world.marks["revived"] |= {e.args["id"]} | {job.id for job in e.revived}


@check("claim")
def claims_take_only_waiting_jobs(e):
    taken = {fact.data.id for other in e.others for fact in other.facts if fact.kind == "start"}
    for row in e.result:
        job = e.before.jobs.get(row.id)
        is_held = job and job.state == "running" and job.lease_ends_at > e.after.ended_at
        if row.id in taken or is_held or (job and (job.finished_at or job.command)):
            yield f"claimed {e.world.describe(e.world.seen[row.id])}"
    if e.result and e.before.queues[e.args["queue"]].paused:
        yield "claimed from a paused queue"


@check_always(*SETTLING)
def only_a_live_claim_settles(e):
    if e.succeeded and not (e.job and e.job.state == "running"):
        yield f"{e.call} was accepted for a job that is not running"
    # The ticker's fire of a schedule that replaces its runs may have cancelled it just before.
    is_live = e.job and e.job.state == "running" and (not e.job.schedule or e.job.id in e.after.live)
    if e.error == "55000" and is_live and e.job.lease_ends_at > e.after.ended_at:
        yield f"{e.call} was refused for {e.world.describe(e.job)}"


@check_always()
def finished_jobs_stay_finished(e):
    for id, job in e.before.jobs.items():
        now = e.after.jobs.get(id)
        if job.finished_at and now and now.state != job.state and not e.jumps and e.call != "redrive":
            yield f"{e.world.describe(job)} became {now.state}"


@check()
def jobs_follow_their_queues_max_attempts(e):
    for job in e.after.live.values():
        queue = e.after.queues.get(job.queue)
        if queue and job.max_attempts not in (OWN_ATTEMPTS, queue.max_attempts):
            yield f"{e.world.describe(job)} has {job.max_attempts} attempts, and its queue {queue.max_attempts}"


@check("fail")
def longest_backoff_keeps_its_jitter(e):
    if e.result == "scheduled" and "retry_in" not in e.args and e.before.queues[e.job.queue].backoff_base == 3600:
        delay = e.db.value(
            """SELECT extract(epoch FROM run_at - max(failed_at))::float8
               FROM scheduler.jobs JOIN scheduler.job_errors ON job_id = id WHERE id = %s GROUP BY run_at""",
            e.job.id,
        )
        if delay == 3600 or not 0.5 * 3600 <= delay <= 1.25 * 3600:
            yield f"the retry is after {delay} s, with a backoff_max of 3600 s"


@soon
def deadlines_are_met(world, view):
    if view.has_deadline(0.01):
        yield f"one of {world.describe(*view.live.values())} is past its lease or its expiry"


@finally_
def commands_run_once_as_their_role(world, view):
    effects = Counter((int(job.split()[-1]), role) for job, role in world.observer.rows("TABLE effects"))
    for job in view.jobs.values():
        if job.command == EFFECT and effects[job.id, job.run_as] != (job.state == "completed"):
            yield f"{world.describe(job)} took effect {effects[job.id, job.run_as]} times as {job.run_as}"
