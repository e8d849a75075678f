"""One performed step, with all that a check may ask about it."""

import time
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace


@dataclass
class Fact:
    """Something that the views do not show. It commits or rolls back with its transaction."""

    kind: str
    data: SimpleNamespace
    made_at: float
    committed_at: float | None = None


class Event:
    def __init__(self, world, step, args, before):
        self.world, self.step, self.call, self.role, self.args = world, step, step.call, step.role, args
        self.session = world.session(step.session)
        self.db = self.session.client
        self.others = [each for each in world.transactions() if each is not self.session.transaction]
        # The session's own view on each side. The ticker and executors may have acted in between too.
        self.before, self.after = before, None
        self.result = self.error = self.message = self.blockers = None
        self.started_at = time.time()
        self.notices = self.db.notices = []
        # The step ended or undid earlier ones, so the difference between the views is not one transition.
        self.jumps = False

    @property
    def succeeded(self):
        return self.error is None and self.blockers is None

    @property
    def is_certain(self):
        """Whether the step alone explains the difference between the views."""
        return not self.others and not self.jumps and self.before.is_still()

    @property
    def job(self):
        return self.before.jobs.get(self.args.get("id"))

    @property
    def requests(self):
        """The arguments of each job that the call asks for by name, with `queue` filled in."""
        steps = {
            "enqueue": [self.args],
            "enqueue_many": [self.args],
            "enqueue_flow": self.args.get("flow"),
            "enqueue_jobs": self.args.get("jobs"),
        }
        return [{"queue": f"sql:{self.role}"} | step for step in steps.get(self.call, [])]

    @property
    def answers(self):
        """Each request with the id that it got."""
        ids = [row.id for row in self.result] if self.call in ("enqueue_flow", "enqueue_jobs") else [self.result]
        return list(zip(self.requests, ids, strict=True))

    @cached_property
    def revived(self):
        return [
            job
            for id, job in self.before.jobs.items()
            if self.call == "redrive"
            and job.finished_at
            and id in self.after.jobs
            and self.after.jobs[id].finished_at != job.finished_at
        ]

    def remember(self, kind, **data):
        fact = Fact(kind, SimpleNamespace(**data), self.before.began_at)
        if self.session.transaction:
            self.session.transaction.facts.append(fact)
        else:
            fact.committed_at = time.time()
            self.world.facts.append(fact)

    def facts(self, *kinds):
        """Those that this session can see: the committed in the order of their commits, then its own."""
        own = self.session.transaction.facts if self.session.transaction else []
        return [fact for fact in self.world.facts + own if fact.kind in kinds]

    def recall(self, kind):
        return [fact.data for fact in self.facts(kind)]
