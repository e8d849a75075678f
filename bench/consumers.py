"""A Node consumer, beside graphile-worker."""

import json
import subprocess
from collections.abc import Iterator

from bench.lab import Lab, Result, compare, interleave
from harness.cluster import ROOT


def run_both(lab: Lab, case: str) -> list[list[dict[str, float]]]:
    reports: list[list[dict[str, float]]] = [[], []]

    def run(side: int) -> float:
        with lab.database() as db:
            command = ["node", str(ROOT / "bench/node/run.js"), case, ["ours", "graphile"][side], db.url]
            reports[side].append(json.loads(subprocess.check_output(command)))
        return 0

    interleave(lambda: run(0), lambda: run(1))
    return reports


def node_drain(lab: Lab) -> Iterator[Result]:
    ours, theirs = ([report["rate"] for report in side] for side in run_both(lab, "drain"))
    yield compare("a Node consumer draining empty jobs, against graphile-worker", ours, theirs, "jobs/s", 2, 3)


def node_latency(lab: Lab) -> Iterator[Result]:
    reports = run_both(lab, "latency")
    for figure in ("median", "p99"):
        ours, theirs = ([report[figure] for report in side] for side in reports)
        yield compare(
            f"{figure} time from enqueue to handler, against graphile-worker", ours, theirs, "ms", 0.5, 0.25
        )
