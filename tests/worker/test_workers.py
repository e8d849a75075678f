import time
from pathlib import Path

import pytest
from support import claim_one, count, health, raises, reaches, ticker_catches_up, worker_pids

from harness.client import until


def test_a_registered_schedule_wakes_a_consumer(db):
    first = db.register("s", "* * * * * *", "q", {"n": 1})
    assert db.wait(["q"]) == "q"
    claimed = claim_one(db)
    assert (claimed.schedule, claimed.scheduled_for, claimed.payload) == ("s", first, {"n": 1})
    db.ack(claimed.id, claimed.token)
    db.until("SELECT succeeded FROM scheduler.schedules")


def test_a_schedule_registered_while_its_ticker_starts_fires(server):
    admin = server.connect()
    for _ in range(25):
        admin.run("CREATE DATABASE newborn")
        server.install("newborn").close()
        db = server.connect("newborn")
        db.register("s", "10ms", "q")
        assert db.wait(["q"], "10s") == "q"
        admin.run("DROP DATABASE newborn WITH (FORCE)")


def test_after_a_restart_schedules_fire_in_every_database_before_anyone_connects(new_cluster):
    cluster = new_cluster().start()
    for name in ("one", "two"):
        cluster.connect().run(f"CREATE DATABASE {name}")
        cluster.install(name).register(
            "s", "@reboot", command=f"DO $$ BEGIN RAISE LOG 'fired in {name}%', '!'; END $$"
        )
    cluster.stop()
    cluster.start()
    until(lambda: "fired in one!" in cluster.log() and "fired in two!" in cluster.log())


def test_an_idle_minute_costs_no_wal_no_transaction_ids_and_no_cpu(new_cluster):
    db = new_cluster(wal_level="minimal", max_wal_senders=0, autovacuum="off").start().install()
    db.register("s", "@yearly", "q")
    db.enqueue("q")
    db.enqueue("q", delay="1 day")
    db.run("LISTEN scheduler")
    db.wait(["nothing"], "5s")

    def usage():
        pids = worker_pids(db, "ticker") + worker_pids(db, "launcher")
        times = [Path(f"/proc/{pid}/schedstat").read_text().split()[0] for pid in pids]
        return db.row("SELECT pg_current_wal_insert_lsn(), pg_snapshot_xmax(pg_current_snapshot())"), sum(
            map(int, times)
        )

    written, cpu = usage()
    # The quiet minute is what is being tested, so here a fixed wait is the point.
    time.sleep(62)
    assert usage()[0] == written
    assert usage()[1] - cpu < 0.002 * 62e9


def test_autovacuum_hears_of_what_only_the_worker_writes(db):
    db.register("s", "100ms", "q")
    db.until("SELECT n_tup_upd > 5 FROM pg_stat_all_tables WHERE relid = 'scheduler._schedule'::regclass")
    assert db.value("SELECT n_tup_ins FROM pg_stat_all_tables WHERE relid = 'scheduler._job'::regclass") > 0


def test_a_throttled_autovacuum_still_keeps_up_with_a_queue(new_cluster):
    # At this pace, vacuuming the jobs below would take many minutes.
    throttle = {"autovacuum_vacuum_cost_delay": "100ms", "autovacuum_vacuum_cost_limit": 1}
    # The catalogs must not keep autovacuum's workers busy.
    thresholds = {f"autovacuum_{work}_threshold": 20_000 for work in ("vacuum", "vacuum_insert", "analyze")}
    db = new_cluster(autovacuum="off", autovacuum_naptime=1, **throttle, **thresholds).start().install()
    db.configure_queue("q", keep_completed="1ms")
    db.run("SELECT scheduler.enqueue_many('q', array_fill('{}'::jsonb, ARRAY[50000]))")
    for _ in range(5):
        db.run("SELECT scheduler.ack_many(array_agg(id), array_agg(token)) FROM scheduler.claim('q', 10000)")
    tables = "FROM pg_stat_all_tables WHERE schemaname = 'scheduler' AND relname IN ('_job', '_done')"
    db.until(f"SELECT bool_and(n_tup_ins >= 50000 AND n_tup_del = n_tup_ins) {tables}")
    db.run("ALTER SYSTEM SET autovacuum = on")
    db.run("SELECT pg_reload_conf()")
    db.until(f"SELECT bool_and(autovacuum_count > 0 AND n_dead_tup < 20000) {tables}")


@pytest.mark.parametrize("kind", ["launcher", "ticker", "executor"])
def test_a_terminated_worker_is_back_within_five_seconds(db, kind):
    db.register("s", "200ms", command="SELECT 1")
    ended = until(lambda: worker_pids(db, kind))
    db.run("SELECT pg_terminate_backend(pid) FROM unnest(%s::int[]) pid", ended)
    until(lambda: set(worker_pids(db, kind)) - set(ended), timeout=5)
    assert reaches(db, db.enqueue(command="SELECT 1"), "completed")


def test_a_reload_applies_settings(new_cluster):
    cluster = new_cluster(pg_scheduler__enabled="off").start()
    db = cluster.install()
    db.register("s", "10ms", "q")
    command = db.enqueue(command="SELECT 1")
    ticker_catches_up(db)
    assert (count(db, "queue = 'q'"), health(db)["worker"].status) == (0, "warning")
    assert count(db, "command IS NOT NULL AND attempt = 0") == 1
    cluster.configure(pg_scheduler__enabled="on", pg_scheduler__max_payload_size="1kB")
    db.run("SELECT pg_reload_conf()")
    assert claim_one(db).schedule == "s"
    reaches(db, command, "completed")
    with raises("54000", "max_payload_size"):
        db.enqueue("q", {"text": "x" * 2000})


def test_without_preloading_the_error_says_what_to_add(new_cluster):
    cluster = new_cluster().start()
    cluster.install()
    cluster.connect().run("CREATE DATABASE fresh")
    cluster.stop()
    cluster.configure(shared_preload_libraries="")
    cluster.start()
    for call in [
        lambda: cluster.install("fresh"),
        lambda: cluster.connect().enqueue("q"),
        cluster.connect().health,
    ]:
        with raises("55000", "shared_preload_libraries = 'pg_scheduler'"):
            call()


def test_the_extension_can_be_dropped_and_created_again(db, other, server):
    log_start = len(server.log())
    for is_atomic in (False, True, False):
        db.register("s", "10ms", "ticked")
        db.enqueue_many("q", [{}] * 5, run_at="2000-01-01")
        assert [claimed.queue for claimed in other.claim("q", 9)] == ["q"] * 5
        assert claim_one(other, "ticked").schedule == "s"
        statements = ["DROP EXTENSION pg_scheduler", "CREATE EXTENSION pg_scheduler"]
        for statement in ["; ".join(statements)] if is_atomic else statements:
            db.run(statement)
        assert count(other) == 0
    ticker_catches_up(db)
    assert "ERROR" not in server.log()[log_start:]
    assert "WARNING" not in server.log()[log_start:]
