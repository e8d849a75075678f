"""Running pg-scheduler to its end, and watching the processes that it starts."""

import json
import os
import subprocess
from pathlib import Path

from support import PROGRAM

from harness.client import until


def run(db, *arguments, input="", **variables):
    environment = os.environ | {"DATABASE_URL": db.url} | variables
    command = [PROGRAM, *map(str, arguments)]
    return subprocess.run(command, env=environment, input=input, capture_output=True, text=True, timeout=60)


def printed(db, *arguments, **options):
    done = run(db, *arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def answer(db, *arguments, **options):
    return json.loads(printed(db, *arguments, "--json", **options))


def refusal(db, *arguments, **options):
    done = run(db, *arguments, **options)
    assert done.returncode == 2, done.stdout + done.stderr
    return done.stderr


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def written(path):
    """Waits for a whole line in the file, and returns its words."""
    return until(lambda: path.exists() and path.read_text().endswith("\n") and path.read_text().split())


def saved_forms(text):
    """The same text as editors save it."""
    windows = text.replace("\n", "\r\n")
    return [
        windows.encode(),
        text.rstrip("\n").encode("utf-8-sig"),
        windows.encode("utf-16"),
        text.replace("\n", "\r").encode(),
        "".join(f"\t{line}" for line in text.splitlines(keepends=True)).encode(),
    ]
