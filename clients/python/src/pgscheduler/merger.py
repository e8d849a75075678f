"""Enqueues outside a transaction. Those that arrive during one commit share the next."""

from __future__ import annotations

import asyncio
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import psycopg

from . import sql
from .failures import is_contention, isolate
from .pool import Pool
from .threads import start_thread

MOST_JOBS = 1_000
MOST_BYTES = 1_000_000
# A job whose unique_key an open transaction holds must not keep the others waiting.
SHARED_LOCK_TIMEOUT = "50ms"
# Such jobs take turns on this many connections.
MOST_BLOCKED = 3
LONG_TURN, SHORT_TURN = 1.0, 0.1


class Request(NamedTuple):
    job: str
    id: Future[int]


class Merger:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._waiting: deque[Request] = deque()
        self._lock = threading.Lock()
        self._is_sending = False
        self._blocked: deque[Request] = deque()
        self._blocked_senders = 0

    def enqueue(self, job: str) -> int:
        request = Request(job, Future())
        if self._join(request):
            # An idle caller sends for itself, which saves it two switches of thread.
            try:
                self._send(self._next_batch())
            finally:
                if self._goes_on():
                    start_thread("enqueuer", self._send_all)
        return request.id.result()

    async def aenqueue(self, job: str) -> int:
        request = Request(job, Future())
        if self._join(request):
            start_thread("enqueuer", self._send_all)
        return await asyncio.wrap_future(request.id)

    def _join(self, request: Request) -> bool:
        """Returns whether it falls to the caller to start sending."""
        with self._lock:
            self._waiting.append(request)
            was_sending, self._is_sending = self._is_sending, True
            return not was_sending

    def _goes_on(self) -> bool:
        with self._lock:
            self._is_sending = bool(self._waiting)
            return self._is_sending

    def _next_batch(self) -> list[Request]:
        batch: list[Request] = []
        size = 0
        while self._waiting and len(batch) < MOST_JOBS and size < MOST_BYTES:
            request = self._waiting.popleft()
            if request.id.set_running_or_notify_cancel():
                batch.append(request)
                size += len(request.job)
        return batch

    def _send_all(self) -> None:
        while self._goes_on():
            self._send(self._next_batch())

    def _send(self, batch: list[Request]) -> None:
        set_aside: set[Request] = set()

        def refused(request: Request, error: psycopg.Error) -> None:
            if is_contention(error):
                set_aside.add(request)
                self._set_aside(request)
            else:
                request.id.set_exception(error)

        try:
            isolate(
                batch,
                lambda some: self._commit(some, SHARED_LOCK_TIMEOUT if some is batch else sql.AT_ONCE),
                refused,
            )
        except BaseException as error:
            # These may have committed, so sending them again could double them.
            is_interrupt = not isinstance(error, Exception)
            failure = psycopg.OperationalError("the enqueue was interrupted") if is_interrupt else error
            for request in batch:
                if request not in set_aside and not request.id.done():
                    request.id.set_exception(failure)
            if is_interrupt:
                raise

    def _set_aside(self, request: Request) -> None:
        with self._lock:
            # First in line, since it may have met a lock that was held only for a moment.
            self._blocked.appendleft(request)
            if self._blocked_senders < MOST_BLOCKED:
                start_thread("enqueuer", self._send_blocked)
                self._blocked_senders += 1

    def _next_blocked(self) -> Request | None:
        with self._lock:
            if self._blocked:
                return self._blocked.popleft()
            self._blocked_senders -= 1
            return None

    def _send_blocked(self) -> None:
        """Waits for the other transactions in turns, each short enough to tell the wait from silence."""
        while request := self._next_blocked():
            seconds = min(SHORT_TURN if self._blocked else LONG_TURN, self._pool.address.timeout / 2)
            try:
                self._commit([request], f"{max(seconds * 1000, 1):.0f}ms")
            except Exception as error:
                if isinstance(error, psycopg.Error) and is_contention(error):
                    self._blocked.append(request)
                else:
                    request.id.set_exception(error)

    def _commit(self, requests: Sequence[Request], lock_timeout: str) -> None:
        with self._pool.link() as link:
            added = link.run(sql.enqueue_jobs([request.job for request in requests], lock_timeout))
        for request, job in zip(requests, added, strict=True):
            request.id.set_result(job.id)
