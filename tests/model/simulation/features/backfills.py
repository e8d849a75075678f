"""Holiday calendars, `backfill` and `jobs.trigger`."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta

from ..registry import check, check_always, note, operation
from ..snapshot import run_of, seconds
from .schedules import CALENDAR, HOURLY, START, is_holiday, registration

# Before any fire of a tick, and before the anchor of an interval.
PAST = datetime(2099, 12, 30, 21, tzinfo=UTC)
DATES = ["2099-12-31", "2100-01-01", "2100-01-02", "2100-01-03"]


@operation(1.2, "schedules", "calendars")
def change_holidays(c):
    yield c.step(
        "configure_calendar", name=CALENDAR, dates="{" + ",".join(c.rng.sample(DATES, c.choice([0, 1, 2]))) + "}"
    )
    for name in sorted(HOURLY.keys() & c.view.schedules.keys()):
        if c.chance(0.5):
            yield c.step(
                "alter_schedule", name=name, **c.choice([{"calendar": CALENDAR}] * 3 + [{"reset": ["calendar"]}])
            )


@operation(0.2, "schedules", "calendars")
def drop_calendar(c):
    yield c.step("drop_calendar", name=CALENDAR)


@operation(2, "schedules", "backfills")
def backfill(c):
    if not c.view.schedules.keys() & HOURLY.keys():
        yield registration(c, HOURLY)
    if known := [schedule for name, schedule in sorted(c.view.schedules.items()) if name in HOURLY]:
        schedule = c.choice(known)
        first = PAST + timedelta(minutes=c.choice([0, 30, 60, 120, 180]))
        last = first + timedelta(hours=c.choice([0, 1, 3]))
        times = {"first_time": first.isoformat(), "last_time": last.isoformat()}
        yield c.step("backfill", schedule.owner, name=schedule.name, **times, **c.some(again=(0.3, None, [True])))


def new_jobs(e, name):
    return [job for id, job in e.after.jobs.items() if id not in e.before.jobs and job.schedule == name]


@note("backfill")
def note_backfill(e):
    schedule = e.after.schedules[e.args["name"]]
    if schedule.overlap != "allow":
        e.world.marks["in line"] |= {run_of(job) for job in new_jobs(e, schedule.name)}


@check("backfill")
def a_backfill_enqueues_each_time_that_is_open(e):
    schedule, runs = e.before.schedules[e.args["name"]], defaultdict(list)
    for job in e.before.jobs.values():
        if job.schedule_id == schedule.id:
            runs[run_of(job)].append(job)
    hours = range(int(-(-seconds(e.args["first_time"]) // 3600)), int(seconds(e.args["last_time"]) // 3600) + 1)
    times = [hour * 3600 for hour in hours if not is_holiday(e.before, schedule, hour * 3600)]
    unfinished = {run[1] for run, jobs in runs.items() if any(job.id in e.before.live for job in jobs)}
    completed = {run[1] for run, jobs in runs.items() if {job.state for job in jobs} == {"completed"}}
    expected = [
        time for time in times if time not in unfinished and (e.args.get("again") or time not in completed)
    ]
    given = [row.scheduled_for.timestamp() for row in e.result]
    marks, own = e.world.marks, [job for jobs in runs.values() for job in jobs]
    # The ticker or an executor may end or prune a run between the view and the call.
    is_certain = not (e.others or marks["pruned"] or marks["purged"]) and all(
        job.state == getattr(e.after.jobs.get(job.id), "state", None) for job in own
    )
    if given != sorted(set(given) & set(times)) or (is_certain and given != expected):
        yield f"it enqueued {given} for {expected}"


@check("backfill")
def a_backfill_leaves_the_plan(e):
    old, new = (view.schedules[e.args["name"]] for view in (e.before, e.after))
    if (new.next_run_at, new.state, new.runs) != (old.next_run_at, old.state, old.runs + len(e.result)):
        yield f"{old} became {new}"


@check()
def backfilled_runs_take_turns(e):
    marks = e.world.marks
    in_line = [
        job for job in e.after.live.values() if run_of(job) in marks["in line"] and job.id not in marks["revived"]
    ]
    for job in (job for job in in_line if job.state == "running"):
        for other in in_line:
            if other.schedule_id == job.schedule_id and run_of(other) != run_of(job) and other.id < job.id:
                yield f"{e.world.describe(job)} started before {e.world.describe(other)} ended"


@check("tick")
def no_fire_replaces_a_backfill(e):
    for id, job in e.before.live.items():
        # A step with a unique key may be superseded by a later one.
        if (
            job.trigger == "backfill"
            and not job.unique_key
            and getattr(e.after.jobs.get(id), "state", None) == "cancelled"
        ):
            yield f"{e.world.describe(job)} was cancelled"


@check("tick", "run_now", "backfill")
def a_job_says_what_made_it(e):
    expected = {"tick": "schedule", "run_now": "manual", "backfill": "backfill"}[e.call]
    for job in (job for name in HOURLY for job in new_jobs(e, name)):
        if job.trigger != expected:
            yield f"{e.world.describe(job)} has the trigger {job.trigger}"


@check()
def no_fire_is_planned_on_a_holiday(e):
    for schedule in e.after.schedules.values():
        if schedule.next_run_at and is_holiday(e.after, schedule, schedule.next_run_at):
            yield f"{schedule.name} is planned for {datetime.fromtimestamp(schedule.next_run_at, UTC)}"


@check("configure_calendar")
def a_change_of_holidays_plans_the_first_open_hour(e):
    for name in HOURLY.keys() & e.after.schedules.keys():
        schedule = e.after.schedules[name]
        if schedule.calendar and schedule.next_run_at and schedule.id not in e.world.marks["replanned"]:
            hour = max(seconds(START), (schedule.last_run_at or 0) + 3600)
            while is_holiday(e.after, schedule, hour):
                hour += 3600
            if schedule.next_run_at != hour:
                yield f"{name} is planned for {schedule.next_run_at}, and not {hour}"


@check_always("drop_calendar")
def only_an_unused_calendar_is_dropped(e):
    is_used = any(schedule.calendar for schedule in e.before.schedules.values())
    if not e.blockers and e.error in (None, "55000") and is_used != (e.error == "55000"):
        yield f"it gave {e.error or e.result}"
