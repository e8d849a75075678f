"""`unconsumed_queues` finds a job that has waited, however many are delayed, held back or just unblocked."""

import pytest
from support import fill, health, pages_read_again, raises, settle, ticker_held, transaction

VIEW = "TABLE scheduler.unconsumed_queues"
OLD = ", run_at => now() - interval '2 minutes'"
DELAYED = ", delay => '1 day'"
LINES = ["", ", group_key => 'g'", ", command => 'SELECT'", ", command => 'SELECT', group_key => 'g'"]


def add_jobs(db, jobs, options):
    db.run(f"SELECT count(scheduler.enqueue('q'{options})) FROM generate_series(1, {jobs}) n")


def check_before_and_after_an_old_job(db, line):
    for expected in ([], ["q"]):
        assert (db.column(VIEW), pages_read_again(db, VIEW) < 200) == (expected, True)
        add_jobs(db, 1, f"{line}{OLD}, priority => -1")


@pytest.mark.counts_pages
@pytest.mark.parametrize("line", LINES)
def test_it_passes_neither_delayed_nor_held_jobs(db, connect, line):
    db.configure_group("q", "paused", paused=True)
    with ticker_held(connect):
        add_jobs(db, 20_000, f"{line}{DELAYED}, priority => n % 3")
        add_jobs(db, 20_000, f"{OLD}, group_key => 'paused'")
        check_before_and_after_an_old_job(db, line)


@pytest.mark.counts_pages
def test_it_does_not_visit_each_of_many_groups(db):
    db.configure_group("q", "paused", paused=True)
    add_jobs(db, 400, f"{OLD}, group_key => 'paused'")
    add_jobs(db, 10_000, f"{DELAYED}, group_key => n::text")
    check_before_and_after_an_old_job(db, ", group_key => 'g'")


@pytest.mark.counts_pages
def test_it_reads_few_jobs_of_each_held_group_however_they_are_scattered(db):
    db.run("SELECT scheduler.configure_group('q', n::text, paused => true) FROM generate_series(0, 19) n")
    add_jobs(db, 10_000, f"{OLD} - n % 97 * interval '1 s', group_key => (n % 20)::text")
    assert (db.column(VIEW), pages_read_again(db, VIEW) < 700) == ([], True)


@pytest.mark.counts_pages
def test_a_stranger_pays_nothing_for_a_queues_jobs(db, other, user):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    with transaction(db):
        fill(db, "q", 10_000)
        db.run("SELECT count(scheduler.cancel(id)) FROM scheduler.claim('q', 10000)")
    assert pages_read_again(user(), VIEW) < 40


def test_an_error_in_the_view_leaves_a_chained_transaction_writable(db, other):
    add_jobs(db, 1, f"{OLD}, group_key => 'g'")
    db.run("SET lock_timeout = '100 ms'")
    db.run("BEGIN")
    with transaction(other), raises("55P03"):
        other.run("LOCK scheduler._group")
        db.run(VIEW)
    db.run("ROLLBACK AND CHAIN")
    assert db.value("SHOW transaction_read_only") == "off"
    db.run("ROLLBACK")


def test_jobs_that_were_just_unblocked_neither_count_nor_hide_an_old_one(db):
    parent = db.enqueue("parent")
    add_jobs(db, 400, f", run_at => '2020-01-01Z', depends_on => '{{{parent}}}'")
    settle(db, "parent")
    assert db.column(VIEW) == []
    add_jobs(db, 1, OLD)
    assert db.column(VIEW) == ["q"]


def test_only_those_with_a_right_on_the_queue_and_monitors_learn_of_it(db, user):
    add_jobs(db, 1, OLD)
    stranger, producer, monitor = user(), user(), user("IN ROLE pg_monitor")
    db.grant_queue("q", producer.name, ["enqueue"])
    assert [role.column(VIEW) for role in (stranger, producer, monitor)] == [[], ["q"], ["q"]]
    id = db.value("SELECT id FROM scheduler._queue")
    assert stranger.value("SELECT scheduler._has_neglected_job(%s, now())", id) is False


def test_health_answers_while_writers_are_locked_out_and_leaves_its_transaction_writable(db, other):
    add_jobs(db, 1, OLD)
    db.run("SET lock_timeout = '5 s'")
    with transaction(db):
        with transaction(other):
            other.run("LOCK scheduler._job, scheduler._queue IN EXCLUSIVE MODE")
            assert health(db)["unconsumed_queues"].status == "warning"
        db.enqueue("q")
