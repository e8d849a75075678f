"""The options of jobs and schedules, and how Python's values are written for the server."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Literal, TypeAlias, TypedDict

Duration: TypeAlias = timedelta | float | str
"""A `timedelta`, a number of seconds, or an interval as Postgres writes it."""


class SharedOptions(TypedDict, total=False):
    queue: str
    priority: int
    max_attempts: int | None
    timeout: Duration | None
    expires_in: Duration | None
    tags: Sequence[str] | None
    metadata: Mapping[str, Any] | None
    group_key: str | None
    cost: int


class JobOptions(SharedOptions, total=False):
    """The arguments of `scheduler.enqueue`."""

    run_at: datetime | None
    delay: Duration | None
    unique_key: str | None
    unique_for: Duration | None
    on_conflict: Literal["keep", "replace"]
    max_delay: Duration | None
    serial_key: str | None
    depends_on: Sequence[int] | None
    run_if: Literal["succeeded", "finished", "failed"]
    batch: int | None


class NewJob(JobOptions, total=False):
    """An element of `scheduler.enqueue_jobs`."""

    payload: Any
    command: str


class ScheduleOptions(SharedOptions, total=False):
    """The arguments of `scheduler.register`."""

    timezone: str
    catch_up: Literal["latest", "all", "none"]
    grace: Duration | None
    overlap: Literal["allow", "skip", "queue", "replace"] | None
    jitter: Duration | None
    starts_at: datetime | None
    ends_at: datetime | None
    max_runs: int | None
    exclude: str | None
    run_immediately: bool
    expect_success_every: Duration | None
    description: str | None
    calendar: str | None
    keep_runs: int | None


ARGUMENTS_BY_TYPE = {
    "bigint": "id token batch max_runs after seq",
    "bigint[]": "depends_on",
    "boolean": "run_immediately",
    "integer": "priority max_attempts cost keep_runs max_jobs max_events",
    "interval": "delay timeout expires_in unique_for max_delay grace jitter expect_success_every lease retry_in",
    "jsonb": "payload metadata checkpoint result on_success on_failure on_finish",
    "real": "progress",
    "text[]": "tags queues",
    "timestamptz": "run_at starts_at ends_at",
}
# An argument has the same type in every function. Those not listed are text.
TYPES = {name: type for type, names in ARGUMENTS_BY_TYPE.items() for name in names.split()}

to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def check_names(options: Mapping[str, object], allowed: Any) -> None:
    if unknown := options.keys() - allowed.__optional_keys__:
        choices = ", ".join(sorted(allowed.__optional_keys__))
        raise TypeError(f"unknown option {min(unknown)!r}: choose from {choices}")


def combine(defaults: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """Lays options over defaults. Metadata is merged, and a new time replaces one given the other way."""
    combined = {**defaults, **options}
    if defaults.get("metadata"):
        combined["metadata"] = {**defaults["metadata"], **(options.get("metadata") or {})}
    for given, other in ("run_at", "delay"), ("delay", "run_at"):
        if options.get(given) is not None and other not in options:
            combined.pop(other, None)
    return combined


def interval(duration: Duration) -> str:
    if isinstance(duration, str):
        return duration
    return f"{duration.total_seconds() if isinstance(duration, timedelta) else duration:.6f} seconds"


def plain(name: str, value: Any) -> Any:
    """An argument as a value that JSON can hold."""
    type = TYPES.get(name, "text")
    if type == "interval":
        return interval(value)
    if isinstance(value, datetime) and type == "timestamptz":
        if value.utcoffset() is None:
            raise ValueError(f"{name} needs a time zone")
        return value.isoformat()
    if type.endswith("[]"):
        if isinstance(value, str):
            raise TypeError(f"{name} must be a list, not a string")
        return list(value)
    return value


def plain_job(job: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(name, value) for name, value in job.items() if value is not None or name == "payload"}


def array(elements: Sequence[object]) -> str:
    escaped = (str(element).replace("\\", "\\\\").replace('"', '\\"') for element in elements)
    return "{" + ",".join(f'"{element}"' for element in escaped) + "}"


def text(name: str, value: Any) -> str:
    """An argument as the text that its type reads."""
    type, value = TYPES.get(name, "text"), plain(name, value)
    return to_json(value) if type == "jsonb" else array(value) if type.endswith("[]") else str(value)
