"""Enqueues Django's tasks through Django's own connection, and reads their results."""

from __future__ import annotations

import dataclasses
import functools
import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.core import checks
from django.db import DEFAULT_DB_ALIAS, connections
from django.utils import timezone
from django.utils.module_loading import import_string

from .. import adapters, sql
from ..options import JobOptions, NewJob, combine
from .arguments import from_payload, to_payload
from .framework import BaseTaskBackend, base, exceptions, normalize_json, signals

if TYPE_CHECKING:
    from .app import DjangoApp

Status = base.TaskResultStatus
STATUSES = {
    "scheduled": Status.READY,
    "blocked": Status.READY,
    "ready": Status.READY,
    "running": Status.RUNNING,
    "completed": Status.SUCCESSFUL,
}
JOB = """SELECT to_json(job)::text FROM (
    SELECT id, queue, state, payload, priority, metadata, result, run_at, created_at, started_at, finished_at, worker,
           ARRAY(SELECT json_build_array(worker, error) FROM scheduler.job_errors
                 WHERE job_id = %s::bigint ORDER BY failed_at) AS errors
    FROM scheduler.jobs WHERE id = %s::bigint) job"""
# The paths of the tasks defined so far, by backend and queue. Django makes a backend for each thread.
DEFINED: defaultdict[tuple[str, str], set[str]] = defaultdict(set)


class Backend(BaseTaskBackend):
    """`OPTIONS` takes `DATABASE`, `ATOMIC`, and in lower case any option of a job."""

    supports_defer = True
    supports_async_task = True
    supports_get_result = True
    supports_priority = True

    def __init__(self, alias: str, params: dict[str, Any]) -> None:
        super().__init__(alias, params)
        self.database: str = self.options.get("DATABASE", DEFAULT_DB_ALIAS)
        self.is_atomic = bool(self.options.get("ATOMIC"))
        self.job_options = {
            name: value for name, value in self.options.items() if name not in ("DATABASE", "ATOMIC")
        }

    @functools.cached_property
    def app(self) -> DjangoApp:
        """For a `Worker` or a `Sandbox`, and for the calls that Django's framework lacks."""
        from .app import DjangoApp

        return DjangoApp(self)

    def check(self, **kwargs: Any) -> Iterable[checks.CheckMessage]:
        if self.database not in connections or connections[self.database].vendor != "postgresql":
            problem = f"The task backend {self.alias!r} needs {self.database!r} to be a PostgreSQL database."
            yield checks.Error(problem, id="pgscheduler.E001")
        for name in self.job_options.keys() - JobOptions.__optional_keys__:
            yield checks.Error(f"The task backend {self.alias!r} has no option {name!r}.", id="pgscheduler.E002")

    def validate_task(self, task: base.Task[..., Any]) -> None:
        super().validate_task(task)
        DEFINED[self.alias, task.queue_name].add(task.module_path)

    def enqueue(
        self, task: base.Task[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> base.TaskResult[Any]:
        self.validate_task(task)
        args, kwargs = normalize_json(args), normalize_json(kwargs)
        payload, positional = to_payload(task, args, kwargs)
        job: NewJob = {"queue": task.queue_name, "payload": payload, "priority": int(task.priority)}
        job["metadata"] = {"task": task.module_path, **({"positional": positional} if positional else {})}
        if (after := task.run_after) is not None:
            job["run_at"] = after if timezone.is_aware(after) else timezone.make_aware(after)
        [added] = self.app.enqueue_jobs([combine(self.job_options, job)])
        result: base.TaskResult[Any] = base.TaskResult(
            task=task,
            id=str(added.id),
            status=Status.READY,
            enqueued_at=timezone.now(),
            started_at=None,
            last_attempted_at=None,
            finished_at=None,
            args=list(args),
            kwargs=dict(kwargs),
            backend=self.alias,
            errors=[],
            worker_ids=[],
        )
        signals.task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: str) -> base.TaskResult[Any]:
        id = str(result_id)
        is_id = re.fullmatch(r"[0-9]{1,18}", id)
        rows = adapters.run(connections[self.database], sql.Statement(JOB, [id, id], sql.rows)) if is_id else []
        if not rows:
            raise exceptions.TaskResultDoesNotExist(result_id)
        job = json.loads(rows[0][0])
        metadata = job["metadata"] if isinstance(job["metadata"], dict) else {}
        try:
            task = self.find_task(metadata.get("task"), job["queue"])
        except LookupError as error:
            raise exceptions.TaskResultDoesNotExist(result_id) from error
        return self._result(task, job, metadata)

    def find_task(self, path: object, queue: str) -> base.Task[..., Any]:
        if path is None:
            if len(paths := DEFINED[self.alias, queue]) != 1:
                raise LookupError(
                    f"the job names no task in its metadata, and queue {queue!r} has {len(paths)} tasks"
                )
            [path] = paths
        # Importing such a module can run a program, and none of them holds a task.
        parts = str(path).split(".")
        if "__main__" in parts[1:] or parts[0] in sys.stdlib_module_names:
            raise LookupError(f"unknown task {path!r}")
        try:
            task = import_string(str(path))
        except (ImportError, ValueError, TypeError) as error:
            raise LookupError(f"unknown task {path!r}: {error}") from error
        if not isinstance(task, base.Task):
            raise LookupError(f"{path!r} is not a task")
        return task

    def _result(
        self, task: base.Task[..., Any], job: dict[str, Any], metadata: dict[str, Any]
    ) -> base.TaskResult[Any]:
        args, kwargs = from_payload(job["payload"], metadata.get("positional", []))
        status, workers = STATUSES.get(job["state"], Status.FAILED), [worker or "" for worker, _ in job["errors"]]
        errors = [task_error(text) for _, text in job["errors"]]
        if status in (Status.RUNNING, Status.SUCCESSFUL):
            workers.append(job["worker"])
        elif status == Status.FAILED and job["state"] != "dead":
            errors.append(task_error(f"the job was {job['state']}"))
        is_deferred = not workers and job["run_at"] > job["created_at"]
        result: base.TaskResult[Any] = base.TaskResult(
            task=dataclasses.replace(
                task,
                backend=self.alias,
                queue_name=job["queue"] if not self.queues or job["queue"] in self.queues else task.queue_name,
                priority=max(base.TASK_MIN_PRIORITY, min(job["priority"], base.TASK_MAX_PRIORITY)),
                run_after=_time(job["run_at"]) if is_deferred else None,
            ),
            id=str(job["id"]),
            status=status,
            enqueued_at=_time(job["created_at"]),
            started_at=_time(job["started_at"]),
            last_attempted_at=_time(job["started_at"]),
            finished_at=_time(job["finished_at"]),
            args=args,
            kwargs=kwargs,
            backend=self.alias,
            errors=errors,
            worker_ids=workers,
        )
        object.__setattr__(result, "_return_value", job["result"])
        return result


def task_error(text: str) -> base.TaskError:
    """A worker's error starts with its class. One of the server's, such as a lapsed lease, has none."""
    found = re.fullmatch(r"([\w.<>]+): .*?\n\n(.*)", text, re.DOTALL)
    name, traceback = found.groups() if found else ("RuntimeError", text)
    return base.TaskError(exception_class_path=name if "." in name else f"builtins.{name}", traceback=traceback)


def _time(text: str | None) -> datetime | None:
    if text is None:
        return None
    time = datetime.fromisoformat(text)
    return time if settings.USE_TZ else timezone.make_naive(time)
