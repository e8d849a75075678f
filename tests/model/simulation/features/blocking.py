"""A blocked job waits for something that the views show: an ancestor, its serial key or another run."""

from ..registry import soon
from ..snapshot import run_of


def awaits_ancestor(world, view, job):
    rows, ids, visited = world.seen | view.jobs, set(job.depends_on or []), set()
    while ids := ids - visited:
        # One that was pruned before any session saw it may have had ancestors too.
        if any(id in view.live or id not in rows for id in ids):
            return True
        visited |= ids
        ids = {parent for id in ids for parent in rows[id].depends_on or []}
    return False


def awaits_key(view, job):
    line = [
        other for other in view.live.values() if (other.queue, other.serial_key) == (job.queue, job.serial_key)
    ]
    return job.serial_key and any(
        other.state != "blocked" or other.is_suspended or other.id < job.id for other in line
    )


def awaits_run(view, job):
    own = [other for other in view.live.values() if other.schedule_id == job.schedule_id]
    return any(run_of(other) != run_of(job) for other in own)


@soon
def no_job_is_blocked_on_nothing(world, view):
    for job in view.having("blocked"):
        if not (
            job.is_suspended or awaits_ancestor(world, view, job) or awaits_key(view, job) or awaits_run(view, job)
        ):
            yield world.describe(job)


@soon
def a_failed_parent_skips_its_children(world, view):
    for job in view.having("blocked"):
        for parent in filter(None, map(view.jobs.get, job.depends_on or [])):
            if job.id in world.marks["needs success"] and parent.finished_at and parent.state != "completed":
                yield f"{world.describe(job)} still waits for {world.describe(parent)}"
