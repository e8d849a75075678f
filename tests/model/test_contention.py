"""Clients that really run at once, where the simulation's sessions take turns."""

import random

from harness.client import until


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
