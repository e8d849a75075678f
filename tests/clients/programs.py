"""Starts the programs that README.md describes, and reads what they leave behind."""

import itertools
import json
import os
import subprocess
import sys

from harness.client import until
from harness.cluster import ROOT

COMMANDS = {
    "node": ["node", ROOT / "tests/clients/node/program.js"],
    "python": [sys.executable, ROOT / "tests/clients/python/program.py"],
}
FROM_CHECKOUT = {"PYTHONPATH": f"{ROOT / 'clients/python'}:{ROOT / 'clients/python/src'}"}


def task(name, **payload):
    return {"task": name, "payload": payload}


def add(db, name, payload=None, **options):
    """Enqueues as another language would."""
    return db.enqueue("q", payload or {}, metadata={"task": name}, **options)


class Program:
    def __init__(self, command, folder, **variables):
        self.command, self.folder = command, folder
        self.variables = {"FOLDER": folder} | variables
        self.processes, self.numbers = [], itertools.count()

    def start(self, *arguments, **variables):
        words = [each if isinstance(each, str) else json.dumps(each) for each in arguments]
        environment = os.environ | {name: str(value) for name, value in (self.variables | variables).items()}
        # Standard error is the test's own, which pytest shows after a failure.
        process = subprocess.Popen(
            [*self.command, *words], env=environment, stdout=subprocess.PIPE, cwd=self.folder
        )
        self.processes.append(process)
        return process

    def output(self, process):
        printed = process.communicate(timeout=60)[0]
        assert process.returncode == 0
        return json.loads(printed)

    def run(self, *arguments, **variables):
        return self.output(self.start(*arguments, **variables))

    def worker(self, **variables):
        return self.start("worker", **variables)

    def open(self, gate):
        (self.folder / gate).touch()

    def notes(self, id=None):
        path = self.folder / "notes"
        lines = [line.split() for line in path.read_text().splitlines()] if path.exists() else []
        return [word for job, word in lines if id in (None, int(job))]

    def noted(self, id, word, times=1):
        until(lambda: self.notes(id).count(word) >= times)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
            process.stdout.close()
