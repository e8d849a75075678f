"""The calls that need no tasks. Each has a twin for asyncio, whose name starts with `a`."""

from __future__ import annotations

import os
import weakref
from collections.abc import AsyncGenerator, Generator, Iterable, Mapping
from typing import Any, Self, TypeVar, Unpack

from . import adapters, sql
from .adapters import Connection
from .link import Address
from .merger import Merger
from .options import JobOptions, NewJob, check_names, combine, plain_job, to_json
from .pool import Pool
from .results import Results
from .tracing import traced
from .waiting import StreamReader

T = TypeVar("T")
PUBLISH = "SELECT scheduler.publish(CAST(%s AS text), CAST(%s AS text)::jsonb, CAST(%s AS text))::text"


def _encode(job: Mapping[str, Any]) -> str:
    return to_json(traced(plain_job(job)))


def _new_job(queue: str, payload: Any, task: str | None, options: Mapping[str, Any]) -> NewJob:
    check_names(options, JobOptions)
    job: NewJob = combine(options, {"queue": queue} | ({"metadata": {"task": task}} if task else {}))
    return job if payload is None else {**job, "payload": payload}


def _open_batch(description: str | None, **callbacks: NewJob | None) -> sql.Statement[int]:
    jobs = {name: traced(plain_job(job)) for name, job in callbacks.items() if job is not None}
    return sql.call("open_batch", {"description": description, **jobs}, sql.integer)


def _signal(id: int, name: str, payload: Any) -> sql.Statement[bool]:
    return sql.call("signal", {"id": id, "name": name, "payload": payload}, sql.boolean)


def _publish(topic: str, payload: Any, key: str | None) -> sql.Statement[None]:
    return sql.command(PUBLISH, topic, to_json(payload), key)


class Connections:
    """Those of one process. A child of `fork` makes its own, and must not close its parent's."""

    def __init__(self, address: Address) -> None:
        self.pid = os.getpid()
        self.pool = Pool(address)
        self.merger = Merger(self.pool)
        self.results = Results(self.pool)

    def close(self) -> None:
        if self.pid == os.getpid():
            self.pool.close()


