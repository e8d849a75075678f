import json
import random

import psycopg
import pytest
from support import claim_one, count, ids, job, raises, reaches, worker_pids

from harness.client import until
from harness.cluster import private_memory


@pytest.mark.parametrize("subject", ["busy", "bystander"])
def test_a_database_can_be_copied_renamed_and_dropped_promptly(new_cluster, subject):
    cluster = new_cluster().start()
    admin = cluster.connect()
    for name in ("busy", "bystander"):
        admin.run(f"CREATE DATABASE {name}")
    db = cluster.install("busy")
    db.register("s", "20ms", command="SELECT pg_sleep(60)", overlap="allow")
    until(lambda: worker_pids(db, "executor"))
    db.close()
    for statement in [f"CREATE DATABASE copy TEMPLATE {subject}", f"ALTER DATABASE {subject} RENAME TO renamed"]:
        admin.run(statement)
    if subject == "busy":
        for name in ("copy", "renamed"):
            admin.until(
                "SELECT count(*) FROM pg_stat_activity WHERE datname = %s AND backend_type ~ 'ticker'", name
            )
    for name in ("renamed", "copy"):
        admin.run(f"DROP DATABASE {name}")
    assert "ERROR" not in cluster.log()


def test_only_a_databases_owner_can_make_its_workers_leave(db, user, server):
    [ticker] = until(lambda: worker_pids(db, "ticker"))
    with raises("42501"):
        server.connect(user=user().name).run(f"DROP DATABASE {db.connection.info.dbname}")
    reaches(db, db.enqueue("q", expires_in="1ms"), "expired")
    assert worker_pids(db, "ticker") == [ticker]


def test_a_fast_shutdown_does_not_wait_for_an_absent_synchronous_standby(new_cluster):
    cluster = new_cluster().start()
    db = cluster.install()
    db.register("s", "20ms", command="SELECT 1")
    cluster.configure(synchronous_standby_names="absent")
    db.run("SELECT pg_reload_conf()")
    db.until(
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND backend_type ~ 'pg_scheduler'"
    )
    cluster.stop(timeout=10)
    assert "database system is shut down" in cluster.log()


def test_a_subscriber_to_all_tables_ends_with_the_same_jobs(new_cluster):
    db = new_cluster(wal_level="logical").start().install()
    subscriber = new_cluster().start().install()
    keyless = "SELECT relname FROM pg_class c WHERE relnamespace = 'scheduler'::regnamespace AND relkind = 'r'"
    assert (
        db.column(f"{keyless} AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)") == []
    )
    db.run("CREATE PUBLICATION everything FOR ALL TABLES")
    subscriber.run(f"CREATE SUBSCRIPTION s CONNECTION '{db.url}' PUBLICATION everything WITH (copy_data = false)")
    db.enqueue("q", unique_key="k")
    db.enqueue("q", {"noise": random.Random(1).randbytes(20_000).hex()})
    db.enqueue_many("q", [{"n": n} for n in range(400)])
    claimed = db.claim("q", 300, lease="1h") + db.claim("q", lease="1h")
    db.ack_many(ids(claimed[100:200]), [each.token for each in claimed[100:200]])
    db.dead_letter(claimed[2].id, claimed[2].token, "no")
    rows = "TABLE scheduler._job UNION ALL TABLE scheduler._done ORDER BY id"
    until(lambda: subscriber.rows(rows) == db.rows(rows))
    assert (count(subscriber, "state = 'running'"), count(subscriber)) == (200, 402)
    until(lambda: not worker_pids(subscriber, "ticker"))
    assert {row.status for row in subscriber.health()} == {"ok"}
    db.publish("t", {})
    reaches(subscriber, db.enqueue("q", expires_in="1ms"), "expired")
    until(lambda: subscriber.read_stream("t"))
    subscriber.run("DROP SUBSCRIPTION s")
    until(lambda: worker_pids(subscriber, "ticker"))


def test_a_database_that_becomes_a_template_loses_its_workers(new_cluster):
    db = new_cluster().start().install()
    until(lambda: worker_pids(db, "ticker"))
    db.run("ALTER DATABASE postgres IS_TEMPLATE true")
    until(lambda: not worker_pids(db, "ticker"))


def test_a_databases_own_setting_reaches_its_running_ticker(new_cluster):
    db = new_cluster().start().install()
    db.register("s", "20ms", "q")
    claim_one(db)
    db.run("ALTER DATABASE postgres SET pg_scheduler.enabled = off")
    db.until("SELECT next_run_at < clock_timestamp() - interval '1 second' FROM scheduler.schedules")
    jobs = count(db)
    db.run("ALTER DATABASE postgres RESET pg_scheduler.enabled")
    until(lambda: count(db) > jobs)


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE scheduler._job DISABLE TRIGGER ALL",
        "SET session_replication_role = replica; COPY scheduler._job FROM '/dev/null'",
    ],
)
def test_a_restore_without_triggers_holds_off_the_workers(new_cluster, statement):
    cluster = new_cluster().start()
    db, restoring = cluster.install(), cluster.connect()
    restoring.run(statement)
    assert "restoring" in db.health()[0].detail
    restoring.close()
    reaches(db, db.enqueue("q", expires_in="1ms"), "expired")


