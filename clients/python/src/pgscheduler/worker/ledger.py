"""What a worker's threads share: the claims that it holds, and the outcomes still to be recorded."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Iterable

from ..job import Job
from .deputy import Deputy
from .outcome import Outcome

# A heartbeat also tells of a cancellation, so it comes sooner than a long lease needs.
LONGEST_BEAT = 5.0
SHORTEST_BEAT = 0.05
SMALLEST_SHARE = 100


def ring(bell: threading.Event) -> None:
    if not bell.is_set():
        bell.set()


class Ledger:
    """The calls made for each job take no lock: each is one operation on a built-in container."""

    def __init__(self, concurrency: int, deputy: Deputy) -> None:
        self._concurrency, self._deputy = concurrency, deputy
        self.held: dict[tuple[int, int], Job] = {}
        self.running: set[Job] = set()
        self.outcomes: deque[Outcome] = deque()
        self.has_room = threading.Event()
        self.has_news = threading.Event()
        self.beat_every = LONGEST_BEAT
        self.beat_at = math.inf
        self._planning = threading.Lock()

    def room(self) -> int:
        """A place is free once its handler ends, unless the acks have fallen behind."""
        return min(self._concurrency - len(self.running), 2 * self._concurrency - len(self.held))

    def share(self) -> int:
        """The most for one claim. With many places, the server claims for one half while the other runs."""
        return max(math.ceil(self._concurrency / 2), SMALLEST_SHARE)

    def admit(self, jobs: list[Job]) -> None:
        self.running.update(jobs)
        with self._planning:
            self.held.update({job._claim: job for job in jobs})
            planned, beat_every = self.beat_at, _beat_for(jobs)
            self.beat_every = min(self.beat_every, beat_every)
            self._plan(min(planned, time.monotonic() + beat_every))
        if self.beat_at < planned:
            ring(self.has_news)

    def renewed(self, started_at: float) -> None:
        """Plans the next heartbeat."""
        with self._planning:
            jobs = list(self.held.values())
            self.beat_every = _beat_for(jobs)
            self._plan(started_at + self.beat_every if jobs else math.inf)

    def _plan(self, beat_at: float) -> None:
        self.beat_at = beat_at
        self._deputy.brief(list(self.held), beat_at, self.beat_every)

    def finish(self, outcome: Outcome) -> None:
        """The handler has ended. One that was told to stop may have returned with its work half done."""
        job = outcome.job
        if job._is_cancelled and outcome.verb != "none":
            outcome = Outcome(job, "release" if job._is_given_up else "none")
        self.outcomes.append(outcome)
        self.running.discard(job)
        ring(self.has_news)
        ring(self.has_room)

    def forget(self, jobs: Iterable[Job]) -> None:
        """Their claims have ended."""
        for job in jobs:
            self.held.pop(job._claim, None)
        ring(self.has_room)

    def release(self, jobs: Iterable[Job]) -> None:
        self.outcomes.extend(Outcome(job, "release") for job in jobs)
        ring(self.has_news)


def _beat_for(jobs: list[Job]) -> float:
    shortest_lease = min((job._lease for job in jobs), default=math.inf)
    return max(SHORTEST_BEAT, min(shortest_lease / 3, LONGEST_BEAT))
