"""Transactions that stay open, roll back, use savepoints or prepare, and who may wait for them."""

import time

from ..registry import action, check_always, operation
from ..session import Transaction
from ..world import SWEEP, Skip
from .jobs import HOLDING

NEVER_WAIT = {"claim", "enqueue", "enqueue_many", "enqueue_jobs", "enqueue_flow", "read_stream"}
PRODUCING = {
    "enqueue",
    "enqueue_many",
    "enqueue_jobs",
    "enqueue_flow",
    "publish",
    "begin",
    "savepoint",
    "rollback_to",
    "prepare",
}


@operation(6, "transactions")
def begin_or_end(c):
    if not c.transaction:
        yield c.step("begin")
    elif c.chance(0.4, "prepare") and len(c.world.prepared) < 3:
        yield c.step("prepare", name=f"x{len(c.world.events)}")
    else:
        yield c.step(c.choice(["commit", "commit", "commit", "rollback", "savepoint", "rollback_to"]))


@operation(1, "transactions")
def use_savepoint(c):
    if c.transaction:
        yield c.step("rollback_to" if c.transaction.savepoints else "savepoint")


@operation(4, "prepare")
def end_prepared(c):
    if c.world.prepared:
        how = c.choice(["commit_prepared"] * 3 + ["rollback_prepared"])
        yield c.step(how, name=c.choice(list(c.world.prepared)))


def own(e):
    if not e.session.transaction:
        raise Skip
    return e.session.transaction


def end(e, sql):
    transaction = own(e)
    e.session.transaction, e.jumps = None, True
    e.session.command(sql)
    return transaction


def keep(world, transaction):
    now = time.time()
    for fact in transaction.facts:
        fact.committed_at = now
    world.facts += transaction.facts


def finish_prepared(e, verb):
    if e.args["name"] not in e.world.prepared:
        raise Skip
    e.world.observer.run(f"{verb} PREPARED '{e.world.name} {e.args['name']}'")
    e.jumps, e.world.unnoticed_until = True, time.time() + SWEEP
    return e.world.prepared.pop(e.args["name"])


@action
def begin(e):
    if e.session.transaction:
        raise Skip
    e.session.command("BEGIN")
    e.session.transaction = Transaction(e.db.pid, e.before)


@action
def commit(e):
    keep(e.world, end(e, "COMMIT"))


@action
def rollback(e):
    end(e, "ROLLBACK")


@action
def savepoint(e):
    own(e).savepoints.append(len(own(e).facts))
    e.session.command("SAVEPOINT mark")


@action
def rollback_to(e):
    if not own(e).savepoints:
        raise Skip
    del own(e).facts[own(e).savepoints.pop() :]
    e.jumps = True
    e.session.command("ROLLBACK TO mark; RELEASE mark")


@action
def prepare(e):
    transaction = end(e, f"PREPARE TRANSACTION '{e.world.name} {e.args['name']}'")
    transaction.pid, e.world.prepared[e.args["name"]] = 0, transaction


@action
def commit_prepared(e):
    keep(e.world, finish_prepared(e, "COMMIT"))


@action
def rollback_prepared(e):
    finish_prepared(e, "ROLLBACK")


def keys(event, how=("keep", "replace")):
    asked = [each for each in event.requests if "unique_key" in each and each.get("on_conflict", "keep") in how]
    return {(request["queue"], request["unique_key"]) for request in asked}


@check_always()
def only_documented_waits(e):
    theirs = [event for blocker in e.blockers or [] for event in blocker.events]
    calls = {event.call for event in theirs}
    is_first_use = any(request["queue"] not in e.before.queues for request in e.requests)
    is_finishing_batch = "batch" in e.args and calls & {"close_batch", "cancel_batch"}
    if not theirs or "drop_queue" in calls or is_first_use or is_finishing_batch:
        return
    said = f"{e.call} waited for a transaction that had called {sorted(calls)}"
    if keys(e):
        shares_key = calls & {"redrive", "tick", "run_now"} or any(keys(e) & keys(event) for event in theirs)
        if not shares_key and not keys(e, ["keep"]):
            yield "replace", said
    elif e.call in NEVER_WAIT or (e.call == "publish" and e.recall("event")):
        yield e.call, said
    elif e.call in HOLDING and calls <= PRODUCING and e.job and e.job.state == "running":
        is_replaced = any(keys(event, ["replace"]) for event in theirs)
        yield "consumer_for_replace" if is_replaced else "consumer", said