@pytest.mark.parametrize(("batch", "changes"), [(1, b"IIIUD"), (3, b"IIIDDDIIIDDD")])
def test_a_publication_gets_every_change(db, batch, changes):
    db.run("CREATE PUBLICATION everything FOR ALL TABLES")
    db.run("SELECT pg_create_logical_replication_slot(current_database(), 'pgoutput', true)")
    db.enqueue_many("q", [{"marker": 1}] * 3)
    db.run("SELECT scheduler.ack(id, token) FROM scheduler.claim('q', %s)", batch)
    messages = db.column(
        "SELECT data FROM pg_logical_slot_get_binary_changes(current_database(), NULL, NULL, 'proto_version', '1', 'publication_names', 'everything')"
    )
    # A session's slot outlives its connection for a moment, which would stop DROP DATABASE.
    db.run("SELECT pg_drop_replication_slot(current_database())")
    jobs = db.value("SELECT int4send('scheduler._job'::regclass::oid::int)")
    assert b"".join(message[:1] for message in messages if message[1:5] == jobs).replace(b"R", b"") == changes


def test_a_callers_look_alike_objects_are_never_touched(db, user):
    ann = user()
    db.run(f"CREATE SCHEMA trap AUTHORIZATION {ann.name}")
    ann.run("""CREATE TEMP TABLE _job (id int); CREATE TEMP TABLE _queue (id int); CREATE TEMP TABLE pg_extension ();
        CREATE FUNCTION trap.sprung(bigint, bigint) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RAISE ''sprung''; END';
        CREATE FUNCTION trap.clock_timestamp() RETURNS timestamptz LANGUAGE plpgsql AS 'BEGIN RAISE ''sprung''; END';
        CREATE OPERATOR trap.= (leftarg = bigint, rightarg = bigint, function = trap.sprung);
        CREATE OPERATOR trap.> (leftarg = bigint, rightarg = bigint, function = trap.sprung);
        SET search_path = pg_temp, trap, pg_catalog""")
    ann.register("s", "10ms", "q")
    claimed = claim_one(ann)
    ann.ack(claimed.id, claimed.token)
    assert (len(ann.health()), count(ann, "state = 'completed'"), ann.rows("TABLE _job")) == (
        len(db.health()),
        1,
        [],
    )


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_accents_round_trip_in_other_encodings(new_cluster, encoding):
    cluster = new_cluster().start()
    cluster.connect().run(f"CREATE DATABASE old ENCODING '{encoding}' TEMPLATE template0")
    db, listener = (cluster.connect("old", client_encoding="LATIN1") for _ in range(2))
    db.run("CREATE EXTENSION pg_scheduler")
    listener.run("LISTEN scheduler")
    db.configure_queue("café", events_topic="é")
    db.register("é", "50ms", "café", '{"é": "é"}', max_runs=1)
    assert [notice.payload for notice in listener.connection.notifies(timeout=20, stop_after=1)] == ["café"]
    claimed = db.row("SELECT id, token, schedule, payload::text FROM scheduler.claim('café')")
    assert (claimed.schedule, claimed.payload) == ("é", '{"é": "é"}')
    db.dead_letter(claimed.id, claimed.token, "raté")
    assert db.until("SELECT payload ->> 'error' FROM scheduler.read_stream('é', after => 1)") == "raté"
    command = db.enqueue(command="SELECT 'é'::int", max_attempts=1)
    assert '"é"' in db.until("SELECT last_error FROM scheduler.jobs WHERE id = %s", command)
    flow = json.dumps([{"name": "é", "queue": "café"}], ensure_ascii=False)
    assert db.enqueue_flow(flow)[0].step == "é"
    with pytest.raises(psycopg.errors.UndefinedObject, match="é" if encoding == "LATIN1" else "does not exist"):
        db.pause("inconnué")
    assert job(db, command).state == "dead"


def test_thirty_databases_share_the_default_eight_worker_slots(new_cluster):
    cluster = new_cluster().start()
    clients = []
    for n in range(30):
        cluster.connect().run(f"CREATE DATABASE d{n}")
        clients.append(cluster.install(f"d{n}"))
    for client in clients:
        client.register("s", "2 seconds", command="SELECT 1")
    for client in clients:
        client.until("SELECT succeeded >= 3 FROM scheduler.schedules", timeout=90)
    assert clients[0].value("SHOW max_worker_processes") == "8"


def test_fifty_busy_schedules_level_off_in_memory_and_rows(new_cluster):
    """They fire 20 times a second, so that a few seconds stand for minutes of one-second schedules."""
    db = new_cluster().start().install()
    db.configure_queue("q", keep_completed="0")
    db.run("SELECT scheduler.register('s' || n, '50ms', 'q', expires_in => '1ms') FROM generate_series(1, 50) n")
    size = "SELECT sum(pg_table_size(oid)) FROM pg_class WHERE relnamespace = 'scheduler'::regnamespace AND relkind = 'r'"

    def after(runs):
        for step in range(runs - 100, runs + 1, 20):
            db.until("SELECT min(runs) >= %s FROM scheduler.schedules", step)
            db.run("VACUUM")
        return private_memory(worker_pids(db, "ticker")[0]), db.value(size)

    (memory, early_size), _, _, (late_memory, late_size) = (after(runs) for runs in (100, 200, 300, 400))
    assert late_memory < memory + 1500
    assert late_size < 2 * early_size
    until(lambda: count(db) < 50 * 20 + 5000)
