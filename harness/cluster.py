"""A Postgres server of our own, on a free loopback port."""

from __future__ import annotations

import contextlib
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import psycopg

from harness.client import Client, until

ROOT = Path(__file__).parent.parent
TROUBLE = re.compile(
    r"signal (6|11)\b|PANIC|TRAP:|leak|not closed|is set aside|executor is stopping|you don't own"
    r"|write past chunk end|problem in alloc set|inconsistent page found|pg_scheduler panicked"
)


def bindir(program: str | None = None) -> Path:
    """The staged server that `make` built the extension into."""
    program = program or os.environ["STAGED_PG_CONFIG"]
    return Path(subprocess.check_output([program, "--bindir"], text=True).strip())


def pg_config(option: str, bin_folder: Path | None = None) -> str:
    return subprocess.check_output([(bin_folder or bindir()) / "pg_config", option], text=True).strip()


def has_assertions() -> bool:
    return "--enable-cassert" in pg_config("--configure")


def trouble(log: str, allows_set_aside: bool = False) -> str:
    """The first lines of a server's log which show that a process misbehaved."""
    lines = [line for line in log.splitlines() if TROUBLE.search(line)]
    return "\n".join([line for line in lines if not (allows_set_aside and "is set aside" in line)][:10])


def unprivileged() -> dict[str, Any]:
    """Arguments for `subprocess`: Postgres refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def free_port() -> int:
    """A port below the range that outgoing connections use, so that none takes it meanwhile."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2), "big") % 20_000
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def private_memory(pid: int) -> int:
    """In kB."""
    status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["RssAnon"].split()[0])


class Cluster:
    def __init__(self, bin_folder: Path | None = None, primary: Cluster | None = None, **settings: object):
        self.bin = bin_folder or bindir()
        self.folder = Path(tempfile.mkdtemp(prefix="pg_scheduler-cluster-"))
        if account := unprivileged():
            os.chown(self.folder, account["user"], account["group"])
        self.data = self.folder / "data"
        self.port = free_port()
        self.environment: dict[str, str] = {}
        self.process: subprocess.Popen[bytes] | None = None
        if primary:
            self.tool("pg_basebackup", "-d", primary.url(), "-D", self.data, "-R", "-c", "fast", "--no-sync")
        else:
            self.tool(
                "initdb", "-D", self.data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"
            )
        defaults = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "shared_preload_libraries": "pg_scheduler",
            "timezone": "UTC",
            "fsync": "off",
        }
        self.configure(**(defaults | settings))

    def configure(self, **settings: object) -> None:
        with (self.data / "postgresql.conf").open("a") as file:
            for name, value in settings.items():
                file.write(f"{name.replace('__', '.')} = '{value}'\n")

    def tool(self, name: str, *arguments: object) -> str:
        """Runs one of the server's programs, and returns what it printed."""
        command = [str(self.bin / name), *map(str, arguments)]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, **unprivileged())
        if done.returncode != 0:
            raise RuntimeError(f"{name} failed:\n{done.stdout}{done.stderr}")
        return str(done.stdout)

    def url(self, database: str = "postgres", user: str = "postgres") -> str:
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def connect(self, database: str = "postgres", user: str = "postgres", **options: Any) -> Client:
        return Client(self.url(database, user), **options)

    def install(self, database: str = "postgres") -> Client:
        client = self.connect(database)
        client.run("CREATE EXTENSION pg_scheduler")
        return client

    def log(self) -> str:
        path = self.folder / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def is_up(self) -> bool:
        if self.process and self.process.poll() is not None:
            raise RuntimeError(f"the server stopped:\n{self.log()}")
        try:
            self.connect().close()
        except psycopg.OperationalError:
            return False
        return True

    def start(self) -> Cluster:
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                [self.bin / "postgres", "-D", self.data],
                cwd=self.folder,
                env=os.environ | self.environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **unprivileged(),
            )
        until(self.is_up, timeout=120)
        return self

    def stop(self, how: signal.Signals = signal.SIGINT, timeout: float = 120) -> None:
        """A fast shutdown, or with SIGQUIT a crash."""
        if self.process:
            self.process.send_signal(how)
            self.process.wait(timeout)
            self.process = None

    def restart_on_current(self) -> Cluster:
        """Moves from a released library and its scripts to the checkout's. No extension is updated."""
        self.stop()
        self.bin = bindir()
        return self.start()

    def crash(self) -> None:
        self.stop(signal.SIGQUIT)

    def kill(self, pid: int) -> None:
        """Sends SIGKILL to a process, if it is one of this server's, and waits out the recovery."""
        restarts = self.log().count("reinitializing")
        with contextlib.suppress(OSError):
            parent = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
            if self.process and parent == self.process.pid:
                os.kill(pid, signal.SIGKILL)
                until(lambda: self.log().count("reinitializing") > restarts and self.is_up(), timeout=120)

    def __enter__(self) -> Cluster:
        return self

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self.folder)
