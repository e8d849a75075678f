"""The transactions in which a worker runs exactly-once handlers."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Any

import psycopg

from .. import sql
from ..link import Address, exchange
from ..pool import Pool
from ..task import Handler
from ..threads import in_thread

# A connection that died while idle must not cost a job an attempt, or hang its handler.
PING = sql.command("SELECT")


class WorkerTransactions:
    def __init__(self, address: Address) -> None:
        self._pool = Pool(address)
        self._idle: list[psycopg.AsyncConnection[Any]] = []

    def begin(self, handler: Handler) -> Any:
        return handler.transaction() if callable(handler.transaction) else self._begin()

    def abegin(self, handler: Handler) -> Any:
        return handler.transaction() if callable(handler.transaction) else self._abegin()

    @contextlib.contextmanager
    def _begin(self) -> Iterator[psycopg.Connection[Any]]:
        with self._pool.link() as link:
            with contextlib.suppress(psycopg.OperationalError):
                link.run(PING)
            connection = link.connection()
            with connection.transaction():
                yield connection

    @contextlib.asynccontextmanager
    async def _abegin(self) -> AsyncIterator[psycopg.AsyncConnection[Any]]:
        connection = await self._connection()
        try:
            async with connection.transaction():
                yield connection
        finally:
            self._idle.append(connection)

    async def _connection(self) -> psycopg.AsyncConnection[Any]:
        address = self._pool.address
        if self._idle:
            connection = self._idle.pop()
            if await in_thread(lambda: _is_fit(connection.pgconn, address.timeout)):
                return connection
        return await psycopg.AsyncConnection.connect(address.conninfo(), autocommit=True, prepare_threshold=None)

    def close(self) -> None:
        self._pool.close()
        while self._idle:
            self._idle.pop().pgconn.finish()


def _is_fit(pgconn: psycopg.pq.abc.PGconn, timeout: float) -> bool:
    with contextlib.suppress(psycopg.Error):
        exchange(pgconn, PING, timeout)
        if pgconn.transaction_status == psycopg.pq.TransactionStatus.IDLE:
            return True
    pgconn.finish()
    return False
