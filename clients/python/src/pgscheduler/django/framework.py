"""`django.tasks`, or its backport where Django has none or the project has installed that."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from django.conf import settings

if TYPE_CHECKING:
    from django_tasks import base, exceptions, signals, task_backends
    from django_tasks.backends.base import BaseTaskBackend
    from django_tasks.utils import normalize_json
else:
    _is_backport = not find_spec("django.tasks") or any(
        name.partition(".")[0] == "django_tasks" for name in settings.INSTALLED_APPS
    )
    _package = "django_tasks" if _is_backport else "django.tasks"
    base, exceptions, signals = (import_module(f"{_package}.{name}") for name in ("base", "exceptions", "signals"))
    task_backends = import_module(_package).task_backends
    BaseTaskBackend = import_module(f"{_package}.backends.base").BaseTaskBackend
    normalize_json = base.normalize_json

__all__ = ["BaseTaskBackend", "base", "exceptions", "normalize_json", "signals", "task_backends"]
