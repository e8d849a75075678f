"""`suspend` and `signal`. That no wake is lost is an invariant of `verify()`."""

from ..registry import action, check, operation
from ..world import query


@operation(3, "waits")
def suspend(c):
    return c.on(c.job("running"), "suspend", signal="go", **c.some(timeout=(0.3, None, ["1 hour"])))


@operation(3, "waits")
def signal(c):
    return c.on(
        c.job(*c.choice([["blocked"], ["running", "ready"], []])),
        "signal",
        name="go",
        payload={"n": c.rng.randrange(10**9)},
    )


@action
def signal_all(e):
    query(e, "SELECT scheduler.signal(id, 'go') FROM scheduler.jobs WHERE waiting_for ~ '^signal go'")


@check("suspend")
def suspending_spends_no_attempt(e):
    job = e.after.live.get(e.args["id"])
    if job and (job.attempt != e.job.attempt - 1 or job.state not in ("blocked", "ready", "scheduled")):
        yield f"{e.world.describe(job)} has had {job.attempt} attempts, after {e.job.attempt}"


@check("signal")
def a_signal_wakes_the_job_that_waits_for_it(e):
    if e.job and e.is_certain and e.result != (e.job.finished_at is None):
        yield f"a signal to {e.world.describe(e.job)} gave {e.result}"
    waits = e.db.value("SELECT waiting_for ~ '^signal go' FROM scheduler.jobs WHERE id = %s", e.args["id"])
    if waits and e.is_certain and not e.db.value("SELECT EXISTS (TABLE scheduler._chore)"):
        yield f"{e.world.describe(e.job)} still waits"
