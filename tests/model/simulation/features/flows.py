"""Flows and `depends_on`."""

from ..registry import check, note, operation
from .jobs import request, run_if


def flow(c, scheduled=False):
    steps, keys = [], ["u", "v"]
    for name in "abcde"[: c.choice([1, 2, 3, 4, 5])]:
        step = {"name": name} | request(c, keys)
        keys = [key for key in keys if key != step.get("unique_key")]
        if steps and c.chance(0.8):
            step["after"] = sorted({steps[-1]["name"], c.choice(steps)["name"]})
            step |= run_if(c, 0.35)
        elif c.chance(0.1) and (parent := c.job()):
            step["depends_on"] = [c.label(parent)]
        if scheduled:
            # No step of ours would see which job the ticker's fire had superseded.
            step.pop("on_conflict", None)
        steps.append(step)
    return steps


@operation(2.5, "flows")
def enqueue_flow(c):
    steps = flow(c)
    yield c.step("enqueue_flow", c.role(steps[-1].get("queue")), flow=steps)


@operation(1.5, "flows", "redrive")
def revive_a_parent(c):
    parents = {id for job in c.view.having("blocked") for id in job.depends_on or []}
    if ids := sorted(parents & c.view.live.keys() & c.world.labels.keys()):
        parent = c.view.live[c.choice(ids)]
        yield from c.on(parent, "cancel")
        yield from c.on(parent, "redrive")


@note("enqueue", "enqueue_flow", "enqueue_jobs")
def note_run_if(e):
    for asked, id in e.answers:
        job = e.after.jobs.get(id)
        if job and id not in e.before.jobs and not job.schedule:
            e.world.marks[f"run_if {asked.get('run_if', 'succeeded')}"].add(id)


def ancestors(world, job):
    """Not those that were ever revived, which may have been after the job got past them."""
    found, ids = {}, list(job.depends_on or [])
    while ids:
        if (id := ids.pop()) in world.seen and id not in found and id not in world.marks["revived"]:
            found[id] = world.seen[id]
            ids += found[id].depends_on or []
    return found


def let_go(view):
    jobs = view.having("scheduled", "ready", "running", "completed")
    return [job for job in jobs if job.depends_on]


@check()
def no_job_goes_before_its_ancestors_end(e):
    for job in let_go(e.after):
        if early := [e.after.live[id] for id in ancestors(e.world, job) if id in e.after.live]:
            yield f"{e.world.describe(job)} did not wait for {e.world.describe(*early)}"


@check()
def no_job_follows_a_failed_parent(e):
    for job in let_go(e.after):
        for parent in filter(None, map(e.after.jobs.get, job.depends_on)):
            if job.id in e.world.marks["run_if succeeded"] and parent.state != "completed":
                yield f"{e.world.describe(job)} went although it needs {e.world.describe(parent)}"


@check()
def no_fallback_follows_parents_that_all_completed(e):
    for job in let_go(e.after):
        parents = [e.after.jobs.get(id) for id in job.depends_on if id not in e.world.marks["revived"]]
        completed = [parent for parent in parents if parent and parent.state == "completed"]
        if job.id in e.world.marks["run_if failed"] and len(completed) == len(job.depends_on):
            yield f"{e.world.describe(job)} went after {e.world.describe(*completed)}"


@check("ack", "dead_letter", "cancel")
def ready_age_leaves_out_time_blocked(e):
    was_blocked = {job.id for job in e.before.having("blocked")}
    for queue in e.after.queues if e.is_certain else []:
        if (ready := {job.id for job in e.after.having("ready", queue=queue)}) and ready <= was_blocked:
            age, now = e.db.row(
                """SELECT date_part('epoch', oldest_ready_age) AS age, date_part('epoch', clock_timestamp()) AS now
                   FROM scheduler.queues WHERE name = %s""",
                queue,
            )
            if age and age > now - e.before.began_at + 0.001:
                yield f"{queue} has had a ready job for {now - e.before.began_at:.3f} s at most, not {age:.3f} s"
