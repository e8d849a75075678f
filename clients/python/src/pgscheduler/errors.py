"""What a handler raises to choose its job's fate, and what the client raises."""

from __future__ import annotations

from .options import Duration, interval


class RetryIn(Exception):
    """Fails this attempt. The next comes after `delay` instead of the queue's backoff."""

    def __init__(self, delay: Duration, reason: str = "") -> None:
        self.delay = interval(delay)
        super().__init__(reason or f"retry in {self.delay}")


class DoNotRetry(Exception):
    """Makes the job a dead letter, whatever attempts it has left."""


class Snooze(Exception):
    """Gives the job back for `delay`, without spending an attempt."""

    def __init__(self, delay: Duration) -> None:
        self.delay = interval(delay)
        super().__init__(f"snooze for {self.delay}")


class Cancelled(BaseException):
    """The job is no longer this handler's. Like asyncio's `CancelledError`, it passes `except Exception`."""


class Suspended(BaseException):
    """Unwinds a handler that waits without a worker."""

    def __init__(self, checkpoint: str, timeout: Duration | None, signal: str | None, batch: int | None) -> None:
        self.checkpoint, self.signal = checkpoint, signal
        self.timeout = None if timeout is None else interval(timeout)
        self.batch = None if batch is None else str(batch)


class JobFailed(Exception):
    """The job whose result was awaited ended in another state than `completed`."""

    def __init__(self, id: int, state: str, error: str | None) -> None:
        super().__init__(id, state, error)
        self.id, self.state, self.error = id, state, error

    def __str__(self) -> str:
        return f"job {self.id} is {self.state}" + (f": {self.error}" if self.error else "")
