"""Threads that never keep the process from ending, and never wait for a place in an executor."""

from __future__ import annotations

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def start_thread(role: str, target: Callable[[], object]) -> threading.Thread:
    thread = threading.Thread(target=target, name=f"pgscheduler {role}", daemon=True)
    thread.start()
    return thread


async def in_thread(function: Callable[[], T]) -> T:
    """For calls that may sleep for long, which would use up asyncio's few threads."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()
    context = contextvars.copy_context()

    def run() -> None:
        try:
            future.set_result(context.run(function))
        except BaseException as error:
            future.set_exception(error)

    start_thread("waiter", run)
    return await asyncio.wrap_future(future)
