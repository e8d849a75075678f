"""One durable cluster, the peers, and the way that every case is measured."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import os
import re
import statistics
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.client import Client
from harness.cluster import Cluster

PAIRS = 5
# Where a round can be short, more of them leave less to the drift of the machine.
SHORT_PAIRS = 11
# One commit for each job mostly waits for the disk, which is the least steady part of a machine.
DISK_PAIRS = 21
PGMQ_CRATE = "0.34.0-alpha.7"
PAYLOAD = (
    "'"
    + json.dumps({"order": 1234567, "email": "someone@example.com", "template": "receipt", "language": "en-GB"})
    + "'::jsonb"
)
BARE_TABLE = "CREATE TABLE bare (id bigserial PRIMARY KEY, run_at timestamptz DEFAULT now(), payload jsonb)"
ENQUEUE = f"SELECT scheduler.enqueue('q', {PAYLOAD})"
INSERT = f"INSERT INTO bare (payload) VALUES ({PAYLOAD})"
CLAIM_AND_ACK = "SELECT * FROM scheduler.claim('q') \\gset\nSELECT scheduler.ack(:id, :token)"
READ_AND_ARCHIVE = "SELECT * FROM pgmq.read('q', 300, 1) \\gset\nSELECT pgmq.archive('q', :msg_id::bigint)"


@dataclass
class Result:
    work: str
    ratios: list[float]
    figures: str
    must: float | None = None
    aim: float | None = None
    lower_is_better: bool = False

    @property
    def median(self) -> float:
        return statistics.median(self.ratios)

    def reaches(self, target: float) -> bool:
        return self.median <= target if self.lower_is_better else self.median >= target


def compare(work: str, ours: list[float], theirs: list[float], unit: str, *targets: float) -> Result:
    """Rates are better high, and anything else low."""
    figures = " and ".join(
        f"{(middle := statistics.median(side)):,.{0 if middle > 99 else 2}f}" for side in (ours, theirs)
    )
    must, aim = (*targets, None, None)[:2]
    ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
    return Result(work, ratios, f"{figures} {unit}", must, aim, lower_is_better=not unit.endswith("/s"))


def interleave(*sides: Callable[[], float], rounds: int = PAIRS) -> list[list[float]]:
    """Measures every side in each round, in alternating order, so that drift hits all alike."""
    samples: list[list[float]] = [[] for _ in sides]
    for turn in range(rounds):
        for side, taken in list(zip(sides, samples, strict=True))[:: -1 if turn % 2 else 1]:
            taken.append(side())
    return samples


@functools.cache
def pgmq_sql() -> str:
    """pgmq 1.13's install script, which its Rust crate carries."""
    subprocess.run(["cargo", "info", "-q", f"pgmq@{PGMQ_CRATE}"], check=True, stdout=subprocess.DEVNULL, cwd="/")
    home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    return next(home.glob(f"registry/src/*/pgmq-{PGMQ_CRATE}/src/install/embedded/sql/pgmq.sql")).read_text()


def payloads(count: int) -> str:
    return f"array_fill({PAYLOAD}, ARRAY[{count}])"


def fill(db: Client, jobs: int, function: str = "scheduler.enqueue_many") -> None:
    for start in range(0, jobs, 50_000):
        db.run(f"SELECT count(*) FROM {function}('q', {payloads(min(50_000, jobs - start))})")


def finish(db: Client, jobs: int) -> None:
    for _ in range(jobs // 10_000):
        fill(db, 10_000)
        db.run(
            "SELECT count(*) FROM (SELECT scheduler.ack_many(array_agg(id), array_agg(token)) FROM scheduler.claim('q', 10000)) acked"
        )


class Lab:
    def __init__(self, cluster: Cluster):
        self.cluster = cluster
        self.admin = cluster.connect()
        self.admin.run("CREATE ROLE app LOGIN IN ROLE pg_monitor")
        self.pgmq = pgmq_sql()
        self.numbers = itertools.count()

    @staticmethod
    @contextlib.contextmanager
    def open(bin_folder: Path | None = None) -> Iterator[Lab]:
        libraries = "pg_scheduler,pg_cron"
        with Cluster(
            bin_folder,
            fsync="on",
            shared_preload_libraries=libraries,
            shared_buffers="2GB",
            max_wal_size="4GB",
            max_connections=150,
        ) as cluster:
            yield Lab(cluster.start())

    @contextlib.contextmanager
    def database(self) -> Iterator[Client]:
        """A new database with every contender, as an ordinary role, so that no access check is skipped."""
        name = f"bench_{next(self.numbers)}"
        self.admin.run(f"CREATE DATABASE {name} OWNER app")
        with contextlib.closing(self.cluster.install(name)) as admin:
            admin.run("GRANT USAGE ON SCHEMA scheduler TO app")
        with contextlib.closing(self.cluster.connect(name, "app")) as db:
            db.run(self.pgmq)
            db.run(f"SELECT pgmq.create('q'), scheduler.configure_queue('q'); {BARE_TABLE}")
            yield db
        self.admin.run(f"DROP DATABASE {name} WITH (FORCE)")

    def settle(self, db: Client) -> None:
        db.run("VACUUM ANALYZE")
        self.admin.run("CHECKPOINT")

    def pgbench(self, db: Client, script: str, clients: int, length: str) -> float:
        """Runs per second. `length` is pgbench's -T or -t."""
        command = [str(self.cluster.bin / "pgbench"), "-n", "-Mprepared", f"-c{clients}", length, "-f-", db.url]
        done = subprocess.run(command, input=script, capture_output=True, text=True)
        if done.returncode != 0:
            raise RuntimeError(done.stderr)
        return float(re.findall(r"tps = ([\d.]+)", done.stdout)[0])
