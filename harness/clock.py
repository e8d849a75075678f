"""A server whose clock is moved with libfaketime."""

import subprocess
from datetime import UTC, datetime
from pathlib import Path

# libfaketime switches itself off inside select(), which is where Postgres 15 starts background workers.
REAL_SELECT = """
int __select(int, void *, void *, void *, void *);
int select(int count, void *read, void *write, void *other, void *timeout) {
    return __select(count, read, write, other, timeout);
}"""


def movable_clock(folder: Path) -> dict[str, str]:
    """The server's environment, less the variables that say what time it is."""
    shim = folder / "select.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-o", shim, "-"], input=REAL_SELECT, text=True, check=True)
    faketime = subprocess.check_output(["faketime", "now", "printenv", "LD_PRELOAD"], text=True).strip()
    return {"LD_PRELOAD": f"{shim}:{faketime}", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}


def offset_to(time: datetime) -> str:
    return f"{(time - datetime.now(UTC)).total_seconds():+.0f}"
