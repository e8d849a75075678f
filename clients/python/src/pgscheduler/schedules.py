"""Registering the schedules that an app declares."""

from __future__ import annotations

from typing import Any, NamedTuple

from . import sql
from .link import Link
from .options import combine

VERSION = "schedule_version"
IS_OUTDATED = f"""SELECT (count(*) > 0)::text FROM scheduler.schedules
    WHERE name = %s AND jsonb_typeof(metadata -> '{VERSION}') = 'number' AND metadata -> '{VERSION}' > %s::jsonb"""


class Schedule(NamedTuple):
    name: str
    expression: str
    version: int
    options: dict[str, Any]

    def register(self, link: Link) -> None:
        """Each takes a transaction of its own, so instances that start together cannot deadlock."""
        options = combine(self.options, {"metadata": {VERSION: self.version}} if self.version else {})
        register = sql.call("register", {"name": self.name, "schedule": self.expression, **options}, sql.nothing)
        try:
            link.run(sql.command("BEGIN ISOLATION LEVEL READ COMMITTED"))
            # A schedule that does not exist yet has no row to lock.
            link.run(sql.command("SELECT pg_advisory_xact_lock(hashtext('pgscheduler'), hashtext(%s))", self.name))
            if not link.run(sql.Statement(IS_OUTDATED, [self.name, str(self.version)], sql.boolean)):
                link.run(register)
            link.run(sql.command("COMMIT"))
        except BaseException as error:
            link.close()
            error.add_note(f"While registering the schedule {self.name!r}.")
            raise
