"""A consumer that needs no client library. Usage: DATABASE_URL=... python plain_sql.py"""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import psycopg
from psycopg.types.json import Jsonb

stopping = threading.Event()


class ClaimLost(Exception):
    """The job was cancelled or taken back."""


def send_welcome(payload: dict[str, Any], heartbeat: Callable[[float], None]) -> dict[str, str] | None:
    """Your work goes here. It need not return a result."""
    if payload.get("unsubscribed"):
        return None
    if "@" not in payload["email"]:
        raise ValueError("not an email address")
    for step in range(4):
        heartbeat(step / 4)
        time.sleep(0.2)
    return {"sent_to": payload["email"]}


def handle(db: psycopg.Connection[Any], id: int, token: int, payload: dict[str, Any]) -> None:
    def heartbeat(progress: float) -> None:
        sql = "SELECT scheduler.heartbeat(%s, %s, progress => %s::real)"
        if db.execute(sql, [id, token, progress]).fetchone() != (True,):
            raise ClaimLost

    try:
        result = send_welcome(payload, heartbeat)
    except ClaimLost:
        raise
    except Exception as error:
        db.execute("SELECT scheduler.fail(%s, %s, %s)", [id, token, repr(error)])
    else:
        db.execute("SELECT scheduler.ack(%s, %s, %s)", [id, token, None if result is None else Jsonb(result)])


def consume() -> None:
    # wait cannot run inside a transaction block, hence autocommit.
    with psycopg.connect(os.environ.get("DATABASE_URL", ""), autocommit=True) as db:
        while not stopping.is_set():
            job = db.execute(
                "SELECT id, token, payload FROM scheduler.claim('welcome', lease => '30s')"
            ).fetchone()
            if job is None:
                db.execute("CALL scheduler.wait('{welcome}', '2s')")
                continue
            try:
                handle(db, *job)
            except (ClaimLost, psycopg.errors.ObjectNotInPrerequisiteState):
                print(f"job {job[0]} was cancelled or taken back")


# A signal lets the job in hand finish.
for stop_signal in (signal.SIGTERM, signal.SIGINT):
    signal.signal(stop_signal, lambda *_: stopping.set())

while not stopping.is_set():
    try:
        consume()
    except psycopg.OperationalError as error:
        print(f"reconnecting: {error}")
        stopping.wait(1)
