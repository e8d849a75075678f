"""Installs the clients as users would, away from the checkout."""

import contextlib
import json
import shutil
import subprocess
import sys

import pytest
from programs import Program, add, task
from support import reaches

from harness.cluster import ROOT

pytestmark = pytest.mark.release


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    """Each way to install, and the command of its program. The sources are gone afterwards."""
    home = tmp_path_factory.mktemp("packages")
    source = home / "source"
    for name in run("git", "ls-files", "clients", "scripts", cwd=ROOT).splitlines():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    commit = "git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm test"
    run("bash", "-ec", f"{commit}; . scripts/setup.sh; . scripts/node-client.sh; package_node_client", cwd=source)
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", "dist", "./clients/python", cwd=source)
    [tarball], [wheel] = (source.glob(f"dist/*.{kind}") for kind in ("tgz", "whl"))

    (home / "package.json").write_text(json.dumps({"private": True, "type": "module"}))
    run("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", tarball, cwd=home)
    commands = {"tarball": ["node", shutil.copy(ROOT / "tests/clients/node/program.js", home)]}
    program = shutil.copy(ROOT / "tests/clients/python/program.py", home)
    for way, package in {"wheel": wheel, "git": f"git+file://{source}#subdirectory=clients/python"}.items():
        python = home / way / "bin/python"
        run(sys.executable, "-m", "venv", "--without-pip", way, cwd=home)
        run(sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile", package, cwd=home)
        commands[way] = [python, "-I", program]
    shutil.rmtree(source)
    return commands


@pytest.mark.parametrize(
    ("producer", "consumer"), [("tarball", "wheel"), ("wheel", "tarball"), ("tarball", "git"), ("git", "tarball")]
)
def test_each_installed_client_works_the_others_jobs(db, commands, tmp_path, producer, consumer):
    with contextlib.ExitStack() as stack:
        one, other = (
            stack.enter_context(contextlib.closing(Program(commands[way], tmp_path, DATABASE_URL=db.url)))
            for way in (producer, consumer)
        )
        # One client starts a job's steps, and the other finishes them.
        shared = add(db, "steps", {"gate": "go"})
        first = one.worker(GRACE=0)
        one.noted(shared, "two")
        first.terminate()
        assert first.wait(30) == 0
        one.open("go")

        value = {"text": "é😀", "list": [1.5, None]}
        good, bad = one.run("enqueue", [task("echo", value=value), task("give_up")])
        other.worker()
        assert one.run("result", good, 60) == {"result": value}
        assert "hopeless" in one.run("result", bad, 60)["error"]
        assert (reaches(db, shared, "completed").result, one.notes(shared)) == (3, ["one", "two", "two"])


def test_the_tarball_has_the_extensions_version_and_types_that_need_nothing_else(db, commands):
    home = commands["tarball"][1].removesuffix("/program.js")
    version = run("node", "-p", "require('./node_modules/pg-scheduler/package.json').version", cwd=home)
    assert version.strip() == db.value("SELECT extversion FROM pg_extension WHERE extname = 'pg_scheduler'")
    usage = shutil.copy(ROOT / "clients/node/usage.ts", home)
    options = ["--strict", "--noEmit", "--skipLibCheck", "--module", "nodenext", "--target", "es2022"]
    run(ROOT / "clients/node/node_modules/.bin/tsc", *options, usage, cwd=home)
