"""What one session sees in the public views, read in one statement. Times are seconds since 1970.

Columns that 0.1.0 lacks are read through `to_jsonb`.
"""

import json
from datetime import datetime
from types import SimpleNamespace

QUERY = """
    SELECT json_build_object(
        'jobs', (SELECT json_agg(j ORDER BY id) FROM (
            SELECT id, queue, state, payload, priority, attempt, max_attempts, run_at, created_at, started_at,
                   finished_at, lease_until AS lease_ends_at, expires_at, schedule, schedule_id, step,
                   scheduled_for AS fire_at, progress, last_error, unique_key, serial_key, depends_on, command,
                   checkpoint, run_as, to_jsonb(jobs) -> 'trigger' AS trigger,
                   to_jsonb(jobs) ->> 'waiting_for' ~ '^signal' AS is_suspended
            FROM scheduler.jobs) j),
        'queues', (SELECT json_agg(q) FROM (
            SELECT name, owner, paused, max_attempts, concurrency, rate_limit, max_pending, completed_total,
                   failed_total, extract(epoch FROM rate_period) AS rate_period,
                   extract(epoch FROM backoff_base) AS backoff_base,
                   extract(epoch FROM keep_completed) AS keep_completed, extract(epoch FROM keep_dead) AS keep_dead
            FROM scheduler.queues) q),
        'schedules', (SELECT json_agg(s) FROM (
            SELECT id, name, owner, state, next_run_at, starts_at, runs, succeeded, failed, missed, skipped,
                   catch_up, overlap, last_run_at, to_jsonb(schedules) -> 'calendar' AS calendar,
                   coalesce(to_jsonb(schedules) -> 'keep_runs', '20') AS keep_runs
            FROM scheduler.schedules) s),
        'calendars', {calendars},
        'began_at', statement_timestamp(), 'ended_at', clock_timestamp())::text"""
CALENDARS = "(SELECT json_object_agg(name, dates) FROM scheduler.calendars)"


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def row(columns):
    times = {name: seconds(value) for name, value in columns.items() if value and name.endswith("_at")}
    return SimpleNamespace(**columns | times)


def run_of(job):
    """Ticks travel in time, so a resumed schedule can fire for the same time again."""
    return job.schedule_id and (job.schedule_id, job.fire_at, job.created_at)


class Snapshot:
    def __init__(self, client, has_calendars):
        seen = row(json.loads(client.value(QUERY.format(calendars=CALENDARS if has_calendars else "NULL"))))
        self.calendars = seen.calendars or {}
        self.jobs = {job["id"]: row(job) for job in seen.jobs or []}
        self.queues = {queue["name"]: row(queue) for queue in seen.queues or []}
        self.schedules = {schedule["name"]: row(schedule) for schedule in seen.schedules or []}
        self.live = {id: job for id, job in self.jobs.items() if job.finished_at is None}
        self.began_at, self.ended_at = seen.began_at, seen.ended_at

    def having(self, *states, queue=None):
        jobs = [job for job in self.jobs.values() if queue in (None, job.queue)]
        return [job for job in jobs if job.state in states or not states]

    def has_deadline(self, within):
        """Whether a consumer's lease or a job's life ends in that many seconds."""
        ends = [job.expires_at for job in self.live.values()]
        ends += [job.lease_ends_at for job in self.live.values() if not job.command]
        return any(end and end < self.ended_at + within for end in ends)

    def is_still(self):
        """Whether no schedule, command or deadline can change a job."""
        has_command = any(job.command for job in self.live.values())
        return not (self.schedules or has_command or self.has_deadline(60))
