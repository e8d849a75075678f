"""Schedules: those that ticks in the year 2100 drive, and short ones on the real ticker."""

from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta

from ..registry import check, eventually, note, operation, soon
from ..snapshot import run_of, seconds
from .flows import flow
from .jobs import EFFECT

START = "2100-01-01 00:00Z"
# A name keeps its timing, so that the fires that a tick owes can be counted.
HOURLY = {
    "cron": {"schedule": "0 * * * *", "starts_at": START},
    "interval": {"schedule": "1 hour", "starts_at": START},
}
AFTER = {"after": {"schedule": "@after 1 hour"}}
REAL = {
    "fast": {"schedule": "60 ms", "max_runs": 6},
    "fast after": {"schedule": "@after 20 ms", "max_runs": 6},
    "from now": {"schedule": "1 day", "starts_at": "now()"},
    "eager": {"schedule": "0 0 1 1 *", "starts_at": START, "run_immediately": True},
}
OVERLAPS = ["allow", "skip", "queue", "queue", "queue", "replace"]
CALENDAR = "holidays"
CATCH_UPS = ["latest", "all", "all", "none"]


def is_holiday(view, schedule, time):
    return f"{datetime.fromtimestamp(time, UTC):%F}" in view.calendars.get(schedule.calendar, [])


def registration(c, timings):
    known = [name for name in timings if name in c.view.schedules]
    name = c.choice(known if known and c.chance(0.5) else list(timings))
    args = {"queue": c.queue()} | c.some(overlap=(0.6, None, OVERLAPS))
    if name in HOURLY:
        args |= c.some(catch_up=(0.8, None, CATCH_UPS))
        args |= c.some(calendar=(0.6, "calendars", [CALENDAR])) if c.view.calendars else {}
    args |= c.some(keep_runs=(0.5, "keep_runs", [0, 1, 3]))
    if c.chance(0.6, "flows"):
        args["flow"] = flow(c, scheduled=True)
    elif c.chance(0.5, "commands"):
        args["command"] = EFFECT
    return c.step("register", c.role(args["queue"]), name=name, **timings[name], **args)


@operation(1.5, "schedules")
def register(c):
    yield registration(c, HOURLY | AFTER)


@operation(0.8, "ticker")
def register_real(c):
    yield registration(c, REAL)


@operation(4, "schedules")
def tick(c):
    if not c.view.schedules.keys() & (HOURLY | AFTER).keys():
        yield registration(c, HOURLY | AFTER)
    c.hour += 22 if c.chance(0.1, "retention") or c.chance(0.2, "calendars") else c.choice([0, 1, 1, 1, 3])
    at = datetime(2100, 1, 1, tzinfo=UTC) + timedelta(hours=c.hour, minutes=c.choice([0, 0, 10]))
    yield c.step("tick", at=f"{at:%Y-%m-%d %H:%MZ}")
    yield c.step("hurry")


def control(c):
    if c.view.schedules:
        schedule = c.choice(list(c.view.schedules.values()))
        how = c.choice(["run_now"] * 4 + ["alter_schedule"] * 3 + ["pause", "resume", "resume", "unregister"])
        args = {}
        if how == "alter_schedule":
            args = c.choice([{"overlap": c.choice(OVERLAPS)}, {"queue": c.queue()}, {"reset": ["flow"]}])
        yield c.step(how, schedule.owner if c.chance(0.8) else c.role(), name=schedule.name, **args)


def let_runs_end(c):
    if not c.world.transactions():
        yield c.step("drain")


def revive_a_run(c):
    """Brings a run back once the schedule has moved on, and lets the later run end first."""
    jobs = [job for job in c.view.live.values() if job.schedule and job.id in c.world.labels]
    if jobs:
        job = c.choice(jobs)
        yield from c.on(job, "cancel")
        yield from let_runs_end(c)
        yield from let_runs_end(c)
        yield from c.on(job, "redrive")
        if job.schedule in HOURLY | AFTER:
            yield from tick(c)
        for later in list(c.view.live.values())[-5:] if c.chance(0.6) else []:
            if later.schedule == job.schedule and run_of(later) != run_of(job) and later.id in c.world.labels:
                yield from c.on(later, "cancel")


