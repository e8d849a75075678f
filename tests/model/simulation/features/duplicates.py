"""`enqueue_jobs`, and `unique_for` and `max_delay`, each with a key of its own. Neither time passes within an episode."""

from ..registry import check, note, operation
from .jobs import request

HOUR = 3600


@operation(2, "duplicates")
def deliver_again(c):
    args = {"unique_key": "held"} | c.some(unique_for=(0.7, None, ["1 hour"]))
    yield c.step("enqueue", c.role(queue := c.queue()), queue=queue, **args)


@operation(2, "duplicates")
def debounce_with_a_ceiling(c):
    args = {"unique_key": "burst", "on_conflict": "replace", "delay": "2 hours", "max_delay": "1 hour"}
    yield c.step("enqueue", c.role(queue := c.queue()), queue=queue, payload={"n": c.rng.randrange(1000)}, **args)


@operation(2, "duplicates")
def enqueue_jobs(c):
    jobs = [request(c, keys) for keys in (["u"], ["v"], [])]
    yield c.step("enqueue_jobs", c.role(jobs[0].get("queue")), jobs=jobs)


@check("enqueue_jobs")
def a_duplicate_is_a_job_that_was_there(e):
    for asked, row in zip(e.requests, e.result, strict=True):
        if row.duplicate and "unique_key" not in asked:
            yield f"job {row.id} has no key, and is said to be a duplicate"
        if e.is_certain and row.duplicate != (row.id in e.before.jobs):
            yield f"duplicate is {row.duplicate} for job {row.id}"


def holder(e):
    ids = [fact.id for fact in e.recall("holder") if fact.queue == e.args["queue"]]
    return ids[-1] if ids else None


@note("enqueue")
def note_holder(e):
    if "unique_for" in e.args and e.result not in e.before.jobs and not holder(e):
        e.remember("holder", queue=e.args["queue"], id=e.result)


@note("drop_queue")
def note_keys_dropped(e):
    e.remember("holder", queue=e.args["queue"], id=None)


@check("enqueue")
def a_held_key_gives_its_first_job(e):
    if e.args.get("unique_key") == "held" and holder(e) not in (None, e.result):
        yield f"gave job {e.result}, while job {holder(e)} holds the key"


@check("enqueue")
def max_delay_counts_from_the_first_enqueue(e):
    if "max_delay" in e.args and (job := e.after.live.get(e.result)):
        first = e.before.live.get(job.id)
        # A job that has started begins another burst.
        has_started = first and (first.started_at or any(start.id == job.id for start in e.recall("start")))
        since = first.created_at if first and not has_started else e.after.ended_at
        if job.run_at > since + HOUR + 0.001:
            yield f"{e.world.describe(job)} is due {job.run_at - since:.3f} s after its first enqueue"
