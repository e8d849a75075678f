"""Expressions from AWS, calendars, systemd and Jenkins, in English, and with a zone."""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from support import raises, rolled_back, schedule, utc

DATA = Path(__file__).parent.parent / "data"
START = "DTSTART:20300101T090000 RRULE:"
# Each fires when the cron beside it does. These and the refusals are model-labelled.
SAME = {
    "cron(0 9 ? * L *)": "0 9 * * SAT",
    "cron(0 9 ? * 6L *)": "0 9 * * FRIL",
    "cron(0 9 ? * 2/2 *)": "0 9 * * MON,WED,FRI",
    "cron(0 9 ? * 6-2 *)": "0 9 * * FRI-MON",
    "CRON( 0 9 l-2 jul ? 2030/2 )": "0 0 9 29 7 ? 2030/2",
    "rate(1 day) Europe/Berlin": "24 hours",
    "0 8 ? * 1": "0 8 * * MON",
    "0 0 L-0 * *": "0 0 L * *",
    "0 0 1,L-30 1 *": "0 0 1 1 *",
    "0 0 L-1W 1 *": "0 0 30W 1 *",
    "0 0 L-30W 1 *": "0 0 1W 1 *",
    "TZ=Asia/Tokyo\n@daily": "0 15 * * *",
    "0 9 * * * Japan; 0 10 * * * japan": "0 0,1 * * *",
    "weekly": "0 0 * * MON",
    "semiannually": "0 0 1 1,7 *",
    "OnCalendar=Mon 09:00\nOnCalendar=Fri *-*-* 17:00:00.000": "0 9 * * MON; 0 17 * * FRI",
    "@1900000000": "@at 2030-03-17 17:46:40",
    "FREQ=WEEKLY;BYDAY=MO;BYHOUR=9": "0 9 * * MON",
    "rrule:freq=minutely; interval=15": "*/15 * * * *",
    "FREQ=MONTHLY;BYDAY=MO,1FR": "0 0 * * MON,FRI#1",
    "FREQ=DAILY;DTSTART=20200101T090000Z": "0 9 * * *",
    "DTSTART:20200101T090000\\nRRULE:FREQ=DAILY": "0 9 * * *",
    "RRULE:FREQ=DAILY;BYHOUR=9\nRRULE:FREQ=DAILY;BYHOUR=9,17": "0 9,17 * * *",
    "BEGIN:VEVENT\r\nSUMMARY:Team call\r\nDTSTART;TZID=Asia/Tokyo:20200106T100000\r\nDTEND:20200106T110000\r\n"
    "RRULE:FREQ=WEEKLY;BY\r\n DAY=MO\r\nEND:VEVENT": "0 1 * * MON",
    "every weekday at 9:30": "30 9 * * 1-5",
    "first Friday of the month at noon": "0 12 * * FRI#1",
    "every second Tuesday of the month": "0 0 * * TUE#2",
    "first and third Monday of every month": "0 0 * * MON#1,MON#3",
    "second-to-last Friday of January": "0 0 18-24 1 +FRI",
    "first business day of the month at 8 a.m.": "0 8 1W * *",
    "2nd to last day of the month": "0 0 L-1 * *",
    "last day of the quarter": "0 0 L 3,6,9,12 *",
    "first day of every year": "@yearly",
    "Jan 1 and Jul 15 at noon": "0 12 1 1 *; 0 12 15 7 *",
    "every year on the twenty-first of March": "0 0 21 3 *",
    "Friday the 13th": "0 0 13 * +FRI",
    "Mondays at 9am and Fridays at 5pm": "0 9 * * MON; 0 17 * * FRI",
    "Mon/Wed/Fri at 9am, 1pm, and 5:30 p.m.": "0 9,13 * * 1,3,5; 30 17 * * 1,3,5",
    "every day at 9am except weekends and in August": "0 9 * 1-7,9-12 1-5",
    "every Monday in June, July and August": "0 0 * 6-8 MON",
    "every evening at half past 6": "30 18 * * *",
    "twice a day at 9am and 5pm": "0 9,17 * * *",
    "1,15 of jan,july 06:00": "0 6 1,15 1,7 *",
    "1st,third monday of month 04:00": "0 4 * * MON#1,MON#3",
    "nightly at 2am": "0 2 * * *",
    "every 15 minutes from 9am to 5pm on weekdays": "*/15 9-16 * * 1-5; 0 17 * * 1-5",
    "every 2 hours between 22:00 and 06:00": "0 22-6/2 * * *",
    "every 90 minutes on Sundays": "0 */3 * * SUN; 30 1/3 * * SUN",
    "every second on weekends": "* * * * * SAT,SUN",
    "hourly at :15 and :45": "15,45 * * * *",
    "10 minutes past every hour": "10 * * * *",
    "every five minutes": "5 minutes",
    "every half hour": "30 minutes",
    "every day at 9am in Asia/Tokyo": "0 0 * * *",
    "every day at 9am (UTC)": "0 9 * * *",
}
REFUSED = {
    "0 9 * * * Europe/Pariss": '"Europe/Pariss" is not a zone',
    "CRON_TZ=Mars 0 9 * * *": '"Mars" is not a zone',
    "TZ=Asia/Tokyo 0 9 * * * Europe/Paris": "two zones",
    "0 9 * * * UTC+2": "sign",
    "every day at 9am EST": "ambiguous",
    "0 9 * * * TZ=UTC": "in front",
    "0 12 * * ? *": "cron(0 12",
    "0 0 L-31 * *": "0 to 30",
    "H H 1-7 * 1": "Jenkins",
    "H(5) * * * *": "H(0-29)",
    "H(0-9)/20 * * * *": "wider",
    "H/1 * * * *": "ambiguous",
    "@daily; 5 minutes": "cannot be joined",
    "cron(0 12 * * * *)": "exactly one",
    "cron(0 12 ? * 0 *)": "between 1 and 7",
    "cron(0 24 * * ? *)": "AWS has six fields",
    "cron(0 12 * * ? *": "bracket",
    "rate(30 seconds)": "minutes, hours or days",
    "rate(0 days)": "positive",
    "at(2020-01-01T00:00:00)": "has passed",
    "*-*-* 25:00": "hour of the calendar event",
    "*:*/5": "0/15",
    "*:0/90": "never repeats",
    "*:*:0/0.5": "whole second",
    "Fri..Mon": "backwards",
    "Mon..Fro 09:00": '"Fro" is not a day',
    "2020-01-01 09:00": "have passed",
    "RRULE:FREQ=WEEKLY;INTERVAL=2;BYDAY=TU": "needs a DTSTART",
    "FREQ=MONTHLY": "names no day",
    START + "FREQ=FORTNIGHTLY": "not a frequency",
    START + "INTERVAL=2": "no FREQ",
    START + "FREQ=DAILY;INTERVAL=0": "INTERVAL",
    START + "FREQ=DAILY;BYHOUR=24": "BYHOUR",
    START + "FREQ=DAILY;BYDAY=MON": "MO, TU",
    START + "FREQ=WEEKLY;BYDAY=2TU": "MONTHLY or YEARLY",
    START + "FREQ=DAILY;BYSETPOS=1": "another BY",
    START + "FREQ=DAILY;BYEASTER=0": "not a part",
    START + "FREQ=DAILY EXRULE:FREQ=WEEKLY": "EXRULE",
    START + "FREQ=DAILY;UNTIL=20290101": "never fires",
    START + "FREQ=SECONDLY;BYMONTH=2;BYMONTHDAY=30": "never fires",
    START + "FREQ=SECONDLY;INTERVAL=2;BYSECOND=1": "never fires",
    "DTSTART:20200101T090000Z RRULE:FREQ=DAILY;COUNT=3": "has passed",
    "DTSTART:20300230T090000 RRULE:FREQ=DAILY": "valid date",
    "DTSTART;TZID=Asia/Tokyo:20300101T090000 RRULE:FREQ=DAILY EXDATE;TZID=Asia/Seoul:20300102T090000": "two zones",
    "every second Tuesday": "of the month",
    "every 2 weeks on Monday": "DTSTART",
    "every 15 business days": "first",
    "every second day of the month": "first",
    "twice a day at 9am": "not when",
    "every day at 9am except Sundays in August": "excepted",
    "at 9am except Mondays and on the 1st": "excepted",
    "Mondays at 9am and Fridays at 5pm in June": "which times",
    "every 3rd hour": "first",
    "every day at 9": "am or pm",
    "at 9:30 and 11:30pm": "am or pm",
    "every 2 hours from 9 to 5": "am or pm",
    "every day at 13pm": "not a time",
    "every Monday night at 1am": "that day or the next",
    "every hour from 10pm to 6am on Mondays": "passes midnight",
    "every 50 minutes on Mondays": "does not divide",
    "every morning": "when in the morning",
    "weekly at 9am": "day of the week",
    "every January": "day of the month",
    "on Mondays on the 1st": "both",
    "Monday at 9am and Friday": "which times",
    "sixth Monday of the month": "1 to 5",
    "every day except December 25": "calendar",
    "every weekday at 9am unless it rains": '"unless" is not understood',
    "every day at": "ends with",
    "tomorrow at 9am": "@at",
    "every 5 minuts": "not a unit",
}


