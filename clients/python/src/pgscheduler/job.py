"""A claimed job, as its handler sees it."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import inspect
import json
import threading
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from datetime import datetime
from typing import Any, ParamSpec, TypeVar, overload

from . import adapters, sql
from .errors import Cancelled, DoNotRetry, Suspended
from .options import Duration
from .steps import Steps

P = ParamSpec("P")
T = TypeVar("T")
CURRENT: ContextVar[Job] = ContextVar("pgscheduler job")
# The server writes no space around a value, and looking for it would double the time for a small one.
_decode = json.JSONDecoder().raw_decode


def current_job() -> Job:
    """The job whose handler is calling."""
    try:
        return CURRENT.get()
    except LookupError:
        raise RuntimeError("no job is running here: call the task through a worker, or Sandbox.drain") from None


def _object(text: str | None) -> dict[str, Any]:
    value = _decode(text)[0] if text else None
    return value if isinstance(value, dict) else {}


class Job:
    """JSON is read at its first use, so that what Python cannot read fails only its own job."""

    connection: Any = None
    """In a task with `transaction`, the connection or session whose commit also acks the job."""

    _is_cancelled = False
    _is_given_up = False
    _is_committing = False
    _retries_errors = True
    _skips_sleeps = False
    _task: asyncio.Task[Any] | None = None
    _cancellation: threading.Event | None = None
    _parsed_metadata: dict[str, Any] | None = None

    def __init__(self, row: Sequence[Any], database: adapters.Connection) -> None:
        """`row` has the columns of `sql.CLAIMED`."""
        self._row, self._database = row, database
        self.id = int(row[0])
        self.queue: str = row[2]
        self._raw_metadata: str | None = row[6]
        self._claim = self.id, int(row[1])

    def __repr__(self) -> str:
        return f"<Job {self.id} of queue {self.queue!r}>"

    @property
    def payload(self) -> Any:
        return _decode(self._row[3])[0]

    @property
    def attempt(self) -> int:
        """Counts from 1."""
        return int(self._row[4])

    @property
    def max_attempts(self) -> int:
        return int(self._row[5])

    @property
    def metadata(self) -> dict[str, Any]:
        if self._parsed_metadata is None:
            self._parsed_metadata = _object(self._raw_metadata)
        return self._parsed_metadata

    @property
    def inputs(self) -> dict[str, Any]:
        """The results of the job's parents, or for a batch's callback the batch."""
        return _object(self._row[8])

    @property
    def schedule(self) -> str | None:
        name: str | None = self._row[9]
        return name

    @property
    def scheduled_for(self) -> datetime | None:
        return datetime.fromisoformat(self._row[10]) if self._row[10] else None

    @property
    def _lease(self) -> float:
        return float(self._row[11])

    @property
    def cancelled(self) -> bool:
        """The job was cancelled, timed out or taken back, or the worker is out of time. Its result is ignored."""
        return self._is_cancelled

    def raise_if_cancelled(self) -> None:
        if self._is_cancelled:
            raise Cancelled(f"job {self.id} is no longer this handler's")

    def wait_cancelled(self, seconds: float | None = None) -> bool:
        """Sleeps like `time.sleep`, but returns True as soon as the job is cancelled."""
        event: threading.Event = vars(self).setdefault("_cancellation", threading.Event())
        return self._is_cancelled or event.wait(seconds)

    def _cancel(self) -> None:
        was_cancelled, self._is_cancelled = self._is_cancelled, True
        if self._cancellation:
            self._cancellation.set()
        if (task := self._task) and not was_cancelled:
            # The loop may have been closed.
            with contextlib.suppress(RuntimeError):
                task.get_loop().call_soon_threadsafe(task.cancel)

    def progress(self, fraction: float | None = None, message: str | None = None) -> None:
        """Records how far the job is, from 0 to 1. Raises `Cancelled` if it should stop."""
        self._require(adapters.run(self._database, self._heartbeat(progress=fraction, message=message)))

    async def aprogress(self, fraction: float | None = None, message: str | None = None) -> None:
        self._require(await adapters.arun(self._database, self._heartbeat(progress=fraction, message=message)))

    def _heartbeat(self, **news: object) -> sql.Statement[bool]:
        return sql.call("heartbeat", {"id": self.id, "token": self._claim[1], **news}, sql.boolean)

    def _require(self, is_held: bool) -> None:
        self._is_cancelled |= not is_held
        self.raise_if_cancelled()

    @functools.cached_property
    def _steps(self) -> Steps:
        return Steps(_object(self._row[7]), self.inputs.get("@wake"))

    @functools.cached_property
    def _saving(self) -> threading.Lock:
        return threading.Lock()

    @functools.cached_property
    def _asaving(self) -> asyncio.Lock:
        return asyncio.Lock()

    def _step_key(self, name: str) -> str:
        if self.connection is not None:
            raise DoNotRetry("a task with a transaction cannot have steps: a rollback would undo finished ones")
        self.raise_if_cancelled()
        return self._steps.key(name)

    def step(self, name: str, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Calls the function, unless an earlier attempt finished this step. Returns its value, read from JSON."""
        key = self._step_key(name)
        if key not in self._steps:
            result = function(*args, **kwargs)
            with self._saving, self._steps.recording(key, result) as checkpoint:
                self._require(adapters.run(self._database, self._heartbeat(checkpoint=checkpoint)))
        value: T = self._steps[key]
        return value

    @overload
    async def astep(
        self, name: str, function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> T: ...
    @overload
    async def astep(self, name: str, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T: ...
    async def astep(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        key = self._step_key(name)
        if key not in self._steps:
            result = function(*args, **kwargs)
            if inspect.isawaitable(result):
                result = await result
            async with self._asaving:
                with self._steps.recording(key, result) as checkpoint:
                    self._require(await adapters.arun(self._database, self._heartbeat(checkpoint=checkpoint)))
        return self._steps[key]

    def sleep(self, name: str, duration: Duration) -> None:
        """Frees the worker for that long. The handler then starts again, and passes its finished steps.

        This and the two other waits never block, so an async handler calls them without `await`.
        """
        if not self._skips_sleeps:
            self._wait(name, duration)

    def wait_for_signal(self, name: str, timeout: Duration | None = None) -> Any:
        """Frees the worker until `App.signal`. Returns the signal's payload, or None at the timeout."""
        return self._wait(f"signal:{name}", timeout, signal=name).get("payload")

    def wait_for_batch(self, batch: int, timeout: Duration | None = None) -> dict[str, Any] | None:
        """Frees the worker until the batch has finished. Returns its row, or None at the timeout."""
        wake = self._wait(f"batch:{batch}", timeout, batch=batch)
        return None if wake.pop("by") == "timeout" else wake

    def _wait(
        self, name: str, timeout: Duration | None, signal: str | None = None, batch: int | None = None
    ) -> dict[str, Any]:
        key = self._step_key(name)
        if key not in self._steps:
            raise Suspended(self._steps.waiting_at(key), timeout, signal, batch)
        wake: dict[str, Any] = self._steps[key]
        return wake
