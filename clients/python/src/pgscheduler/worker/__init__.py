"""Runs an app's tasks."""

from __future__ import annotations

import asyncio
import functools
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import Self

from ..app import App
from ..failures import log
from ..options import Duration
from ..threads import in_thread, start_thread
from .claimer import Claimer
from .deputy import Deputy
from .ledger import Ledger
from .runner import Runner
from .settler import Settler

# How long a handler that was told to stop has for cleaning up, before its job is given back.
CLEANUP_SECONDS = 1


class Worker:
    """`run` suits a process of its own, `arun` an asyncio application, and `with` any other. It runs once."""

    def __init__(
        self,
        app: App,
        queues: Iterable[str] | None = None,
        *,
        concurrency: int = 10,
        lease: Duration | None = None,
        grace: float = 25,
        name: str | None = None,
    ) -> None:
        """`queues` default to the app's, and `lease` to each queue's. Running jobs get `grace` seconds at a stop."""
        self.queues = list(dict.fromkeys([queues] if isinstance(queues, str) else queues or app.queues()))
        if not self.queues:
            raise ValueError("the app has no tasks, and no queue was named")
        if concurrency < 1:
            raise ValueError("concurrency must be at least 1")
        self.app, self.concurrency, self.grace = app, concurrency, grace
        self.name = name or f"{socket.gethostname()}:{os.getpid()}"
        self._deputy = Deputy()
        self._ledger = Ledger(concurrency, self._deputy)
        self._runner = Runner(app, self._ledger)
        terms = {"lease": lease, "worker": self.name}
        self._claimer = Claimer(app, list(self.queues), terms, self._ledger, self._runner.start)
        self._settler = Settler(app.address, self._ledger, self._claimer.reconnect)
        # Unlike an event, a SimpleQueue may be used in a signal handler.
        self._stop_requests: SimpleQueue[None] = SimpleQueue()
        self._signals = 0
        self._has_started = False
        self._stopped = threading.Event()
        self._failure: BaseException | None = None

    def run(self) -> None:
        """Works until SIGTERM, SIGINT or `stop`. A second signal ends the grace."""
        numbers = [signal.SIGTERM, signal.SIGINT] if threading.current_thread() is threading.main_thread() else []
        handlers = {number: signal.signal(number, self._on_signal) for number in numbers}
        try:
            self.start()
            # A signal that the kernel gives to another thread does not wake this one.
            while not self._stopped.wait(0.2):
                pass
            self._join()
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    async def arun(self) -> None:
        """Works until it is cancelled, and then drains. Async handlers run on the caller's loop."""
        self._runner.loop = asyncio.get_running_loop()
        self.start()
        try:
            await in_thread(self._join)
        except asyncio.CancelledError:
            await in_thread(self.stop)
            raise

    def start(self) -> None:
        """Works in the background until `stop`."""
        if self._has_started:
            raise RuntimeError("this worker has been started before")
        self._deputy.start(self.app.address.conninfo(), 2 * self.concurrency)
        self._has_started = True
        log.info("Worker %s takes up to %d jobs from %s", self.name, self.concurrency, ", ".join(self.queues))
        for role, duty in ("settler", self._settler.run), ("claimer", self._claimer.run), ("stopper", self._stop):
            start_thread(role, functools.partial(self._guard, duty))

    def stop(self) -> None:
        """Claims no more, lets running jobs finish within the grace, and gives the rest back."""
        if self._has_started:
            self._stop_requests.put(None)
            self._join()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _on_signal(self, *_: object) -> None:
        self._signals += 1
        self._stop_requests.put(None)

    def _join(self) -> None:
        self._stopped.wait()
        if self._failure:
            raise self._failure

    def _guard(self, duty: Callable[[], None]) -> None:
        try:
            duty()
        except BaseException as error:
            log.error("Worker %s cannot go on: %s", self.name, error)
            self._failure = self._failure or error
            self._stop_requests.put(None)

    def _stop(self) -> None:
        self._stop_requests.get()
        try:
            self._drain()
        finally:
            self._settler.stop()
            self._claimer.database.closed.set()
            self._runner.close()
            self._deputy.stop()
            self._stopped.set()

    def _drain(self) -> None:
        ledger, claimer = self._ledger, self._claimer
        claimer.stop()
        log.info("Worker %s is stopping, with %d jobs running", self.name, len(ledger.running))
        _wait(lambda: not (claimer.is_claiming or ledger.running or ledger.held) or self._signals > 1, self.grace)
        for job in ledger.running.copy():
            job._is_given_up = True
            job._cancel()
        _wait(lambda: not ledger.running, CLEANUP_SECONDS)
        ledger.release(ledger.running.copy())
        _wait(lambda: not (claimer.is_claiming or ledger.held) or self._signals > 2, self.app.address.timeout)
        if ledger.held:
            message = f"the outcomes of {len(ledger.held)} jobs were not recorded, so they will run again"
            self._failure = self._failure or ConnectionError(message)


def _wait(is_done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline:
        time.sleep(0.01)
