"""What queues should do when one session uses them, said as plainly as possible."""

from dataclasses import dataclass, field

FINISHED = {"completed", "dead", "cancelled", "expired", "skipped"}


class Refused(Exception):
    """With the SQLSTATE. The model may have changed, and is to be thrown away."""


class Unspecified(Exception):
    """The manual allows more than one outcome here."""


@dataclass
class Queue:
    max_attempts: int = 10
    concurrency: int | None = None
    max_pending: int | None = None
    paused: bool = False


@dataclass
class Job:
    id: int
    queue: str
    priority: int
    max_attempts: int | None
    unique_key: str | None
    serial_key: str | None
    parents: list[int]
    run_if: str
    awaits_parents: bool
    state: str = "blocked"
    attempt: int = 0
    is_superseded: bool = False
    is_purged: bool = False


@dataclass
class Model:
    queues: dict[str, Queue] = field(default_factory=dict)
    jobs: dict[int, Job] = field(default_factory=dict)

    def live(self, queue=None):
        return [job for job in self.jobs.values() if job.state not in FINISHED and queue in (None, job.queue)]

    def holder(self, queue, key):
        holders = (job for job in self.live(queue) if key and job.unique_key == key and not job.is_superseded)
        return next(holders, None)

    def has_failed_parent(self, job):
        outcomes = {self.jobs[parent].state for parent in job.parents}
        return job.run_if == "succeeded" and bool(outcomes & FINISHED - {"completed"})

    def has_open_parent(self, job):
        parents = [self.jobs[parent] for parent in job.parents]
        return any(p.state not in FINISHED or (p.awaits_parents and self.has_open_parent(p)) for p in parents)

    def has_open_ancestor(self, job):
        parents = [self.jobs[parent] for parent in job.parents]
        return any(parent.state not in FINISHED or self.has_open_ancestor(parent) for parent in parents)

    def settle(self):
        for job in self.live():
            if job.awaits_parents and self.has_failed_parent(job):
                job.state = "skipped"
            elif job.awaits_parents and not self.has_open_parent(job):
                if job.run_if == "finished" and self.has_open_ancestor(job):
                    raise Unspecified("an ancestor was redriven after a job in between had got past it")
                job.awaits_parents = False
        for job in self.live():
            line = [
                other for other in self.live(job.queue) if job.serial_key and other.serial_key == job.serial_key
            ]
            is_its_turn = all(other.state == "blocked" and other.id >= job.id for other in line)
            if job.state == "blocked" and not job.awaits_parents and is_its_turn:
                job.state = "ready"

    def make_room(self, name):
        limit = self.queues.setdefault(name, Queue()).max_pending
        if limit and len(self.live(name)) >= limit:
            raise Refused("54000")

    def enqueue(self, new_id, queue, parents, request):
        if holder := self.holder(queue, request.get("unique_key")):
            if request.get("on_conflict") != "replace":
                return holder.id
            if holder.state != "running":
                holder.attempt = 0
                return holder.id
            holder.is_superseded = True
        self.make_room(queue)
        if any(parent not in self.jobs or self.jobs[parent].is_purged for parent in parents):
            raise Refused("42704")
        if new_id in self.jobs:
            return "a new id"
        options = [request.get(name) for name in ("max_attempts", "unique_key", "serial_key")]
        run_if = request.get("run_if", "succeeded")
        self.jobs[new_id] = Job(
            new_id, queue, request.get("priority", 0), *options, parents, run_if, bool(parents)
        )
        return new_id

    def claim(self, name, most, due):
        """`due` has the `run_at` of each job whose time has come."""
        queue = self.queues.get(name, Queue(paused=True))
        if queue.concurrency:
            most = min(most, queue.concurrency - sum(job.state == "running" for job in self.live(name)))
        ready = [job for job in self.live(name) if job.state == "ready" and job.id in due and not queue.paused]
        claimed = sorted(ready, key=lambda job: (-job.priority, due[job.id], job.id))[: max(most, 0)]
        for job in claimed:
            job.state, job.attempt = "running", job.attempt + 1
        return [job.id for job in claimed]

    def give_back(self, job):
        job.state = "cancelled" if job.is_superseded else "ready"

    def fail(self, job):
        self.give_back(job)
        if not job.is_superseded and job.attempt >= (job.max_attempts or self.queues[job.queue].max_attempts):
            job.state = "dead"

    def purge(self, jobs):
        for job in jobs:
            job.is_purged = True
        return len(jobs)

    def drop(self, name, force):
        jobs = [job for job in self.jobs.values() if job.queue == name and not job.is_purged]
        if not force and any(job.state not in FINISHED - {"dead"} for job in jobs):
            raise Refused("55000")
        for job in self.live(name):
            job.state = "cancelled"
        self.purge(jobs)
        return self.queues.pop(name, None) is not None

    def redrive(self, job, may):
        """`may` tells whether the caller has a right on a queue."""
        if job.state not in FINISHED - {"completed"}:
            return False
        if job.is_superseded:
            raise Refused("55000")
        if self.has_failed_parent(job):
            if job.state != "skipped" or any(self.jobs[parent].is_purged for parent in job.parents):
                raise Unspecified("its failed parent is purged, or is not why it ended")
            return False
        if not job.awaits_parents and self.has_open_ancestor(job):
            raise Unspecified("an ancestor was redriven after the job had got past it")
        revived = set()
        for each in self.jobs.values():
            is_child = each.state == "skipped" and revived & set(each.parents)
            if is_child and any(self.jobs[parent].is_purged for parent in each.parents):
                raise Unspecified("another of its parents is purged")
            follows = is_child and not self.has_failed_parent(each)
            if each is job or (follows and not each.is_purged and may("manage", each.queue)):
                if self.holder(each.queue, each.unique_key):
                    raise Refused("55000") if each is job else Unspecified("a descendant's key is taken")
                self.make_room(each.queue)
                each.state, each.attempt = "blocked", 0
                revived.add(each.id)
        return True
