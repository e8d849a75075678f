"""What holds whatever the feature: no strange error, nothing stuck, true totals, and an empty `verify()`."""

from ..registry import check_always, eventually, finally_

REFUSALS = {None, "42501", "42704", "54000", "55000"}


def broken_invariants(world):
    for row in world.observer.rows("SELECT * FROM scheduler.verify()") if world.has_verify else []:
        yield row.invariant, f"{row.subject}: {row.detail}"


@check_always()
def only_documented_errors(e):
    # Taking arguments out of a script can leave a call that makes no sense.
    if e.error not in REFUSALS and not (
        e.error == "22023" and e.call in ("enqueue", "enqueue_flow", "enqueue_jobs", "register")
    ):
        yield e.error, f"{e.call}: {e.message}"


@check_always()
def verify_finds_nothing(e):
    return broken_invariants(e.world)


@eventually
def every_job_ends(world, view):
    if view.live:
        yield f"{world.describe(*view.live.values())} did not end"


@eventually
def queue_totals_agree(world, view):
    errors = "SELECT count(*) FROM scheduler.job_errors JOIN scheduler.jobs ON id = job_id WHERE queue = %s"
    for name in view.queues.keys() - world.marks["pruned"] - world.marks["purged"]:
        queue, completed = view.queues[name], len(view.having("completed", queue=name))
        if queue.completed_total != completed:
            yield "completed", f"{name} counts {queue.completed_total} of {completed} jobs"
        if queue.failed_total != (failed := world.observer.value(errors, name)):
            yield "failed", f"{name} counts {queue.failed_total} of {failed} attempts"


@finally_
def all_verifies_at_rest(world, view):
    return broken_invariants(world)


@finally_
def health_has_no_error(world, view):
    is_broken = any(schedule.state == "broken" for schedule in view.schedules.values())
    for row in world.observer.health():
        if (row.status == "error") != (row.name == "broken_schedules" and is_broken):
            yield row.name, f"{row.status}: {row.detail}"
