"""A connection of the client's own, on which no call waits for ever.

psycopg has no deadline that holds when the network goes silent, so statements go through its libpq wrapper.
None is prepared, which lets them pass PgBouncer.
"""

from __future__ import annotations

import contextlib
import math
import os
import selectors
import socket
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from .failures import is_disconnect, log
from .sql import Rows, Statement, numbered

T = TypeVar("T")
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
TEXT = psycopg.postgres.types["text"].oid
SLOWEST_BYTES_PER_SECOND = 250_000
VARIABLES = {
    "connect_timeout": "PGCONNECT_TIMEOUT",
    "target_session_attrs": "PGTARGETSESSIONATTRS",
}


class Address(NamedTuple):
    url: str | None
    timeout: float
    """For how many seconds the server may be silent."""

    def conninfo(self) -> str:
        url = os.environ.get("DATABASE_URL", "") if self.url is None else self.url
        defaults: dict[str, Any] = {
            "connect_timeout": math.ceil(self.timeout),
            "target_session_attrs": "read-write",
            "fallback_application_name": "pgscheduler",
            "keepalives_idle": 30,
            "keepalives_interval": 10,
            "keepalives_count": 3,
        }
        unset = {name: value for name, value in defaults.items() if VARIABLES.get(name, "") not in os.environ}
        return make_conninfo("", **unset | conninfo_to_dict(url) | {"client_encoding": "UTF8"})


class Silence(psycopg.OperationalError):
    """The server did not answer in time."""


def _await_socket(pgconn: pq.abc.PGconn, events: int, seconds: float) -> bool:
    with Selector() as selector:
        selector.register(pgconn.socket, events)
        return bool(selector.select(seconds))


def has_hung_up(pgconn: pq.abc.PGconn) -> bool:
    """An idle connection has something to read only when the server says goodbye."""
    return pgconn.status != pq.ConnStatus.OK or _await_socket(pgconn, selectors.EVENT_READ, 0)


def exchange(
    pgconn: pq.abc.PGconn, statement: Statement[T], timeout: float, meanwhile: Callable[[], None] | None = None
) -> T:
    """Calls `meanwhile` once the statement has been sent."""
    values = [None if value is None else value.encode() for value in statement.values]
    timeout += sum(len(value) for value in values if value) / SLOWEST_BYTES_PER_SECOND

    def receive(events: int) -> None:
        if not _await_socket(pgconn, events, timeout):
            raise Silence(f"the server has not answered for {timeout:.1f} seconds")
        pgconn.consume_input()

    pgconn.send_query_params(numbered(statement.sql, "$").encode(), values)
    while pgconn.flush():
        receive(selectors.EVENT_READ | selectors.EVENT_WRITE)
    if meanwhile:
        meanwhile()
    results = []
    while True:
        while pgconn.is_busy():
            receive(selectors.EVENT_READ)
        if (result := pgconn.get_result()) is None:
            break
        results.append(result)
    # The commit can still fail after the rows have come.
    for result in results:
        if result.status == pq.ExecStatus.FATAL_ERROR:
            raise _error(result)
    return statement.read(_rows(results[0]))


def _error(result: pq.abc.PGresult) -> psycopg.Error:
    code = (result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode()
    message = result.error_message.decode(errors="replace").split(":  ", 1)[-1].strip()
    try:
        kind = psycopg.errors.lookup(code)
    except KeyError:
        kind = psycopg.OperationalError
    return kind(message, info=result)


def _rows(result: pq.abc.PGresult) -> Rows:
    reader = Transformer()
    reader.set_pgresult(result, set_loaders=False)
    reader.set_loader_types([TEXT] * result.nfields, pq.Format.TEXT)
    return reader.load_rows(0, result.ntuples, tuple)


def _log_notice(notice: psycopg.errors.Diagnostic) -> None:
    if notice.severity_nonlocalized == "WARNING":
        log.warning("The database warns: %s", notice.message_primary)


class Link:
    """Connects when it is first used, and again after a failure. Other threads may only interrupt it."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.used_at = time.monotonic()
        self._connection: psycopg.Connection[Any] | None = None
        # A copy of libpq's socket, whose own number may be reused as soon as libpq closes it.
        self._socket: socket.socket | None = None
        self._lock = threading.Lock()
        self._is_abandoned = False

    def connection(self) -> psycopg.Connection[Any]:
        if self._connection is None:
            connection = psycopg.connect(self.address.conninfo(), autocommit=True, prepare_threshold=None)
            connection.add_notice_handler(_log_notice)
            with self._lock:
                self._connection, self._socket = connection, socket.socket(fileno=socket.dup(connection.fileno()))
        if self._is_abandoned:
            raise psycopg.OperationalError("the connection was abandoned")
        return self._connection

    def run(
        self, statement: Statement[T], timeout: float | None = None, meanwhile: Callable[[], None] | None = None
    ) -> T:
        try:
            return exchange(self.connection().pgconn, statement, timeout or self.address.timeout, meanwhile)
        except BaseException as error:
            if not isinstance(error, psycopg.Error) or is_disconnect(error):
                self.close()
            raise

    def sleep_in(self, statement: Statement[T], seconds: float) -> T | None:
        """Runs a procedure that sleeps for up to `seconds`. None if the role's `statement_timeout` came first."""
        try:
            return self.run(statement, seconds + self.address.timeout)
        except psycopg.errors.QueryCanceled:
            return None

    def close_if_unfit(self) -> None:
        """Spares the next statement a connection that is known to be broken, or was left in a transaction."""
        if self._connection is not None:
            pgconn = self._connection.pgconn
            if has_hung_up(pgconn) or pgconn.transaction_status != pq.TransactionStatus.IDLE:
                self.close()

    def interrupt(self, *, for_good: bool = False) -> None:
        """Makes the statement under way fail, and with `for_good` all later ones."""
        with self._lock, contextlib.suppress(OSError):
            self._is_abandoned |= for_good
            if self._socket:
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._lock:
            if self._connection and self._socket:
                self._connection.close()
                self._socket.close()
            self._connection = self._socket = None
