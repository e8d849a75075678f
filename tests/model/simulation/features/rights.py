"""Grants, and that no call does or reaches more than its role may."""

from ..registry import check, check_always, note, operation
from ..world import ROLES
from .jobs import HOLDING
from .schedules import AFTER, HOURLY

RIGHTS = ["enqueue", "consume", "read", "manage"]
NEEDS = (
    dict.fromkeys(["claim", *HOLDING], "consume")
    | dict.fromkeys(["cancel", "redrive", "reschedule", "purge", "purge_job"], "manage")
    | dict.fromkeys(["configure_queue", "pause_queue", "resume_queue"], "manage")
    | {"configure_group": "manage", "signal": "enqueue"}
    | dict.fromkeys(["grant_queue", "revoke_queue", "drop_queue"], "own")
)


@operation(3, "roles")
def grant_or_revoke(c):
    how, rights = c.choice(["grant_queue"] * 3 + ["revoke_queue"]), c.rng.sample(RIGHTS, c.choice([1, 2, 3]))
    yield c.step(how, c.role(queue := c.queue()), queue=queue, role=c.choice(ROLES), rights=rights)


@note("grant_queue", "revoke_queue", "drop_queue")
def note_rights(e):
    roles = [e.args["role"]] if "role" in e.args else ROLES
    rights = {(role, right) for role in roles for right in e.args.get("rights", RIGHTS)}
    e.remember("rights", queue=e.args["queue"], rights=rights, are_held=e.call == "grant_queue")


def may(e, right, name, role=None):
    queue, role = e.before.queues.get(name), role or e.role
    if role == "postgres" or not queue or queue.owner == role:
        return True
    # The step's own revoke or drop is not what allowed it.
    facts = [fact.data for fact in e.facts("rights") if fact.made_at < e.before.began_at]
    changes = [fact.are_held for fact in facts if fact.queue == name and (role, right) in fact.rights]
    return bool(changes) and changes[-1]


def acts_for(e, job):
    return not job.command or e.role in ("postgres", job.run_as)


def needs(e):
    """The rights that the call takes, and those that it takes only in some cases."""
    sure, maybe = {("enqueue", request["queue"]) for request in e.requests}, set()
    queues = {request.get("name"): request["queue"] for request in e.requests}
    for request in e.requests:
        parents = [e.world.seen[id].queue for id in request.get("depends_on", []) if id in e.world.seen]
        (maybe if "unique_key" in request else sure).update(("read", queue) for queue in parents)
        maybe.update(("read", queues[name]) for name in request.get("after", []))
    if e.call in NEEDS and (job := e.job):
        (sure if job.id in e.after.jobs else maybe).add((NEEDS[e.call], job.queue))
        maybe.update(("read", e.world.seen[id].queue) for id in job.depends_on or [] if id in e.world.seen)
    elif e.call in NEEDS and "queue" in e.args:
        sure.add((NEEDS[e.call], e.args["queue"]))
    return sure, maybe


@check_always("enqueue", "enqueue_many", "enqueue_jobs", "enqueue_flow", *NEEDS)
def calls_take_their_rights(e):
    sure, maybe = needs(e)
    # The real ticker can create a queue anew, for another owner, at any moment.
    if any(queue not in e.before.queues for _, queue in sure | maybe) or ("id" in e.args and not e.job):
        return
    if e.succeeded and (missing := [need for need in sure if not may(e, *need)]):
        yield e.call, f"{e.role} lacks {missing}"
    replaces = any(request.get("on_conflict") == "replace" for request in e.requests)
    is_about_command = (e.job and not acts_for(e, e.job)) or (replaces and e.role and has_commands(e))
    if (
        e.error == "42501"
        and not is_about_command
        and "batch" not in e.args
        and all(may(e, *need) for need in sure | maybe)
    ):
        yield e.call, f"{e.role} was refused: {e.message}"


def has_commands(e):
    return any(job.command for job in e.world.seen.values()) or any("command" in each for each in e.requests)


@check("enqueue_flow")
def a_step_reads_only_what_its_role_may(e):
    queues = {request["name"]: request["queue"] for request in e.requests}
    for request, id in e.answers:
        for parent in request.get("after", []) if id not in e.before.jobs else []:
            if not may(e, "read", queues[parent]):
                yield f"{e.role} gets the result of step {parent} without the right to read {queues[parent]}"


@check("tick", "run_now", "backfill")
def a_fire_takes_its_owners_rights(e):
    for id, job in e.after.jobs.items():
        if id in e.before.jobs or job.schedule not in (HOURLY | AFTER).keys() & e.before.schedules.keys():
            continue
        owner = e.before.schedules[job.schedule].owner
        parents = filter(None, map(e.after.jobs.get, job.depends_on or []))
        for need in [("enqueue", job.queue)] + [("read", parent.queue) for parent in parents]:
            if not may(e, *need, owner):
                yield need[0], f"{job.schedule} made {e.world.describe(job)}, and {owner} lacks {need}"


@check("redrive")
def redrive_revives_only_what_its_role_may(e):
    for job in e.revived:
        if not (may(e, "manage", job.queue) and acts_for(e, job)):
            yield f"{e.role} revived {e.world.describe(job)}" + (
                f", a command of {job.run_as}" * bool(job.command)
            )
