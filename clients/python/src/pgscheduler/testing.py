"""Helpers for tests that run inside a transaction, which no worker can see."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import json
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from datetime import datetime
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from . import adapters, sql
from .app import App
from .failures import is_claim_lost, sqlstate
from .job import Job
from .options import array, to_json
from .task import Handler
from .threads import in_thread
from .worker.attempt import aattempt, attempt
from .worker.outcome import Outcome, instead_of, raised, settle

T = TypeVar("T")
UNFINISHED = """SELECT json_build_array(id, queue, metadata ->> 'task', payload, state, priority, run_at)::text
    FROM scheduler.jobs WHERE state IN ('scheduled', 'blocked', 'ready') ORDER BY id"""
HASTEN = """SELECT scheduler.reschedule(id, now())::text FROM scheduler.jobs
    WHERE state = 'scheduled' AND queue = ANY (CAST(%s AS text)::text[])"""
# The background worker, which would finish them, cannot see the test's transaction.
FINISH_BATCHES = sql.command(
    "SELECT scheduler.close_batch(id)::text FROM scheduler.batches WHERE state = 'closed' AND unfinished = 0"
)
SAVEPOINT = sql.command("SAVEPOINT pgscheduler")
RELEASE = sql.command("RELEASE pgscheduler")
ROLL_BACK = sql.command("ROLLBACK TO pgscheduler")


class AnyTask(Protocol):
    """One of an app's tasks, or of Django's."""

    @property
    def name(self) -> str: ...


class EnqueuedJob(NamedTuple):
    id: int
    queue: str
    task: str | None
    payload: Any
    state: str
    priority: int
    run_at: datetime


class Attempt(NamedTuple):
    """One run of a handler, and the job's state and result after it."""

    id: int
    state: str
    result: Any
    error: BaseException | None


