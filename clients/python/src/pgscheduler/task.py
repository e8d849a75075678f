"""A function that runs as a job."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, ParamSpec, Self, TypeAlias, TypeVar, Unpack, cast

from .adapters import Connection, driver_of
from .job import Job
from .options import JobOptions, NewJob, ScheduleOptions, SharedOptions, check_names, combine
from .schedules import Schedule

if TYPE_CHECKING:
    from .app import App

P = ParamSpec("P")
R = TypeVar("R")
Transaction: TypeAlias = bool | Callable[[], AbstractContextManager[Any] | AbstractAsyncContextManager[Any]]
"""True for a psycopg connection of the worker's, or a function such as SQLAlchemy's `Session.begin`."""


class Handler(NamedTuple):
    """What a worker needs to know to run a job."""

    call: Callable[[Job], Any]
    is_async: bool
    transaction: Transaction


class Task(Generic[P, R]):
    """Made by `App.task`. Calling it runs the function here and now."""

    def __init__(
        self, app: App, function: Callable[P, R], name: str, transaction: Transaction, options: JobOptions
    ) -> None:
        check_names(options, JobOptions)
        functools.update_wrapper(self, function, updated=())
        self.app, self.function, self.name = app, function, name
        self.handler = Handler(self._call, inspect.iscoroutinefunction(function), transaction)
        self._options: JobOptions = combine({"queue": "default", **options}, {"metadata": {"task": name}})
        self._connection: Connection = None
        self._signature = inspect.signature(function)
        self._positional = []
        for parameter in self._signature.parameters.values():
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise TypeError(f"task {name} cannot take {parameter}: a payload holds arguments by name")
            if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
                self._positional.append(parameter.name)

    def __repr__(self) -> str:
        return f"<Task {self.name} of queue {self.queue!r}>"

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.function(*args, **kwargs)

    def _call(self, job: Job) -> Any:
        function: Callable[..., Any] = self.function
        payload = job.payload
        return function(**payload) if isinstance(payload, dict) else function(payload)

    @property
    def queue(self) -> str:
        return self._options["queue"]

    def using(self, connection: Connection = None, **options: Unpack[JobOptions]) -> Self:
        """The same task with other options. With a connection, its enqueues are part of that one's transaction."""
        check_names(options, JobOptions)
        task = copy.copy(self)
        task._options = combine(self._options, options)
        if connection is not None:
            driver_of(connection.__class__)
            task._connection = connection
        return task

    def job(self, /, *args: P.args, **kwargs: P.kwargs) -> NewJob:
        """Describes a job without adding it, for `App.enqueue_jobs` or a batch's callback."""
        return self._job(args, kwargs)

    def _job(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> NewJob:
        # A wrong call fails here, and not later in the worker.
        self._signature.bind(*args, **kwargs)
        payload = {**dict(zip(self._positional, args, strict=False)), **kwargs}
        return cast(NewJob, {**self._options, "payload": payload})

    def enqueue(self, /, *args: P.args, **kwargs: P.kwargs) -> int:
        """Returns the job's id. Without a connection, the job has then been committed."""
        return self.app._enqueue(self._job(args, kwargs), self._connection)

    async def aenqueue(self, /, *args: P.args, **kwargs: P.kwargs) -> int:
        return await self.app._aenqueue(self._job(args, kwargs), self._connection)

    def enqueue_many(self, payloads: Iterable[Mapping[str, Any]]) -> list[int]:
        """Adds a job for each mapping of arguments, all or none."""
        jobs = [self._job((), payload) for payload in payloads]
        return [job.id for job in self.app.enqueue_jobs(jobs, connection=self._connection)]

    async def aenqueue_many(self, payloads: Iterable[Mapping[str, Any]]) -> list[int]:
        jobs = [self._job((), payload) for payload in payloads]
        return [job.id for job in await self.app.aenqueue_jobs(jobs, connection=self._connection)]

    def schedule(
        self,
        expression: str,
        payload: Mapping[str, Any] | None = None,
        *,
        name: str | None = None,
        version: int = 0,
        **options: Unpack[ScheduleOptions],
    ) -> None:
        """Declares a schedule, which each worker registers as it starts. It never replaces a higher `version`."""
        check_names(options, ScheduleOptions)
        name = name or self.name
        if name in self.app.schedules:
            raise ValueError(f"there is already a schedule {name!r}: give this one another name")
        job = self._job((), payload or {})
        shared = {key: value for key, value in job.items() if key in {*SharedOptions.__optional_keys__, "payload"}}
        self.app.schedules[name] = Schedule(name, expression, version, combine(shared, options))
