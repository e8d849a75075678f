"""The worker's command line, which Django's management command shares."""

from __future__ import annotations

import argparse
import contextlib
import importlib
import logging
import sys
from collections.abc import Mapping
from typing import Any

import psycopg

from .app import App
from .options import Duration
from .worker import Worker

# What a wrong argument or an unusable database causes, and a traceback would not explain.
EXPECTED_ERRORS = psycopg.Error, ConnectionError, ValueError


def _duration(text: str) -> Duration:
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-q", "--queue", action="append", help="a queue to work on; repeat it for more (default: all of the app's)"
    )
    add("-c", "--concurrency", type=int, default=10, help="jobs at a time (default: 10)")
    add("--lease", type=_duration, help="seconds until the jobs of a dead worker return (default: the queue's)")
    add("--grace", type=float, default=25, help="seconds that running jobs get after SIGTERM (default: 25)")
    add("--name", help="the worker's name in the views (default: host:pid)")


def run_worker(app: App, options: Mapping[str, Any]) -> None:
    # This does nothing if the application has set up logging.
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    settings = {name: options[name] for name in ("concurrency", "lease", "grace", "name")}
    Worker(app, options["queue"], **settings).run()


def explain(error: BaseException) -> str:
    return "\n".join([str(error), *getattr(error, "__notes__", [])])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pgscheduler")
    worker = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "worker", help="run an app's tasks"
    )
    worker.add_argument("app", help="MODULE:NAME, such as tasks:app")
    add_worker_arguments(worker)
    options = parser.parse_args()
    module, _, name = options.app.partition(":")
    try:
        app = getattr(importlib.import_module(module), name or "app", None)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        worker.error(f"there is no module {module!r}")
    if not isinstance(app, App):
        worker.error(f"{module} has no App called {name or 'app'!r}")
    try:
        run_worker(app, vars(options))
    except EXPECTED_ERRORS as error:
        sys.exit(f"error: {explain(error)}")
