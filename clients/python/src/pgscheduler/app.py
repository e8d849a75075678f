"""An application's tasks and schedules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, Unpack, overload

from .adapters import Connection
from .client import Client
from .job import Job
from .options import JobOptions
from .schedules import Schedule
from .task import Handler, Task, Transaction

P = ParamSpec("P")
R = TypeVar("R")


class App(Client):
    def __init__(
        self, url: str | None = None, *, connection: Connection = None, network_timeout: float = 10
    ) -> None:
        super().__init__(url, connection=connection, network_timeout=network_timeout)
        self.tasks: dict[str, Task[..., Any]] = {}
        self.schedules: dict[str, Schedule] = {}

    @overload
    def task(self, function: Callable[P, R], /) -> Task[P, R]: ...
    @overload
    def task(
        self,
        /,
        *,
        name: str | None = None,
        transaction: Transaction = False,
        schedule: str | None = None,
        **options: Unpack[JobOptions],
    ) -> Callable[[Callable[P, R]], Task[P, R]]: ...
    def task(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        name: str | None = None,
        transaction: Transaction = False,
        schedule: str | None = None,
        **options: Unpack[JobOptions],
    ) -> Any:
        """Makes a function a task, by default under its own name and on the queue `default`."""

        def declare(function: Callable[P, R]) -> Task[P, R]:
            task = Task(self, function, name or function.__name__, transaction, options)
            if task.name in self.tasks:
                raise ValueError(f"there is already a task {task.name!r}: give this one another name")
            if schedule is not None:
                task.schedule(schedule)
            self.tasks[task.name] = task
            return task

        return declare if function is None else declare(function)

    def queues(self) -> list[str]:
        """Those that the tasks and schedules name."""
        scheduled = {schedule.options["queue"] for schedule in self.schedules.values()}
        return sorted({task.queue for task in self.tasks.values()} | scheduled)

    def handler_for(self, job: Job) -> Handler:
        """Raises `LookupError` for an unknown task. The job is then retried, since a newer worker may know it."""
        name = job.metadata.get("task")
        if name is None:
            return only_task(job, [task for task in self.tasks.values() if task.queue == job.queue]).handler
        if not isinstance(name, str) or name not in self.tasks:
            raise LookupError(f"unknown task {name!r}")
        return self.tasks[name].handler

    def register_schedules(self) -> None:
        """A worker does this as it starts. Schedules that the app does not declare are left alone."""
        with self._own.pool.link() as link:
            for schedule in self.schedules.values():
                schedule.register(link)


def only_task(job: Job, tasks: list[R]) -> R:
    if len(tasks) != 1:
        raise LookupError(f"the job names no task in its metadata, and queue {job.queue!r} has {len(tasks)} tasks")
    return tasks[0]
