import subprocess

import pytest

from harness.cluster import bindir


@pytest.mark.parametrize("extension", ["pg_scheduler", "pg_scheduler_cron"])
def test_pgspot_finds_nothing(extension):
    shared = subprocess.check_output([bindir() / "pg_config", "--sharedir"], text=True).strip()
    report = subprocess.run(
        ["pgspot", f"{shared}/extension/{extension}--0.1.0.sql"], capture_output=True, text=True
    )
    assert report.returncode == 0, report.stdout + report.stderr