for feature in ("schedules", "ticker"):
    operation(1, feature, "redrive")(revive_a_run)
    operation(2, feature)(control)
    operation(0.6, feature)(let_runs_end)


@note()
def note_runs(e):
    marks = e.world.marks
    marks["on the ticker"] = set(REAL)
    if e.call in ("resume", "register", "alter_schedule") and (old := e.before.schedules.get(e.args["name"])):
        marks["replanned"].add(old.id)
    queueing = [{s.id for s in view.schedules.values() if s.overlap == "queue"} for view in (e.before, e.after)]
    # A run whose schedule has gone is promised nothing.
    marks["queued"] = {run for run in marks["queued"] if any(run[0] == s.id for s in e.after.schedules.values())}
    marks["unqueued"] |= {run for run in marks["queued"] if run[0] not in queueing[1]}
    for id, job in e.after.jobs.items() if not e.jumps else []:
        if id not in e.before.jobs and job.schedule_id in queueing[0] & queueing[1]:
            marks["queued"].add(run_of(job))


@check()
def a_fire_time_has_one_run(e):
    jobs = [job for job in e.after.jobs.values() if job.schedule_id and job.trigger != "backfill"]
    fires = Counter((job.schedule_id, job.schedule, job.fire_at, job.step) for job in jobs)
    for (id, name, at, _), count in fires.items():
        if count > 1 and id not in e.world.marks["replanned"]:
            yield f"{name} fired {count} times for {datetime.fromtimestamp(at, UTC)}"


def fired(e):
    """The hourly schedules that a tick found due, before and after it, with the number of their due fires."""
    for name in HOURLY.keys() & e.before.schedules.keys():
        old, new, at = e.before.schedules[name], e.after.schedules[name], seconds(e.args["at"])
        is_locked = e.others and new.next_run_at == old.next_run_at
        if old.next_run_at and old.next_run_at <= at and new.state == "active" and not is_locked:
            hours = range(int(old.next_run_at), int(at) + 1, 3600)
            yield old, new, sum(not is_holiday(e.before, old, hour) for hour in hours)


@check("tick")
def a_tick_accounts_for_every_fire(e):
    at = seconds(e.args["at"])
    has_limits = any(queue.max_pending for queue in e.before.queues.values())
    for old, new, due in fired(e):
        runs, missed, skipped = (getattr(new, n) - getattr(old, n) for n in ("runs", "missed", "skipped"))
        is_on_time = at % 3600 == 0 and not is_holiday(e.before, old, at)
        late = due - {"all": due, "latest": 1, "none": int(is_on_time)}[old.catch_up]
        if runs + missed + skipped != due or missed < late or (missed > late and not has_limits):
            yield f"{old.name} had {due} fires due: {runs} ran, {missed} were missed and {skipped} skipped"


@check("tick")
def skip_and_replace_leave_one_run(e):
    for old, new, _ in fired(e):
        jobs = [job for job in e.after.live.values() if job.schedule_id == old.id]
        jobs = [job for job in jobs if job.trigger != "backfill" or old.overlap == "skip"]
        is_fresh = new.runs > old.runs and any(job.id not in e.before.jobs for job in jobs)
        if old.overlap in ("skip", "replace") and is_fresh and len(set(map(run_of, jobs))) > 1:
            yield f"{old.name} has overlap {old.overlap}, and {e.world.describe(*jobs)}"


