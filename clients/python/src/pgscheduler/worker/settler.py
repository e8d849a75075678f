"""The thread that renews a worker's claims and records their outcomes, many to a statement."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import psycopg

from .. import sql
from ..failures import Backoff, is_claim_lost, is_passing, isolate, log
from ..link import Address, Link, Silence
from .ledger import Ledger, ring
from .outcome import Outcome, instead_of, settle

T = TypeVar("T")
# A job that an open transaction has changed must not keep the others waiting.
LOCK_TIMEOUT = "50ms"
RETRY_AFTER = 0.25
MOST_BYTES = 4_000_000


class Settler:
    def __init__(self, address: Address, ledger: Ledger, on_silence: Callable[[], None]) -> None:
        self._link, self._ledger, self._on_silence = Link(address), ledger, on_silence
        self._backoff = Backoff()
        self._silences = 0
        self._postponed: list[Outcome] = []
        self._retry_at = math.inf
        self._is_stopping = False

    def stop(self) -> None:
        self._is_stopping = True
        self._link.interrupt(for_good=True)
        ring(self._ledger.has_news)

    def run(self) -> None:
        ledger = self._ledger
        try:
            while not self._is_stopping:
                if not ledger.outcomes:
                    seconds = min(ledger.beat_at, self._retry_at) - time.monotonic()
                    ledger.has_news.wait(None if seconds == math.inf else seconds)
                ledger.has_news.clear()
                self._run_once()
        finally:
            self._link.close()

    def _run_once(self) -> None:
        outcomes = self._take()
        try:
            self._beat_if_due()
            self._record(outcomes)
        except psycopg.Error as error:
            # Repeating one that did commit does no harm, since its token no longer holds the job.
            self._ledger.outcomes.extendleft(outcome for outcome in outcomes if self._is_held(outcome))
            if isinstance(error, Silence):
                self._silences += 1
                self._on_silence()
            if not self._is_stopping:
                time.sleep(min(self._backoff.pause_after(error), self._ledger.beat_every))

    def _is_held(self, outcome: Outcome) -> bool:
        return outcome.job._claim in self._ledger.held

    def _take(self) -> list[Outcome]:
        waiting, taken, size = self._ledger.outcomes, [], 0
        if time.monotonic() >= self._retry_at:
            waiting.extend(self._postponed)
            self._postponed, self._retry_at = [], math.inf
        for _ in range(len(waiting)):
            taken.append(outcome := waiting.popleft())
            if outcome.body and (size := size + len(outcome.body)) > MOST_BYTES:
                break
        return taken

    def _send(self, statement: sql.Statement[T]) -> T:
        """Gives up on a silent connection while the leases still last, and is more patient each time."""
        patience = min(max(self._ledger.beat_every, 0.5), self._link.address.timeout)
        answer = self._link.run(statement, patience * 2 ** min(self._silences, 4))
        self._silences = 0
        self._backoff.reset()
        return answer

    def _beat_if_due(self) -> None:
        if (now := time.monotonic()) >= self._ledger.beat_at:
            claims = sorted(self._ledger.held.copy())
            isolate(
                claims,
                lambda some: self._renew(some, LOCK_TIMEOUT if some is claims else sql.AT_ONCE),
                self._not_renewed,
            )
            self._ledger.renewed(now)

    def _renew(self, claims: Sequence[tuple[int, int]], lock_timeout: str) -> None:
        for claim, is_held in zip(claims, self._send(sql.heartbeats(claims, lock_timeout)), strict=True):
            job = self._ledger.held[claim]
            if not is_held and job in self._ledger.running and not job._is_committing:
                log.warning("Job %d was cancelled, timed out or taken back", job.id)
                job._cancel()
                self._ledger.forget([job])

    def _not_renewed(self, claim: tuple[int, int], error: psycopg.Error) -> None:
        if not is_passing(error):
            log.error("The lease of job %d was not renewed: %s", claim[0], error)

    def _record(self, outcomes: list[Outcome]) -> None:
        acks, others, ended = [], [], []
        for outcome in outcomes:
            if outcome.verb == "ack" and outcome.body is None:
                acks.append(outcome)
            elif outcome.verb != "none" and self._is_held(outcome):
                others.append(outcome)
            else:
                ended.append(outcome.job)
        self._ledger.forget(ended)
        isolate(acks, self._ack, self._refused)
        # Taking rows in the order of their ids avoids deadlocks.
        isolate(sorted(others, key=lambda outcome: outcome.job.id), self._settle, self._refused)

    def _ack(self, outcomes: Sequence[Outcome]) -> None:
        self._beat_if_due()
        accepted = self._send(sql.ack_many([outcome.job._claim for outcome in outcomes], LOCK_TIMEOUT))
        if accepted < len(outcomes):
            log.warning("%d finished jobs were no longer this worker's", len(outcomes) - accepted)
        self._ledger.forget([outcome.job for outcome in outcomes])

    def _settle(self, outcomes: Sequence[Outcome]) -> None:
        self._beat_if_due()
        self._send(settle(outcomes, LOCK_TIMEOUT))
        self._ledger.forget([outcome.job for outcome in outcomes])

    def _refused(self, outcome: Outcome, error: psycopg.Error) -> None:
        if is_passing(error):
            self._postponed.append(outcome)
            self._retry_at = min(self._retry_at, time.monotonic() + RETRY_AFTER)
        elif is_claim_lost(error) or outcome.is_last_resort:
            log.warning("The outcome of job %d was not recorded: %s", outcome.job.id, error.diag.message_primary)
            self._ledger.forget([outcome.job])
        else:
            log.error("The server refused to %s job %d: %s", outcome.verb, outcome.job.id, error)
            self._ledger.outcomes.append(instead_of(outcome, error))
