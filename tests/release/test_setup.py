"""Runs scripts/setup.sh against a made-up Debian, whose server is one minor release behind its mirror."""

import os
import subprocess

import pytest

from harness.cluster import ROOT

FAKES = {
    "sudo": 'exec "$@"',
    "cargo": "",
    "pg_config": """case $1 in
        --version) echo PostgreSQL 15.18 ;;
        --bindir) echo /usr/lib/postgresql/15/bin ;;
        --includedir-server) echo "$TMPDIR/no headers" ;;
    esac""",
    "dpkg-query": """case $* in
        *Version*) echo 15.18-1 ;;
        *postgresql-15-* | *server-dev* | *wanted) exit 1 ;;
        *) echo install ok installed ;;
    esac""",
    "apt-cache": """case $* in
        *server-dev*) printf 'p | %s | mirror Packages\n' 15.20-1 15.18-1 ;;
        *) printf 'p | %s | mirror Packages\n' 2-for-15.20 1-for-15.18 ;;
    esac""",
    "apt-get": """case " $* " in
        *" --simulate "*for-15.20*) echo 'Inst postgresql-15 [15.18-1] (15.20-1 Debian [amd64])' ;;
        *" --simulate "*) echo "$PLAN" ;;
        *" install "*) echo "install ${*: -1}, needrestart suspended: $NEEDRESTART_SUSPEND" >>"$TMPDIR/calls" ;;
        *" download "*) echo "download ${*: -1}" >>"$TMPDIR/calls"; touch package.deb ;;
    esac""",
    "dpkg-deb": 'mkdir -p "$3"/usr/include/postgresql/15/server && touch "$_/postgres.h"',
}


@pytest.fixture
def set_up(tmp_path):
    """Runs shell commands, given what apt would do. Returns the process, and what was installed or downloaded."""
    for name, body in FAKES.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "calls").touch()

    def set_up(commands, plan=""):
        path = f"{tmp_path}:{os.environ['PATH']}"
        variables = {"PATH": path, "HOME": tmp_path, "TMPDIR": tmp_path, "PG_CONFIG": "pg_config", "PLAN": plan}
        shell = ["bash", "-euo", "pipefail", "-c", f". scripts/setup.sh; {commands}"]
        done = subprocess.run(shell, cwd=ROOT, env=variables, capture_output=True, text=True)
        return done, (tmp_path / "calls").read_text().splitlines()

    return set_up


def test_the_headers_of_the_servers_own_version_are_unpacked_once_and_not_installed(set_up):
    for _ in range(2):
        done, calls = set_up('need_postgres; ls "$PGRX_INCLUDEDIR_SERVER"')
        assert (calls, done.stdout) == (["download postgresql-server-dev-15=15.18-1"], "postgres.h\n"), done.stderr


def test_an_addon_is_unpacked_in_the_version_that_suits_the_server(set_up):
    done, calls = set_up('need_postgres; need_addons repack; ls "${ADDONS%:}"')
    assert (calls[1:], done.stdout) == (["download postgresql-15-repack=1-for-15.18"], "usr\n"), done.stderr


@pytest.mark.parametrize(
    "plan",
    [
        "Inst postgresql-15 [15.18-1] (15.20-1 Debian [amd64])",
        "Inst libpq5:amd64 [15.18-1] (15.20-1 Debian [amd64])",
        "Remv postgresql-15 [15.18-1]",
    ],
)
def test_a_package_that_would_disturb_the_server_is_left_to_the_user(set_up, plan):
    done, calls = set_up("need_packages wanted", f"Inst wanted (1 Debian [amd64])\n{plan}")
    assert (done.returncode, calls) == (1, [])
    assert plan.split()[1] in done.stderr
    assert "apt-get install --no-install-recommends wanted" in done.stderr


def test_any_other_package_is_installed_without_restarting_services(set_up):
    plan = "Inst libssl3 [3.0.1] (3.0.2 Debian [amd64])\nInst postgresql-common (248 Debian [all]) []"
    done, calls = set_up("need_packages wanted", plan)
    assert (done.returncode, calls) == (0, ["install wanted, needrestart suspended: 1"]), done.stderr


def test_a_server_whose_copy_would_use_the_originals_files_is_not_staged(tmp_path):
    folder = tmp_path / "server"
    folder.mkdir()
    (folder / "pg_config").write_text(f"#!/bin/sh\necho {folder}\n")
    (folder / "pg_config").chmod(0o755)
    command = [ROOT / "scripts/stage.sh", folder / "pg_config"]
    done = subprocess.run(command, env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True, text=True)
    assert (done.returncode, done.stdout, "still uses the original's files" in done.stderr) == (1, "", True)
