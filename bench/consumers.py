"""A Node consumer, beside graphile-worker."""

import json
import subprocess
from collections.abc import Iterator
from typing import Any

from bench.lab import PAIRS, Lab, Result, compare, interleave
from harness.cluster import ROOT


def run_node(lab: Lab, scenario: str, argument: object) -> Any:
    with lab.database() as db:
        command = ["node", str(ROOT / "bench/node/run.js"), db.url, scenario, str(argument)]
        return json.loads(subprocess.check_output(command))


def node_drain(lab: Lab) -> Iterator[Result]:
    ours, theirs = interleave(
        lambda: run_node(lab, "drain", "ours")["rate"], lambda: run_node(lab, "drain", "graphile")["rate"]
    )
    yield compare("a Node consumer draining empty jobs, against graphile-worker", ours, theirs, "jobs/s", 2, 3)


def node_latency(lab: Lab) -> Iterator[Result]:
    reports = run_node(lab, "latency", PAIRS)
    for figure in ("median", "p99"):
        ours, theirs = ([report[figure] for report in side] for side in reports)
        yield compare(
            f"{figure} time from enqueue to handler, against graphile-worker", ours, theirs, "ms", 0.5, 0.25
        )