@pytest.mark.parametrize(("name", "least"), [("expressions.tsv", 140), ("generated.tsv", 500)])
def test_the_cases_fire_when_their_references_say(db, name, least):
    with (DATA / name).open() as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    assert len(cases) >= least
    wrong = []
    for case in cases:
        text, after = case["expression"].replace("\\n", "\n"), datetime.fromisoformat(case["after"])
        match case["expected"].split():
            case ["error"]:
                for call in (db.next_runs, db.describe, lambda text: db.register("s", text, "q")):
                    with raises("22023"):
                        call(text)
                continue
            case ["every", seconds]:
                expected = [after + timedelta(seconds=int(seconds) * n) for n in range(1, 6)]
            case times:
                expected = [datetime.fromisoformat(time) for time in times]
        if (fires := db.next_runs(text, case["timezone"], 5, after)) != expected or not db.describe(text):
            wrong.append((case, [str(fire) for fire in fires]))
    assert wrong == []


def test_each_dialect_fires_when_the_cron_for_it_does(db):
    def fires(text):
        return db.next_runs(text, count=40, after=utc("2027-03-20T10:00"))

    assert [text for text, cron in SAME.items() if not fires(text) or fires(text) != fires(cron)] == []


def test_a_refusal_names_the_cause_in_the_writers_dialect(db):
    for text, words in REFUSED.items():
        with raises("22023", words):
            db.register("s", text, "q")
    with raises("54000"):
        db.describe(START + "FREQ=DAILY EXDATE:" + ",".join(["20300102"] * 120))


