import subprocess

import pytest

from harness.cluster import pg_config
from harness.releases import CURRENT


@pytest.mark.parametrize("extension", ["pg_scheduler", "pg_scheduler_cron"])
def test_pgspot_finds_nothing(extension):
    script = f"{pg_config('--sharedir')}/extension/{extension}--{CURRENT}.sql"
    report = subprocess.run(["pgspot", script], capture_output=True, text=True)
    assert report.returncode == 0, report.stdout + report.stderr
