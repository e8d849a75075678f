import csv
from datetime import datetime
from pathlib import Path

import pytest
from support import raises, schedule, utc


@pytest.fixture(scope="module")
def db(server):
    admin = server.connect()
    admin.run("CREATE DATABASE expressions")
    client = server.install("expressions")
    yield client
    admin.run("DROP DATABASE expressions WITH (FORCE)")


def test_300_cases_around_clock_changes(db):
    with (Path(__file__).parent.parent / "data/cron-cases.tsv").open() as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    assert len(cases) == 300
    for case in cases:
        expected = [datetime.fromisoformat(run) for run in case["next_five_runs"].split()]
        assert db.next_runs(case["expression"], case["timezone"], 5, case["after"]) == expected, case


@pytest.mark.parametrize(
    ("expression", "zone", "after", "runs"),
    [
        ("0 2 * * *", "America/New_York", "2025-03-09T06:30", "2025-03-09T07:00 2025-03-10T06:00"),
        ("30 1 * * *", "America/New_York", "2025-11-02T04:00", "2025-11-02T05:30 2025-11-03T06:30"),
        ("* * * * *", "Europe/Berlin", "2025-10-26T01:30", "2025-10-26T01:31"),
        ("0 0 * * MON-FRI", "America/Chicago", "2021-03-12T06:00:01", "2021-03-15T05:00"),
        ("0 9 * * *", "europe/BERLIN", "2190-07-01", "2190-07-01T07:00"),
        ("0 0 * * 7#2", "UTC", "2024-11-01", "2024-11-10"),
        ("0 0 1W * *", "UTC", "2025-02-15", "2025-03-03"),
        ("0 0 29 2 *", "UTC", "2096-03-01", "2104-02-29"),
        ("9,19,29 * * * *", "UTC", "2025-01-01T00:10", "2025-01-01T00:19 2025-01-01T00:29 2025-01-01T01:09"),
        ("0 0 L * *", "UTC", "2024-02-01", "2024-02-29 2024-03-31"),
        ("0 0 $ * *", "UTC", "2025-02-01", "2025-02-28"),
        ("0 0 LW * *", "UTC", "2025-05-01", "2025-05-30"),
        ("0 0 * * 5L", "UTC", "2025-01-01", "2025-01-31 2025-02-28"),
        ("0 0 13 * FRI", "UTC", "2025-01-09", "2025-01-10 2025-01-13"),
        ("0 0 13 * +FRI", "UTC", "2025-01-01", "2025-06-13"),
        ("0 0 */10 * MON", "UTC", "2025-01-01", "2025-03-31"),
        ("0 0 12 ? * FRI#2", "UTC", "2025-01-01", "2025-01-10T12:00"),
        ("0 0 12 1 1 ? 2030", "UTC", "2025-01-01", "2030-01-01T12:00"),
        ("30 0/20 9 * * *", "UTC", "2025-01-01", "2025-01-01T09:00:30 2025-01-01T09:20:30"),
        ("0 22-2/2 * * *", "UTC", "2025-01-01T03:00", "2025-01-01T22:00 2025-01-02T00:00 2025-01-02T02:00"),
        ("0 0 1 NOV-FEB *", "UTC", "2025-01-15", "2025-02-01 2025-11-01"),
        ("0 0 * * SAT-monday", "UTC", "2025-01-01", "2025-01-04 2025-01-05 2025-01-06 2025-01-11"),
        ("@weekly", "UTC", "2025-01-01", "2025-01-05"),
        ("30 12 * * *; 45 15 * * *", "UTC", "2025-01-01", "2025-01-01T12:30 2025-01-01T15:45"),
        ("every 1 month", "UTC", "2025-01-31", "2025-02-28 2025-03-31"),
        ("1 day", "Europe/Berlin", "2025-03-29T11:00", "2025-03-30T10:00"),
        ("24 hours", "Europe/Berlin", "2025-03-29T11:00", "2025-03-30T11:00"),
        ("3 days and 4 hours", "UTC", "2025-01-01", "2025-01-04T04:00 2025-01-07T08:00"),
        ("@after 5 minutes", "UTC", "2025-01-01", "2025-01-01T00:05"),
        ("@at 2030-01-01 09:00", "Asia/Tokyo", "2025-01-01", "2030-01-01T00:00"),
        ("@at 2030-01-01T09:00:05+02:00", "Asia/Tokyo", "2025-01-01", "2030-01-01T07:00:05"),
        ("@at 2030-01-01 09:00 UTC", "Asia/Tokyo", "2025-01-01", "2030-01-01T09:00"),
        ("@at 2030-01-01", "UTC", "2025-01-01", "2030-01-01"),
    ],
)
def test_an_expression_fires_when_it_says(db, expression, zone, after, runs):
    expected = [utc(run) for run in runs.split()]
    assert db.next_runs(expression, zone, len(expected), utc(after)) == expected


def test_every_zone_of_the_server_agrees_with_at_time_zone(db):
    disagreements = db.rows("""
        SELECT name FROM pg_timezone_names, unnest('{2026-01-15,2026-07-15,2060-07-15}'::date[]) day
        WHERE name !~ '^(posix|right)/' AND name NOT IN (SELECT abbrev FROM pg_timezone_abbrevs)
          AND (SELECT * FROM scheduler.next_runs('0 12 * * *', name, 1, (day + time '06:00') AT TIME ZONE name))
              IS DISTINCT FROM (day + time '12:00') AT TIME ZONE name""")
    assert disagreements == []


