"""A queue with more priorities than its frontier has bands."""

from datetime import timedelta
from random import Random

import pytest
from support import job, now, pages_read


@pytest.mark.counts_pages
def test_delayed_priorities_cost_a_claim_nothing(db):
    db.run("SELECT scheduler.enqueue('q', priority => n, delay => '1 day') FROM generate_series(1, 2000) n")
    costs = []
    for priority in (0, 1_000, 1_001, 3_000) * 2:
        id = db.enqueue("q", priority=priority)
        costs.append(pages_read(db, "SELECT scheduler.claim('q')"))
        assert job(db, id).state == "running"
    assert sorted(costs)[-3] < 50


@pytest.mark.counts_pages
def test_a_first_claim_searches_for_no_delayed_priority(db):
    db.run(
        "SELECT count(scheduler.enqueue('q', priority => n, delay => '1 day')) FROM generate_series(1, 20000) n"
    )
    id = db.enqueue("q")
    assert (pages_read(db, "SELECT scheduler.claim('q')") < 1_000, job(db, id).state) == (True, "running")


def test_jobs_fall_due_in_order_among_many_delayed_and_dead_priorities(db, other):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    random, start = Random(1), now(db)
    priorities = [random.choice([random.randrange(2_000), random.randrange(4) * 500]) for _ in range(4_000)]
    delays = [random.choice([-1, random.uniform(0, 2), 86_400]) for _ in priorities]
    enqueue = """SELECT scheduler.enqueue('q', priority => priority, run_at => %s + delay * interval '1 second')
                 FROM unnest(%s::int[], %s::float[]) job (priority, delay)"""
    ids = db.column(enqueue, start, priorities, [float(delay) for delay in delays])
    db.run("SELECT scheduler.cancel(id) FROM unnest(%s::bigint[]) id", ids[::3])
    waiting = (
        "SELECT id, priority, run_at FROM scheduler.jobs WHERE state IN ('ready', 'scheduled') AND run_at < %s"
    )
    left = set(db.rows(waiting, start + timedelta(hours=1)))
    while left:
        assert db.wait(["q"], "20 s")
        before = now(db)
        claimed = [job.id for job in db.claim("q", 50)]
        in_order = sorted(left, key=lambda job: (-job.priority, job.run_at, job.id))
        expected = [job for job in in_order if job.run_at <= before or job.id in claimed][:50]
        assert claimed and claimed == [job.id for job in expected]
        left -= set(expected)


@pytest.mark.counts_pages
@pytest.mark.parametrize(("backlog", "burst", "most_pages"), [(1_000, 1, 60), (0, 20, 300)])
def test_a_claim_passes_few_priorities_that_have_gone(db, other, backlog, burst, most_pages):
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    enqueue = "count(scheduler.enqueue('q', priority => (random() * 1e9)::int)) FROM generate_series(1, {})"
    cycle = "scheduler.ack(id, token) FROM scheduler.claim('q')"
    db.run(f"SELECT setseed(0); SELECT {enqueue.format(backlog)}")
    db.run(f"""DO $$ BEGIN FOR n IN 0..7999 LOOP
                 IF n % {burst} = 0 THEN PERFORM {enqueue.format(burst)}; COMMIT; END IF;
                 PERFORM {cycle}; COMMIT;
               END LOOP; END $$""")
    pages = 0
    for _ in range(100 // burst):
        db.run(f"SELECT {enqueue.format(burst)}")
        pages += sum(pages_read(db, f"SELECT {cycle}") for _ in range(burst))
    assert pages < 100 * most_pages
