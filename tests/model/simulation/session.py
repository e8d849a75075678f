"""A connection whose calls neither end its transaction by failing, nor hang behind another session."""

import contextlib
import threading
from dataclasses import dataclass, field

import psycopg

from .snapshot import Snapshot

# A prepared transaction is pid 0.
BLOCKERS = """
    WITH RECURSIVE blocker (pid, is_direct) AS (
        SELECT unnest(pg_blocking_pids(%s)), true UNION SELECT unnest(pg_blocking_pids(pid)), false FROM blocker
    ) TABLE blocker"""


@dataclass(eq=False)
class Transaction:
    pid: int
    view: Snapshot
    facts: list = field(default_factory=list)
    # How many facts there were at each savepoint.
    savepoints: list = field(default_factory=list)
    events: list = field(default_factory=list)


class Waited(Exception):
    """A call was cancelled because it waited: for these transactions, or if none, through a worker."""

    def __init__(self, blockers):
        self.blockers = blockers


class Session:
    def __init__(self, client):
        self.client, self.transaction = client, None
        # Unlike a rollback through psycopg, these keep its prepared statements, and the views are slow to plan.
        self.command = lambda sql: send(client, sql)

    @contextlib.contextmanager
    def acting_as(self, role):
        guard = "SAVEPOINT call;" if self.transaction else ""
        self.command(f"{guard} SET ROLE {role}")
        try:
            yield
        except (psycopg.Error, Waited):
            self.command(guard and "ROLLBACK TO call")
            raise
        finally:
            self.command(f"RESET ROLE; {guard and 'RELEASE call'}")

    @contextlib.contextmanager
    def never_behind(self, others, observer):
        """Asks the server who is in the way, as a timeout would also blame a slow ticker."""
        done, found = threading.Event(), []

        def watch():
            while not done.wait(0.01):
                blockers = observer.rows(BLOCKERS, self.client.pid)
                if {pid for pid, _ in blockers} & {other.pid for other in others}:
                    found.append([other for other in others if (other.pid, True) in blockers])
                    return self.client.connection.cancel()

        watcher = threading.Thread(target=watch)
        if others:
            watcher.start()
        try:
            yield
        except psycopg.errors.QueryCanceled:
            if not found:
                raise
            raise Waited(found[0]) from None
        finally:
            done.set()
            if others:
                watcher.join()


def send(client, sql):
    result = client.connection.pgconn.exec_(sql.encode())
    if result.status == psycopg.pq.ExecStatus.FATAL_ERROR:
        raise psycopg.errors.error_from_result(result)
