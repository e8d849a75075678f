"""The worker reaches the server through a relay, whose connections can go silent."""

import contextlib
import socket
import threading

import pytest
from program import is_alive, written
from support import PROGRAM, job, reaches

from harness.client import until


class Relay:
    def __init__(self, port):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.links, self.silent, self.is_cut = [], [], False
        threading.Thread(target=self.serve, args=(port,), daemon=True).start()

    def serve(self, port):
        with contextlib.suppress(OSError):
            while True:
                link = self.listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                self.links.append(link)
                for ends in (link, link[::-1]):
                    threading.Thread(target=self.copy, args=(link, *ends), daemon=True).start()

    def copy(self, link, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not self.is_cut and link not in self.silent:
                    target.sendall(data)

    def close(self):
        for end in [self.listener, *(end for link in self.links for end in link)]:
            with contextlib.suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def relay(server):
    with contextlib.closing(Relay(server.port)) as relay:
        yield relay


@pytest.fixture
def start(db, server, relay, user, spawn, tmp_path):
    """Starts a job under a worker that may only consume. Returns the worker, the job and its program."""

    def start(*options, **job_options):
        id, consumer = db.enqueue("q", **job_options), user()
        db.grant_queue("q", consumer.name, ["consume"])
        url = consumer.url.replace(f":{server.port}/", f":{relay.listener.getsockname()[1]}/")
        script = f"echo $$ > {tmp_path}/pid; until [ -e {tmp_path}/go ]; do sleep 0.05; done"
        worker = spawn(PROGRAM, "work", "q", *options, "--", "sh", "-c", script, DATABASE_URL=url)
        return worker, id, written(tmp_path / "pid")[0]

    return start


def logs(worker, words):
    return any(words in line for line in worker.stderr)


def test_a_silent_connection_is_replaced_before_the_lease_lapses(db, relay, start, tmp_path):
    _, id, _ = start("--lease", "6s")
    relay.silent += relay.links
    renewed = "SELECT lease_until > %s::timestamptz + interval '2s' FROM scheduler.jobs WHERE id = %s"
    db.until(renewed, job(db, id).lease_until, id)
    relay.silent += relay.links
    (tmp_path / "go").touch()
    assert reaches(db, id, "completed").last_error is None


def test_cut_off_it_stops_the_program_when_the_lease_lapses(relay, start):
    worker, _, program = start("--lease", "2s")
    relay.is_cut = True
    assert (logs(worker, "its lease could not be renewed"), is_alive(program)) == (True, False)


def test_cut_off_it_stops_the_program_at_the_timeout(relay, start):
    worker, _, program = start(timeout="2s")
    relay.is_cut = True
    assert (logs(worker, "it timed out"), is_alive(program)) == (True, False)


def test_it_knows_a_timeout_that_is_longer_than_the_lease(db, relay, start):
    db.configure_queue("q", lease="5s")
    worker, id, _ = start(timeout="5.2s")
    db.until("SELECT lease_until = started_at + interval '5.2s' FROM scheduler.jobs WHERE id = %s", id)
    renewals = "SELECT query_start FROM pg_stat_activity WHERE query ~ '^SELECT scheduler.heartbeat' AND datname = current_database()"
    first = db.until(renewals)
    until(lambda: db.value(renewals) != first)
    relay.is_cut = True
    assert "it timed out" in next(line for line in worker.stderr if "was stopped" in line)


def test_cut_off_it_still_ends_after_the_grace(relay, start):
    worker, _, program = start("--grace", "0", "--concurrency", "2")
    relay.is_cut = True
    worker.terminate()
    assert (worker.wait(30), is_alive(program), logs(worker, "that was not recorded")) == (0, False, True)
