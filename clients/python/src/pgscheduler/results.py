"""Waiting for jobs to finish. A sleep takes a connection, so only a few callers get one. The rest share one query."""

from __future__ import annotations

import asyncio
import contextlib
import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from typing import Any, NamedTuple

import psycopg

from . import sql
from .errors import JobFailed
from .failures import Backoff, is_passing
from .pool import Pool
from .threads import start_thread
from .waiting import Waiter

MOST_SLEEPERS = 4
LOOK_EVERY = 0.1


class Watch(NamedTuple):
    id: int
    deadline: float


def _value(id: int, outcome: Sequence[str | None], run: Callable[[sql.Statement[str | None]], str | None]) -> Any:
    state, result = outcome
    if state != "completed":
        raise JobFailed(id, str(state), run(sql.last_error(id)))
    return None if result is None else json.loads(result)


def _sleep_until_finished(waiter: Waiter, id: int) -> Any:
    while True:
        outcome = waiter.sleep_in("wait_job", id=id)
        if outcome and outcome[0]:
            return _value(id, outcome, waiter.run)
        if not waiter.seconds_left():
            raise TimeoutError(f"job {id} has not finished")


class Results:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._sleepers = threading.Semaphore(MOST_SLEEPERS)
        self._watches: dict[Future[Any], Watch] = {}
        self._lock = threading.Lock()
        self._is_looking = False

    def result(self, id: int, timeout: float | None) -> Any:
        with self._turn_to_sleep() as may_sleep:
            if may_sleep:
                with Waiter(self._pool, timeout) as waiter:
                    return _sleep_until_finished(waiter, id)
        with self._watching(id, timeout) as future:
            return future.result()

    async def aresult(self, id: int, timeout: float | None) -> Any:
        with self._turn_to_sleep() as may_sleep:
            if may_sleep:
                with Waiter(self._pool, timeout) as waiter:
                    return await waiter.in_thread(lambda: _sleep_until_finished(waiter, id))
        with self._watching(id, timeout) as future:
            return await asyncio.wrap_future(future)

    @contextlib.contextmanager
    def _turn_to_sleep(self) -> Iterator[bool]:
        may_sleep = self._sleepers.acquire(blocking=False)
        try:
            yield may_sleep
        finally:
            if may_sleep:
                self._sleepers.release()

    @contextlib.contextmanager
    def _watching(self, id: int, timeout: float | None) -> Iterator[Future[Any]]:
        future: Future[Any] = Future()
        with self._lock:
            self._watches[future] = Watch(int(id), math.inf if timeout is None else time.monotonic() + timeout)
            if not self._is_looking:
                start_thread("results", self._keep_looking)
                self._is_looking = True
        try:
            yield future
        finally:
            with self._lock:
                del self._watches[future]

    def _open_watches(self) -> dict[Future[Any], Watch]:
        with self._lock:
            watches = {future: watch for future, watch in self._watches.items() if not future.done()}
            self._is_looking = bool(watches)
            return watches

    def _keep_looking(self) -> None:
        backoff = Backoff()
        while watches := self._open_watches():
            looked_at, pause = time.monotonic(), LOOK_EVERY
            try:
                self._look(watches)
                backoff.reset()
            except psycopg.Error as error:
                pause = max(pause, backoff.pause_after(error))
            for future, watch in watches.items():
                if watch.deadline <= looked_at:
                    _answer(future.set_exception, TimeoutError(f"job {watch.id} has not finished"))
            time.sleep(pause)

    def _look(self, watches: dict[Future[Any], Watch]) -> None:
        """Raises only what may pass."""
        try:
            unfinished = self._pool.run(sql.unfinished({watch.id for watch in watches.values()}))
        except Exception as error:
            _raise_if_passing(error)
            # Whose id is to blame shows when each is asked for alone.
            unfinished = set()
        for future, (id, _) in watches.items():
            try:
                if id not in unfinished:
                    outcome = self._pool.run(sql.procedure("wait_job", id=id, timeout=0))
                    if outcome[0]:
                        _answer(future.set_result, _value(id, outcome, self._pool.run))
            except Exception as error:
                _raise_if_passing(error)
                _answer(future.set_exception, error)


def _raise_if_passing(error: Exception) -> None:
    if isinstance(error, psycopg.Error) and is_passing(error):
        raise error


def _answer(give: Callable[[Any], None], answer: object) -> None:
    """The caller may have its answer already, or have been cancelled."""
    with contextlib.suppress(InvalidStateError):
        give(answer)
