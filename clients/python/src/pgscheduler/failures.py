"""Telling the database's errors apart, and getting past them."""

from __future__ import annotations

import logging
import random
from collections.abc import Callable, Sequence
from typing import TypeVar

import psycopg

T = TypeVar("T")
log = logging.getLogger("pgscheduler")


def is_disconnect(error: psycopg.Error) -> bool:
    """The statement may or may not have committed, and only another connection can help."""
    if error.sqlstate is None:
        return isinstance(error, psycopg.OperationalError)
    # 25006 comes from a server that has become a standby.
    return error.sqlstate.startswith(("08", "57P", "25006")) or error.diag.severity_nonlocalized == "FATAL"


def is_contention(error: psycopg.Error) -> bool:
    """The statement was rolled back because of another transaction."""
    return (error.sqlstate or "").startswith(("40", "55P03"))


def is_passing(error: psycopg.Error) -> bool:
    """The same statement may succeed later."""
    return is_disconnect(error) or is_contention(error) or (error.sqlstate or "").startswith(("53", "57", "58"))


def sqlstate(error: BaseException) -> str:
    """Of any driver's error. SQLAlchemy and Django wrap theirs."""
    return getattr(error, "sqlstate", None) or getattr(error.__cause__, "sqlstate", None) or ""


def is_claim_lost(error: BaseException) -> bool:
    """Only for an error of a call that ends a claim."""
    cause: BaseException | None = error
    while cause is not None:
        if getattr(getattr(cause, "diag", cause), "constraint_name", None) == "claim_lost":
            return True
        cause = cause.__cause__
    return False


def is_unstorable(error: BaseException) -> bool:
    """Writing a value failed because JSON or the server cannot hold it."""
    return isinstance(error, TypeError | ValueError | RecursionError) or sqlstate(error).startswith(("22", "54"))


def isolate(
    items: Sequence[T], send: Callable[[Sequence[T]], None], refused: Callable[[T, psycopg.Error], None]
) -> None:
    """Sends the items together. If the server refuses, halves them until each bad one stands alone."""
    if not items:
        return
    try:
        return send(items)
    except psycopg.Error as error:
        if is_disconnect(error):
            raise
        if len(items) == 1:
            return refused(items[0], error)
    isolate(items[: len(items) // 2], send, refused)
    isolate(items[len(items) // 2 :], send, refused)


class Backoff:
    """The pauses between tries to reach the database."""

    def __init__(self) -> None:
        self.failures = 0

    def pause_after(self, error: BaseException) -> float:
        self.failures += 1
        if self.failures.bit_count() == 1:
            log.warning("The database failed, trying again: %s", str(error).strip())
        return min(0.025 * 2.0 ** min(self.failures, 10), 2) * random.uniform(0.5, 1)

    def reset(self) -> None:
        self.failures = 0
