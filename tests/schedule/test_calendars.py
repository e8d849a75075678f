import pytest
from support import count, is_waiting, now, raises, schedule, settle, ticker_catches_up, transaction, utc

from harness.client import until

LATER = utc("2100-01-01")


def holidays(db, *days, name="c"):
    db.configure_calendar(name, "{" + ",".join(f"2100-01-{day:02}" for day in days) + "}")


def next_day(db):
    return schedule(db, "s").next_run_at.day


def test_no_kind_of_expression_fires_on_a_date_in_its_own_zone(db):
    holidays(db, 3, 2, 2)
    assert db.row("SELECT name, dates::text, owner FROM scheduler.calendars") == (
        "c",
        "{2100-01-02,2100-01-03}",
        "postgres",
    )
    # 23:00 in UTC is the next morning in Tokyo.
    after, expected = utc("2099-12-30T23:00"), [utc("2099-12-31T23:00"), utc("2100-01-03T23:00")]
    for text in (
        "0 8 * * *",
        "1 day",
        "24 hours",
        "FREQ=DAILY;BYHOUR=8",
        "RDATE:21000101T080000,21000102T080000,21000104T080000",
    ):
        assert db.next_runs(text, "Asia/Tokyo", 2, after, calendar="c") == expected, text
    assert db.next_runs("@after 2 days", "Asia/Tokyo", 1, after, calendar="c") == [utc("2100-01-03T15:00")]
    with raises("22023", "never fires"):
        db.register("s", "@at 2100-01-02 09:00", "q", calendar="c")


def test_holidays_are_neither_caught_up_nor_missed(db):
    holidays(db, 2, 3)
    db.register("s", "@daily", "q", starts_at=LATER, calendar="c", catch_up="all")
    db.register("minutes", "1 minute", "q", starts_at=LATER, calendar="c", catch_up="none")
    assert [fire.scheduled_for.day for fire in db.tick(utc("2100-01-04")) if fire.schedule == "s"] == [1, 4]
    assert (schedule(db, "s").missed, schedule(db, "minutes").missed) == (0, 1440)


@pytest.mark.parametrize("text", ["0 0 * * *", "1 day"])
def test_a_change_replans_both_ways_and_repeats_no_fire(db, text):
    holidays(db)
    db.register("s", text, "q", starts_at=LATER, calendar="c", max_runs=2)
    holidays(db, 1, 2)
    assert next_day(db) == 3
    holidays(db, 2)
    assert next_day(db) == 1
    db.tick(LATER)
    assert next_day(db) == 3
    holidays(db)
    assert next_day(db) == 2
    holidays(db, 2, 3, name="other")
    assert db.alter_schedule("s", calendar="other").day == 4
    assert db.alter_schedule("s", reset=["calendar"]).day == 2
    db.tick(utc("2100-01-02"))
    db.alter_schedule("s", calendar="c")
    holidays(db, 9)
    assert schedule(db, "s").state == "finished"


def test_a_change_leaves_a_pause_and_brings_back_a_single_run(db):
    holidays(db)
    db.register("s", "@at 2100-01-02 09:00", "q", calendar="c")
    holidays(db, 2)
    assert schedule(db, "s").state == "finished"
    db.pause("s")
    holidays(db)
    assert (schedule(db, "s").state, schedule(db, "s").next_run_at) == ("paused", None)
    db.resume("s")
    assert next_day(db) == 2


def test_an_after_schedule_keeps_counting_from_its_last_run(db):
    around_now = (
        "SELECT scheduler.configure_calendar('c', ARRAY(SELECT current_date + n FROM generate_series(-1, 3) n))"
    )
    holidays(db)
    db.register("s", "@after 1 hour", "q", calendar="c", run_immediately=True)
    settle(db)
    planned = until(lambda: schedule(db, "s").next_run_at)
    db.run(around_now)
    assert (schedule(db, "s").next_run_at - planned).days >= 2
    holidays(db)
    assert schedule(db, "s").next_run_at == planned


def test_an_overdue_fire_outlives_a_change_unless_its_date_is_added(db):
    for dates, fires in (("{2100-01-01}", 1), ("{yesterday,today,tomorrow}", 0)):
        holidays(db)
        with transaction(db):
            db.register(dates, "1 day", "q", starts_at=now(db), calendar="c")
            db.configure_calendar("c", dates)
            assert len(db.tick()) == fires


def test_the_ticker_notices_a_date_that_is_taken_off(db):
    db.configure_calendar("c", "{yesterday,today,tomorrow}")
    db.register("s", "50 ms", "q", calendar="c", max_runs=1)
    ticker_catches_up(db)
    assert count(db, "schedule = 's'") == 0
    holidays(db)
    until(lambda: count(db, "schedule = 's'"))


@pytest.mark.parametrize("first", ["register", "configure"])
def test_registering_races_a_change_of_the_calendar(db, other, connect, background, first):
    holidays(db, 1)
    steps = {
        "register": lambda client: client.register("s", "@daily", "q", starts_at=LATER, calendar="c"),
        "configure": lambda client: holidays(client, 1, 2),
    }
    with transaction(db):
        steps.pop(first)(db)
        second = background(*steps.values(), other)
        is_waiting(connect(), other, "Lock")
    second.result()
    assert next_day(db) == 3


def test_a_calendar_in_use_cannot_be_dropped(db):
    with raises("42704", "calendar"):
        db.register("s", "@daily", "q", calendar="c")
    holidays(db, 1)
    db.register("s", "@daily", "q", calendar="c")
    with raises("55000", "used by schedule"):
        db.drop_calendar("c")
    db.register("s", "@daily", "q")
    assert [db.drop_calendar("c") for _ in range(2)] == [True, False]


def test_a_superusers_calendar_is_for_everyone_and_others_are_private(db, user):
    ann, bob = user(), user()
    holidays(db, 1, name="company")
    holidays(ann, 2)
    assert bob.column("SELECT name FROM scheduler.calendars") == ["company"]
    assert bob.register("s", "@daily", "q", starts_at=LATER, calendar="company").day == 2
    for call in (lambda: bob.alter_schedule("s", calendar="c"), lambda: holidays(bob, name="company")):
        with raises("42501", "calendar"):
            call()
    db.reassign_owned(ann.name, bob.name)
    assert bob.alter_schedule("s", calendar="c").day == 1


def test_reboot_does_not_fire_on_a_holiday(new_cluster):
    cluster = new_cluster().start()
    db = cluster.install()
    db.configure_calendar("c", "{yesterday,today,tomorrow}")
    db.register("resting", "@reboot", "q", calendar="c")
    db.register("working", "@reboot", "q")
    cluster.stop()
    db = cluster.start().connect()
    until(lambda: schedule(db, "working").runs)
    ticker_catches_up(db)
    assert schedule(db, "resting").runs == 0
