"""Purges, `drop_queue` and retention."""

from collections import defaultdict

from ..registry import check, check_always, eventually, note, operation
from ..snapshot import run_of


@operation(1, "purge")
def purge(c):
    if c.chance(0.6):
        return c.on(c.job("dead", "skipped", "cancelled", "completed", "ready"), "purge_job")
    states = c.some(states=(0.7, None, [["skipped"], ["completed", "cancelled"], ["dead", "skipped", "expired"]]))
    return [c.step("purge", c.role(queue := c.queue()), queue=queue, **states)]


@operation(0.3, "purge")
def drop_queue(c):
    role = c.role(queue := c.queue())
    yield c.step("drop_queue", role, queue=queue, **c.some(force=(0.7, None, [True])))
    if c.chance(0.7):
        yield c.step("configure_queue", role, queue=queue, backoff_base="0", max_attempts=2)


@operation(1, "retention")
def change_retention(c):
    args = c.choice([{"keep_completed": "0"}, {"keep_completed": "50 ms"}, {"keep_dead": "0"}])
    args = {"reset": ["keep_completed", "keep_dead"]} if c.chance(0.15) else args
    yield c.step("configure_queue", c.role(queue := c.queue()), queue=queue, **args)


@operation(0.15, "retention")
def let_the_pruner_pass(c):
    yield c.step("pass_time", seconds=1.1)


@note("purge", "purge_job", "drop_queue", "configure_queue")
def note_forgetting(e):
    if e.call == "configure_queue" and e.args.keys() & {"keep_completed", "keep_dead"}:
        e.world.marks["pruned"].add(e.args["queue"])
    elif e.call != "configure_queue":
        e.world.marks["purged"].add(e.job.queue if e.job else e.args.get("queue"))


@check("purge", "purge_job", "drop_queue")
def a_purged_job_is_gone_at_once(e):
    jobs = [e.job] if e.job and e.result else []
    if e.call == "drop_queue" and e.result:
        jobs = e.before.having(queue=e.args["queue"])
    # A purge may pass over a job that another transaction holds.
    elif e.call == "purge" and not e.others:
        jobs = e.before.having(*e.args.get("states", ["dead"]), queue=e.args["queue"])
    if kept := [job for job in jobs if job.id in e.after.jobs]:
        yield e.call, f"{e.world.describe(*kept)} can still be seen"


@check_always()
def no_job_is_lost(e):
    deletes = e.succeeded and e.call in ("purge", "purge_job", "drop_queue")
    for id, job in e.before.jobs.items() if not e.jumps else []:
        if id not in e.after.jobs and job.queue not in e.world.marks["pruned"] and not deletes:
            yield f"{e.world.describe(job)} is gone"


@check()
def the_newest_runs_outlast_retention(e):
    """A run that is pruned has at least `keep_runs` newer ones, or had them before a purge."""
    for old in e.before.schedules.values() if not e.jumps and not e.others and not e.world.marks["purged"] else []:
        new = e.after.schedules.get(old.name)
        if not new or new.id != old.id:
            continue
        own = [job for job in (e.before.jobs | e.after.jobs).values() if job.schedule_id == old.id]
        for job in (job for job in own if job.id not in e.after.jobs):
            newer = {run_of(other) for other in own if other.id > job.id} - {run_of(job)}
            if len(newer) < min(old.keep_runs, new.keep_runs):
                yield f"{e.world.describe(job)} is gone, with {len(newer)} newer runs"


@eventually
def only_the_newest_runs_outlast_retention(world, view):
    # Nothing waits for the pruner, so it may take a minute to notice COMMIT PREPARED.
    if world.unnoticed_until:
        return
    runs = defaultdict(list)
    for job in view.jobs.values():
        if job.schedule_id and run_of(job) not in runs[job.schedule_id]:
            runs[job.schedule_id].append(run_of(job))
    kept = {run for schedule in view.schedules.values() for run in runs[schedule.id][::-1][: schedule.keep_runs]}
    for job in view.jobs.values():
        queue = view.queues[job.queue]
        keep = queue.keep_dead if job.state == "dead" else queue.keep_completed
        if job.finished_at and keep is not None and keep < 1 and run_of(job) not in kept:
            yield f"{world.describe(job)} is still kept"
