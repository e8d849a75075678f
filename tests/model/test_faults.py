"""Everything at once, while processes and the server are killed. `make soak` runs it for longer."""

import contextlib
import json
import os
import random
import threading
import time

import psycopg
from support import count

from harness.client import until

SECONDS = float(os.environ.get("FAULT_SECONDS", "25"))
SEED = int(os.environ.get("FAULT_SEED", "7"))
SETUP = """
    CREATE TABLE orders (id bigserial PRIMARY KEY, jobs int, events int);
    CREATE TABLE effects (job bigint, ordered bigint);
    CREATE TABLE seen (seq bigint, ordered bigint);
    SELECT scheduler.configure_queue(name, lease => '2s', backoff_base => '10ms', max_attempts => 4)
    FROM unnest('{q,sql:postgres}'::text[]) name;
    SELECT scheduler.configure_group('q', '0', concurrency => 1);
    SELECT scheduler.configure_topic('t');
    SELECT scheduler.register('s' || n, '* * * * * *', 'q', catch_up => 'all') FROM generate_series(1, 5) n;
    SELECT scheduler.register('sql', '* * * * * *', catch_up => 'all', overlap => 'allow', command => 'SELECT 1')"""
COMMAND = "INSERT INTO effects VALUES (split_part(current_setting('application_name'), ' ', 3)::bigint, ($1 ->> 'order')::bigint)"
UNFINISHED = "SELECT id FROM scheduler.jobs WHERE finished_at IS NULL UNION SELECT id FROM scheduler.batches WHERE finished_at IS NULL"
# Each query returns the rows that break a promise.
PROMISES = {
    "every committed job is there": """
        SELECT o.id FROM orders o LEFT JOIN (
            SELECT (payload ->> 'order')::bigint AS id, count(*) FROM scheduler.jobs GROUP BY 1
        ) j USING (id) WHERE o.jobs <> coalesce(j.count, 0)""",
    "every job finished or is a dead letter": """
        SELECT id FROM scheduler.jobs WHERE state NOT IN ('completed', 'dead') AND (state <> 'skipped' OR step <> 'b')""",
    "no rolled-back job ran": "SELECT ordered FROM effects WHERE ordered IS NOT NULL EXCEPT SELECT id FROM orders",
    "a write committed with an ack happened once": """
        WITH acked AS (SELECT id FROM scheduler.jobs WHERE state = 'completed' AND schedule IS DISTINCT FROM 'sql'
                         AND metadata -> 'signals' IS NULL)
        (SELECT job FROM effects EXCEPT ALL TABLE acked) UNION ALL (TABLE acked EXCEPT ALL SELECT job FROM effects)""",
    "each fire time has one job": """
        SELECT * FROM (
            SELECT schedule, scheduled_for - lag(scheduled_for) OVER (PARTITION BY schedule ORDER BY scheduled_for) AS gap
            FROM scheduler.jobs WHERE schedule IS NOT NULL
        ) fires WHERE gap <> '1s'""",
    "no stream event was skipped or repeated": """
        WITH sent AS (SELECT id FROM orders WHERE events = 1)
        (TABLE sent EXCEPT ALL SELECT ordered FROM seen) UNION ALL (SELECT ordered FROM seen EXCEPT ALL TABLE sent)""",
    "every completed job was counted once": """
        SELECT name FROM scheduler.queues q
        WHERE completed_total <> (SELECT count(*) FROM scheduler.jobs WHERE queue = q.name AND state = 'completed')""",
    "every batch finished": "SELECT id FROM scheduler.batches WHERE state <> 'finished'",
    "no step ran before its parent": """
        SELECT c.id FROM scheduler.jobs c JOIN scheduler.jobs p ON p.id = c.depends_on[1]
        WHERE c.state = 'completed' AND (p.state <> 'completed' OR c.started_at < p.finished_at)""",
}


def produce(client, rng):
    kind = rng.choice(["job", "job", "keyed", "flow", "command", "event", "batch", "waits"])
    with client.connection.transaction(force_rollback=rng.random() < 0.2):
        jobs = {"flow": 2, "event": 0, "batch": 3}.get(kind, 1)
        payload = {
            "order": client.value(
                "INSERT INTO orders (jobs, events) VALUES (%s, %s) RETURNING id", jobs, int(not jobs)
            )
        }
        if kind == "flow":
            step = {"queue": "q", "payload": payload}
            client.enqueue_flow(json.dumps([step | {"name": "a"}, step | {"name": "b", "after": ["a"]}]))
        elif kind == "batch":
            batch = client.open_batch(on_finish={"queue": "q", "payload": payload})
            client.enqueue_many("q", [payload] * 2, group_key=str(rng.randrange(3)), batch=batch)
            client.close_batch(batch)
        elif kind == "waits":
            id = client.enqueue("q", payload, metadata={"waits": True})
            client.enqueue(
                command=f"SELECT scheduler.signal({id}, 'go')", metadata={"signals": True}, max_attempts=99
            )
        elif kind == "event":
            client.publish("t", payload)
        elif kind == "command":
            client.enqueue(payload=payload, command=COMMAND)
        else:
            client.enqueue(
                "q",
                payload,
                priority=rng.randrange(3),
                serial_key=str(rng.randrange(9)) if kind == "keyed" else None,
            )
        time.sleep(rng.uniform(0, 0.03))


