"""Runs Django's tasks as an app's own."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from django.db import connections, transaction
from django.utils import timezone
from django.utils.connection import ConnectionProxy
from psycopg import pq
from psycopg.conninfo import make_conninfo

from ..app import App
from ..errors import DoNotRetry, RetryIn, Snooze
from ..job import Job
from ..task import Handler
from ..worker.outcome import describe, unstorable
from .backend import DEFINED, Backend, Status, task_error
from .framework import base, normalize_json, signals


def conninfo(database: str) -> str:
    connection = connections[database]
    known = {option.keyword.decode() for option in pq.Conninfo.get_defaults()}
    parameters = {name: value for name, value in connection.get_connection_params().items() if name in known}
    if role := connection.settings_dict["OPTIONS"].get("assume_role"):
        escaped = role.replace("\\", "\\\\").replace(" ", "\\ ")
        parameters["options"] = f"{parameters.get('options', '')} -c role={escaped}"
    return make_conninfo(**parameters)


@contextlib.contextmanager
def _like_a_request() -> Iterator[None]:
    """Drops connections that are broken or past `CONN_MAX_AGE`, unless a transaction is using them."""

    def tidy() -> None:
        for connection in connections.all(initialized_only=True):
            if not connection.in_atomic_block:
                connection.close_if_unusable_or_obsolete()

    tidy()
    try:
        yield
    finally:
        tidy()


class DjangoApp(App):
    def __init__(self, backend: Backend) -> None:
        super().__init__(conninfo(backend.database), connection=ConnectionProxy(connections, backend.database))
        self._backend = backend

    def queues(self) -> list[str]:
        defined = {queue for alias, queue in DEFINED if alias == self._backend.alias}
        return sorted(self._backend.queues or defined)

    def handler_for(self, job: Job) -> Handler:
        self._backend.find_task(job.metadata.get("task"), job.queue)
        # Async tasks too run in threads, where the ORM's connections are theirs alone.
        return Handler(self._call, False, self._backend.is_atomic and self._atomic)

    @contextlib.contextmanager
    def _atomic(self) -> Iterator[Any]:
        with _like_a_request(), transaction.atomic(self._backend.database):
            yield connections[self._backend.database]

    def _call(self, job: Job) -> Any:
        with _like_a_request():
            result = self._backend.get_result(str(job.id))
            update, sender = functools.partial(object.__setattr__, result), type(self._backend)

            def finish(status: base.TaskResultStatus) -> None:
                update("status", status)
                update("finished_at", timezone.now())
                signals.task_finished.send_robust(sender, task_result=result)

            signals.task_started.send_robust(sender, task_result=result)
            try:
                update("_return_value", _run(result))
            except Snooze:
                raise
            except Exception as error:
                is_retried = isinstance(error, RetryIn) or "max_attempts" in self._backend.job_options
                if not is_retried or job.attempt >= job.max_attempts or isinstance(error, DoNotRetry):
                    result.errors.append(task_error(describe(error)))
                    finish(Status.FAILED)
                job._retries_errors = is_retried
                raise
            finish(Status.SUCCESSFUL)
            return result.return_value


def _run(result: base.TaskResult[Any]) -> Any:
    context = [base.TaskContext(task_result=result)] if result.task.takes_context else []
    value = result.task.call(*context, *result.args, **result.kwargs)
    try:
        return normalize_json(value)
    except (TypeError, ValueError, RecursionError) as error:
        raise unstorable(error) from error
