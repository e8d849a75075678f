import json
from pathlib import Path

import pytest
from support import PROGRAM, count, job, reaches, state

from harness.client import until


@pytest.fixture
def work(db, spawn):
    return lambda script, *options: spawn(
        PROGRAM, "work", "q", *options, "--", "sh", "-c", script, DATABASE_URL=db.url
    )


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_the_payload_goes_to_standard_input_untouched_and_comes_back_as_the_result(db, work, tmp_path):
    work("cat")
    payload = {"n": 10**40, "shell": f"$(touch {tmp_path}/ran); `id` '\"", "long": "x" * 500_000}
    assert reaches(db, db.enqueue("q", payload), "completed").result == payload
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("script", "result"),
    [
        (
            "echo job $PG_SCHEDULER_JOB_ID attempt $PG_SCHEDULER_ATTEMPT of $PG_SCHEDULER_QUEUE",
            "job 1 attempt 1 of q",
        ),
        ("true", None),
        (r"printf 'a\0\377'", "a\ufffd\ufffd"),
        (r"""printf '%s' '"\u0000"'""", r'"\u0000"'),
        ("head -c 20000000 /dev/zero | tr '\\0' x", {"truncated": True, "output": "x" * 500}),
        ("sleep 600 & echo 1", 1),
    ],
    ids=["text", "nothing", "binary", "json that jsonb refuses", "too long", "a child left behind"],
)
def test_any_output_becomes_a_result(db, work, script, result):
    work(script)
    assert reaches(db, db.enqueue("q", {"unread": "x" * 200_000}), "completed").result == result


def test_another_exit_fails_the_job_with_the_end_of_standard_error(db, work):
    work("seq 100000 >&2; echo the cause >&2; exit 3")
    error = reaches(db, db.enqueue("q", max_attempts=1), "dead").last_error
    assert (error.startswith("exit status: 3"), error.endswith("100000\nthe cause")) == (True, True)


def test_jobs_run_side_by_side_and_keep_a_short_lease(db, work, tmp_path):
    work(f"until [ -e {tmp_path}/go ]; do sleep 0.05; done", "--concurrency", "3", "--lease", "2s")
    db.enqueue_many("q", [{}] * 5)
    db.until("SELECT count(*) = 3 FROM scheduler.jobs WHERE lease_until > started_at + interval '5s'")
    assert count(db, "state = 'ready'") == 2
    (tmp_path / "go").touch()
    until(lambda: count(db, "state = 'completed' AND attempt = 1") == 5)


@pytest.mark.parametrize("how", ["timeout", "cancel", "stop"])
def test_the_whole_process_group_is_killed(db, work, tmp_path, how):
    worker = work(
        f"trap '' TERM; sleep 600 & echo $! > {tmp_path}/new; mv {tmp_path}/new {tmp_path}/pid; wait",
        "--grace",
        "0",
    )
    id = db.enqueue("q", timeout="2s" if how == "timeout" else None, max_attempts=1)
    until((tmp_path / "pid").exists)
    if how == "cancel":
        db.cancel(id)
    if how == "stop":
        worker.terminate()
    until(lambda: not is_alive((tmp_path / "pid").read_text().strip()))
    ended = reaches(db, id, {"timeout": "dead", "cancel": "cancelled", "stop": "ready"}[how])
    assert ended.attempt == (how != "stop")


def test_sigterm_lets_the_running_job_finish_and_takes_no_more(db, work, tmp_path):
    worker = work(f"until [ -e {tmp_path}/go ]; do sleep 0.05; done", "--concurrency", "2")
    first = reaches(db, db.enqueue("q"), "running").id
    db.until("SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'CALL%' AND datname = current_database()")
    worker.terminate()
    (tmp_path / "go").touch()
    assert (worker.wait(20), state(db, first)) == (0, "completed")


def test_a_program_that_cannot_start_costs_no_attempt(db, spawn):
    id = db.enqueue("q")
    worker = spawn(PROGRAM, "work", "q", "--", "/no/such/program", DATABASE_URL=db.url)
    assert (worker.wait(20), "cannot run /no/such/program" in worker.stderr.read()) == (2, True)
    assert (state(db, id), job(db, id).attempt) == ("ready", 0)


def test_a_job_that_ends_during_an_outage_is_acked_afterwards(new_cluster, spawn, tmp_path):
    cluster = new_cluster().start()
    db = cluster.install()
    script = f"until [ -e {tmp_path}/go ]; do sleep 0.05; done; touch {tmp_path}/ended"
    spawn(PROGRAM, "--url", db.url, "work", "q", "--", "sh", "-c", script)
    id = reaches(db, db.enqueue("q"), "running").id
    cluster.stop()
    (tmp_path / "go").touch()
    until((tmp_path / "ended").exists)
    db = cluster.start().connect()
    assert (reaches(db, id, "completed").attempt, reaches(db, db.enqueue("q"), "completed").attempt) == (1, 1)


def test_status_prints_tables_or_json_and_fails_on_an_error_row(db, server, spawn):
    db.register("night\x1b[2Jly", "@daily", "emails")
    variables = {"PGHOST": "127.0.0.1", "PGPORT": str(server.port), "PGUSER": "postgres", "DATABASE_URL": ""}
    status = spawn(PROGRAM, "status", PGDATABASE=db.connection.info.dbname, **variables)
    text = status.stdout.read()
    assert (status.wait(), "emails" in text, "night\\u{1b}[2Jly" in text) == (0, True, True)
    db.register("late", "@daily", "emails", expect_success_every="1ms")
    status = spawn(PROGRAM, "status", "--json", "--url", db.url)
    report = json.load(status.stdout)
    assert (status.wait(), [len(report[part]) for part in ("health", "queues", "schedules")]) == (
        1,
        [len(db.health()), 1, 2],
    )


@pytest.mark.parametrize("command", [["status"], ["dashboard"], ["work", "q", "--", "true"]])
def test_a_missing_extension_is_explained(server, spawn, command):
    process = spawn(PROGRAM, *command, DATABASE_URL=server.url())
    assert (process.wait(20), "CREATE EXTENSION pg_scheduler" in process.stderr.read()) == (2, True)


@pytest.mark.debian
def test_tls_is_used_and_verified_as_sslmode_says(new_cluster, spawn):
    cluster = new_cluster(ssl="on")
    key, certificate = cluster.data / "server.key", cluster.data / "server.crt"
    subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
    cluster.tool("/usr/bin/openssl", "req", "-x509", "-nodes", *subject, "-keyout", key, "-out", certificate)
    (cluster.data / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 trust\n")
    cluster.start().install()
    for host, query, code in [
        ("127.0.0.1", "sslmode=require", 0),
        ("127.0.0.1", "sslmode=disable", 2),
        ("localhost", "sslmode=verify-full", 2),
        ("localhost", f"sslmode=verify-full&sslrootcert={certificate}", 0),
        ("127.0.0.1", f"sslmode=verify-full&sslrootcert={certificate}", 2),
    ]:
        url = f"postgresql://postgres@{host}:{cluster.port}/postgres?{query}"
        assert spawn(PROGRAM, "status", "--url", url).wait(20) == code, url