def consume(client, rng):
    if rng.random() < 0.5:
        client.wait(["q"], "100ms")
        jobs = client.claim("q", rng.randint(1, 5))
    else:
        jobs = [first for first in [client.wait_claim(["q"], "100ms")] if first.id]
    for claimed in jobs:
        fate = rng.random()
        with contextlib.suppress(psycopg.errors.ObjectNotInPrerequisiteState), client.connection.transaction():
            if claimed.metadata and not claimed.inputs:
                client.suspend(claimed.id, claimed.token, "go")
                continue
            if fate < 0.1:
                client.fail(claimed.id, claimed.token, "as planned")
                continue
            client.run("INSERT INTO effects VALUES (%s, %s)", claimed.id, claimed.payload.get("order"))
            if fate > 0.99:
                client.run("SELECT pg_terminate_backend(pg_backend_pid())")
            client.ack(claimed.id, claimed.token)


def read(client, rng):
    with client.connection.transaction():
        for event in client.read_stream("t", "reader"):
            client.run("INSERT INTO seen VALUES (%s, %s)", event.seq, event.payload["order"])
            client.save_position("t", "reader", event.seq)
    time.sleep(rng.uniform(0, 0.05))


def keep_doing(cluster, work, seed, stop):
    rng = random.Random(seed)
    while not stop.wait(0.05):
        try:
            with contextlib.closing(cluster.connect()) as client:
                while not stop.is_set():
                    work(client, rng)
        except psycopg.OperationalError as error:
            # Only a lost connection is expected: a deadlock, say, is a failure.
            if error.sqlstate and not error.sqlstate.startswith("57P"):
                raise


def strike(cluster, fault, rng):
    action, _, target = fault.partition(" ")
    if action == "crash":
        cluster.crash()
    if action == "restart":
        cluster.stop()
    if not target:
        return cluster.start()
    with contextlib.closing(cluster.connect()) as db:
        pids = "SELECT pid FROM pg_stat_activity WHERE backend_type ~ %s AND pid <> pg_backend_pid() ORDER BY 1"
        pid = rng.choice(until(lambda: db.column(pids, target)))
        return cluster.kill(pid) if action == "kill" else db.run("SELECT pg_terminate_backend(%s)", pid)


def test_promises_hold_while_processes_and_the_server_die(new_cluster, background):
    cluster, rng = new_cluster().start(), random.Random(SEED)
    cluster.install().run(SETUP)
    producing, consuming = threading.Event(), threading.Event()
    crew = [(produce, producing)] * 3 + [(consume, consuming)] * 3 + [(read, consuming)]
    threads = [background(keep_doing, cluster, work, SEED + n, stop) for n, (work, stop) in enumerate(crew)]
    targets = ["client", "launcher", "ticker", "executor"]
    faults = ["crash", "restart"] + [
        f"{action} {target}" for action in ("kill", "terminate") for target in targets
    ]
    deadline = time.monotonic() + SECONDS
    try:
        while time.monotonic() < deadline:
            for fault in rng.sample(faults, len(faults)):
                time.sleep(rng.uniform(0.3, 1.7))
                strike(cluster, fault, rng)
        producing.set()
        for thread in threads[:3]:
            thread.result()
        db = cluster.connect()
        db.pause_all()
        with contextlib.suppress(TimeoutError):
            until(lambda: not db.value(UNFINISHED) and not db.read_stream("t", "reader"), timeout=60)
    finally:
        producing.set()
        consuming.set()
    for thread in threads:
        thread.result()
    db.until("SELECT NOT EXISTS (TABLE scheduler._tally)")
    assert {promise: rows[:5] for promise, sql in PROMISES.items() if (rows := db.rows(sql))} == {}
    assert db.rows("SELECT * FROM scheduler.verify()") == []
    exercised = [
        "step = 'b' AND state = 'completed'",
        "command IS NOT NULL",
        "inputs -> '@wake' IS NOT NULL",
        "inputs -> 'total' = '2'",
        "schedule = 's1'",
        "last_error ~ 'lease'",
    ]
    assert [kind for kind in exercised if count(db, kind) == 0] == []
    assert db.value("SELECT count(*) FROM seen") > 0
    print(f"{count(db)} jobs and {cluster.log().count('was not properly shut down')} crash recoveries")
