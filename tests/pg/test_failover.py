import contextlib
import itertools
import threading

import psycopg
from support import claim_one, count, health, raises

from harness.client import Client, until


def test_a_standby_answers_questions_and_fires_only_once_promoted(new_cluster):
    primary = new_cluster().start()
    primary.install().register("s", "100ms", "q")
    primary.connect().publish("t", "1")
    primary.connect().read_stream("t")
    standby = new_cluster(primary=primary).start()
    primary.stop()
    db = standby.connect()
    views = db.column("SELECT viewname FROM pg_views WHERE schemaname = 'scheduler' AND viewname !~ '^_'")
    assert sum(len(db.rows(f"TABLE scheduler.{view}")) for view in views) >= 2
    assert (len(db.next_runs("@daily")), len(db.read_stream("t")), health(db)["worker"].status) == (5, 1, "ok")
    assert db.value("SELECT count(*) FROM pg_stat_activity WHERE backend_type ~ 'pg_scheduler'") == 0
    with raises("25006"):
        db.claim("q")
    with raises("55000", "standby"):
        db.wait(["q"])
    fired = count(db)
    db.run("SELECT pg_promote()")
    until(lambda: count(db) > fired, timeout=3)


def test_a_failover_under_load_loses_and_doubles_nothing(new_cluster, background):
    primary = new_cluster().start()
    db = primary.install()
    standby = new_cluster(primary=primary).start()
    primary.configure(synchronous_standby_names="*")
    db.run("SELECT pg_reload_conf()")
    db.until("SELECT sync_state = 'sync' FROM pg_stat_replication")
    db.run("CREATE TABLE effects (job bigint)")
    db.configure_queue("q", lease="2s", backoff_base="0")
    db.register("s", "100ms", "q", catch_up="all")
    url = f"host=127.0.0.1,127.0.0.1 port={primary.port},{standby.port} user=postgres target_session_attrs=read-write"
    stop, committed = threading.Event(), []

    def keep_doing(work):
        while not stop.wait(0.05):
            with contextlib.suppress(psycopg.OperationalError):
                client = Client(url)
                while not stop.is_set():
                    work(client)

    def produce(client, numbers=itertools.count()):  # noqa: B008
        n = next(numbers)
        client.enqueue("q", {"n": n})
        committed.append(n)
        stop.wait(0.005)

    def consume(client):
        client.wait(["q"], "200ms")
        for claimed in client.claim("q", 5):
            with client.connection.transaction():
                client.run("INSERT INTO effects VALUES (%s)", claimed.id)
                client.ack(claimed.id, claimed.token)

    clients = [background(keep_doing, work) for work in (produce, consume, consume)]
    until(lambda: len(committed) > 300)
    primary.crash()
    db = standby.connect()
    db.run("SELECT pg_promote()")
    promoted_at, before = db.value("SELECT now()"), len(committed)
    db.until("SELECT last_run_at > %s FROM scheduler.schedules", promoted_at, timeout=5)
    until(lambda: len(committed) > before + 100)
    db.until("SELECT count(*) FROM scheduler.jobs WHERE created_at > %s AND state = 'completed'", promoted_at)
    db.pause("s")
    stop.set()
    for client in clients:
        client.result()
    while count(db, "finished_at IS NULL"):
        consume(db)
    assert set(committed) <= set(db.column("SELECT payload -> 'n' FROM scheduler.jobs"))
    assert db.column("TABLE effects ORDER BY 1") == db.column("SELECT id FROM scheduler.jobs ORDER BY 1")
    gaps = "SELECT scheduled_for - lag(scheduled_for) OVER (ORDER BY id) FROM scheduler.jobs WHERE schedule = 's'"
    assert {gap.total_seconds() for gap in db.column(gaps)[1:]} == {0.1}
    assert db.enqueue("q") == claim_one(db).id
