"""A connection on which `client.enqueue("emails", delay="1h")` calls `scheduler.enqueue`."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, TypeVar

import psycopg
from psycopg.rows import namedtuple_row
from psycopg.types.json import Jsonb

T = TypeVar("T")
RETURN_ROWS = {
    "backfill",
    "claim",
    "tick",
    "read_stream",
    "enqueue_flow",
    "enqueue_jobs",
    "health",
    "verify",
    "import_pg_cron",
}
RETURN_LISTS = {"enqueue_many", "ack_many", "next_runs", "find_jobs"}
PROCEDURES = {"wait", "wait_claim", "wait_job", "wait_stream"}


def until(condition: Callable[[], T], timeout: float = 30) -> T:
    """Returns the condition's first true value."""
    deadline, pause = time.monotonic() + timeout, 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still {value!r} after {timeout} s")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return value


def adapt(value: object) -> object:
    if isinstance(value, list):
        return [adapt(element) for element in value]
    return Jsonb(value) if isinstance(value, dict) else value


class Client:
    def __init__(self, url: str, **options: Any):
        self.url = url
        self.connection = psycopg.connect(url, autocommit=True, row_factory=namedtuple_row, **options)
        self.pid = self.connection.info.backend_pid
        self.notices: list[str] = []
        self.connection.add_notice_handler(lambda notice: self.notices.append(notice.message_primary or ""))

    def close(self) -> None:
        self.connection.close()

    def run(self, sql: str, *values: object) -> psycopg.Cursor[Any]:
        return self.connection.execute(sql, [adapt(value) for value in values] or None)

    def rows(self, sql: str, *values: object) -> list[Any]:
        return self.run(sql, *values).fetchall()

    def row(self, sql: str, *values: object) -> Any:
        return self.run(sql, *values).fetchone()

    def column(self, sql: str, *values: object) -> list[Any]:
        return [row[0] for row in self.rows(sql, *values)]

    def value(self, sql: str, *values: object) -> Any:
        row = self.row(sql, *values)
        return row[0] if row else None

    def until(self, sql: str, *values: object, timeout: float = 30) -> Any:
        return until(lambda: self.value(sql, *values), timeout)

    def __getattr__(self, function: str) -> Callable[..., Any]:
        def call(*positional: object, **named: object) -> Any:
            places = ["%s"] * len(positional) + [f'"{name}" => %s' for name in named]
            sql, values = f"scheduler.{function}({', '.join(places)})", (*positional, *named.values())
            if function in PROCEDURES:
                row = self.row(f"CALL {sql}", *values)
                return row if len(row) > 1 else row[0]
            if function in RETURN_ROWS:
                return self.rows(f"SELECT * FROM {sql}", *values)
            return (self.column if function in RETURN_LISTS else self.value)(f"SELECT {sql}", *values)

        return call
