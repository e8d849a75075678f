"""`unique_key`, `replace` and `serial_key`."""

from collections import defaultdict

from ..registry import check, note, operation


@operation(2, "keys")
def debounce(c):
    """Replaces a job, often while its consumer is at work."""
    job = c.job("running") or c.job("ready", "scheduled", "blocked")
    # A key under `unique_for` follows other rules, which `duplicates.py` checks.
    if not job or job.unique_key in (None, "held"):
        return
    if c.chance(0.5, "sessions") and not c.transaction:
        yield c.step("begin")
    args = {"unique_key": job.unique_key, "on_conflict": "replace", "payload": {"n": c.rng.randrange(1000)}}
    yield c.step("enqueue", c.role(job.queue), queue=job.queue, **args)
    if job.state == "running" and c.chance(0.6):
        c.session = c.choice("abc") if "sessions" in c.features else c.session
        how = c.choice(["ack", "release", "fail"])
        yield from c.on(job, how, **{"error": "no"} if how == "fail" else {})


def replacements(e):
    return [(request, id) for request, id in e.answers if request.get("on_conflict") == "replace"]


def superseded(e):
    return {fact.id for fact in e.recall("superseded")}


def sharing(jobs, key):
    groups = defaultdict(list)
    for job in jobs:
        if getattr(job, key):
            groups[job.queue, getattr(job, key)].append(job)
    return [group for group in groups.values() if len(group) > 1]


@note("enqueue", "enqueue_flow", "enqueue_jobs")
def note_superseded(e):
    for request, id in replacements(e):
        for job in (e.after.live | e.before.live).values():
            has_key = (job.queue, job.unique_key) == (request["queue"], request["unique_key"])
            if has_key and job.id < id and job.id in e.after.live:
                # A job that the ticker gave back before the replace may run again: it is the one replaced.
                e.remember("superseded", id=job.id)


@check()
def a_unique_key_has_one_holder(e):
    old = superseded(e)
    for group in sharing([job for job in e.after.live.values() if job.id not in old], "unique_key"):
        yield e.world.describe(*group)


@check("enqueue", "enqueue_flow", "enqueue_jobs")
def replace_makes_the_job_new(e):
    for request, id in replacements(e):
        job = e.after.jobs.get(id)
        if not job:
            continue
        wanted = {"payload": request.get("payload", {}), "command": request.get("command")}
        if id not in e.before.jobs and not job.schedule:
            wanted |= {"priority": request.get("priority", 0), "serial_key": request.get("serial_key")}
        # An executor may have started a command already.
        if not job.command:
            wanted |= {"attempt": 0, "checkpoint": None}
            if (job.run_at > e.after.ended_at) != ("delay" in request):
                yield "run_at", f"{e.world.describe(job)} is due in {job.run_at - e.after.ended_at:.0f} s"
        for name, value in wanted.items():
            if getattr(job, name) != value:
                yield name, f"{e.world.describe(job)} has {name} {getattr(job, name)}, not {value}"


@check("enqueue", "enqueue_flow", "enqueue_jobs")
def replace_keeps_the_id_only_of_a_waiting_job(e):
    taken = {fact.data.id for other in e.others for fact in other.facts if fact.kind == "start"}
    for request, id in replacements(e):
        for job in e.before.live.values():
            has_key = (job.queue, job.unique_key) == (request["queue"], request["unique_key"])
            if not has_key or job.command or job.id not in e.after.live:
                continue
            is_held = job.id in taken or (job.state == "running" and job.lease_ends_at > e.after.ended_at)
            if id == job.id and is_held:
                yield f"{e.world.describe(job)} was overwritten while a consumer held it"
            if id != job.id and job.state != "running" and not job.is_suspended and not e.others:
                yield f"{e.world.describe(job)} was waiting, and yet there is a new job"


@check()
def a_superseded_job_shows_no_key(e):
    for id in superseded(e) & e.after.live.keys():
        if e.after.live[id].unique_key:
            yield e.world.describe(e.after.live[id])


@check("redrive")
def a_superseded_job_is_not_redriven(e):
    if e.args["id"] in superseded(e) and e.job and e.job.state in ("dead", "cancelled", "expired"):
        yield f"redrive of {e.world.describe(e.job)} gave {e.result}, not SQLSTATE 55000"


@check("claim", "drain", "fail", "release")
def a_superseded_job_never_runs_again(e):
    old = superseded(e)
    if e.call in ("claim", "drain"):
        yield from (f"claimed {e.world.labels.get(row.id)}" for row in e.result if row.id in old)
    elif e.args["id"] in old and (job := e.after.live.get(e.args["id"])):
        yield f"{e.world.describe(job)} waits again after {e.call}"
    elif e.args["id"] in old and e.call == "fail" and e.result != "cancelled":
        yield f"fail gave {e.result}, not cancelled"


@check()
def a_serial_key_lets_one_job_go(e):
    for group in sharing(e.after.having("scheduled", "ready", "running"), "serial_key"):
        yield e.world.describe(*group)
