"""Installs what users would, away from the checkout, into a copy of the server that has no extension."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support import claim_one, state

from harness.cluster import ROOT, bindir

pytestmark = [pytest.mark.release, pytest.mark.timeout(1200)]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def runs_the_main_job(new_cluster, pg_config, program):
    db = new_cluster(bindir(pg_config)).start().connect()
    db.run("CREATE EXTENSION pg_scheduler_cron CASCADE")
    db.register("s", "100ms", "q")
    assert db.wait(["q"]) == "q"
    claimed = claim_one(db)
    db.ack(claimed.id, claimed.token)
    return state(db, claimed.id) == "completed" and "100ms" in run(program, "status", "--url", db.url)


@pytest.mark.timeout(1200)
def test_a_fresh_clone_installs_and_packages_and_each_result_runs_the_main_job(new_cluster, tmp_path):
    system, clone = os.environ["PG_CONFIG"], tmp_path / "clone"
    run("git", "clone", "-q", ROOT, clone)
    # Only the dependencies are reused: cargo builds our own crates again, because their path differs.
    shutil.copytree(ROOT / "target/release", clone / "target/release")
    # Optimising them a second time would take minutes, and show nothing more.
    quick = tmp_path / ".cargo/config.toml"
    quick.parent.mkdir()
    quick.write_text("[profile.release.package]\npg_scheduler.opt-level = 0\npg-scheduler.opt-level = 0\n")
    stages = []

    def bare_server():
        pg_config = run(ROOT / "scripts/stage.sh", system, f"release {len(stages)}")
        stages.append(Path(pg_config.removesuffix(run(system, "--bindir") + "/pg_config")))
        for leftover in stages[-1].rglob("pg_scheduler*.*"):
            leftover.unlink()
        return pg_config

    try:
        pg_config = bare_server()
        run("make", "-C", clone, "install", f"DESTDIR={stages[-1]}")
        assert runs_the_main_job(new_cluster, pg_config, stages[-1] / "usr/local/bin/pg-scheduler")

        run("make", "-C", clone, "package")
        [deb], [tarball] = (clone.glob(f"dist/*.{kind}") for kind in ("deb", "tar.gz"))
        assert all(name in run("dpkg-deb", "--field", deb, "Depends") for name in ("postgresql-", "libpq5"))
        assert "/usr/share/man/man1/pg-scheduler.1.gz" in run("dpkg-deb", "--contents", deb)
        unpacked = []
        for unpack in (["dpkg-deb", "--extract", deb], ["tar", "-xzf", tarball, "-C"]):
            unpacked.append((bare_server(), stages[-1] / "usr/bin/pg-scheduler"))
            run(*unpack, stages[-1])

        cargo = ["cargo", "install", "--locked", "--git", f"file://{clone}", "--target-dir", clone / "target"]
        run(*cargo, "--config", quick, "--root", tmp_path, "pg-scheduler")
        shutil.rmtree(clone)
        for pg_config, program in [*unpacked, (unpacked[0][0], tmp_path / "bin/pg-scheduler")]:
            assert runs_the_main_job(new_cluster, pg_config, program)
    finally:
        for stage in stages:
            shutil.rmtree(stage)
