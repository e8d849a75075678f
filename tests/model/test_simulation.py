"""The seeded simulation. `README.md` has its settings."""

import os
from pathlib import Path

import pytest
from simulation.episode import PATIENCE, play
from simulation.script import parse
from simulation.search import Search
from simulation.world import SETTINGS, prepare

from harness.releases import released_bindir

SECONDS = float(os.environ.get("SIMULATION_SECONDS", "60"))
SEED = int(os.environ.get("SIMULATION_SEED", "1"))
SCRIPT = os.environ.get("SIMULATION_SCRIPT")
RELEASE = os.environ.get("SIMULATION_RELEASE")
KNOWN = tuple(os.environ.get("SIMULATION_KNOWN", "").split())
SHRINK_SECONDS = float(os.environ.get("SIMULATION_SHRINK_SECONDS", "60"))
WAIT_SECONDS = float(os.environ.get("SIMULATION_STUCK_SECONDS", PATIENCE))


@pytest.mark.timeout(0)
def test_no_check_fails(new_cluster):
    cluster = prepare(new_cluster(RELEASE and released_bindir(RELEASE), **SETTINGS))
    if SCRIPT:
        assert play(cluster, parse(Path(SCRIPT).read_text()), WAIT_SECONDS).failures == {}
        return
    search = Search(cluster, WAIT_SECONDS).run(SEED, SECONDS)
    print(search.summary())
    unknown = [check for check in search.failures if not check.startswith(KNOWN)]
    assert not unknown, "\n".join(search.explain_all(unknown, SHRINK_SECONDS))
    assert search.counts["ack", True] > 0 or search.episodes < 10
