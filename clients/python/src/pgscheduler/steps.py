"""A job's finished steps, which live in its checkpoint."""

from __future__ import annotations

import contextlib
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

from .errors import DoNotRetry
from .failures import is_unstorable
from .options import to_json


class Steps:
    """`checkpoint.steps` maps names to values, and `checkpoint.waiting` names the step that suspended the job."""

    def __init__(self, checkpoint: object, wake: dict[str, Any] | None) -> None:
        self._checkpoint: dict[str, Any] = dict(checkpoint) if isinstance(checkpoint, dict) else {}
        self._values: dict[str, Any] = dict(self._checkpoint.get("steps") or {})
        self._uses: Counter[str] = Counter()
        # The wake stays with the job until it is suspended again, so this need not be saved before then.
        if (waiting := self._checkpoint.pop("waiting", None)) is not None and wake is not None:
            self._values[waiting] = wake

    def key(self, name: str) -> str:
        """A name that is used again, as in a loop, is another step."""
        self._uses[name] += 1
        return name if self._uses[name] == 1 else self.key(f"{name}#{self._uses[name]}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def __getitem__(self, key: str) -> Any:
        """A copy, so that a handler which changes it does not change the record."""
        return json.loads(to_json(self._values[key]))

    @contextlib.contextmanager
    def recording(self, key: str, value: object) -> Iterator[dict[str, Any]]:
        """Gives the checkpoint to save. The step counts as finished if that succeeds."""
        try:
            value = json.loads(to_json(value))
            yield {**self._checkpoint, "steps": {**self._values, key: value}}
        except Exception as error:
            if is_unstorable(error):
                raise DoNotRetry(f"the value of step {key!r} cannot be stored: {error}") from error
            raise
        self._values[key] = value

    def waiting_at(self, key: str) -> str:
        """The checkpoint to suspend with."""
        return to_json({**self._checkpoint, "steps": self._values, "waiting": key})