class Bridge:
    """Lets a thread use a connection that belongs to an event loop."""

    def __init__(self, connection: adapters.Connection) -> None:
        self._connection, self._loop = connection, asyncio.get_running_loop()

    def complete(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def run(self, statement: sql.Statement[T]) -> T:
        return self.complete(adapters.arun(self._connection, statement))


class Sandbox:
    """Inside `with`, the app's calls use the test's connection, and so roll back with the test."""

    def __init__(self, app: App, connection: adapters.Connection) -> None:
        self.app, self.connection = app, connection

    def __enter__(self) -> Self:
        self._previous, self.app.connection = self.app.connection, self.connection
        return self

    def __exit__(self, *_: object) -> None:
        self.app.connection = self._previous

    def enqueued(self, task: AnyTask | str | None = None, /, **arguments: Any) -> list[EnqueuedJob]:
        """The waiting jobs of a task, or of all, that have at least these arguments."""
        return _matching(adapters.run(self.connection, _unfinished()), task, arguments)

    async def aenqueued(self, task: AnyTask | str | None = None, /, **arguments: Any) -> list[EnqueuedJob]:
        return _matching(await adapters.arun(self.connection, _unfinished()), task, arguments)

    def assert_enqueued(self, task: AnyTask | str, /, **arguments: Any) -> EnqueuedJob:
        """Returns the one job that matches."""
        return _the_one(self.enqueued(), task, arguments)

    async def aassert_enqueued(self, task: AnyTask | str, /, **arguments: Any) -> EnqueuedJob:
        return _the_one(await self.aenqueued(), task, arguments)

    def drain(
        self, *queues: str, skip_delays: bool = False, raise_errors: bool = True, limit: int = 1000
    ) -> list[Attempt]:
        """Runs due jobs one by one, and those that they add, until none is left.

        With `skip_delays`, delayed jobs and retries are due, and `Job.sleep` returns at once.
        """
        run = _Drain(self.app, self.connection, self.connection, asyncio.run, skip_delays)
        with Sandbox(self.app, self.connection):
            return run.all(queues, raise_errors, limit)

    async def adrain(
        self, *queues: str, skip_delays: bool = False, raise_errors: bool = True, limit: int = 1000
    ) -> list[Attempt]:
        bridge = Bridge(self.connection)
        run = _Drain(self.app, self.connection, bridge, bridge.complete, skip_delays)
        with Sandbox(self.app, bridge):
            return await in_thread(lambda: run.all(queues, raise_errors, limit))


def _unfinished() -> sql.Statement[list[EnqueuedJob]]:
    def read(rows: sql.Rows) -> list[EnqueuedJob]:
        jobs = (json.loads(row[0]) for row in rows)
        return [EnqueuedJob._make([*job[:-1], datetime.fromisoformat(job[-1])]) for job in jobs]

    return sql.Statement(UNFINISHED, [], read)


def _matching(jobs: list[EnqueuedJob], task: AnyTask | str | None, arguments: dict[str, Any]) -> list[EnqueuedJob]:
    name = task if task is None or isinstance(task, str) else getattr(task, "module_path", task.name)
    wanted = json.loads(to_json(arguments)).items()
    return [
        job
        for job in jobs
        if name in (None, job.task) and wanted <= (job.payload if isinstance(job.payload, dict) else {}).items()
    ]


def _the_one(jobs: list[EnqueuedJob], task: AnyTask | str, arguments: dict[str, Any]) -> EnqueuedJob:
    found = _matching(jobs, task, arguments)
    if len(found) != 1:
        waiting = "".join(f"\n  {job.task} {job.payload}" for job in jobs) or " nothing"
        raise AssertionError(
            f"expected one job of {task!r} with {arguments}, found {len(found)}. Enqueued:{waiting}"
        )
    return found[0]


class _Drain:
    """`connection` is what handlers get, and `database` the same for a thread that cannot await."""

    def __init__(
        self,
        app: App,
        connection: adapters.Connection,
        database: adapters.Connection,
        complete: Callable[[Coroutine[Any, Any, Outcome]], Outcome],
        skips_delays: bool,
    ) -> None:
        self._app, self._connection, self._database = app, connection, database
        self._complete, self._skips_delays = complete, skips_delays

    def all(self, queues: tuple[str, ...], raise_errors: bool, limit: int) -> list[Attempt]:
        attempts: list[Attempt] = []
        names = list(queues) or self._app.queues()
        while job := self._next(names):
            if len(attempts) == limit:
                raise AssertionError(f"there are still jobs after {limit} attempts")
            attempts.append(self._record(self._attempt(job)))
            if raise_errors and attempts[-1].error:
                raise attempts[-1].error
        return attempts

    def _run(self, statement: sql.Statement[T]) -> T:
        return adapters.run(self._database, statement)

    def _claim(self, queues: list[str]) -> Job | None:
        for queue in queues:
            if rows := self._run(sql.claim(queue, 1, worker="sandbox")):
                job = Job(rows[0], self._database)
                job._skips_sleeps = self._skips_delays
                return job
        return None

    def _next(self, queues: list[str]) -> Job | None:
        if job := self._claim(queues):
            return job
        self._run(FINISH_BATCHES)
        if (job := self._claim(queues)) or not self._skips_delays:
            return job
        self._run(sql.command(HASTEN, array(queues)))
        return self._claim(queues)

    def _attempt(self, job: Job) -> Outcome:
        try:
            handler = self._app.handler_for(job)
        except Exception as error:
            return raised(job, error)
        if handler.is_async:
            return self._complete(aattempt(job, handler, self))
        return contextvars.copy_context().run(attempt, job, handler, self)

    def _record(self, outcome: Outcome) -> Attempt:
        if outcome.verb != "none" and not outcome.job.cancelled:
            try:
                with self._savepoint():
                    self._run(settle([outcome]))
            except Exception as refusal:
                if is_claim_lost(refusal):
                    return self._record(outcome._replace(verb="none"))
                if outcome.error and sqlstate(refusal) == "25P02":
                    # The handler's error has aborted the test's transaction.
                    raise outcome.error from None
                outcome = instead_of(outcome, refusal)
                self._run(settle([outcome]))
        ending = (
            "SELECT state, coalesce(result::text, 'null') FROM scheduler.jobs WHERE id = CAST(%s AS text)::bigint"
        )
        state, result = self._run(sql.Statement(ending, [str(outcome.job.id)], sql.rows))[0]
        return Attempt(outcome.job.id, state, json.loads(result), outcome.error)

    @contextlib.contextmanager
    def _savepoint(self) -> Iterator[adapters.Connection]:
        self._run(SAVEPOINT)
        try:
            yield self._connection
        except BaseException:
            self._run(ROLL_BACK)
            raise
        finally:
            self._run(RELEASE)

    def begin(self, handler: Handler) -> contextlib.AbstractContextManager[Any]:
        return self._savepoint()

    @contextlib.asynccontextmanager
    async def abegin(self, handler: Handler) -> AsyncIterator[adapters.Connection]:
        await adapters.arun(self._connection, SAVEPOINT)
        try:
            yield self._connection
        except BaseException:
            await adapters.arun(self._connection, ROLL_BACK)
            raise
        finally:
            await adapters.arun(self._connection, RELEASE)
