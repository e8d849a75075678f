"""Performs steps in a new world, brings it to rest, and checks that nothing is left behind."""

import contextlib
import itertools
import time
from collections import Counter
from dataclasses import dataclass

from . import features  # noqa: F401
from .chooser import Chooser
from .script import Step
from .world import Stuck, World

OPERATIONS_IN_EPISODE = 70
# How long nothing may happen before that is a failure. Only a failing episode waits this out.
PATIENCE = 30
LIMITS = ["concurrency", "rate_limit", "max_pending"]


@dataclass
class Outcome:
    steps: list
    failures: dict
    counts: Counter
    came_to_end: bool


def closing_steps(world):
    for name, session in list(world.sessions.items()):
        if session.transaction:
            yield name, "commit", {}
    for name in list(world.prepared):
        yield "a", "commit_prepared", {"name": name}
    for queue in world.view("a").queues.values():
        if queue.paused:
            yield "a", "resume_queue", {"queue": queue.name}
        if any(getattr(queue, limit) for limit in LIMITS):
            yield "a", "configure_queue", {"queue": queue.name, "reset": LIMITS}
    if world.has_verify:
        yield "a", "free_groups", {}
        yield "a", "close_batches", {}
        yield "a", "signal_all", {}


def come_to_rest(world):
    numbers = itertools.count(9000)

    def perform(session, call, args):
        world.perform(Step(next(numbers), session, "postgres", call, args))

    def has_work(view):
        return view.having("scheduled") or any(not job.command for job in view.having("ready", "running"))

    def is_done(view):
        return world.passes("soon", view) and world.passes("eventually", view)

    for step in closing_steps(world):
        perform(*step)
    changed_at, last = time.time(), None
    while has_work(view := world.wait_for(world.session("a"), lambda view: has_work(view) or is_done(view))):
        if (states := [(job.id, job.state) for job in view.live.values()]) != last:
            changed_at, last = time.time(), states
        elif time.time() > max(changed_at, world.unnoticed_until) + world.patience:
            break
        else:
            time.sleep(0.05)
        perform("a", "drain", {})
    for moment in ["finally"] if is_done(view) else ["soon", "eventually"]:
        world.judge(moment, view, "at the end")


def play(cluster, source, patience=PATIENCE, until=None, rests=True):
    """Plays a seed or a list of steps. It stops early once the check named by `until` has failed."""
    steps, came_to_end = [], False
    with World(cluster, patience) as world, contextlib.suppress(Stuck):
        for step in Chooser(world, source).steps(OPERATIONS_IN_EPISODE) if isinstance(source, int) else source:
            steps.append(step)
            if not world.perform(step):
                steps.pop()
            if until in world.failures:
                break
        else:
            came_to_end = True
            if rests:
                come_to_rest(world)
    counts = Counter((event.call, event.succeeded) for event in world.events)
    return Outcome(steps, world.failures, counts, came_to_end)
