"""Draws an episode's steps from its seed and from what the sessions see.

Each episode has only some of the features, because a few that meet often find more than all that meet seldom.
"""

import itertools
import random

from .registry import OPERATIONS
from .script import Step
from .world import ROLES

EXACT = ["keys", "serial", "flows", "roles", "limits", "redrive", "purge", "lapses", "delays", "transactions"]
UNCERTAIN = ["schedules", "ticker", "commands", "rates", "retention", "streams", "sessions", "prepare"]
BEYOND_THE_ORACLE = {"groups", "batches", "waits", "duplicates", "fallbacks"}
SINCE_0_2 = ["calendars", "backfills", "keep_runs", *sorted(BEYOND_THE_ORACLE)]
OWNERS = {"p": "alice", "q": "bob"}


class Chooser:
    def __init__(self, world, seed):
        self.world, self.rng, self.numbers = world, random.Random(seed), itertools.count(1)
        self.choice, self.session, self.hour = self.rng.choice, "a", 0
        self.features = {feature for feature in EXACT if self.chance(0.55)}
        if self.chance(0.25):
            self.features.add("oracle")
        else:
            self.features |= {feature for feature in UNCERTAIN if self.chance(0.45)}
        if self.features & {"sessions", "prepare"}:
            self.features.add("transactions")
        if world.has_verify:
            # Drawn apart, so that a seed picks the same other features on a release that lacks these.
            extras = random.Random(f"extras {seed}")
            self.features |= {feature for feature in SINCE_0_2 if extras.random() < 0.7}
            self.features -= BEYOND_THE_ORACLE if "oracle" in self.features else set()
        self.queues = self.choice([["p"], ["p", "q"], ["p", "q"]])

    def chance(self, probability, feature=None):
        return (feature is None or feature in self.features) and self.rng.random() < probability

    def some(self, **options):
        """Of options given as (chance, feature, values), those that come up."""
        return {
            name: self.choice(values)
            for name, (probability, feature, values) in options.items()
            if self.chance(probability, feature)
        }

    @property
    def view(self):
        return self.world.view(self.session)

    @property
    def transaction(self):
        return self.world.session(self.session).transaction

    def queue(self):
        return self.choice(self.queues)

    def job(self, *states):
        jobs = [job for job in self.view.jobs.values() if job.id in self.world.labels]
        jobs = [job for job in jobs if not states or job.state in states]
        return self.choice(jobs[-8:] + jobs[:1]) if jobs else None

    def label(self, job):
        return self.world.labels[job.id]

    def role(self, queue=None):
        """Mostly one that is allowed, or little would happen."""
        if "roles" not in self.features:
            return "postgres"
        return self.choice(["postgres", *ROLES] + [OWNERS.get(queue, "postgres")] * 3)

    def step(self, call, by="postgres", /, **args):
        return Step(next(self.numbers), self.session, by, call, args)

    def on(self, job, call, **args):
        """A step about a job, or none without one."""
        return [self.step(call, self.role(job.queue), id=self.label(job), **args)] if job else []

    def steps(self, count):
        if "oracle" in self.features:
            yield self.step("consult_oracle")
        for queue in self.queues:
            owner = OWNERS[queue] if "roles" in self.features else "postgres"
            attempts = self.choice([1, 2, 5])
            yield self.step("configure_queue", owner, queue=queue, backoff_base="0", max_attempts=attempts)
            if self.chance(0.6, "roles"):
                rights = ["enqueue", *self.rng.sample(["consume", "read", "manage"], self.choice([0, 1, 2]))]
                other = next(role for role in ROLES if role != owner)
                yield self.step("grant_queue", owner, queue=queue, role=other, rights=rights)
        usable = [(function, weight) for function, weight, needs in OPERATIONS if needs <= self.features]
        functions = [function for function, _ in usable]
        weights = [weight * self.choice([0.4, 1, 1, 2.5]) for _, weight in usable]
        for _ in range(count):
            if self.chance(0.4, "sessions"):
                self.session = self.choice("abc")
            yield from self.rng.choices(functions, weights)[0](self)
