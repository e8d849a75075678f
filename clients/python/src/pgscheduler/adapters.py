"""Runs a statement on whatever connection the caller has, and so in the caller's transaction.

A library is recognised by the names of its classes, so none is imported unless it is in use.
"""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Awaitable, Callable
from typing import Any, TypeAlias, TypeVar

import psycopg
from psycopg.rows import tuple_row

from .sql import Rows, Statement, numbered

T = TypeVar("T")
Connection: TypeAlias = Any
"""A connection or cursor of psycopg 3, or a connection or session of asyncpg, SQLAlchemy or Django."""


def _psycopg(source: Any, statement: Statement[Any]) -> Rows:
    # The connection's own cursors may have other placeholders, or rows of another shape.
    with psycopg.Cursor(source.connection, row_factory=tuple_row) as cursor:
        cursor.execute(statement.sql, statement.values, prepare=False)
        return cursor.fetchall() if cursor.description else []


async def _async_psycopg(source: Any, statement: Statement[Any]) -> Rows:
    async with psycopg.AsyncCursor(source.connection, row_factory=tuple_row) as cursor:
        await cursor.execute(statement.sql, statement.values, prepare=False)
        return await cursor.fetchall() if cursor.description else []


async def _asyncpg(connection: Any, statement: Statement[Any]) -> Rows:
    return list(await connection.fetch(numbered(statement.sql, "$"), *statement.values))


def _sqlalchemy(session: Any, statement: Statement[Any]) -> Any:
    from sqlalchemy import text

    values = {f"p{number}": value for number, value in enumerate(statement.values, 1)}
    return session.execute(text(numbered(statement.sql, ":p")), values)


def _sqlalchemy_rows(result: Any) -> Rows:
    return list(result) if result.returns_rows else []


async def _async_sqlalchemy(session: Any, statement: Statement[Any]) -> Rows:
    return _sqlalchemy_rows(await _sqlalchemy(session, statement))


def _django(connection: Any, statement: Statement[Any]) -> Rows:
    with connection.cursor() as cursor:
        cursor.execute(statement.sql, statement.values)
        return list(cursor.fetchall()) if cursor.description else []


SYNC: dict[str, Callable[[Any, Statement[Any]], Rows]] = {
    "psycopg": _psycopg,
    "sqlalchemy": lambda session, statement: _sqlalchemy_rows(_sqlalchemy(session, statement)),
    "django": _django,
}
ASYNC: dict[str, Callable[[Any, Statement[Any]], Awaitable[Rows]]] = {
    "async psycopg": _async_psycopg,
    "asyncpg": _asyncpg,
    "async sqlalchemy": _async_sqlalchemy,
}
CLASSES = {
    "psycopg": "psycopg.Connection psycopg.Cursor",
    "async psycopg": "psycopg.AsyncConnection psycopg.AsyncCursor",
    "asyncpg": "asyncpg.Connection asyncpg.PoolConnectionProxy",
    "sqlalchemy": "sqlalchemy.Connection sqlalchemy.Session sqlalchemy.scoped_session",
    "async sqlalchemy": "sqlalchemy.AsyncConnection sqlalchemy.AsyncSession sqlalchemy.async_scoped_session",
    "django": "django.BaseDatabaseWrapper django.ConnectionProxy",
    "own": "pgscheduler.Link pgscheduler.Pool pgscheduler.Bridge pgscheduler.Persistent",
}
DRIVERS = {name: driver for driver, names in CLASSES.items() for name in names.split()}


@functools.lru_cache(maxsize=64)
def driver_of(kind: type) -> str:
    for base in kind.__mro__:
        if driver := DRIVERS.get(f"{base.__module__.partition('.')[0]}.{base.__name__}"):
            return driver
    raise TypeError(
        f"{kind.__module__}.{kind.__qualname__} is not a connection or session"
        " of psycopg 3, asyncpg, SQLAlchemy or Django"
    )


def run(connection: Connection, statement: Statement[T]) -> T:
    driver = driver_of(connection.__class__)
    if driver in ASYNC:
        raise TypeError("this connection is asynchronous: await the method that starts with a, such as aenqueue")
    if driver == "own":
        answer: T = connection.run(statement)
        return answer
    return statement.read(SYNC[driver](connection, statement))


async def arun(connection: Connection, statement: Statement[T]) -> T:
    driver = driver_of(connection.__class__)
    if driver in ASYNC:
        return statement.read(await ASYNC[driver](connection, statement))
    if driver == "django":
        from asgiref.sync import sync_to_async

        return await sync_to_async(lambda: run(connection, statement))()
    return await asyncio.to_thread(run, connection, statement)
