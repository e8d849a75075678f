"""Whatever psql connects with, the program connects with, and nothing else."""

import contextlib
import os
import socket
import subprocess

import pytest
from program import answer, printed, refusal
from support import PROGRAM

from harness.cluster import Cluster


@pytest.fixture(scope="module")
def secured():
    """A server with TLS, a socket, and a role for each way of logging in."""
    with Cluster(ssl="on", ssl_ca_file="client.crt") as cluster:
        cluster.configure(unix_socket_directories=cluster.folder)
        for name, subject in [("server", "localhost"), ("client", "certified")]:
            files = ["-keyout", cluster.data / f"{name}.key", "-out", cluster.data / f"{name}.crt"]
            key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
            cluster.tool("/usr/bin/openssl", "req", "-x509", "-nodes", "-subj", f"/CN={subject}", *key, *files)
        (cluster.data / "pg_hba.conf").write_text(
            "local all all trust\nhostssl all certified 127.0.0.1/32 cert\n"
            "hostssl all secret 127.0.0.1/32 scram-sha-256\nhostssl all postgres 127.0.0.1/32 trust\n"
        )
        with contextlib.closing(cluster.start().install()) as db:
            db.run("CREATE ROLE certified LOGIN SUPERUSER; CREATE ROLE secret LOGIN SUPERUSER PASSWORD 'a:b'")
        yield cluster


def connects(command, variables):
    return (
        subprocess.run(
            command, env={"PATH": os.environ["PATH"]} | variables, capture_output=True, timeout=60
        ).returncode
        == 0
    )


@pytest.mark.debian
def test_it_connects_exactly_when_psql_does(secured, tmp_path):
    data, key = secured.data, tmp_path / "key"
    key.write_bytes((data / "client.key").read_bytes())
    (tmp_path / ".pgpass").write_text("localhost:*:*:secret:a\\:b\n")
    (tmp_path / ".pg_service.conf").write_text("[app]\nhost=localhost\nuser=secret\nsslmode=require\n")
    for private in (key, tmp_path / ".pgpass"):
        private.chmod(0o600)
    home = {
        "HOME": str(tmp_path),
        "PGPASSFILE": f"{tmp_path}/.pgpass",
        "PGSERVICEFILE": f"{tmp_path}/.pg_service.conf",
    }
    defaults = home | {
        "PGHOST": "127.0.0.1",
        "PGPORT": str(secured.port),
        "PGUSER": "postgres",
        "PGDATABASE": "postgres",
    }
    for url, variables, wanted in [
        ("postgres", {}, True),
        ("sslmode=allow", {}, True),
        ("sslmode=disable", {}, False),
        ("sslmode=require keepalives_count=3 gssencmode=disable target_session_attrs=primary", {}, True),
        ("target_session_attrs=standby", {}, False),
        (f"sslmode=require sslrootcert={data}/client.crt", {}, False),
        ("sslmode=verify-full host=localhost", {}, False),
        (f"sslmode=verify-ca sslrootcert={data}/server.crt", {}, True),
        (f"sslmode=verify-full sslrootcert={data}/server.crt", {}, False),
        ("postgresql://localhost?sslmode=verify-full", {"PGSSLROOTCERT": f"{data}/server.crt"}, True),
        (f"user=certified sslcert={data}/client.crt sslkey={key}", {}, True),
        ("user=certified", {}, False),
        ("user=secret host=localhost channel_binding=require", {}, True),
        ("user=secret", {}, False),
        ("service=app", {}, True),
        ("postgres", {"PGSERVICE": "app"}, True),
        (f"host={secured.folder} sslmode=require", {}, True),
    ]:
        commands = [[secured.bin / "psql", "-Xwc", "SELECT", url], [PROGRAM, "jobs", "--url", url]]
        assert [connects(command, defaults | variables) for command in commands] == [wanted] * 2, url


@pytest.mark.debian
def test_the_systems_roots_are_verified_with_any_libpq(secured):
    command = [PROGRAM, "jobs", "--url", secured.url().replace("127.0.0.1", "localhost") + "?sslrootcert=system"]
    outcomes = [
        connects(command, {"SSL_CERT_FILE": f"{secured.data}/{name}.crt"}) for name in ("server", "client")
    ]
    assert outcomes == [True, False]


def test_sslmode_require_never_falls_back_however_it_is_written(db):
    base = f"host=127.0.0.1 port={db.connection.info.port} user=postgres dbname={db.connection.info.dbname}"
    forms = [
        f"{base}\nsslmode=require",
        f"{base}\tsslmode = 'require'",
        f"{db.url}?sslmode=prefer&sslmode=require",
    ]
    for url in forms:
        assert "SSL was required" in refusal(db, "status", "--url", url, LC_ALL="C")


def test_a_host_that_never_answers_is_passed_over(db, server):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = db.url.replace("@", f"@127.0.0.1:{silent.getsockname()[1]},")
        assert answer(db, "jobs", "--url", f"{url}?connect_timeout=2") == []


def test_text_is_utf8_whatever_the_client_encoding(db):
    id = int(printed(db, "enqueue", "q", '"é😀"', "--url", f"{db.url}?client_encoding=latin1"))
    assert answer(db, "show", id, PGCLIENTENCODING="latin1")["payload"] == "é😀"


def test_a_malformed_url_is_not_repeated(db):
    assert "hunter2" not in refusal(db, "status", "--url", "postgresql://ann:hunter2@[::1/app")


@pytest.mark.parametrize("command", [["status"], ["dashboard"], ["work", "q", "--", "true"], ["export"], ["jobs"]])
def test_a_missing_extension_is_explained(server, spawn, command):
    process = spawn(PROGRAM, *command, DATABASE_URL=server.url())
    assert (process.wait(20), "CREATE EXTENSION pg_scheduler" in process.stderr.read()) == (2, True)
