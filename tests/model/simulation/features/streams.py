"""Published events, their order, and the lifecycle events of queues."""

from collections import defaultdict
from itertools import pairwise

from ..registry import action, check, eventually, finally_, note, operation
from ..world import call


@operation(5, "streams")
def send_event(c):
    yield c.step("publish", topic="t")


@operation(1, "streams", "prepare")
def send_in_two_phases(c):
    if not c.transaction:
        yield c.step("begin")
    yield from send_event(c)
    yield c.step("prepare", name=(name := f"x{len(c.world.events)}"))
    yield c.step("commit_prepared", name=name)
    yield from send_event(c)


@operation(1, "streams")
def read_stream(c):
    yield c.step("read_stream", topic="t", consumer="reader", max_events=c.choice([2, 100]))
    if c.chance(0.6):
        yield c.step("save_position", topic="t")


@operation(1, "streams")
def ask_for_lifecycle_events(c):
    yield c.step("configure_queue", queue=c.queue(), events_topic="lifecycle")


@action
def publish(e):
    return call(e, payload={"step": e.step.number})


@action
def save_position(e):
    seq = max((read.seq for read in e.recall("read")), default=0)
    call(e, consumer="reader", seq=seq)
    e.remember("position", seq=seq)


@note("publish")
def note_event(e):
    e.remember("event", step=e.step.number, at=e.started_at)


def committed(world):
    return {fact.data.step: fact for fact in world.facts if fact.kind == "event"}


def events(world, topic):
    return world.observer.read_stream(topic, after=0, max_events=10_000)


@check("read_stream")
def a_read_goes_on_from_its_position(e):
    start = ([0] + [position.seq for position in e.recall("position") if "consumer" in e.args])[-1]
    if [row.seq for row in e.result] != list(range(start + 1, start + 1 + len(e.result))):
        yield f"read {[row.seq for row in e.result]} from position {start}"
    for row in e.result:
        e.remember("read", seq=row.seq)
        if row.payload["step"] not in committed(e.world):
            yield f"read the uncommitted event of step {row.payload['step']}"


@eventually
def every_committed_event_arrives_once(world, view):
    if world.did("publish"):
        found = sorted(row.payload["step"] for row in events(world, "t"))
        if found != sorted(committed(world)):
            yield f"the stream has the events of steps {found}, not {sorted(committed(world))}"


@finally_
def events_are_in_commit_order(world, view):
    sent = committed(world)
    order = [sent[row.payload["step"]] for row in events(world, "t")]
    for place, first in enumerate(order):
        for later in order[place + 1 :]:
            is_same_commit = later.committed_at == first.committed_at
            if later.data.step < first.data.step and (is_same_commit or later.committed_at < first.data.at):
                yield f"the event of step {first.data.step} precedes that of step {later.data.step}"


@finally_
def a_jobs_events_are_in_order(world, view):
    """A release, replace or redrive has no event, and a queue that is dropped and made anew has none at all."""
    histories, released = defaultdict(list), {event.args["id"] for event in world.did("release")}
    for row in events(world, "lifecycle") if not world.did("drop_queue") else []:
        histories[row.payload.get("job_id")].append(row.payload["event"])
    for id, history in histories.items():
        for first, second in pairwise(history):
            ends_no_attempt = second in ("completed", "failed", "dead") and first != "started"
            starts_twice = first == second == "started" and id not in released
            if first == "completed" or ends_no_attempt or starts_twice:
                yield f"job {world.labels.get(id, id)} has the events {history}"
        if id in view.jobs and history[-1] == "completed" != view.jobs[id].state:
            yield f"{world.describe(view.jobs[id])} has the events {history}"
