"""Running one job's handler. Whatever it does, there is an outcome."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
from collections.abc import Iterator
from typing import Any, Protocol

from .. import adapters, sql, tracing
from ..errors import Cancelled
from ..failures import is_claim_lost, is_unstorable
from ..job import CURRENT, Job
from ..task import Handler
from .outcome import Outcome, raised, returned, settle, unstorable


class Transactions(Protocol):
    """Opens the transaction of a handler that has one."""

    def begin(self, handler: Handler) -> contextlib.AbstractContextManager[Any]: ...
    def abegin(self, handler: Handler) -> contextlib.AbstractAsyncContextManager[Any]: ...


def attempt(job: Job, handler: Handler, transactions: Transactions) -> Outcome:
    """Call it in a context of its own."""
    CURRENT.set(job)
    try:
        job.raise_if_cancelled()
        with tracing.span(job):
            if not handler.transaction:
                return returned(job, _plain(handler.call(job)))
            with transactions.begin(handler) as job.connection:
                result = _plain(handler.call(job))
                with _acking(job, result) as ack:
                    adapters.run(job.connection, ack)
            return _committed(job)
    except BaseException as error:
        return raised(job, error)


async def aattempt(job: Job, handler: Handler, transactions: Transactions) -> Outcome:
    """Call it in a task of its own."""
    CURRENT.set(job)
    try:
        job._task = asyncio.current_task()
        job.raise_if_cancelled()
        with tracing.span(job):
            if not handler.transaction:
                return returned(job, await handler.call(job))
            async with transactions.abegin(handler) as job.connection:
                result = await handler.call(job)
                with _acking(job, result) as ack:
                    await adapters.arun(job.connection, ack)
            return _committed(job)
    except BaseException as error:
        return raised(job, error)
    finally:
        job._task = None


def _committed(job: Job) -> Outcome:
    # A transaction may swallow an exception, as psycopg's does with `Rollback`.
    if not job._is_committing:
        raise RuntimeError("the handler rolled its transaction back")
    return Outcome(job, "none")


def _plain(result: object) -> object:
    if result is not None and inspect.iscoroutine(result):
        result.close()
        raise TypeError("the task returned a coroutine: define it, and its decorators, with async def")
    return result


@contextlib.contextmanager
def _acking(job: Job, result: object) -> Iterator[sql.Statement[None]]:
    job.raise_if_cancelled()
    statement = settle([returned(job, result)])
    # From here a heartbeat that finds the job finished is no reason to interrupt.
    job._is_committing = True
    try:
        yield statement
    except Exception as error:
        if is_claim_lost(error):
            job._is_cancelled = True
            raise Cancelled(str(error)) from error
        if is_unstorable(error):
            raise unstorable(error) from error
        raise
