"""The released versions in sql/versions.txt, which `make` builds from their commits."""

import tomllib
from pathlib import Path

from harness.cluster import ROOT, bindir

CURRENT: str = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
LINES = [line.split() for line in (ROOT / "sql/versions.txt").read_text().splitlines() if line[0] != "#"]
FINGERPRINTS = {version: fingerprint for version, _, fingerprint in LINES}
EARLIER = [version for version in FINGERPRINTS if version != CURRENT]


def released_bindir(version: str) -> Path:
    """A copy of the staged server that has this version's library and scripts."""
    return (bindir() / f"release-{version}").resolve(strict=True)
