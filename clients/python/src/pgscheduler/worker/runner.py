"""Starts handlers: plain functions in threads, and coroutines on one event loop."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import functools
import threading
from importlib import import_module
from importlib.util import find_spec
from queue import SimpleQueue

from ..app import App
from ..failures import log
from ..job import Job
from ..task import Handler
from ..threads import start_thread
from .attempt import aattempt, attempt
from .ledger import Ledger
from .outcome import Outcome, raised
from .transactions import WorkerTransactions


class Runner:
    def __init__(self, app: App, ledger: Ledger) -> None:
        self._app, self._ledger = app, ledger
        self._transactions = WorkerTransactions(app.address)
        self._calls: SimpleQueue[tuple[Job, Handler] | None] = SimpleQueue()
        self._threads = 0
        self._hiring = threading.Lock()
        self._in_threads: set[Job] = set()
        self.loop: asyncio.AbstractEventLoop | None = None
        self._owns_loop = False

    def start(self, jobs: list[Job]) -> None:
        """The jobs are of one queue, so those with the same metadata have the same handler."""
        coroutines = []
        handlers: dict[str | None, Handler] = {}
        for job in jobs:
            try:
                if (handler := handlers.get(job._raw_metadata)) is None:
                    handler = handlers[job._raw_metadata] = self._app.handler_for(job)
            except Exception as error:
                self._finish(raised(job, error))
                continue
            if handler.is_async:
                coroutines.append((job, handler))
            else:
                self._calls.put((job, handler))
        if not self._calls.empty():
            self._keep_a_thread_free()
        if coroutines:
            loop = self.loop or self._start_loop()
            loop.call_soon_threadsafe(self._create_tasks, loop, coroutines)

    def _keep_a_thread_free(self) -> None:
        """So no job waits for another to end, and yet short handlers need only a few threads."""
        if self._threads > len(self._in_threads):
            return
        with self._hiring:
            if self._threads <= len(self._in_threads):
                try:
                    start_thread("handler", self._serve)
                except RuntimeError as error:
                    if self._threads == 0:
                        raise
                    log.error("Jobs may wait for a thread: %s", error)
                else:
                    self._threads += 1

    def _serve(self) -> None:
        # The thread that started this one goes first. Otherwise each would start the next before any handler ran.
        with self._hiring:
            pass
        while call := self._calls.get():
            self._in_threads.add(call[0])
            self._keep_a_thread_free()
            outcome = contextvars.Context().run(attempt, call[0], call[1], self._transactions)
            self._in_threads.discard(call[0])
            self._finish(outcome)
            # An idle thread must not keep a large payload or a traceback alive.
            del call, outcome
        # Each thread passes the end on to the next.
        self._calls.put(None)

    def _start_loop(self) -> asyncio.AbstractEventLoop:
        loop: asyncio.AbstractEventLoop = import_module(
            "uvloop" if find_spec("uvloop") else "asyncio"
        ).new_event_loop()
        self.loop, self._owns_loop = loop, True
        start_thread("event loop", functools.partial(self._run_loop, loop))
        return loop

    def _run_loop(self, loop: asyncio.AbstractEventLoop) -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            while self._owns_loop:
                # These two escape the loop from any task that a handler has started.
                with contextlib.suppress(SystemExit, KeyboardInterrupt):
                    runner.get_loop().run_forever()

    def _create_tasks(self, loop: asyncio.AbstractEventLoop, calls: list[tuple[Job, Handler]]) -> None:
        for job, handler in calls:
            # The loop keeps only a weak reference to a task that waits, but its job has a strong one.
            loop.create_task(self._await(job, handler))

    async def _await(self, job: Job, handler: Handler) -> None:
        self._finish(await aattempt(job, handler, self._transactions))

    def _finish(self, outcome: Outcome) -> None:
        job = outcome.job
        if outcome.error and not job.cancelled:
            log.error(
                "Job %d of queue %s failed in attempt %d", job.id, job.queue, job.attempt, exc_info=outcome.error
            )
        self._ledger.finish(outcome)

    def close(self) -> None:
        self._calls.put(None)
        if self.loop and self._owns_loop:
            self._owns_loop = False
            with contextlib.suppress(RuntimeError):
                self.loop.call_soon_threadsafe(self.loop.stop)
        self._transactions.close()
