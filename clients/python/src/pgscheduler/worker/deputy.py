"""A second process that heartbeats while the worker cannot.

A handler that stays in C code with the GIL, as a regular expression can, stops every thread of its process.
The deputy reads the worker's claims from shared memory, and steps in when a heartbeat is overdue. It runs this
file as a script, and has neither psycopg nor a connection until then.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import logging
import math
import mmap
import os
import select
import signal
import struct
import subprocess
import sys
import tempfile
import time
from array import array
from collections.abc import Sequence
from pathlib import Path

# When the next heartbeat is due, the seconds between two, and how many ids and tokens follow.
HEADER = struct.Struct("ddq")
CLAIM = struct.Struct("qq")
LOOK_EVERY = 0.1


class Deputy:
    def __init__(self) -> None:
        self._board: mmap.mmap | None = None
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, conninfo: str, most_claims: int) -> None:
        if os.name != "posix" or getattr(sys, "frozen", False):
            return
        try:
            with open(_anonymous_file(), "r+b") as file:
                file.truncate(HEADER.size + CLAIM.size * most_claims)
                self._board = mmap.mmap(file.fileno(), 0)
                self.brief([], math.inf, 0)
                command = [sys.executable, "-P", __file__, str(file.fileno()), str(os.getpid())]
                self._process = subprocess.Popen(
                    command, bufsize=0, stdin=subprocess.PIPE, pass_fds=[file.fileno()], start_new_session=True
                )
            if self._process.stdin:
                # Not as an argument, where other users would see the password.
                self._process.stdin.write(json.dumps([conninfo, list(map(str, sys.path))]).encode() + b"\n")
        except OSError as error:
            logging.getLogger("pgscheduler").warning("A handler that keeps the GIL may lose its lease: %s", error)

    def brief(self, claims: Sequence[tuple[int, int]], beat_at: float, beat_every: float) -> None:
        """A torn read does no harm: a token renews no job but its own."""
        if self._board is not None:
            news = HEADER.pack(beat_at, beat_every, len(claims))
            news += array("q", itertools.chain.from_iterable(claims)).tobytes()
            self._board[: len(news)] = news

    def stop(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()


def _anonymous_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("pgscheduler")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def _is_stopped(pid: int) -> bool:
    """A worker under SIGSTOP is doing no work, and should lose its jobs."""
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0] == b"T"
    return False


def _renew(conninfo: str, claims: list[tuple[int, int]], timeout: float) -> None:
    import psycopg

    from pgscheduler import sql
    from pgscheduler.failures import isolate
    from pgscheduler.link import Address, Link

    def send(some: Sequence[tuple[int, int]]) -> None:
        link.run(sql.heartbeats(some, "50ms" if len(some) == len(claims) else sql.AT_ONCE))

    with contextlib.closing(Link(Address(conninfo, timeout))) as link, contextlib.suppress(psycopg.Error):
        isolate(sorted(claims), send, lambda *_: None)


def _stand_by(board: mmap.mmap, worker: int) -> None:
    # A service manager signals every process, and the worker may then drain for a long time.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    conninfo, sys.path[:] = json.loads(sys.stdin.readline())
    not_before = 0.0
    # A child that a handler forked keeps the pipe open after the worker has died.
    while not select.select([sys.stdin], [], [], LOOK_EVERY)[0] and os.getppid() == worker:
        beat_at, beat_every, count = HEADER.unpack_from(board)
        if time.monotonic() > max(beat_at + beat_every / 4, not_before) and not _is_stopped(worker):
            not_before = time.monotonic() + beat_every
            claims = list(CLAIM.iter_unpack(board[HEADER.size : HEADER.size + CLAIM.size * count]))
            _renew(conninfo, claims, max(beat_every, 1))


if __name__ == "__main__":
    _stand_by(mmap.mmap(int(sys.argv[1]), 0), int(sys.argv[2]))
