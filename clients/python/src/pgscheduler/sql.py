"""Calls of the extension's functions. Only text goes in and out, which every driver treats alike."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from .options import TYPES, text

T = TypeVar("T")
Rows: TypeAlias = Sequence[Sequence[Any]]

# In a statement's FROM, this runs before its select list, and lasts until its transaction ends.
LOCK_TIMEOUT = "set_config('lock_timeout', %s, true)"
# The lock timeout for the halves of a statement that met a lock, of which there may be hundreds.
AT_ONCE = "1ms"
# The numbers are not cast, which would cost each job a little. `Job` takes them as text or as numbers.
CLAIMED = """id, token, queue, payload::text, attempt, max_attempts, metadata::text,
    checkpoint::text, inputs::text, schedule, to_json(scheduled_for) #>> '{}',
    date_part('epoch', lease_until - clock_timestamp())"""


class Enqueued(NamedTuple):
    id: int
    duplicate: bool
    """Whether `id` is an earlier job, which holds the `unique_key`."""


class Event(NamedTuple):
    seq: int
    key: str | None
    payload: Any
    published_at: datetime


class Statement(Generic[T]):
    """SQL with a `%s` for each value, and the function that reads its rows."""

    __slots__ = ("read", "sql", "values")

    def __init__(self, sql: str, values: Sequence[str | None], read: Callable[[Rows], T]) -> None:
        # libpq would cut the text there in silence.
        if any(value and "\0" in value for value in values):
            raise ValueError("Postgres cannot store the character NUL")
        self.sql, self.values, self.read = sql, values, read


@functools.lru_cache(maxsize=256)
def numbered(sql: str, prefix: str) -> str:
    """The SQL with `$1`, `$2` or the like as its placeholders."""
    first, *rest = sql.split("%s")
    return first + "".join(f"{prefix}{number}{part}" for number, part in enumerate(rest, 1))


def rows(found: Rows) -> Rows:
    return found


def nothing(_: Rows) -> None:
    return None


def boolean(found: Rows) -> bool:
    return bool(found[0][0] == "true")


def integer(found: Rows) -> int:
    return int(found[0][0])


def command(sql: str, *values: str | None) -> Statement[None]:
    return Statement(sql, values, nothing)


def call(
    function: str, arguments: Mapping[str, Any], read: Callable[[Rows], T], form: str = "SELECT ($call)::text"
) -> Statement[T]:
    """Calls a function by the names of its arguments. Those that are None keep their defaults."""
    given = {name: value for name, value in arguments.items() if value is not None}
    places = ", ".join(f'"{name}" => CAST(%s AS text)::{TYPES.get(name, "text")}' for name in given)
    values = [text(name, value) for name, value in given.items()]
    return Statement(form.replace("$call", f"scheduler.{function}({places})"), values, read)


def impatient(statement: Statement[T], seconds: float) -> Statement[T]:
    """Makes a query raise 55P03 if it waits that long for another transaction. The filter runs before the rest."""
    if not statement.sql.startswith("SELECT"):
        return statement
    sql = f"SELECT * FROM ({statement.sql}) answer WHERE (SELECT {LOCK_TIMEOUT}) IS NOT NULL"
    return Statement(sql, [*statement.values, f"{max(seconds * 1000, 1):.0f}ms"], statement.read)


def procedure(name: str, **arguments: Any) -> Statement[Sequence[str | None]]:
    return call(name, arguments, lambda found: found[0], "CALL $call")


def _enqueued(found: Rows) -> list[Enqueued]:
    return [Enqueued(int(id), duplicate == "true") for id, duplicate in found]


def enqueue_jobs(jobs: Sequence[str], lock_timeout: str | None = None) -> Statement[list[Enqueued]]:
    """Takes the jobs as JSON."""
    listed = f"[{','.join(jobs)}]"
    source = "" if lock_timeout is None else f"FROM {LOCK_TIMEOUT}"
    sql = f"""SELECT (job).id::text, (job).duplicate::text
        FROM (SELECT scheduler.enqueue_jobs(CAST(%s AS text)::jsonb) AS job {source}) jobs"""
    return Statement(sql, [listed] if lock_timeout is None else [listed, lock_timeout], _enqueued)


def claim(queue: str, max_jobs: int, **terms: Any) -> Statement[Rows]:
    return call("claim", {"queue": queue, "max_jobs": max_jobs, **terms}, rows, f"SELECT {CLAIMED} FROM $call")


def heartbeats(claims: Sequence[tuple[int, int]], lock_timeout: str) -> Statement[list[bool]]:
    """Tells for each id and token whether it still holds its job."""
    sql = f"""SELECT scheduler.heartbeat(id, token)::text
        FROM {LOCK_TIMEOUT}, unnest(%s::bigint[], %s::bigint[]) claim (id, token)"""
    return Statement(sql, [lock_timeout, *_columns(claims)], lambda found: [row[0] == "true" for row in found])


def ack_many(claims: Sequence[tuple[int, int]], lock_timeout: str) -> Statement[int]:
    """Counts the acks that were accepted."""
    sql = f"SELECT count(*) FROM (SELECT scheduler.ack_many(%s, %s) FROM {LOCK_TIMEOUT}) accepted"
    return Statement(sql, [*_columns(claims), lock_timeout], integer)


def _numbers(numbers: Iterable[int]) -> str:
    return "{" + str(list(numbers))[1:-1] + "}"


def _columns(claims: Sequence[tuple[int, int]]) -> list[str]:
    return [_numbers(column) for column in zip(*claims, strict=True)]


def read_stream(**arguments: Any) -> Statement[list[Event]]:
    def read(found: Rows) -> list[Event]:
        return [Event(int(seq), key, json.loads(body), datetime.fromisoformat(at)) for seq, key, body, at in found]

    form = "SELECT seq::text, key, payload::text, to_json(published_at) #>> '{}' FROM $call"
    return call("read_stream", arguments, read, form)


def last_error(id: int) -> Statement[str | None]:
    sql = "SELECT last_error FROM scheduler.jobs WHERE id = %s::bigint"
    return Statement(sql, [str(id)], lambda found: found[0][0] if found else None)


def unfinished(ids: Iterable[int]) -> Statement[set[int]]:
    sql = """SELECT id::text FROM scheduler.jobs
        WHERE id = ANY (%s::bigint[]) AND state IN ('scheduled', 'blocked', 'ready', 'running')"""
    return Statement(sql, [_numbers(ids)], lambda found: {int(row[0]) for row in found})
