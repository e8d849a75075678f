import argparse
import dataclasses
import json
import re
import sys
import time

from bench import (
    consumers,
    features,
    node_client,
    python_client,
    queues,
    regression,
    report,
    scale,
    schedules,
    sharing,
    storage,
)
from bench.lab import Lab, Result
from harness.cluster import ROOT

DEFAULT = [
    queues.enqueue,
    queues.enqueue_many,
    queues.claim,
    queues.claim_many,
    consumers.node_drain,
    consumers.node_latency,
    queues.snapshot,
    scale.many_queues,
    schedules.burst,
    schedules.lateness,
    schedules.pg_cron,
    schedules.executor_memory,
    features.features,
    storage.wal,
]
LONG = [
    queues.snapshot_large,
    features.feature_snapshot,
    features.stragglers,
    regression.plain,
    scale.search,
    scale.ten_million,
    scale.steady,
    storage.disk,
    storage.idle,
    sharing.groups,
    sharing.batches,
    sharing.suspension,
    python_client.python_drain,
    python_client.python_awa,
    python_client.python_memory,
    *node_client.CASES,
]
CASES = {case.__name__: case for case in DEFAULT + LONG}
OUTPUT = ROOT / "target/bench"


def publish(results: list[Result], has_every_case: bool) -> None:
    page = ROOT / "docs/performance.md"
    kept = [] if has_every_case else report.read_table(page.read_text())
    results = list({result.work: result for result in kept + results}.values())
    table = "\n".join([report.HEADER, *map(report.row, results)])
    page.write_text(re.sub(r"\| Work \|.*\n(\|.*\n)+", lambda _: f"{table}\n", page.read_text()))
    page.with_suffix(".svg").write_text(report.chart(results))


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench CASE=...")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all; or publish, to update docs/")
    names = parser.parse_args().cases or [case.__name__ for case in DEFAULT]
    if unknown := set(names) - {*CASES, "all", "publish"}:
        parser.error(f"there is no case {unknown.pop()}: choose from {', '.join(CASES)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(report.HEADER)
    for name, case in CASES.items():
        if name in names or "all" in names:
            started = time.monotonic()
            with Lab.open() as lab:
                results = list(case(lab))
            print(*map(report.row, results), sep="\n", flush=True)
            print(f"{name} took {time.monotonic() - started:.0f} s", file=sys.stderr)
            (OUTPUT / f"{name}.json").write_text(json.dumps([dataclasses.asdict(result) for result in results]))
    saved = [path for name in CASES if (path := OUTPUT / f"{name}.json").exists()]
    latest = [Result(**result) for path in saved for result in json.loads(path.read_text())]
    (OUTPUT / "chart.svg").write_text(report.chart(latest))
    print("\nThe chart is target/bench/chart.svg.")
    if "publish" in names:
        publish(latest, len(saved) == len(CASES))


main()
