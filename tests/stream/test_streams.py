from support import claim_one, notification, raises, reaches, rolled_back, utc

from harness.client import until


def payloads(events):
    return [event.payload for event in events]


def test_a_reader_starts_after_its_argument_or_its_position_or_at_the_oldest(db):
    for n in range(5):
        db.publish("t", str(n), f"key {n}")
    with rolled_back(db):
        db.publish("t", "99")
    events = db.read_stream("t")
    assert [(event.seq, event.key, event.payload) for event in events] == [
        (n + 1, f"key {n}", n) for n in range(5)
    ]
    db.save_position("t", "c", 2)
    assert payloads(db.read_stream("t", "c", max_events=2)) == [2, 3]
    assert payloads(db.read_stream("t", "c", 4)) == [4]
    assert (db.read_stream("t", "new"), db.read_stream("unknown")) == (events, [])
    assert db.rows("TABLE scheduler.stream_consumers") == [("t", "c", 2, 3)]
    with raises("22023", "past the last"):
        db.save_position("t", "c", 6)


def test_an_open_publisher_holds_nobody_back_and_is_not_skipped(db, other):
    db.configure_topic("t")
    with other.connection.transaction():
        other.publish("t", '"slow"')
        db.publish("t", '"fast"')
        [event] = db.read_stream("t", "c")
        db.save_position("t", "c", event.seq)
    assert [event.payload, *payloads(db.read_stream("t", "c"))] == ["fast", "slow"]


def test_listeners_hear_the_topic(db, other):
    other.run("LISTEN scheduler_stream")
    db.publish("t", "1")
    assert (notification(other), payloads(other.read_stream("t"))) == ("t", [1])


def test_a_reader_whose_position_was_pruned_is_warned(db):
    db.run("SELECT scheduler.publish('t', to_jsonb(n)) FROM generate_series(1, 5000) n")
    db.save_position("t", "c", 1)
    db.configure_topic("t", "0")
    until(lambda: db.read_stream("t") == [])
    db.configure_topic("t", "1 day")
    db.publish("t", "0")
    assert db.notices == []
    assert [event.seq for event in db.read_stream("t", "c")] == [5001]
    assert db.notices == ['events 2 to 5000 of topic "t" were pruned before they were read']


def test_lifecycle_events_commit_with_their_cause(db):
    db.configure_queue("q", events_topic="events")
    failing, cancelled, completed = (
        db.enqueue("q", max_attempts=2),
        db.enqueue("q", delay="1h"),
        db.enqueue("q", delay="1h"),
    )
    with rolled_back(db):
        db.claim("q")
    for error in ("first", "second"):
        db.fail(failing, claim_one(db).token, error, "0")
    db.cancel(cancelled)
    db.reschedule(completed, "2000-01-01")
    db.ack(completed, claim_one(db).token)
    expired = reaches(db, db.enqueue("q", expires_in="1ms"), "expired").id
    db.register("s", "@hourly", "q", starts_at="2100-01-01", catch_up="none")
    db.tick(utc("2100-01-01T02:30"))
    *events, missed = payloads(until(lambda: db.read_stream("events", after=7) and db.read_stream("events")))
    assert [(event["event"], event["job_id"], event["error"]) for event in events] == [
        ("started", failing, None),
        ("failed", failing, "first"),
        ("started", failing, None),
        ("dead", failing, "second"),
        ("cancelled", cancelled, None),
        ("started", completed, None),
        ("completed", completed, None),
        ("expired", expired, None),
    ]
    assert missed == {"event": "missed", "queue": "q", "schedule": "s", "count": 3}


def test_wait_stream_sleeps_until_there_is_an_event_to_read(db, other, background):
    assert db.wait_stream("t", timeout="10ms") is None
    sleeper = background(other.wait_stream, "t", "reader", timeout="60 s")
    db.publish("t", {})
    assert sleeper.result() == 1
    db.save_position("t", "reader", 1)
    assert (db.wait_stream("t", "reader", timeout="10ms"), db.wait_stream("t", after=0)) == (None, 1)


def test_views_show_each_role_its_own_topics_locks_and_grants(db, user):
    owner, reader, stranger = user(), user(), user()
    owner.publish("t", {})
    owner.grant_topic("t", reader.name, ["publish", "read"])
    fence = owner.acquire_lock("held", "me", "1 hour")
    owner.acquire_lock("freed", "me", "1 hour"), owner.release_lock("freed", "me")
    reader.until("SELECT (name, events, consumers) = ('t', 1, 0) FROM scheduler.topics")
    assert owner.rows("SELECT name, owner, fence FROM scheduler.locks") == [("held", "me", fence)]
    grants = [("topic", "t", reader.name, ["publish", "read"])]
    assert owner.rows("TABLE scheduler.grants") == reader.rows("TABLE scheduler.grants") == grants
    assert [stranger.rows(f"TABLE scheduler.{view}") for view in ("topics", "locks", "grants")] == [[], [], []]
    with raises("42501"):
        stranger.wait_stream("t")
