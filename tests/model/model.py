"""What a queue should do, said as plainly as possible."""

from dataclasses import dataclass, field

FINISHED = {"completed", "dead", "cancelled", "skipped"}


@dataclass
class Job:
    id: int
    turn: int
    priority: int
    unique_key: str | None
    serial_key: str | None
    parents: list[int]
    run_if: str
    awaits_parents: bool
    state: str = "blocked"
    attempt: int = 0
    token: int | None = None


@dataclass
class Model:
    concurrency: int
    max_attempts: int
    jobs: dict[int, Job] = field(default_factory=dict)
    clock: int = 0

    def next_turn(self):
        self.clock += 1
        return self.clock

    def live(self):
        return [job for job in self.jobs.values() if job.state not in FINISHED]

    def holder(self, key):
        return next((job for job in self.live() if key and job.unique_key == key), None)

    def has_failed_parent(self, job):
        outcomes = {self.jobs[parent].state for parent in job.parents}
        return job.run_if == "succeeded" and bool(outcomes & FINISHED - {"completed"})

    def settle(self):
        for job in self.live():
            if job.awaits_parents and self.has_failed_parent(job):
                job.state = "skipped"
            elif job.awaits_parents and all(self.jobs[parent].state in FINISHED for parent in job.parents):
                job.awaits_parents = False
        for job in self.live():
            line = [other for other in self.live() if job.serial_key and other.serial_key == job.serial_key]
            is_its_turn = all(other.state == "blocked" and other.id >= job.id for other in line)
            if job.state == "blocked" and not job.awaits_parents and is_its_turn:
                job.state = "ready"

    def enqueue(self, new_id, priority, unique_key, on_conflict, serial_key, depends_on, run_if):
        if holder := self.holder(unique_key):
            if on_conflict == "keep":
                return holder.id
            if holder.state != "running":
                holder.turn = self.next_turn()
                return holder.id
            holder.unique_key = None
        assert new_id not in self.jobs
        turn = self.next_turn()
        self.jobs[new_id] = Job(
            new_id, turn, priority, unique_key, serial_key, depends_on, run_if, bool(depends_on)
        )
        return new_id

    def claim(self, most):
        room = self.concurrency - sum(job.state == "running" for job in self.live())
        ready = sorted(
            (job for job in self.live() if job.state == "ready"), key=lambda job: (-job.priority, job.turn)
        )
        for job in (claimed := ready[: min(most, room)]):
            job.state, job.attempt = "running", job.attempt + 1
        return claimed

    def fail(self, job):
        job.state, job.turn = "dead" if job.attempt >= self.max_attempts else "ready", self.next_turn()

    def redrive(self, job):
        """Returns False, and may have changed things, if a unique key is in the way."""
        revived, job.turn = set(), self.next_turn()
        for each in self.jobs.values():
            follows = each.state == "skipped" and revived & set(each.parents) and not self.has_failed_parent(each)
            if each is job or follows:
                if self.holder(each.unique_key):
                    return False
                each.state, each.attempt = "blocked", 0
                revived.add(each.id)
        return True
