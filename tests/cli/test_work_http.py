import base64
import contextlib
import hmac
import json
import ssl
import subprocess
import threading
import time
from datetime import timedelta
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
from program import refusal
from support import PROGRAM, flow, job, reaches, settle, state

from harness.client import until


class Application(BaseHTTPRequestHandler):
    """Replies as the payload asks."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.requests.append(SimpleNamespace(path=self.path, headers=self.headers, body=body))
        wish = json.loads(body)
        if wish.get("hangs"):
            self.rfile.read()
            self.server.hang_ups.append(body)
        if wish.get("hangs") or wish.get("closes"):
            return
        time.sleep(wish.get("takes", 0))
        self.send_response_only(wish.get("status", 200))
        for name, value in wish.get("headers", {}).items():
            self.send_header(name, value)
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(wish.get("reply", "").encode())
            while wish.get("endless"):
                self.wfile.write(b"x" * 65536)


@pytest.fixture
def application():
    with ThreadingHTTPServer(("127.0.0.1", 0), Application) as server:
        server.requests, server.hang_ups, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def work(db, spawn, application):
    db.configure_queue("q", backoff="fixed", backoff_base="1 hour")

    def work(*options, url=application.url, **variables):
        return spawn(PROGRAM, "work", "q", "--http", url, *options, DATABASE_URL=db.url, **variables)

    return work


def ended(db, id):
    until(lambda: state(db, id) in ("completed", "dead", "scheduled"))
    return job(db, id)


def test_the_reply_decides_how_the_attempt_ends(db, work, application):
    work("--max-reply", "1000")
    for wish, wanted, result, error in [
        ({"reply": '{"n": 10000000000000000000000001}'}, "completed", {"n": 10**25 + 1}, ""),
        ({"status": 201, "reply": "sent"}, "completed", "sent", ""),
        ({"status": 204}, "completed", None, ""),
        ({"endless": True}, "completed", {"truncated": True, "output": "x" * 500}, ""),
        ({"status": 408}, "scheduled", None, "HTTP 408"),
        ({"status": 429}, "scheduled", None, "HTTP 429"),
        ({"status": 502, "endless": True}, "scheduled", None, "HTTP 502 Bad Gateway\nxxx"),
        ({"closes": True}, "scheduled", None, "no reply"),
        ({"headers": {"content-length": "9"}, "reply": "half"}, "scheduled", None, "no reply"),
        ({"status": 422, "reply": "no address"}, "dead", None, "\nno address"),
        ({"status": 307, "headers": {"location": f"{application.url}/moved"}}, "dead", None, "not followed"),
    ]:
        done = ended(db, db.enqueue("q", wish))
        assert (done.state, done.result, error in (done.last_error or "")) == (wanted, result, True), wish
    assert [request.path for request in application.requests] == ["/"] * 11


def test_retry_after_is_honoured_in_both_forms(db, work):
    work()
    for headers, wait in [
        ({"retry-after": "120"}, timedelta(minutes=2)),
        ({"retry-after": formatdate(600, usegmt=True), "date": formatdate(0, usegmt=True)}, timedelta(minutes=10)),
        ({"retry-after": "9" * 30}, timedelta(days=30)),
        ({"retry-after": "soon"}, timedelta(hours=1)),
    ]:
        done = ended(db, db.enqueue("q", {"status": 503, "headers": headers}))
        failed_at = db.value("SELECT failed_at FROM scheduler.job_errors WHERE job_id = %s", done.id)
        assert abs(done.run_at - failed_at - wait) < timedelta(seconds=5), headers


def test_a_request_is_signed_and_carries_the_claim(db, work, application):
    keys, name = [b"the old key", b"\xff" * 32], "é\r\nx-forged: 1"
    secrets = " ".join(f"whsec_{base64.b64encode(key).decode()}" for key in keys)
    url = application.url.replace("//", "//ann:p%40ss@") + "/jobs?a=1"
    work("--header", "X-Key: a: b", url=url, PG_SCHEDULER_WEBHOOK_SECRET=secrets)
    db.register(name, "@yearly", "q", {"url": f"{application.url}/other"}, metadata={"note": "😀\n\x7f"})
    id = reaches(db, db.run_now(name), "completed").id
    [request] = application.requests
    headers = request.headers
    signed = f"{id}.{headers['webhook-timestamp']}.".encode() + request.body
    signatures = [f"v1,{base64.b64encode(hmac.digest(key, signed, 'sha256')).decode()}" for key in keys]
    assert headers["webhook-signature"].split() == signatures
    assert abs(int(headers["webhook-timestamp"]) - time.time()) < 300
    assert (request.path, json.loads(request.body)) == ("/jobs?a=1", job(db, id).payload)
    assert [headers[name] for name in ("webhook-id", "idempotency-key", "x-key", "x-forged")] == [
        str(id),
        str(id),
        "a: b",
        None,
    ]
    assert base64.b64decode(headers["authorization"].removeprefix("Basic ")) == b"ann:p@ss"
    assert (unquote(headers["pg-scheduler-schedule"]), headers["pg-scheduler-attempt"]) == (name, "1")
    assert json.loads(headers["pg-scheduler-metadata"]) == {"note": "😀\n\x7f"}


def test_inputs_too_large_for_a_header_come_in_the_envelope(db, work, application):
    work("--envelope")
    id = flow(db, {"name": "a", "queue": "first"}, {"name": "b", "after": ["a"], "payload": [1]})["b"]
    settle(db, "first", "ack", {"text": "x" * 5000})
    reaches(db, id, "completed")
    [request] = application.requests
    wanted = {"id": id, "payload": [1], "attempt": 1, "schedule": None, "inputs": {"a": {"text": "x" * 5000}}}
    assert json.loads(request.body).items() >= wanted.items()
    assert (request.headers["pg-scheduler-omitted"], request.headers["pg-scheduler-inputs"]) == ("inputs", None)


def test_each_request_has_its_own_timeout(db, work):
    stuck, behind_it = db.enqueue_many("q", [{"hangs": True}, {"takes": 0.1}])
    work("--http-timeout", "2")
    assert ("timed out" in ended(db, stuck).last_error, ended(db, behind_it).state) == (True, "completed")


def test_a_cancel_or_a_stop_ends_the_request(db, work, application):
    worker = work("--grace", "0", "--concurrency", "2", "--http-timeout", "600")
    cancelled, released = db.enqueue_many("q", [{"hangs": True}] * 2)
    until(lambda: len(application.requests) == 2)
    db.cancel(cancelled)
    until(lambda: application.hang_ups)
    worker.terminate()
    assert (worker.wait(20), state(db, released), job(db, released).attempt) == (0, "ready", 0)


def test_https_needs_a_certificate_that_is_trusted(db, work, application, tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    request = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*request, *subject, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    application.get_request = lambda: (context.wrap_socket(application.socket.accept()[0], server_side=True), None)
    url = application.url.replace("http", "https")
    wary = work(url=url)
    assert "certificate verify failed" in ended(db, db.enqueue("q")).last_error
    wary.terminate()
    wary.wait(20)
    work(url=url, SSL_CERT_FILE=str(certificate))
    assert (ended(db, db.enqueue("q")).state, len(application.requests)) == ("completed", 1)


def test_bad_options_are_refused_at_the_start(db, application):
    for options, words in [
        ([application.url.removeprefix("http://")], "starts with http"),
        (["http://127.0.0.1:99999/"], "valid host and port"),
        ([application.url, "--secret", "not base64!"], "whsec_"),
        ([application.url, "--header", "A: b\r\nC: d"], "on one line"),
    ]:
        assert words in refusal(db, "work", "q", "--http", *options)
