"""Prints random RFC 5545 rules and systemd calendar events, with the times that dateutil and systemd give."""

import itertools
import os
import random
import re
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from dateutil.rrule import rrulestr

ZONES = ["UTC", "Europe/Berlin", "America/New_York", "Australia/Sydney", "Asia/Kolkata"]
FREQUENCIES = ["SECONDLY", "MINUTELY", "HOURLY", "DAILY", "WEEKLY", "MONTHLY", "YEARLY"]
WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
CODES = [name[:2].upper() for name in WEEKDAYS]
STAMP = "%Y%m%dT%H%M%S"


def some(rng, values, most=3):
    return ",".join(map(str, rng.sample(list(values), rng.randint(1, most))))


def signed(most):
    return [*range(-most, 0), *range(1, most + 1)]


def rule_parts(rng, frequency):
    is_yearly, is_long = frequency == "YEARLY", frequency in ("MONTHLY", "YEARLY")
    options = {
        "INTERVAL": (0.6, rng.choice([2, 3, 4, 5, 7, 13, 25, 90])),
        "WKST": (0.3, rng.choice(CODES)),
        "BYMONTH": (0.25, some(rng, range(1, 13), 6)),
        "BYWEEKNO": (0.25 * is_yearly, some(rng, [1, 1, 2, 20, 52, 53, -1, -2, -30])),
        "BYYEARDAY": (0.15 * is_yearly, some(rng, [*signed(366), *[366, -366, 60] * 40])),
        "BYMONTHDAY": (0.25 * (frequency != "WEEKLY"), some(rng, signed(31), 6)),
        "BYDAY": (0.5, some(rng, CODES, 5)),
        "BYHOUR": (0.3, some(rng, range(24), 4)),
        "BYMINUTE": (0.3, some(rng, range(60))),
        "BYSECOND": (0.15, some(rng, range(60))),
    }
    parts = {name: value for name, (chance, value) in options.items() if rng.random() < chance}
    if is_long and "BYDAY" in parts and "BYWEEKNO" not in parts and rng.random() < 0.5:
        most = 52 if is_yearly and "BYMONTH" not in parts else 5
        parts["BYDAY"] = ",".join(f"{rng.choice(signed(most))}{day}" for day in parts["BYDAY"].split(","))
    if any(name.startswith("BY") for name in parts) and rng.random() < 0.3:
        parts["BYSETPOS"] = some(rng, signed(4))
    return parts


def is_near_a_clock_change(time):
    """There the schedule's rules for daylight saving apply, and not the reference's."""
    around = [(time.astimezone(UTC) + timedelta(hours=hours)).astimezone(time.tzinfo) for hours in (-3, 3)]
    return around[0].utcoffset() != around[1].utcoffset()


def give_up(*_):
    raise TimeoutError


def rule_case(rng):
    frequency, zone = rng.choice(FREQUENCIES + FREQUENCIES[3:]), ZoneInfo(rng.choice(ZONES))
    start = datetime(2024, 1, 1, tzinfo=zone) + timedelta(minutes=rng.randrange(2_000_000))
    reach = timedelta(days=[0.02, 1, 30, 400, 900, 900, 900][FREQUENCIES.index(frequency)])
    parts, after = rule_parts(rng, frequency), (start + reach * rng.uniform(-0.2, 1)).replace(microsecond=0)
    # dateutil picks from only that part of the first week which follows DTSTART. The RFC takes all of it.
    if frequency == "WEEKLY" and "BYSETPOS" in parts:
        after = max(after, start + timedelta(days=7))
    elif rng.random() < 0.25:
        parts["COUNT"] = rng.choice([1, 3, 10, 40, 200])
    elif rng.random() < 0.2:
        parts["UNTIL"] = f"{(after + reach / 20).astimezone(UTC):{STAMP}}Z"
    rule = ";".join(f"{name}={value}" for name, value in ({"FREQ": frequency} | parts).items())
    text = f"DTSTART;TZID={zone}:{start:{STAMP}}\nRRULE:{rule}"

    def times():
        return list(itertools.islice(rrulestr(text, forceset=True).xafter(after), 5))

    # It searches a rule that never fires up to the year 9999.
    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        if (found := times()) and rng.random() < 0.2:
            text += f"\nEXDATE;TZID={zone}:{rng.choice(found):{STAMP}}"
        found = times()
    except (TimeoutError, ValueError):
        return None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    if found and found[-1].year < 2400 and not any(map(is_near_a_clock_change, [after, *found])):
        return "rrule", text.replace("\n", "\\n"), after, found
    return None


def component(rng, low, high, stars):
    def item():
        first, last = sorted(rng.sample(range(low, high + 1), 2))
        step = rng.randint(1, max(1, (last - first) // 2))
        return rng.choice(
            [f"{first}", f"{first:02}", f"{first}..{last}", f"{first}..{last}/{step}", f"{first}/{step}"]
        )

    return "*" if rng.random() < stars else ",".join(item() for _ in range(rng.choice([1, 1, 2])))


def event_case(rng):
    first, last = (WEEKDAYS[day] for day in sorted(rng.sample(range(7), 2)))
    weekdays = rng.choice(["", "", "", some(rng, WEEKDAYS), f"{first}..{last}", f"{first}-{last},Sunday"])
    year = rng.choice(["", "*-", "*-", component(rng, 2027, 2035, 0) + "-", component(rng, 27, 35, 0) + "-"])
    day = rng.choice(["-" + component(rng, 1, 31, 0.3), "~" + component(rng, 1, 28, 0).split(",")[0]])
    date = rng.choice(["", *[year + component(rng, 1, 12, 0.5) + day] * 3])
    time = f"{component(rng, 0, 23, 0.2)}:{component(rng, 0, 59, 0.1)}"
    time = rng.choice([time, time, f"{time}:{component(rng, 0, 59, 0.1)}", "" if date else time])
    text = " ".join(filter(None, [weekdays, date, time]))
    after = datetime(2027, 1, 1, tzinfo=UTC) + timedelta(seconds=rng.randrange(60_000_000))
    options = ["--iterations=5", f"--base-time=@{int(after.timestamp())}"]
    command = ["systemd-analyze", "calendar", *options, text]
    answer = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"TZ": "UTC"}, check=False)
    found = re.findall(r"(?:Next elapse|#\d): \w+ (\S+ \S+) UTC", answer.stdout)
    if "Invalid argument" in answer.stderr or found:
        return "oncalendar", text, after, [datetime.fromisoformat(time + "Z") for time in found]
    return None


def utc(time):
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def main(seed, count):
    rng = random.Random(seed)
    print("kind", "expression", "timezone", "after", "expected", sep="\t")
    for make in (rule_case, event_case):
        for kind, text, after, times in itertools.islice(filter(None, map(make, itertools.repeat(rng))), count):
            print(kind, text, "UTC", utc(after), " ".join(map(utc, times)) or "error", sep="\t")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
