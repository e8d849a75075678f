"""Batches: each finishes, and runs the right callbacks once. `verify()` checks their counts."""

from ..registry import action, check, eventually, finally_, note, operation
from ..world import query

CALLBACKS = """
    SELECT b.id, b.failed, ARRAY(SELECT payload ->> 'is' FROM scheduler.jobs
                                 WHERE queue = 'callbacks ' || (inputs ->> 'description') AND inputs -> 'id' = to_jsonb(b.id)) AS ran
    FROM scheduler.batches b"""


def some_batch(c):
    steps = [fact.step for fact in c.world.facts_of("batch")]
    return f"#batch {c.choice(steps)}" if steps else None


@operation(1.5, "batches")
def open_batch(c):
    role, outer = c.role(), some_batch(c)
    job = {"queue": f"callbacks {role}"} | ({"batch": outer} if outer and c.chance(0.2) else {})
    callbacks = {name: job | {"payload": {"is": name}} for name in ("on_success", "on_failure", "on_finish")}
    yield c.step("open_batch", role, description=role, **callbacks)


@operation(1.5, "batches")
def close_or_cancel(c):
    if batch := some_batch(c):
        yield c.step(c.choice(["close_batch"] * 3 + ["cancel_batch"]), c.role(), id=batch)


@note("open_batch")
def note_batch(e):
    e.world.made[f"#batch {e.step.number}"] = e.result
    e.remember("batch", step=e.step.number)


@note("close_batch", "cancel_batch")
def note_closing(e):
    e.remember("closing", id=e.args["id"], call=e.call)


@action
def close_batches(e):
    query(e, "SELECT scheduler.close_batch(id) FROM scheduler.batches WHERE state = 'open'")


@check()
def a_finished_batch_has_had_one_on_finish(e):
    for batch in e.db.rows(CALLBACKS + " WHERE state = 'finished'") if e.world.did("open_batch") else []:
        is_whole = not (e.world.marks["pruned"] or e.world.marks["purged"] or e.world.did("purge_job"))
        if len(set(batch.ran)) < len(batch.ran) or (is_whole and "on_finish" not in batch.ran):
            yield f"batch {batch.id} has run {batch.ran}"


@eventually
def every_batch_finishes(world, view):
    if world.has_verify and (
        left := world.observer.rows("SELECT * FROM scheduler.batches WHERE state <> 'finished'")
    ):
        yield f"{left} did not finish"


@finally_
def the_outcome_has_its_callback(world, view):
    is_whole = world.has_verify and not (world.marks["purged"] or world.did("purge_job", "redrive"))
    closed_by = {fact.id: fact.call for fact in reversed(world.facts_of("closing"))}
    for batch in world.observer.rows(CALLBACKS) if is_whole else []:
        # One that was cancelled while open may have been half filled.
        success = [] if closed_by.get(batch.id) == "cancel_batch" else ["on_success"]
        if sorted(batch.ran) != (["on_failure", "on_finish"] if batch.failed else ["on_finish", *success]):
            yield f"batch {batch.id} has {batch.failed} failed members, and ran {batch.ran}"
