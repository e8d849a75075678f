import json

import pytest
from support import utc

from harness.client import until

LATER = utc("2100-01-01")


def events(db):
    """Those so far, which are all in the stream once a later one is."""
    db.publish("t", {"event": "end"})
    payloads = until(lambda: (all := [e.payload for e in db.read_stream("t")]) and {"event": "end"} in all and all)
    return payloads[:-1]


def live_a_life(db, **options):
    for priority in (0, 0, 1):
        db.register(
            "s", "@hourly", payload={"a": 1}, starts_at=LATER, overlap="skip", priority=priority, **options
        )
    for description in ("new", "new"):
        db.alter_schedule("s", description=description)
    for hour in "01":
        db.tick(utc(f"2100-01-01T0{hour}:00"))
    for call in (
        db.pause,
        db.pause,
        db.resume,
        lambda _: db.pause_all(),
        lambda _: db.resume_all(),
        db.unregister,
    ):
        call("s")


@pytest.mark.parametrize("options", [{"queue": "q"}, {"flow": json.dumps([{"name": "a", "queue": "q"}])}])
def test_a_queue_that_asks_hears_of_each_change_once(db, options):
    db.configure_queue("q", events_topic="t", schedule_events=True)
    live_a_life(db, **options)
    names = [
        "registered",
        "altered",
        "altered",
        "skipped",
        "paused",
        "resumed",
        "paused",
        "resumed",
        "unregistered",
    ]
    assert events(db) == [{"event": name, "queue": "q", "schedule": "s"} for name in names]


def test_other_queues_hear_nothing_new(db):
    db.configure_queue("q", events_topic="t")
    live_a_life(db, queue="q")
    assert events(db) == []


def test_a_schedule_that_has_lost_its_right_to_the_queue_publishes_nothing(db, user):
    ann = user()
    db.configure_queue("q", events_topic="t", schedule_events=True)
    db.grant_queue("q", ann.name, ["enqueue"])
    ann.register("s", "@yearly", "q")
    db.revoke_queue("q", ann.name)
    ann.pause("s")
    assert [event["event"] for event in events(db)] == ["registered"]
