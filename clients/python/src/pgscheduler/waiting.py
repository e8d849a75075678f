"""Sleeping in the server, and the stream reader that does so."""

from __future__ import annotations

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import AsyncGenerator, Callable, Generator
from typing import Any, TypeVar

import psycopg

from . import sql
from .failures import Backoff, is_passing, log
from .pool import Pool
from .threads import in_thread

T = TypeVar("T")
PAGE = 100


class Waiter:
    """Holds one connection, and gets another if it breaks. Every statement must be safe to repeat."""

    def __init__(self, pool: Pool, timeout: float | None = None) -> None:
        self._pool, self._link = pool, pool.take()
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._abandoned = threading.Event()

    def __enter__(self) -> Waiter:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._abandoned.is_set():
            self._pool.give_back(self._link)

    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0)

    def run(self, statement: sql.Statement[T]) -> T:
        return self._persist(lambda: self._link.run(statement))

    def _persist(self, call: Callable[[], T]) -> T:
        backoff = Backoff()
        while True:
            try:
                return call()
            except psycopg.Error as error:
                if self._abandoned.is_set() or not is_passing(error):
                    raise
                if not self.seconds_left():
                    raise TimeoutError("the database could not be reached in time") from error
                self._abandoned.wait(min(backoff.pause_after(error), self.seconds_left()))

    def sleep_in(self, procedure: str, **arguments: Any) -> Any:
        """Sleeps no longer than the server may be silent, so that a dead connection is noticed."""

        def sleep() -> Any:
            seconds = min(self.seconds_left(), self._pool.address.timeout)
            return self._link.sleep_in(sql.procedure(procedure, **arguments, timeout=seconds), seconds)

        return self._persist(sleep)

    async def in_thread(self, function: Callable[[], T]) -> T:
        """Cancelling the caller ends the thread and its connection."""

        def run() -> T:
            try:
                return function()
            finally:
                if self._abandoned.is_set():
                    self._link.close()

        try:
            return await in_thread(run)
        except asyncio.CancelledError:
            self._abandoned.set()
            self._link.interrupt(for_good=True)
            raise


class StreamReader:
    """An event counts as handled once the caller asks for the next."""

    def __init__(
        self, pool: Pool, topic: str, consumer: str | None, after: int | None, follow: bool, limit: int | None
    ) -> None:
        self._pool, self._follows = pool, follow
        self._left = math.inf if limit is None else limit
        self._names = {"topic": topic, "consumer": consumer}
        self._handled = self._saved = after

    def _save(self, run: Callable[[sql.Statement[None]], None]) -> None:
        if self._names["consumer"] is not None and self._handled != self._saved:
            run(sql.call("save_position", {**self._names, "seq": self._handled}, sql.nothing))
            self._saved = self._handled

    def _save_at_end(self) -> None:
        try:
            self._save(self._pool.run)
        except psycopg.Error as error:
            log.warning("The position in %s was not saved, so events will come again: %s", self._names, error)

    def _next_page(self, waiter: Waiter) -> list[sql.Event]:
        self._save(waiter.run)
        if self._left <= 0:
            return []
        read = sql.read_stream(**self._names, after=self._handled, max_events=min(self._left, PAGE))
        while not (events := waiter.run(read)) and self._follows:
            waiter.sleep_in("wait_stream", **self._names, after=self._handled)
        self._left -= len(events)
        return events

    def events(self) -> Generator[sql.Event, None, None]:
        with contextlib.ExitStack() as stack:
            stack.callback(self._save_at_end)
            waiter = stack.enter_context(Waiter(self._pool))
            while page := self._next_page(waiter):
                for event in page:
                    yield event
                    self._handled = event.seq

    async def aevents(self) -> AsyncGenerator[sql.Event, None]:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(in_thread, self._save_at_end)
            waiter = stack.enter_context(Waiter(self._pool))
            while page := await waiter.in_thread(lambda: self._next_page(waiter)):
                for event in page:
                    yield event
                    self._handled = event.seq