class Client:
    def __init__(
        self, url: str | None = None, *, connection: Connection = None, network_timeout: float = 10
    ) -> None:
        """Nothing connects before it is needed.

        `url` defaults to `DATABASE_URL`, or else libpq's variables. `connection` is for the calls that are given
        none. A server that is silent for `network_timeout` seconds counts as gone.
        """
        if not network_timeout > 0:
            raise ValueError("network_timeout must be more than 0")
        self.address = Address(url, network_timeout)
        self.connection = connection
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._connections = Connections(self.address)
        weakref.finalize(self, self._connections.close)

    @property
    def _own(self) -> Connections:
        if self._connections.pid != os.getpid():
            self._start_afresh()
        return self._connections

    def close(self) -> None:
        """Closes the idle connections. The next call opens another."""
        self._connections.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _choose(self, connection: Connection) -> Connection:
        return next(choice for choice in (connection, self.connection, self._own.pool) if choice is not None)

    def _run(self, statement: sql.Statement[T], connection: Connection) -> T:
        return adapters.run(self._choose(connection), statement)

    async def _arun(self, statement: sql.Statement[T], connection: Connection) -> T:
        return await adapters.arun(self._choose(connection), statement)

    def _enqueue(self, job: NewJob, connection: Connection) -> int:
        if connection is None and self.connection is None:
            return self._own.merger.enqueue(_encode(job))
        return self.enqueue_jobs([job], connection=connection)[0].id

    async def _aenqueue(self, job: NewJob, connection: Connection) -> int:
        if connection is None and self.connection is None:
            return await self._own.merger.aenqueue(_encode(job))
        return (await self.aenqueue_jobs([job], connection=connection))[0].id

    def enqueue(
        self,
        queue: str,
        payload: Any = None,
        /,
        *,
        task: str | None = None,
        connection: Connection = None,
        **options: Unpack[JobOptions],
    ) -> int:
        """Adds a job for a task that is defined elsewhere, and returns its id."""
        return self._enqueue(_new_job(queue, payload, task, options), connection)

    async def aenqueue(
        self,
        queue: str,
        payload: Any = None,
        /,
        *,
        task: str | None = None,
        connection: Connection = None,
        **options: Unpack[JobOptions],
    ) -> int:
        return await self._aenqueue(_new_job(queue, payload, task, options), connection)

    def enqueue_jobs(self, jobs: Iterable[NewJob], *, connection: Connection = None) -> list[sql.Enqueued]:
        """Adds jobs of any tasks and queues, all or none. `Task.job` describes one."""
        return self._run(sql.enqueue_jobs([_encode(job) for job in jobs]), connection)

    async def aenqueue_jobs(self, jobs: Iterable[NewJob], *, connection: Connection = None) -> list[sql.Enqueued]:
        return await self._arun(sql.enqueue_jobs([_encode(job) for job in jobs]), connection)

    def result(self, id: int, timeout: float | None = None) -> Any:
        """Waits for a job's result. Raises `JobFailed`, or `TimeoutError` after that many seconds."""
        return self._own.results.result(id, timeout)

    async def aresult(self, id: int, timeout: float | None = None) -> Any:
        return await self._own.results.aresult(id, timeout)

    def cancel(self, id: int, *, connection: Connection = None) -> bool:
        """False if the job has finished."""
        return self._run(sql.call("cancel", {"id": id}, sql.boolean), connection)

    async def acancel(self, id: int, *, connection: Connection = None) -> bool:
        return await self._arun(sql.call("cancel", {"id": id}, sql.boolean), connection)

    def signal(self, id: int, name: str, payload: Any = None, *, connection: Connection = None) -> bool:
        """Answers a job's `wait_for_signal`, now or when it gets there. False if the job has finished."""
        return self._run(_signal(id, name, payload), connection)

    async def asignal(self, id: int, name: str, payload: Any = None, *, connection: Connection = None) -> bool:
        return await self._arun(_signal(id, name, payload), connection)

    def open_batch(
        self,
        description: str | None = None,
        *,
        on_success: NewJob | None = None,
        on_failure: NewJob | None = None,
        on_finish: NewJob | None = None,
        connection: Connection = None,
    ) -> int:
        """Returns the id to give its members as `batch`. `Task.job` describes a callback."""
        statement = _open_batch(description, on_success=on_success, on_failure=on_failure, on_finish=on_finish)
        return self._run(statement, connection)

    async def aopen_batch(
        self,
        description: str | None = None,
        *,
        on_success: NewJob | None = None,
        on_failure: NewJob | None = None,
        on_finish: NewJob | None = None,
        connection: Connection = None,
    ) -> int:
        statement = _open_batch(description, on_success=on_success, on_failure=on_failure, on_finish=on_finish)
        return await self._arun(statement, connection)

    def close_batch(self, id: int, *, connection: Connection = None) -> bool:
        """Lets the batch finish once its members have."""
        return self._run(sql.call("close_batch", {"id": id}, sql.boolean), connection)

    async def aclose_batch(self, id: int, *, connection: Connection = None) -> bool:
        return await self._arun(sql.call("close_batch", {"id": id}, sql.boolean), connection)

    def publish(self, topic: str, payload: Any, key: str | None = None, *, connection: Connection = None) -> None:
        self._run(_publish(topic, payload, key), connection)

    async def apublish(
        self, topic: str, payload: Any, key: str | None = None, *, connection: Connection = None
    ) -> None:
        await self._arun(_publish(topic, payload, key), connection)

    def stream(
        self,
        topic: str,
        consumer: str | None = None,
        *,
        after: int | None = None,
        follow: bool = True,
        limit: int | None = None,
    ) -> Generator[sql.Event, None, None]:
        """A topic's events in order. With `follow` it waits for more. A `consumer` resumes where it left off."""
        return StreamReader(self._own.pool, topic, consumer, after, follow, limit).events()

    def astream(
        self,
        topic: str,
        consumer: str | None = None,
        *,
        after: int | None = None,
        follow: bool = True,
        limit: int | None = None,
    ) -> AsyncGenerator[sql.Event, None]:
        return StreamReader(self._own.pool, topic, consumer, after, follow, limit).aevents()