@check()
def queued_runs_take_turns(e):
    marks, running = e.world.marks, e.after.having("running")
    for job in (job for job in running if run_of(job) in marks["queued"]):
        for other in e.after.live.values():
            if other.schedule_id != job.schedule_id or run_of(other) == run_of(job):
                continue
            is_revived = {job.id, other.id} & marks["revived"]
            is_changed = run_of(job) in marks["unqueued"]
            if other.id < job.id and other.id not in marks["revived"]:
                said = f"{e.world.describe(job)} started before {e.world.describe(other)} of an earlier run ended"
                yield "after_overlap_changed" if is_changed else "order", said
            elif other.state == "running" and run_of(other) in marks["queued"] and is_revived and not is_changed:
                yield "redrive", f"{e.world.describe(job, other)} are of two runs"


@check("redrive")
def a_redrive_leaves_the_plan(e):
    for name in (HOURLY | AFTER).keys() & e.before.schedules.keys():
        old, new = e.before.schedules[name], e.after.schedules[name]
        if old.next_run_at and new.next_run_at != old.next_run_at:
            yield f"the next run of {name} moved from {old.next_run_at} to {new.next_run_at}"


@check("register")
def catching_up_on_a_command_queues_its_runs(e):
    overlap = e.after.schedules[e.args["name"]].overlap
    if "command" in e.args and e.args.get("catch_up") == "all" and overlap != e.args.get("overlap", "queue"):
        yield f"overlap is {overlap}, which drops the fires that it catches up on"


@check("register")
def options_that_defeat_each_other_warn(e):
    if (e.args.get("catch_up"), e.args.get("overlap")) == ("all", "skip") and not e.notices:
        yield "catch_up 'all' with overlap 'skip' gave no warning"


@check("register")
def an_interval_fires_at_starts_at(e):
    is_new = e.args["name"] not in e.before.schedules
    if is_new and e.args.get("starts_at") == "now()" and e.result.timestamp() > e.after.ended_at:
        yield f"the first fire is at {e.result}"


@check()
def only_run_immediately_precedes_starts_at(e):
    for schedule in e.after.schedules.values():
        if schedule.starts_at and e.after.ended_at < (schedule.next_run_at or 0) < schedule.starts_at:
            yield f"{schedule.name} is planned for {datetime.fromtimestamp(schedule.next_run_at, UTC)}"


@soon
def every_active_schedule_is_planned(world, view):
    busy = {job.schedule_id for job in view.live.values()}
    for schedule in view.schedules.values():
        if schedule.state == "active" and schedule.id not in busy and not schedule.next_run_at:
            own = {job.id for job in world.seen.values() if job.schedule_id == schedule.id}
            kind = "after_redrive" if own & world.marks["revived"] else None
            yield kind, f"{schedule.name} has no unfinished job and no next run"


@eventually
def due_schedules_fire(world, view):
    for schedule in view.schedules.values():
        if schedule.next_run_at and schedule.next_run_at < view.ended_at + 0.1:
            yield f"{schedule.name} is still due"


def has_succeeded(run):
    """A step for failures is not needed if there was none, and nor are the steps after it."""
    unneeded = set()
    for job in run:
        is_for_failure = "depends on completed" in (job.last_error or "") or unneeded & set(job.depends_on or [])
        if job.state == "skipped" and is_for_failure:
            unneeded.add(job.id)
    return all(job.state == "completed" or job.id in unneeded for job in run)


@eventually
def schedule_totals_agree(world, view):
    runs = defaultdict(list)
    for job in view.jobs.values():
        runs[run_of(job)].append(job)
    for schedule in view.schedules.values() if not world.marks["pruned"] | world.marks["purged"] else []:
        own = [jobs for run, jobs in runs.items() if run and run[0] == schedule.id]
        succeeded = sum(map(has_succeeded, own))
        failed = sum(any(job.state == "dead" for job in jobs) for jobs in own)
        if schedule.succeeded != succeeded:
            yield "succeeded", f"{schedule.name} counts {schedule.succeeded} of {succeeded} runs"
        is_redriven = any(job.id in world.marks["revived"] for jobs in own for job in jobs)
        if schedule.failed < failed or (schedule.failed > failed and not is_redriven):
            yield "failed", f"{schedule.name} counts {schedule.failed} of {failed} runs"
