"""A real server is stopped, and its clock is moved."""

from datetime import timedelta

import pytest
from support import claim_one, count, now, raises, schedule, ticker_catches_up, utc

from harness.client import until
from harness.clock import set_clock


@pytest.fixture
def cluster(new_cluster):
    cluster = new_cluster()
    cluster.set_clock = lambda time: set_clock(cluster, utc(time))
    return cluster


def restart_at(cluster, time):
    cluster.stop()
    cluster.set_clock(time)
    return cluster.start().connect()


def test_a_missed_run_still_happens_when_the_application_registers_again(cluster):
    cluster.set_clock("2030-05-01T20:00")
    cluster.start().install().register("s", "0 21 * * *", "q")
    cluster.configure(pg_scheduler__enabled="off")
    db = restart_at(cluster, "2030-05-01T21:05")
    assert db.register("s", "0 21 * * *", "q") == utc("2030-05-01T21:00")
    cluster.configure(pg_scheduler__enabled="on")
    db.run("SELECT pg_reload_conf()")
    assert claim_one(db).scheduled_for == utc("2030-05-01T21:00")
    assert (count(db), schedule(db, "s").next_run_at) == (1, utc("2030-05-02T21:00"))


def test_an_interval_does_not_drift_after_an_outage(cluster):
    cluster.set_clock("2030-05-01T23:00")
    cluster.start().install().register("s", "every 1 day", "q", starts_at=utc("2030-04-30T23:55"))
    db = restart_at(cluster, "2030-05-02T00:05")
    assert claim_one(db).scheduled_for == utc("2030-05-01T23:55")
    assert schedule(db, "s").next_run_at == utc("2030-05-02T23:55")


def test_a_one_second_schedule_resumes_after_a_year_of_downtime(cluster):
    cluster.set_clock("2030-01-01")
    cluster.start().install().register("s", "* * * * * *", "q", catch_up="all")
    db = restart_at(cluster, "2031-01-01")
    db.until("SELECT missed > 31000000 FROM scheduler.schedules")
    until(lambda: count(db) >= 1000)
    assert count(db) < 1100


def test_reboot_fires_once_for_each_start(new_cluster):
    cluster = new_cluster().start()
    db = cluster.install()
    assert db.register("s", "@reboot", "q") is None
    for starts in range(3):
        db.run("SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE backend_type ~ 'ticker'")
        ticker_catches_up(db)
        assert count(db, "schedule = 's'") == starts
        cluster.stop()
        db = cluster.start().connect()
        db.until("SELECT runs > %s FROM scheduler.schedules", starts)


def test_schedules_resume_from_the_true_time_after_the_clock_is_corrected(cluster):
    cluster.set_clock("2030-01-01")
    db = cluster.start().install()
    db.register("cron", "* * * * * *", "q", overlap="skip")
    db.register("interval", "1 second", "r")
    cluster.set_clock("2031-01-01")
    db.until("SELECT bool_and(next_run_at > '2031-01-01') FROM scheduler.schedules")
    cluster.set_clock("2030-01-01T00:10")
    db.until("SELECT bool_and(next_run_at < '2030-01-02') FROM scheduler.schedules")
    until(lambda: count(db, "schedule = 'interval' AND scheduled_for BETWEEN '2030-01-01 00:09' AND '2030-01-02'"))
    assert claim_one(db).schedule == "cron"
    assert "WARNING:  the clock has gone back" in cluster.log()


def test_a_step_back_of_seconds_refires_nothing(cluster):
    cluster.set_clock("2030-01-01")
    db = cluster.start().install()
    db.register("s", "* * * * * *", "q", catch_up="all")
    db.until("SELECT runs >= 4 FROM scheduler.schedules")
    before = now(db)
    cluster.set_clock((before - timedelta(seconds=3)).isoformat())
    assert now(db) < before
    db.until("SELECT last_run_at > %s FROM scheduler.schedules", before + timedelta(seconds=1))
    assert db.value("SELECT count(*) = count(DISTINCT scheduled_for) FROM scheduler.jobs")


def test_timeouts_fire_under_a_moved_clock(cluster):
    cluster.set_clock("2030-01-01")
    db = cluster.start().connect()
    assert now(db).date().isoformat() in ("2029-12-31", "2030-01-01")
    db.run("SET statement_timeout = 50")
    with raises("57014"):
        db.run("SELECT pg_sleep(20)")
