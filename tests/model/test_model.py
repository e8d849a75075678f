import copy
import random

import psycopg
import pytest
from model import FINISHED, Model
from support import ids, raises, rolled_back

from harness.client import until


class Driver:
    """Does each random operation to both the extension and the model."""

    def __init__(self, db, seed):
        self.db, self.rng, self.model = db, random.Random(seed), Model(concurrency=4, max_attempts=2)
        db.configure_queue("q", concurrency=4, max_attempts=2, backoff_base="0")

    def pick(self, states=None):
        jobs = [job for job in self.model.jobs.values() if states is None or job.state in states]
        return self.rng.choice(jobs[-15:] + jobs[:2]) if jobs else None

    def enqueue(self):
        choice = self.rng.choice
        unique_key = choice([None, None, "u", "v"])
        options = {
            "priority": choice([0, 0, 1]),
            "unique_key": unique_key,
            "on_conflict": choice(["keep", "replace"]) if unique_key else "keep",
            "serial_key": choice([None, None, "a", "b"]),
            "depends_on": sorted({job.id for _ in range(choice([0, 0, 1, 2])) if (job := self.pick())}),
            "run_if": choice(["succeeded", "succeeded", "finished"]),
        }
        id = self.db.enqueue("q", **options)
        assert self.model.enqueue(id, **options) == id

    def claim(self):
        most = self.rng.randint(1, 3)
        claimed, expected = self.db.claim("q", most), self.model.claim(most)
        assert ids(claimed) == ids(expected)
        for job, each in zip(expected, claimed, strict=True):
            job.token = each.token

    def ack(self):
        if job := self.pick({"running"}):
            self.db.ack(job.id, job.token)
            job.state = "completed"

    def stale_ack(self):
        if (job := self.pick(FINISHED | {"ready"})) and job.token:
            with raises("55000"), self.db.connection.transaction():
                self.db.ack(job.id, job.token)

    def fail(self):
        if job := self.pick({"running"}):
            self.model.fail(job)
            assert self.db.fail(job.id, job.token, "no") == job.state

    def release(self):
        if job := self.pick({"running"}):
            self.db.release(job.id, job.token)
            job.state, job.attempt = "ready", job.attempt - 1

    def cancel(self):
        if job := self.pick(self.rng.choice([None, {"blocked"}, {"ready", "running"}])):
            assert self.db.cancel(job.id) == (job.state not in FINISHED)
            job.state = job.state if job.state in FINISHED else "cancelled"

    def redrive(self):
        if job := self.pick({"dead", "cancelled"}):
            before = copy.deepcopy(self.model)
            if self.model.redrive(job):
                assert self.db.redrive(job.id)
            else:
                self.model = before
                with raises("55000", "unique_key"), self.db.connection.transaction():
                    self.db.redrive(job.id)

    def lapse(self):
        if job := self.pick({"running"}):
            self.db.heartbeat(job.id, job.token, "1ms")
            self.db.until("SELECT state <> 'running' FROM scheduler.jobs WHERE id = %s", job.id)
            self.model.fail(job)

    def rollback(self):
        before = copy.deepcopy(self.model)
        with rolled_back(self.db):
            for _ in range(4):
                self.step()
        self.model = before

    def step(self):
        operations = [self.enqueue, self.claim, self.ack, self.fail, self.release, self.cancel, self.redrive]
        operations += [self.stale_ack, self.rollback, self.lapse]
        is_idle = self.db.connection.info.transaction_status == psycopg.pq.TransactionStatus.IDLE
        self.rng.choices(operations, [5, 6, 5, 3, 1, 2, 2, 1, 1, int(is_idle)])[0]()
        self.model.settle()
        if is_idle:
            # While the ticker works on a chore, it may hold a row and leave the next step to another chore.
            self.db.until("SELECT count(*) = 0 FROM scheduler._chore")
        actual = self.db.rows("SELECT id, state, attempt FROM scheduler.jobs ORDER BY id")
        assert actual == [(job.id, job.state, job.attempt) for job in self.model.jobs.values()]


@pytest.mark.parametrize("seed", range(4))
def test_random_operations_agree_with_a_plain_model(db, seed):
    driver, seen = Driver(db, seed), set()
    for _ in range(700):
        driver.step()
        seen |= {job.state for job in driver.model.jobs.values()}
    assert seen >= FINISHED


def test_eight_clients_break_no_cap_order_or_stream_and_strand_nothing(db, connect, background):
    db.configure_queue("q", concurrency=3, backoff_base="0", max_attempts=50, events_topic="events")
    db.configure_topic("t")
    db.run("CREATE TABLE spans (job bigint, key text, began timestamptz, ended timestamptz)")

    def work(client, rng):
        for claimed in client.claim("q", rng.randint(1, 2)):
            began = client.value("SELECT clock_timestamp()")
            with client.connection.transaction():
                client.run(
                    "INSERT INTO spans VALUES (%s, %s, %s, clock_timestamp())",
                    claimed.id,
                    claimed.payload["key"],
                    began,
                )
                rng.choice([client.ack, client.ack, client.release, lambda *held: client.fail(*held, "no")])(
                    claimed.id, claimed.token
                )

    def act(client, seed):
        rng, published = random.Random(seed), []
        for n in range(150):
            # Each client has a key of its own, so that its enqueue order is certain, and shares another.
            key, commits = rng.choice([None, f"own {seed}", "shared"]), rng.random() < 0.85
            with client.connection.transaction(force_rollback=not commits):
                parents = client.find_jobs(max_jobs=5)[: rng.choice([0, 0, 1, 3])]
                client.enqueue("q", {"key": key}, serial_key=key, depends_on=parents, run_if="finished")
                client.publish("t", {"from": seed, "n": n})
            published += [(seed, n)] * commits
            work(client, rng)
        while client.value("SELECT count(*) FROM scheduler.jobs WHERE finished_at IS NULL"):
            until(lambda: client.value("SELECT ready + running > 0 OR blocked = 0 FROM scheduler.queues"), 3)
            work(client, rng)
        return published

    def read():
        for event in db.read_stream("t", "reader"):
            seen.append((event.payload["from"], event.payload["n"]))
            db.save_position("t", "reader", event.seq)

    seen, clients = [], [background(act, connect(), seed) for seed in range(8)]
    while not all(client.done() for client in clients):
        read()
        assert db.value("SELECT running FROM scheduler.queues") <= 3
    published = [event for client in clients for event in client.result()]
    until(lambda: read() or len(seen) >= len(published))
    assert sorted(seen, key=lambda event: event[0]) == published
    overlapping = "SELECT count(*) FROM spans b WHERE b.began <= a.began AND a.began < b.ended"
    assert db.value(f"SELECT max(({overlapping})) FROM spans a") <= 3
    assert db.value(f"SELECT max(({overlapping} AND b.key = a.key)) FROM spans a") == 1
    order = "SELECT job < lag(job) OVER (PARTITION BY key ORDER BY began) FROM spans WHERE key LIKE 'own%'"
    assert True not in db.column(order)
