"""In an episode that starts with `consult_oracle`, every answer and every job's state must be the model's."""

import copy
import functools

from ..oracle import FINISHED, Model, Queue, Refused, Unspecified
from ..registry import action, check_always
from .jobs import HOLDING
from .rights import may

ANYTHING = object()


@action
def consult_oracle(e):
    e.remember("oracle", model=Model())


def add(model, e):
    if e.call == "enqueue_many":
        requests = e.requests * len(e.args["payloads"])
        given = [row[0] for row in e.result or []]
    else:
        requests, given = e.requests, [id for _, id in e.answers] if e.succeeded else []
    ids, by_name = [], {}
    for place, request in enumerate(requests):
        parents = request.get("depends_on", []) + [by_name[name] for name in request.get("after", [])]
        ids.append(model.enqueue(given[place] if given else 10**9 + place, request["queue"], parents, request))
        by_name[request.get("name")] = ids[-1]
    if "expires_in" in e.args:
        model.settle()
        if model.jobs[ids[0]].state != "skipped":
            model.jobs[ids[0]].state = "expired"
    return ids, given


def hold(model, job, e):
    if not job or job.state != "running":
        if e.call == "heartbeat":
            return False
        raise Refused("55000")
    if e.call == "fail" or "lease" in e.args:
        model.fail(job)
    elif e.call == "release":
        model.give_back(job)
        job.attempt -= 1
    elif e.call != "heartbeat":
        job.state = "completed" if e.call == "ack" else "dead"
    return {"fail": job.state, "heartbeat": True}.get(e.call, ANYTHING)


def manage_job(model, job, e):
    if not job:
        return False
    if e.call == "redrive":
        return model.redrive(job, functools.partial(may, e))
    if e.call == "purge_job":
        return job.state in FINISHED and bool(model.purge([job]))
    applies = job.state not in FINISHED and (e.call == "cancel" or job.state != "running")
    if applies and e.call == "cancel":
        job.state = "cancelled"
    elif applies:
        job.priority = e.args.get("priority", job.priority)
    return applies


def manage_queue(model, name, e):
    if e.call == "configure_queue":
        queue = model.queues.setdefault(name, Queue())
        for setting, default in vars(Queue()).items():
            value = default if setting in e.args.get("reset", []) else getattr(queue, setting)
            setattr(queue, setting, e.args.get(setting, value))
        return ANYTHING
    if e.call == "drop_queue":
        return model.drop(name, e.args.get("force"))
    if name not in model.queues:
        raise Refused("42704")
    if e.call == "purge":
        jobs = [job for job in model.jobs.values() if job.queue == name and not job.is_purged]
        return model.purge([job for job in jobs if job.state in e.args.get("states", ["dead"])])
    if e.call in ("pause_queue", "resume_queue"):
        was, model.queues[name].paused = model.queues[name].paused, e.call == "pause_queue"
        return was != model.queues[name].paused
    return ANYTHING


def apply(model, e):
    """Returns the model's answer and the extension's."""
    job = model.jobs.get(e.args.get("id"))
    job = job if job and not job.is_purged else None
    if e.requests:
        return add(model, e)
    if e.call == "claim":
        due = {job.id: job.run_at for job in e.before.having("ready")}
        return model.claim(e.args["queue"], e.args.get("max_jobs", 1), due), [row.id for row in e.result or []]
    if e.call in HOLDING:
        return hold(model, job, e), "ready" if e.result == "scheduled" else e.result
    if "id" in e.args:
        return manage_job(model, job, e), e.result
    return manage_queue(model, e.args["queue"], e) if "queue" in e.args else ANYTHING, e.result


def is_about_rights(e):
    """Redriving a skipped job also takes the right to read its parents, which a purge may have made moot."""
    is_declined = e.call == "redrive" and e.result is False and e.job and e.job.state == "skipped"
    parents = [e.world.seen[id].queue for id in e.job.depends_on] if is_declined else []
    return e.error in ("42501", "22023") or any(
        not may(e, "read", queue) or queue in e.world.marks["purged"] for queue in parents
    )


def differences(model, e):
    try:
        if not is_about_rights(e):
            expected, actual = apply(model, e)
            if e.error or expected not in (ANYTHING, actual):
                yield f"{e.call} gave {e.message or actual}, not {'success' if expected is ANYTHING else expected}"
    except Refused as refusal:
        # Of two reasons to refuse, either may be found first.
        if e.succeeded:
            yield f"{e.call} gave {e.result}, not SQLSTATE {refusal}"
    model = model if e.succeeded else copy.deepcopy(e.recall("oracle")[-1].model)
    model.settle()
    expected = {id: (job.state, job.attempt) for id, job in model.jobs.items() if not job.is_purged}
    actual = {id: (job.state.replace("scheduled", "ready"), job.attempt) for id, job in e.after.jobs.items()}
    for id in sorted(expected.keys() | actual.keys()):
        if expected.get(id) != actual.get(id):
            yield f"{e.world.labels.get(id, id)} has (state, attempt) {actual.get(id)}, not {expected.get(id)}"
    e.remember("oracle", model=model)


@check_always()
def the_oracle_agrees(e):
    races = e.session.transaction and ("expires_in" in e.args or "lease" in e.args)
    if races or e.call == "drain":
        e.world.marks["oracle"].add("lost track")
    if e.recall("oracle") and not e.world.marks["oracle"]:
        try:
            for difference in differences(copy.deepcopy(e.recall("oracle")[-1].model), e):
                # After one difference, the rest would only be its echoes.
                e.world.marks["oracle"].add("lost track")
                yield e.call, difference
        except Unspecified:
            e.world.marks["oracle"].add("lost track")