def test_days_that_cron_has_no_name_for(db):
    def days(text):
        return [f"{fire:%m-%d}" for fire in db.next_runs(text, count=3, after=utc("2027-01-01T10:00"))]

    assert days("third business day of the month") == ["01-05", "02-03", "03-03"]
    assert days("second to last weekday of the month") == ["01-28", "02-25", "03-30"]
    rule = "DTSTART:20270104T090000 RRULE:FREQ=WEEKLY"
    assert days(f"{rule};UNTIL=20270111") == ["01-04", "01-11"]
    assert days(f"{rule} EXDATE;VALUE=DATE:20270111 EXDATE:20270118T090000Z") == ["01-04", "01-25", "02-01"]
    assert days(f"{rule};COUNT=1 RDATE:20270102T120000,20270104T090000,20270301") == ["01-02", "01-04", "03-01"]
    assert days("DTSTART:20270104T090000 RDATE;VALUE=PERIOD:20270601T090000Z/PT1H") == ["01-04", "06-01"]


def test_describe_speaks_each_dialect(db):
    expected = {
        "cron(0 9 ? * 2#1 *)": "At 09:00, on the 1st Monday of the month",
        "rate(1 day)": "Every 24 hours",
        "0 9 L-1 * * Europe/Berlin": "At 09:00, on the 2nd to last day of the month (Europe/Berlin)",
        "Mon *-05~07/1": "At 00:00, on the last 7 days, if it falls on Monday, in May",
        "third weekday of the month": "At 00:00, on the 3rd weekday of the month",
        START + "FREQ=WEEKLY;INTERVAL=2;COUNT=5 EXDATE:20300115": (
            "Every 2 weeks, on Tuesday, at 09:00, from 2030-01-01 09:00:00, 5 times, except 2030-01-15"
        ),
        "FREQ=MONTHLY;BYDAY=MO,TU,WE,TH,FR;BYSETPOS=-1": (
            "Every month, on Monday through Friday, at 00:00, but only the last of these in each month"
        ),
    }
    assert {text: db.describe(text) for text in expected} == expected
    assert "the schedule's name picks" in db.describe("H H * * *")


