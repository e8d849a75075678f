from __future__ import annotations

from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import connections
from django.utils.module_loading import autodiscover_modules

from pgscheduler.command import EXPECTED_ERRORS, add_worker_arguments, explain, run_worker
from pgscheduler.django.backend import Backend
from pgscheduler.django.framework import task_backends


class Command(BaseCommand):
    help = "Runs the tasks of a pg_scheduler backend until SIGTERM."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--backend", default="default", help="its key in TASKS (default: default)")
        add_worker_arguments(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        alias = options["backend"]
        backend = task_backends[alias] if alias in task_backends.settings else None
        if not isinstance(backend, Backend):
            raise CommandError(f"TASKS[{alias!r}] is not a pgscheduler.django.backend.Backend")
        autodiscover_modules("tasks")
        # Tasks run in other threads, so this one's connections would only sit idle.
        connections.close_all()
        try:
            run_worker(backend.app, options)
        except EXPECTED_ERRORS as error:
            raise CommandError(explain(error)) from error
