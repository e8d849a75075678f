"""A payload holds arguments by name, and Django's tasks also take them by position."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from .framework import base

# The payload's key for what goes to *args. No parameter can have this name.
REST = "*"


def to_payload(
    task: base.Task[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Returns the payload, and its keys that were given by position."""
    parameters = list(inspect.signature(task.func).parameters.values())[task.takes_context :]
    names = [parameter.name for parameter in parameters if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD]
    payload = dict(zip(names, args, strict=False))
    if len(args) > len(names):
        payload[REST] = args[len(names) :]
    if twice := payload.keys() & kwargs.keys():
        raise TypeError(f"{task.name}() got multiple values for argument {min(twice)!r}")
    return {**payload, **kwargs}, list(payload)


def from_payload(payload: Any, positional: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
    if not isinstance(payload, dict):
        return [payload], {}
    args: list[Any] = []
    kwargs = dict(payload)
    for name in positional:
        args += kwargs.pop(name) if name == REST else [kwargs.pop(name)]
    return args, kwargs
