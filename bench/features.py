"""What each feature costs, on a fresh queue and after a long time behind an old snapshot."""

import functools
from collections.abc import Iterator

from bench.lab import CLAIM_AND_ACK, PAYLOAD, Lab, Result, compare, interleave, payloads
from bench.queues import old_snapshot
from harness.client import Client

PLAIN = "plain, beside queues that use every feature"
KEY = "(random() * 1e9)::int::text"
# The arguments of `configure_queue` and of `enqueue`.
VARIANTS = {
    PLAIN: ("", ""),
    "with concurrency": (", concurrency => 100", ""),
    "with rate_limit": (", rate_limit => 1000000", ""),
    "with max_pending": (", max_pending => 100000", ""),
    "with events_topic": (", events_topic => 'events'", ""),
    "with unique_key": ("", f", unique_key => {KEY}"),
    "with serial_key": ("", f", serial_key => {KEY}"),
    "with depends_on": ("", ", depends_on => ARRAY[:parent::bigint]"),
}
WEAR = 200_000


def rate(lab: Lab, db: Client, queue: str, options: str) -> float:
    """Each run enqueues a job, claims one and acks it."""
    enqueue = f"SELECT scheduler.enqueue('q', {PAYLOAD}{options});\n"
    claim, ack = CLAIM_AND_ACK.split("\n")
    has_parent = "depends_on" in options
    script = f"{claim}\n\\set parent :id\n{enqueue}{ack}" if has_parent else enqueue + CLAIM_AND_ACK
    return lab.pgbench(db, script.replace("'q'", f"'{queue}'"), 4, "-T1")


def prepare(db: Client, queue: str, settings: str) -> None:
    db.run(
        f"SELECT scheduler.configure_queue('{queue}'{settings}), scheduler.enqueue_many('{queue}', {payloads(1000)})"
    )


def features(lab: Lab) -> Iterator[Result]:
    with lab.database() as alone, lab.database() as db:
        prepare(alone, "q", "")
        sides = []
        for place, (settings, options) in enumerate(VARIANTS.values()):
            prepare(db, f"q{place}", settings)
            sides.append(functools.partial(rate, lab, db, f"q{place}", options))
        plain, *rates = interleave(lambda: rate(lab, alone, "q", ""), *sides)
    for name, measured in zip(VARIANTS, rates, strict=True):
        yield compare(f"a queue {name}, against a plain one alone", measured, plain, "jobs/s")


def wear(db: Client, options: str) -> None:
    step = f"""SELECT count(scheduler.enqueue('q', {PAYLOAD}{options.replace(":parent", "id")})), count(scheduler.ack(id, token)) AS acked
               FROM scheduler.claim('q', 100)"""
    for _ in range(WEAR // 100):
        acked = db.value(step)
        assert acked == 100


def feature_snapshot(lab: Lab) -> Iterator[Result]:
    for name, (settings, options) in VARIANTS.items():
        if name == PLAIN:
            continue
        with lab.database() as db, lab.database() as new, old_snapshot(db):
            prepare(db, "q", settings)
            prepare(new, "q", settings)
            wear(db, options)
            behind, fresh = interleave(*(functools.partial(rate, lab, each, "q", options) for each in (db, new)))
        work = f"a queue {name} after {WEAR:,} jobs under an old snapshot, against fresh"
        yield compare(work, behind, fresh, "jobs/s", 0.7, 0.9)


def stragglers(lab: Lab) -> Iterator[Result]:
    """One key's backlog drains beside new jobs, of which many have passed it meanwhile."""
    with lab.database() as db, lab.database() as new, old_snapshot(db):
        for each in (db, new):
            each.run(f"SELECT scheduler.enqueue('q', {PAYLOAD}, serial_key => 'k') FROM generate_series(1, 30000)")
            [first] = each.claim("q", 1, "1 day")
            prepare(each, "q", "")
            if each is db:
                wear(db, "")
            each.ack(first.id, first.token)
        behind, fresh = interleave(*(functools.partial(rate, lab, each, "q", "") for each in (db, new)))
    work = f"a serial_key's backlog that {WEAR:,} jobs have passed under an old snapshot, against fresh"
    yield compare(work, behind, fresh, "jobs/s", 0.7, 0.9)