def test_exclude_leaves_out_matching_minutes(db):
    exclude, expected = "* * 25 12 *; * * * * SAT,SUN", [utc(f"2025-12-{day}T09:00") for day in (24, 26, 29)]
    assert db.next_runs("0 9 * * *", "UTC", 3, utc("2025-12-23T09:00"), exclude) == expected
    assert db.next_runs("1 day", "UTC", 3, utc("2025-12-23T09:00"), exclude) == expected
    assert db.next_runs("10ms", "UTC", 1, utc("2025-12-25"), exclude) == [utc("2025-12-26")]


@pytest.mark.parametrize(
    ("clean", "spellings"),
    [
        (
            "5 9 * * MON-FRI",
            ["  05\t09 *\u00a0* mon-fri\r\n", "'5 9 * * Monday \u2013 Friday'", "\ufeff5 9 * * 1-5;"],
        ),
        ("0,30 * * * *", ["0, 30 * * * *", "*/30 * * * *", "\u201c0,30 * * * *\u201d", "0 0/30 * * * ?"]),
        ("0 0 * * 0", ["0 0 * * 7", "@WEEKLY", "0 0 0 ? * SUN *"]),
        ("90 minutes", ["every 1h30m", "@every 1.5h", "PT1H30M", "1 hour, 30 mins", "Every 5400 Seconds\n"]),
        ("1 hour", ["every hour", "pt60m", "001 hr"]),
    ],
)
def test_spelling_changes_nothing(db, clean, spellings):
    after = utc("2025-01-01")
    for spelling in spellings:
        assert db.next_runs(spelling, after=after) == db.next_runs(clean, after=after), spelling


@pytest.mark.parametrize(
    ("expression", "options", "words"),
    [
        ("0 0 30 2 *", {}, "never fires"),
        ("0 0 0 1 1 ? 2020", {}, "never fires"),
        ("@at 2020-01-01 09:00", {}, "has passed"),
        ("* * * * * *", {"exclude": "* * * * *"}, "exclude"),
        ("@daily", {"ends_at": "2020-01-01"}, "ends_at"),
        ("@daily", {"exclude": "5 minutes"}, "exclude"),
        ("*/90 * * * *", {}, "every 90 minutes"),
        ("*/0 * * * *", {}, "minute field"),
        ("30", {}, "bare number"),
        ("0 0 12 ? * 2", {}, "names"),
        ("0 0 12 ? * 6#3", {}, "names"),
        ("0 0 * * L", {}, "ambiguous"),
        ("0 24 * * *", {}, "hour field"),
        ("0 0 * SMARCH *", {}, "month field"),
        ("0 0 * * FRI#6", {}, "day of week field"),
        ("0 9 -1 * * *", {}, "starts with -"),
        ("0 9 * *", {}, "4 fields"),
        ("0 9 * * * /usr/bin/backup", {}, "starts with"),
        ("0 9 * * * backup", {}, "day of week field"),
        ("CRON_TZ=UTC 0 9 * * *", {"timezone": "Asia/Tokyo"}, "but timezone is"),
        ("5M", {}, "minutes or months"),
        ("1h30", {}, "no unit"),
        ("1,5 hours", {}, "no unit"),
        ("-5 minutes", {}, "positive"),
        ("every other monday", {}, "DTSTART"),
        ("every 1 day at 9", {}, "am or pm"),
        ("5ms", {}, "10 milliseconds"),
        ("1.5 months", {}, "fraction"),
        ("@at 2030-02-30 09:00", {}, "valid date"),
        ("@at 01/02/2030", {}, "valid date"),
        ("@fortnightly", {}, "macro"),
        (" ", {}, "empty"),
        ("@daily", {"timezone": "UTC+3"}, "sign"),
        ("@daily", {"timezone": "+03:00"}, "sign"),
        ("@daily", {"timezone": "Mars/Olympus"}, "pg_timezone_names"),
    ],
)
def test_a_bad_schedule_is_refused_with_the_cause_and_the_old_one_stays(db, expression, options, words):
    db.register("s", "0 0 1 1 *", "q")
    before = schedule(db, "s")
    with raises("22023", words):
        db.register("s", expression, "q", **options)
    assert schedule(db, "s") == before


@pytest.mark.parametrize(
    ("expression", "english"),
    [
        ("*/15 9-17 * * MON-FRI", "Every 15 minutes, from 09:00 to 17:59, on Monday through Friday"),
        ("0 3 * * *", "At 03:00, every day"),
        ("*/25 * * * *", "At minutes 0, 25 and 50, every hour"),
        ("0 0 13 * +FRI", "At 00:00, on the 13th of the month, if it falls on Friday"),
        ("0 0 12 L 2 ? 2030", "At 12:00, on the last day, in February, in 2030"),
        ("@every 1h30m", "Every 1 hour and 30 minutes"),
        ("@after PT5M", "5 minutes after the previous run finishes"),
        ("@at 2030-01-01 09:00", "Once, at 2030-01-01 09:00:00"),
    ],
)
def test_describe_speaks_english(db, expression, english):
    assert db.describe(expression) == english
