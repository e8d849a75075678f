"""The connections that an app keeps between calls."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import TypeVar

import psycopg

from .failures import is_disconnect
from .link import Address, Link
from .sql import Statement, impatient

T = TypeVar("T")
MOST_STATEMENTS = 8
LONGEST_TURN, BETWEEN_TURNS = 1.0, 0.01
# Firewalls forget a connection that has been idle for some minutes, and tell nobody.
LONGEST_IDLE_SECONDS = 60


class Pool:
    def __init__(self, address: Address) -> None:
        self.address = address
        self._idle: deque[Link] = deque()
        self._lock = threading.Lock()
        self._turns = threading.Semaphore(MOST_STATEMENTS)

    def take(self) -> Link:
        """Never waits, since those who hold a link may hold it for long."""
        with self._lock:
            while self._idle and self._idle[0].used_at < time.monotonic() - LONGEST_IDLE_SECONDS:
                self._idle.popleft().close()
            link = self._idle.pop() if self._idle else Link(self.address)
        link.close_if_unfit()
        return link

    def give_back(self, link: Link) -> None:
        link.used_at = time.monotonic()
        with self._lock:
            self._idle.append(link)

    @contextlib.contextmanager
    def link(self) -> Iterator[Link]:
        link = self.take()
        try:
            yield link
        except psycopg.Error as error:
            if is_disconnect(error):
                # Whatever broke this one has probably broken the others.
                self.close()
            raise
        finally:
            self.give_back(link)

    def run(self, statement: Statement[T]) -> T:
        """Waits for another transaction in turns. One long wait would pass for silence, and leave its backend behind."""
        turn = impatient(statement, min(LONGEST_TURN, self.address.timeout / 2))
        while True:
            with contextlib.suppress(psycopg.errors.LockNotAvailable), self._turns, self.link() as link:
                return link.run(turn)
            time.sleep(BETWEEN_TURNS)

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()
