"""The manual page, the completions and the systemd units."""

import gzip
import re
import shutil
import subprocess

import pytest
from support import PROGRAM

from harness.cluster import ROOT


def output(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    (prefix / "bin").mkdir()
    (prefix / "bin/pg-scheduler").symlink_to(PROGRAM)
    output(
        "bash",
        "-ec",
        'rights_for() { :; }; . scripts/program.sh; place_program_files "$0" "" "$1"',
        PROGRAM,
        prefix,
    )
    return prefix


def test_the_page_has_every_verb_and_flag_and_the_manual_every_verb(prefix):
    page = gzip.decompress((prefix / "share/man/man1/pg-scheduler.1.gz").read_bytes()).decode().replace("\\-", "-")
    manual = (ROOT / "docs/program.md").read_text()
    verbs = set(re.findall(r"^  ([a-z-]+) ", output(PROGRAM, "-h"), re.MULTILINE)) - {"help"}
    assert {"apply", "import-crontab", "work"} < verbs
    for verb in verbs:
        section = page.split(f"\n.SH {verb.upper()}\n")[1].split("\n.SH ")[0]
        flags = set(re.findall(r"^ +(?:-\w, )?(--[a-z-]+)", output(PROGRAM, verb, "-h"), re.MULTILINE))
        assert {flag for flag in flags if flag not in section} <= {"--url", "--json", "--help"}
        assert re.search(f"(pg-scheduler |`){verb}\\b", manual), verb


def test_bash_completes_verbs_flags_and_states(prefix):
    script = """. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        $(complete -p pg-scheduler | grep -o '_[a-z_-]*') pg-scheduler "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}" """
    file = prefix / "share/bash-completion/completions/pg-scheduler"
    for words, wanted in [("red", "redrive"), ("import-crontab --dr", "--dry-run"), ("jobs --state de", "dead")]:
        assert output("bash", "-c", script, file, "pg-scheduler", *words.split()).strip() == wanted
    for other in ("zsh/site-functions/_pg-scheduler", "fish/vendor_completions.d/pg-scheduler.fish"):
        assert "import-crontab" in (prefix / "share" / other).read_text()


def test_the_units_start_the_installed_program_and_let_jobs_finish(prefix):
    units = sorted((prefix / "lib/systemd/system").iterdir())
    grace = int(re.search(r"--grace .*?\[default: (\d+)\]", output(PROGRAM, "work", "-h"), re.DOTALL)[1])
    assert len(units) == 3
    for unit in units:
        settings = dict(re.findall(r"^(\w+)=(.*)", unit.read_text(), re.MULTILINE))
        output(*settings["ExecStart"].replace("$ARGUMENTS", "--help").split())
        if " work " in settings["ExecStart"]:
            assert (settings["KillMode"], int(settings["TimeoutStopSec"]) >= grace + 15) == ("mixed", True)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="this machine has no systemd")
def test_systemd_accepts_the_units(prefix):
    report = output("systemd-analyze", "verify", "--man=no", *(prefix / "lib/systemd/system").iterdir())
    assert "pg-scheduler" not in report
