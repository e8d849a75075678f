"""A migration operation that installs the extension."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.contrib.postgres.operations import CreateExtension
from django.db import router


class InstallScheduler(CreateExtension):
    """Creates the extension, and gives the roles `grant_to` the use of it.

    If the extension is there already, as in a test database copied from a template, it needs no superuser.
    Reversing it drops the extension with all its jobs.
    """

    def __init__(self, grant_to: Iterable[str] = ()) -> None:
        super().__init__("pg_scheduler")
        self.grant_to = [grant_to] if isinstance(grant_to, str) else list(grant_to)

    def database_forwards(self, app_label: str, schema_editor: Any, from_state: Any, to_state: Any) -> None:
        super().database_forwards(app_label, schema_editor, from_state, to_state)
        connection = schema_editor.connection
        if connection.vendor == "postgresql" and router.allow_migrate(connection.alias, app_label):
            for role in self.grant_to:
                quoted = role.replace('"', '""')
                schema_editor.execute(f'GRANT USAGE ON SCHEMA scheduler TO "{quoted}"', params=None)
