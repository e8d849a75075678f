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


class Request(NamedTuple):
    job: str
    id: Future[int]


class Merger:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._waiting: deque[Request] = deque()
        self._lock = threading.Lock()
        self._is_sending = False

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
        set_aside: list[Request] = []

        def refused(request: Request, error: psycopg.Error) -> None:
            if is_contention(error):
                set_aside.append(request)
                start_thread("enqueuer", lambda: self._send_alone(request))
            else:
                request.id.set_exception(error)

        try:
            isolate(batch, lambda requests: self._commit(requests, SHARED_LOCK_TIMEOUT), refused)
        except BaseException as error:
            # These may have committed, so sending them again could double them.
            is_interrupt = not isinstance(error, Exception)
            failure = psycopg.OperationalError("the enqueue was interrupted") if is_interrupt else error
            for request in batch:
                if request not in set_aside and not request.id.done():
                    request.id.set_exception(failure)
            if is_interrupt:
                raise

    def _send_alone(self, request: Request) -> None:
        """Waits for the other transaction in turns, each short enough to tell the wait from silence."""
        while not request.id.done():
            try:
                self._commit([request], f"{max(self._pool.address.timeout * 500, 1):.0f}ms")
            except Exception as error:
                if not (isinstance(error, psycopg.Error) and is_contention(error)):
                    request.id.set_exception(error)

    def _commit(self, requests: Sequence[Request], lock_timeout: str) -> None:
        with self._pool.link() as link:
            added = link.run(sql.enqueue_jobs([request.job for request in requests], lock_timeout))
        for request, job in zip(requests, added, strict=True):
            request.id.set_result(job.id)
