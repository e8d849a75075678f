"""Tasks, workers and schedules on the pg_scheduler extension for PostgreSQL."""

from .app import App
from .errors import Cancelled, DoNotRetry, JobFailed, RetryIn, Snooze
from .job import Job, current_job
from .options import Duration, JobOptions, NewJob, ScheduleOptions
from .sql import Enqueued, Event
from .task import Task
from .worker import Worker

__all__ = [
    "App",
    "Cancelled",
    "DoNotRetry",
    "Duration",
    "Enqueued",
    "Event",
    "Job",
    "JobFailed",
    "JobOptions",
    "NewJob",
    "RetryIn",
    "ScheduleOptions",
    "Snooze",
    "Task",
    "Worker",
    "current_job",
]
