"""The thread that sleeps in the server until there are jobs, and claims as many as can start."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import psycopg

from .. import sql
from ..app import App
from ..failures import Backoff, is_passing
from ..job import Job
from ..link import Link
from .ledger import SMALLEST_SHARE, Ledger, ring
from .outcome import settle

MOST_IN_CLAIM = 10_000
# `wait` also names a queue whose only job an open transaction has locked.
LOCKED_PAUSE = 0.02


class Persistent:
    """Runs a handler's steps and progress, which must outlast a restart of the server."""

    def __init__(self, app: App) -> None:
        self._app = app
        self.closed = threading.Event()

    def run(self, statement: sql.Statement[Any]) -> Any:
        backoff = Backoff()
        while True:
            try:
                return self._app._own.pool.run(statement)
            except psycopg.Error as error:
                if not is_passing(error) or self.closed.wait(backoff.pause_after(error)):
                    raise


class Claimer:
    def __init__(
        self,
        app: App,
        queues: list[str],
        terms: dict[str, Any],
        ledger: Ledger,
        start: Callable[[list[Job]], None],
    ) -> None:
        self._app, self._queues, self._terms, self._ledger, self._start = app, queues, terms, ledger, start
        self._link = Link(app.address)
        self.database = Persistent(app)
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self.is_claiming = False
        self._has_registered = False
        self._expects_more = False
        self._found_empty: str | None = None
        self._unstarted: sql.Rows = []

    def stop(self) -> None:
        """A claim under way is left to finish, so that its jobs can be given back."""
        with self._lock:
            self._stopping.set()
            if not self.is_claiming:
                self._link.interrupt(for_good=True)
        ring(self._ledger.has_room)

    def reconnect(self) -> None:
        """Another connection has gone silent, so this one may be sleeping in vain."""
        with self._lock:
            if not self.is_claiming:
                self._link.interrupt()

    def run(self) -> None:
        backoff = Backoff()
        try:
            while not self._stopping.is_set():
                try:
                    self._run_once()
                    backoff.reset()
                except psycopg.Error as error:
                    if self._stopping.is_set():
                        return
                    # A standby refuses to wait with 55000.
                    if not is_passing(error) and error.sqlstate != "55000":
                        raise
                    self._link.close()
                    self._expects_more = False
                    self._stopping.wait(backoff.pause_after(error))
        finally:
            self._link.close()

    def _run_once(self) -> None:
        if not self._has_registered:
            self._require_extension()
            # This renews nothing, but a bad lease is refused now and not at the first job.
            self._link.run(
                sql.call("heartbeat", {"id": 0, "token": 0, "lease": self._terms["lease"]}, sql.nothing)
            )
            self._app.register_schedules()
            self._has_registered = True
        self._ledger.has_room.clear()
        if self._ledger.room() <= 0:
            if not self._stopping.is_set() and not self._ledger.has_room.wait(1):
                # By now the connection may be dead, and a wait finds that out at no risk to a job.
                self._expects_more = False
        elif queue := self._queues[0] if self._expects_more else self._wait():
            self._claim(queue)

    def _require_extension(self) -> None:
        """An older one would hand out jobs whose outcomes could not be recorded."""
        try:
            self._link.run(settle([]))
        except (psycopg.errors.InvalidSchemaName, psycopg.errors.UndefinedFunction) as error:
            raise psycopg.NotSupportedError(
                "this database needs the extension pg_scheduler, 0.2.0 or later"
            ) from error

    def _wait(self) -> str | None:
        seconds = self._link.address.timeout
        woken = self._link.sleep_in(sql.procedure("wait", queues=self._queues, timeout=seconds), seconds)
        queue = woken[0] if woken else None
        if queue in self._queues:
            # `wait` names the first that is ready, so this makes the queues take turns.
            self._queues.remove(queue)
            self._queues.append(queue)
        return queue

    def _claim(self, queue: str) -> None:
        with self._lock:
            if self._stopping.is_set():
                return
            self.is_claiming = True
        try:
            wanted = self._wanted()
            while True:
                claim = sql.claim(queue, wanted, **self._terms)
                self._unstarted = rows = self._link.run(claim, meanwhile=self._start_claimed)
                self._expects_more = len(rows) == wanted and len(self._queues) == 1
                # With many places left, the server works on the next claim while these jobs are started.
                if (
                    not self._expects_more
                    or self._stopping.is_set()
                    or (wanted := self._wanted()) < SMALLEST_SHARE
                ):
                    break
        finally:
            try:
                self._start_claimed()
            finally:
                self.is_claiming = False
        if not rows and self._found_empty == queue:
            self._stopping.wait(LOCKED_PAUSE)
        self._found_empty = None if rows else queue

    def _wanted(self) -> int:
        return min(self._ledger.room() - len(self._unstarted), self._ledger.share(), MOST_IN_CLAIM)

    def _start_claimed(self) -> None:
        rows, self._unstarted = self._unstarted, []
        if not (jobs := [Job(row, self.database) for row in rows]):
            return
        self._ledger.admit(jobs)
        if self._stopping.is_set():
            self._ledger.running.difference_update(jobs)
            self._ledger.release(jobs)
        else:
            self._start(jobs)
