"""What the files in `features/` add to the simulation."""

from collections import defaultdict

OPERATIONS = []
ACTIONS = {}
CHECKS = defaultdict(list)


def operation(weight, *features):
    """A function from a `Chooser` to steps, drawn in episodes that have all of these features."""

    def register(function):
        OPERATIONS.append((function, weight, set(features)))
        return function

    return register


def action(function):
    """Performs the steps of its name, given an `Event`. Any other step calls `scheduler.<name>`."""
    ACTIONS[function.__name__] = function
    return function


def hook(moment, calls=()):
    def register(function):
        CHECKS[moment].append((function, set(calls)))
        return function

    return register


def note(*calls):
    """Records facts about an `Event` whose call succeeded, before it is checked."""
    return hook("note", calls)


def check(*calls):
    """Yields what is wrong with an `Event` whose call succeeded, as text or as (kind, text)."""
    return hook("success", calls)


def check_always(*calls):
    """As `check`, also for a call that raised an error or had to wait."""
    return hook("always", calls)


# These take the `World` and a snapshot, and yield what is wrong.
# The ticker must put it right after any step that leaves no transaction open.
soon = hook("soon")
# The ticker must put it right once all is drained.
eventually = hook("eventually")
# It is asked once, when nothing else is left to wait for.
finally_ = hook("finally")
