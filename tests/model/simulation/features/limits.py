"""`concurrency`, `max_pending`, `rate_limit` and `try_rate_limit`, while their settings change."""

from collections import Counter

from ..registry import check, check_always, note, operation

PERIODS = {"200 ms": 0.2, "1 hour": 3600, "2 hours": 7200}


@operation(2, "limits")
def change_limit(c):
    name, values = c.choice([("concurrency", [1, 2, 4]), ("max_pending", [2, 4, 8]), ("max_attempts", [1, 2, 5])])
    args = {"reset": [name]} if c.chance(0.2) else {name: c.choice(values)}
    yield c.step("configure_queue", c.role(queue := c.queue()), queue=queue, **args)


@operation(1, "limits")
def leave_little_room(c):
    queue = c.queue()
    limit = sum(job.queue == queue for job in c.view.live.values()) + c.choice([1, 1, 2])
    yield c.step("configure_queue", c.role(queue), queue=queue, max_pending=limit)


@operation(0.6, "limits")
def pause_or_resume(c):
    how = c.choice(["pause_queue", "resume_queue", "resume_queue"])
    yield c.step(how, c.role(queue := c.queue()), queue=queue)


@operation(2, "rates")
def change_rate(c):
    args = {"rate_limit": c.choice([1, 3, 6]), "rate_period": c.choice(list(PERIODS))}
    args = {"reset": ["rate_limit"]} if c.chance(0.2) else args
    yield c.step("configure_queue", c.role(queue := c.queue()), queue=queue, **args)


@operation(1.5, "rates")
def try_rate_limit(c):
    yield c.step("try_rate_limit", name="r", max_calls=c.choice([1, 3]), period=c.choice(list(PERIODS)))


@operation(0.4, "rates")
def let_windows_slide(c):
    yield c.step("pass_time", seconds=0.25)


def uncommitted(e, queue, kind):
    """The rows, as their own transactions see them, of the jobs that others have added or started."""
    rows = [other.view.live.get(fact.data.id) for other in e.others for fact in other.facts if fact.kind == kind]
    return [job for job in rows if job and job.queue == queue]


def added(e):
    """The real ticker's fires are left out: it may see other settings than this session."""
    fired = {row.schedule for row in e.result} if e.call == "tick" else {e.args.get("name")}
    return [
        job
        for id, job in e.after.live.items()
        if id not in e.before.live and (id in e.before.jobs or not job.schedule or job.schedule in fired)
        if not (job.schedule and e.session.transaction and job.schedule in e.world.marks["on the ticker"])
    ]


ADDING = ["enqueue", "enqueue_many", "enqueue_jobs", "enqueue_flow", "run_now", "backfill", "tick", "redrive"]


@note(*ADDING)
def note_added(e):
    for job in added(e):
        e.remember("added", id=job.id)


def exchanged(e, queue):
    """How many of the jobs that others have added take the room of one that the same transaction has ended."""
    total = 0
    for other in e.others:
        ended = [job for job in other.view.having(queue=queue) if job.finished_at and job.id in e.after.live]
        new = {fact.data.id for fact in other.facts if fact.kind == "added"} & other.view.live.keys()
        total += min(len(ended), sum(other.view.live[id].queue == queue for id in new))
    return total


@check(*ADDING)
def max_pending_holds(e):
    new = added(e)
    for name in {job.queue for job in new}:
        kept = [job for id, job in e.after.live.items() if id in e.before.live]
        ids = {job.id for job in new + kept + uncommitted(e, name, "added") if job.queue == name}
        if (limit := e.after.queues[name].max_pending) and len(ids) - exchanged(e, name) > limit:
            yield e.call, f"{name} has {len(ids)} unfinished jobs, and max_pending is {limit}"


@check_always("enqueue", "enqueue_many", "enqueue_jobs", "enqueue_flow")
def max_pending_refuses_only_what_does_not_fit(e):
    # The ticker and executors add and end jobs unseen.
    if e.error != "54000" or not e.before.is_still() or any(not other.view.is_still() for other in e.others):
        return
    views = [e.before] + [other.view for other in e.others]
    pending = {job.id: job.queue for view in views for job in view.live.values() if job.id not in e.before.jobs}
    pending |= {job.id: job.queue for job in e.before.live.values()}
    # A job that an open transaction has added, or added and ended, counts until that one ends.
    unsure = {fact.data.id for other in e.others for fact in other.facts if fact.kind == "added"}
    unsure = (
        unsure | {id for other in e.others for id in other.view.jobs if id not in e.before.jobs}
    ) - pending.keys()
    asked = [request["queue"] for request in e.requests] * len(e.args.get("payloads", [{}]))
    needs = Counter([*pending.values(), *asked])
    limits = {name: queue.max_pending for name, queue in e.before.queues.items() if queue.max_pending}
    if not any(needs[name] + len(unsure) > limit for name, limit in limits.items() if name in asked):
        yield f"{e.message}: it needs {dict(needs)} of {limits}"


@check("claim")
def concurrency_holds(e):
    name = e.args["queue"]
    if e.result and (limit := e.before.queues[name].concurrency):
        after = {(job.id, job.started_at) for job in e.after.having("running")}
        jobs = [job for job in e.before.having("running", queue=name) if (job.id, job.started_at) in after]
        jobs += [job for job in uncommitted(e, name, "start") if job.state == "running"]
        if (count := len({job.id for job in jobs + e.result})) > limit:
            yield f"{name} has {count} running jobs, and concurrency is {limit}"


@note("configure_queue", "drop_queue")
def note_period(e):
    queue = e.after.queues.get(e.args["queue"])
    e.remember("period", queue=e.args["queue"], period=queue.rate_period if queue and queue.rate_limit else 0)


def is_in_window(start, changes, now):
    """Whether a start has stayed in the window under each period since. Any other may have been forgotten."""
    period = start.period
    for change in changes:
        if (at := change.committed_at or now) > start.at:
            if at - start.at >= period:
                return False
            period = change.data.period
    return now - start.at < period


@check("claim")
def rate_limit_holds(e):
    name = e.args["queue"]
    if e.result and (limit := e.before.queues[name].rate_limit):
        changes = [fact for fact in e.facts("period") if fact.data.queue == name]
        starts = e.recall("start") + [f.data for other in e.others for f in other.facts if f.kind == "start"]
        count = sum(start.queue == name and is_in_window(start, changes, e.after.ended_at) for start in starts)
        if count > limit:
            yield f"{name} has had {count} starts in its window, and rate_limit is {limit}"


@note("try_rate_limit")
def note_call(e):
    e.remember("call", is_allowed=e.result, period=PERIODS[e.args["period"]])


@check("try_rate_limit")
def try_rate_limit_holds(e):
    calls, count, shortest = e.facts("call"), 0, 7200
    for fact in reversed(calls):
        shortest = min(shortest, fact.data.period)
        count += fact.data.is_allowed and e.after.ended_at - fact.made_at < shortest
    if e.result and count > e.args["max_calls"]:
        yield f"call {count} in the window was allowed"
    if not e.result and not e.others and sum(fact.data.is_allowed for fact in calls) < e.args["max_calls"]:
        yield "a call was refused although the limit has never been reached"
