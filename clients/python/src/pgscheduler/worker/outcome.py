"""How an attempt ended, and the statement that records it."""

from __future__ import annotations

import traceback
from collections.abc import Sequence
from typing import Literal, NamedTuple

from .. import sql
from ..errors import DoNotRetry, RetryIn, Snooze, Suspended
from ..failures import is_unstorable
from ..job import Job
from ..options import to_json

LONGEST_SUMMARY = 2_000
LONGEST_TRACEBACK = 14_000
# A result or checkpoint comes as text, so that the depth of one does not count against the whole array.
SETTLE = """SELECT CASE verb
        WHEN 'ack' THEN scheduler.ack(id, token, body::jsonb)::text
        WHEN 'fail' THEN scheduler.fail(id, token, body, delay::interval)
        WHEN 'dead_letter' THEN scheduler.dead_letter(id, token, body)::text
        WHEN 'release' THEN scheduler.release(id, token, delay::interval)::text
        WHEN 'suspend' THEN scheduler.suspend(id, token, signal, batch::bigint, delay::interval, body::jsonb)::text
    END FROM $lock_timeout jsonb_to_recordset(CAST(%s AS text)::jsonb)
        AS (id bigint, token bigint, verb text, body text, delay text, signal text, batch text)"""


class Outcome(NamedTuple):
    job: Job
    verb: Literal["ack", "fail", "dead_letter", "release", "suspend", "none"]
    """The function to call. `none` is for a claim that has ended already."""
    body: str | None = None
    """The result, error or checkpoint."""
    delay: str | None = None
    signal: str | None = None
    batch: str | None = None
    error: BaseException | None = None
    is_last_resort: bool = False


def describe(error: BaseException) -> str:
    """One line for lists of jobs, and then the traceback, which keeps both its ends if it is too long."""
    kind = type(error)
    name = kind.__qualname__ if kind.__module__ == "builtins" else f"{kind.__module__}.{kind.__qualname__}"
    report = traceback.TracebackException.from_exception(error)
    summary, trace = f"{name}: {report}"[:LONGEST_SUMMARY], "".join(report.format())
    if len(trace) > LONGEST_TRACEBACK:
        trace = f"{trace[: LONGEST_TRACEBACK // 2]}\n...\n{trace[-LONGEST_TRACEBACK // 2 :]}"
    return f"{summary}\n\n{trace}".replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def unstorable(error: BaseException) -> DoNotRetry:
    """Another attempt would repeat the work, and fail in the same way."""
    return DoNotRetry(f"the result cannot be stored: {error}")


def returned(job: Job, result: object) -> Outcome:
    if result is None:
        return Outcome(job, "ack")
    try:
        return Outcome(job, "ack", to_json(result))
    except (TypeError, ValueError, RecursionError) as error:
        raise unstorable(error) from error


def raised(job: Job, error: BaseException) -> Outcome:
    cause = error
    # A task group wraps what its tasks raise.
    while isinstance(cause, BaseExceptionGroup) and len(cause.exceptions) == 1:
        cause = cause.exceptions[0]
    if isinstance(cause, Suspended):
        return Outcome(job, "suspend", cause.checkpoint, cause.timeout, cause.signal, cause.batch)
    if isinstance(cause, Snooze):
        return Outcome(job, "release", delay=cause.delay)
    if isinstance(cause, DoNotRetry) or not job._retries_errors:
        return Outcome(job, "dead_letter", describe(error), error=error)
    return Outcome(job, "fail", describe(error), cause.delay if isinstance(cause, RetryIn) else None, error=error)


def instead_of(outcome: Outcome, refusal: BaseException) -> Outcome:
    """What to record when the server refuses an outcome. It is ASCII, which suits a database of any encoding."""
    if outcome.verb == "ack" and is_unstorable(refusal):
        second = raised(outcome.job, unstorable(refusal))
    elif outcome.error:
        second = outcome._replace(body=f"{outcome.body}\nRecording this failed at first: {refusal}", delay=None)
    else:
        second = raised(outcome.job, RuntimeError(f"the server refused to {outcome.verb} the job: {refusal}"))
    return second._replace(body=str(second.body).encode("ascii", "backslashreplace").decode(), is_last_resort=True)


def settle(outcomes: Sequence[Outcome], lock_timeout: str | None = None) -> sql.Statement[None]:
    rows = [
        {
            "id": job.id,
            "token": job._claim[1],
            "verb": verb,
            "body": body,
            "delay": delay,
            "signal": signal,
            "batch": batch,
        }
        for job, verb, body, delay, signal, batch, *_ in outcomes
    ]
    if lock_timeout is None:
        return sql.command(SETTLE.replace("$lock_timeout", ""), to_json(rows))
    return sql.command(SETTLE.replace("$lock_timeout", f"{sql.LOCK_TIMEOUT},"), lock_timeout, to_json(rows))
