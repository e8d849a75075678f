"""The Python client's worker, beside those of pgqueuer, procrastinate and awa, and its memory."""

import json
import os
import subprocess
from collections.abc import Iterator

from bench.lab import SHORT_PAIRS, Lab, Result, compare, interleave
from harness.cluster import ROOT

# A small scale shows quickly whether the cases work.
SCALE = float(os.environ.get("BENCH_SCALE", 1))


def run(side: str, url: str, jobs: int) -> dict[str, float]:
    """Every side runs in the peers' environment, and so on the same Python and drivers."""
    command = [str(ROOT / "target/venv-peers/bin/python"), str(ROOT / "clients/python/bench/drain.py"), side, url]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "clients/python/src")}
    return dict(json.loads(subprocess.check_output([*command, str(max(int(jobs * SCALE), 100))], env=environment)))


def python_drain(lab: Lab) -> Iterator[Result]:
    def rate(side: str, jobs: int) -> float:
        with lab.database() as db:
            return run(side, db.url, jobs)["rate"]

    ours, pgqueuer, threads, procrastinate = interleave(
        lambda: rate("ours", 100_000),
        lambda: rate("pgqueuer", 50_000),
        lambda: rate("threads", 100_000),
        lambda: rate("procrastinate", 1_500),
        rounds=SHORT_PAIRS if SCALE >= 1 else 1,
    )
    work = "the Python worker draining empty jobs"
    yield compare(f"{work}, against pgqueuer", ours, pgqueuer, "jobs/s", 4)
    yield compare(f"{work}, against procrastinate", ours, procrastinate, "jobs/s", 10)
    yield compare(f"{work} in threads, against coroutines", threads, ours, "jobs/s")


def python_awa(lab: Lab) -> Iterator[Result]:
    lab.admin.run("ALTER SYSTEM SET full_page_writes = off")
    lab.admin.run("SELECT pg_reload_conf()")
    wal: dict[str, list[float]] = {"ours": [], "awa": []}

    def rate(side: str) -> float:
        with lab.database() as db:
            found = run(side, db.url, 100_000)
        wal[side].append(found["wal"])
        return found["rate"]

    ours, awa = interleave(lambda: rate("ours"), lambda: rate("awa"), rounds=3)
    yield compare("the Python worker draining empty jobs, against awa", ours, awa, "jobs/s")
    yield compare(
        "WAL to enqueue and drain a job with the Python worker, against awa", wal["ours"], wal["awa"], "bytes"
    )


def python_memory(lab: Lab) -> Iterator[Result]:
    for side, kind in ("ours", "coroutines"), ("threads", "threads"):
        with lab.database() as db:
            found = run(side, db.url, 1_000_000)
        work = f"the Python worker's memory after a million jobs in {kind}, against after 100,000"
        yield compare(work, [found["last_megabytes"]], [found["early_megabytes"]], "MB", 1.1)
