"""Plays one seed after another, and reports each distinct failure with a short script."""

import itertools
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

from .episode import PATIENCE, play
from .script import show
from .shrink import shrink

# An episode spends much of its time waiting for the ticker.
AT_ONCE = 3


class Search:
    def __init__(self, cluster, patience=PATIENCE):
        self.cluster, self.patience = cluster, patience
        self.episodes, self.counts, self.failures = 0, Counter(), defaultdict(list)
        # How many steps had been played when each check first failed, to the end of that episode.
        self.steps_until = {}

    def run(self, first_seed, seconds, until=lambda failures: False):
        """Plays the first seed however short the time, and starts no other once `until` is true."""
        seeds, deadline, lock = itertools.count(first_seed), time.monotonic() + seconds, threading.Lock()

        def work(_):
            while (seed := next(seeds)) == first_seed or not (time.monotonic() > deadline or until(self.failures)):
                try:
                    outcome = play(self.cluster, seed, self.patience)
                except Exception as error:
                    raise RuntimeError(f"seed {seed} could not be played") from error
                with lock:
                    self.record(seed, outcome)

        with ThreadPoolExecutor(AT_ONCE) as pool:
            list(pool.map(work, range(AT_ONCE)))
        return self

    def record(self, seed, outcome):
        self.episodes += 1
        self.counts += outcome.counts
        for check, message in outcome.failures.items():
            if check not in self.failures:
                self.steps_until[check] = self.counts.total()
                print(f"seed {seed} fails {check} {message}", flush=True)
            self.failures[check].append((seed, outcome.steps, message))

    def summary(self):
        calls = sorted({call for call, _ in self.counts})
        each = ", ".join(f"{call} {self.counts[call, True]}+{self.counts[call, False]}" for call in calls)
        return f"{self.episodes} episodes, {self.counts.total()} steps (succeeded+refused): {each}"

    def explain(self, check, seconds):
        """A script that can be saved and replayed as it is."""
        found = self.failures[check]
        seed, steps, first_message = min(found, key=lambda failure: len(failure[1]))
        script, message = shrink(self.cluster, steps, check, seconds, self.patience)
        seeds = " ".join(str(seed) for seed, _, _ in found[:10])
        said = message or f"{first_message} (it did not fail again)"
        report = f"-- {check}\n-- {said}\n-- From seed {seed}. {len(found)} failed: {seeds}\n{show(script)}\n"
        print(report, flush=True)
        return report

    def explain_all(self, checks, seconds):
        with ThreadPoolExecutor(AT_ONCE) as pool:
            return list(pool.map(lambda check: self.explain(check, seconds), checks))