def test_a_zone_in_the_expression_wins_over_utc_only(db):
    db.register("s", "0 9 * * * europe/paris", "q")
    assert schedule(db, "s").timezone == "Europe/Paris"
    planned = db.alter_schedule("s", priority=1)
    assert db.register("s", "every day at 9am", "q", timezone="Europe/Paris") == planned
    for call in (
        lambda: db.alter_schedule("s", "0 9 * * * Asia/Tokyo"),
        lambda: db.next_runs("0 9 * * * UTC", "Asia/Tokyo"),
        lambda: db.next_runs("DTSTART:20300101T090000Z RRULE:FREQ=DAILY", "Asia/Tokyo"),
    ):
        with raises("22023", "but timezone is"):
            call()
    db.register("s", "CRON_TZ=Europe/Paris 0 9 * * *", "q")
    assert db.alter_schedule("s", "0 9 * * * Asia/Tokyo").astimezone(planned.tzinfo).hour == 0
    assert schedule(db, "s").timezone == "Asia/Tokyo"


def test_h_is_spread_by_the_name_and_stays_put(db):
    db.run(
        "SELECT scheduler.register('job ' || n, 'H H(1-4) H * *', 'q', starts_at => '2100-01-01') FROM generate_series(1, 400) n"
    )
    planned = dict(db.rows("SELECT name, next_run_at FROM scheduler.schedules"))
    assert len({time.minute for time in planned.values()}) > 55
    assert {time.hour for time in planned.values()} == {1, 2, 3, 4}
    assert {time.day for time in planned.values()} == set(range(1, 29))
    with rolled_back(db):
        db.tick(utc("2100-01-31"))
        later = dict(db.rows("SELECT name, next_run_at FROM scheduler.schedules"))
    assert later == {name: time.replace(month=2) for name, time in planned.items()}
    assert db.next_runs("H H(1-4) H * *", count=1, after=utc("2100-01-01"), name="job 7") == [planned["job 7"]]
    # A release that picked other values would move everyone's schedules.
    assert db.next_runs("H H * * *", count=1, after=utc("2100-01-01"), name="x") == [utc("2100-01-01T10:08")]
    minutes = [fire.minute for fire in db.next_runs("H(0-29)/10 9 * * *", count=3, after=utc("2100-01-01"))]
    assert minutes == [minutes[0] % 10 + step for step in (0, 10, 20)]


def test_a_rule_fires_catches_up_and_finishes(db):
    text = "DTSTART:21000101T090000Z RRULE:FREQ=DAILY;INTERVAL=2;COUNT=5 EXDATE:21000103T090000Z"
    assert db.register("s", text, "q") == utc("2100-01-01T09:00")
    assert [fire.scheduled_for.day for fire in db.tick(utc("2100-01-08"))] == [7]
    assert [fire.scheduled_for.day for fire in db.tick(utc("2100-02-01"))] == [9]
    assert (schedule(db, "s").missed, schedule(db, "s").state) == (2, "finished")
    assert db.register("s", text.lower(), "q") is None


def test_a_long_outage_of_a_rule_is_counted_exactly(db):
    db.register("s", "DTSTART:21000101T000000 RRULE:FREQ=SECONDLY;INTERVAL=7", "q", timezone="Asia/Tokyo")
    [fire] = db.tick(utc("2150-01-01"))
    seconds = (fire.scheduled_for - utc("2099-12-31T15:00")).total_seconds()
    assert schedule(db, "s").missed * 7 == seconds > 49 * 365 * 86400
