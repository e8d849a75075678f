"""Takes steps and arguments out of a failing script for as long as the same check still fails."""

import time
from dataclasses import replace

from .episode import PATIENCE, play

# A stuck candidate is not waited out in full. The result is.
HASTE = 1.5
REQUIRED = {"id", "name", "schedule", "topic", "role", "rights", "at", "payloads", "error", "max_calls", "period"}


def simpler(args):
    """The same arguments, less one of them or one part of a flow."""
    for name, value in args.items():
        if name not in REQUIRED | {"queue", "flow", "seconds", "starts_at", "max_runs"}:
            yield {other: each for other, each in args.items() if other != name}
        if name == "flow":
            for place, step in enumerate(value):
                if len(value) > 1 and not any(step["name"] in other.get("after", []) for other in value):
                    yield args | {"flow": value[:place] + value[place + 1 :]}
                for smaller in simpler(step):
                    yield args | {"flow": [*value[:place], smaller, *value[place + 1 :]]}


def shrink(cluster, steps, check, seconds, patience=PATIENCE):
    """Returns the shortest script found in that time, and what the check says of it, or None if it passes."""
    deadline, best, rests = time.monotonic() + seconds, steps, True

    def fails(candidate):
        nonlocal best, rests
        outcome = time.monotonic() < deadline and play(cluster, candidate, HASTE, check, rests)
        if outcome and check in outcome.failures:
            # Draining takes long, and is of no use to a check that fails before it.
            best, rests = outcome.steps, outcome.came_to_end
        return outcome and check in outcome.failures

    def without_steps(size):
        end = len(best)
        while end > 0:
            fails(best[: max(end - size, 0)] + best[end:])
            end = min(end - size, len(best))

    fails(best)
    # Whole kinds of call go first: most have nothing to do with the failure.
    for call in sorted({step.call for step in best}):
        if any(step.call == call for step in best):
            fails([step for step in best if step.call != call])
    for size in (16, 8, 4, 2, 1):
        if size == 1 or size < len(best) / 2:
            without_steps(size)
    place = 0
    while place < len(best):
        step = best[place]
        candidates = ([*best[:place], replace(step, args=args), *best[place + 1 :]] for args in simpler(step.args))
        place += not any(map(fails, candidates))
    without_steps(1)
    for script in (best, best, steps):
        if message := play(cluster, script, patience, until=check).failures.get(check):
            return script, message
    return steps, None
