import json
import os
import signal
from pathlib import Path

import pytest
from program import is_alive, refusal, written
from support import PROGRAM, count, job, reaches, schedule, settle, state

from harness.client import until


@pytest.fixture
def work(db, spawn):
    return lambda script, *options: spawn(
        PROGRAM, "work", "q", *options, "--", "sh", "-c", script, DATABASE_URL=db.url
    )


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


@pytest.mark.parametrize("program", ["/no/such/program", "no-such-program", "/etc/passwd", "/tmp"])
def test_a_missing_program_is_refused_before_any_job(db, spawn, program):
    worker = spawn(PROGRAM, "work", "q", "--", program, DATABASE_URL=db.url)
    assert (worker.wait(20), f"cannot run {program}" in worker.stderr.read()) == (2, True)


def test_a_program_that_cannot_start_costs_no_attempt(db, spawn, tmp_path):
    id, program = db.enqueue("q"), tmp_path / "script"
    program.write_text("#!/no/such/interpreter\n")
    program.chmod(0o755)
    worker = spawn(PROGRAM, "work", "q", "--", program, DATABASE_URL=db.url)
    assert (worker.wait(20), f"cannot run {program}" in worker.stderr.read()) == (2, True)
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


def test_the_program_gets_all_of_the_claim_and_its_files_go_afterwards(db, work, tmp_path):
    steps = [{"name": "x", "queue": "first"}, {"name": "y", "after": ["x"]}]
    db.register("s", "@yearly", "q", flow=json.dumps(steps), metadata={"trace": "é"})
    db.run_now("s")
    settle(db, "first", "ack", {"large": "x" * 300_000})
    earlier = db.claim("q")[0]
    db.heartbeat(earlier.id, earlier.token, checkpoint={"page": 7})
    db.release(earlier.id, earlier.token)
    script = "echo [$(cat $PG_SCHEDULER_INPUTS_FILE), $(cat $PG_SCHEDULER_METADATA_FILE), $(cat $PG_SCHEDULER_CHECKPOINT_FILE)]"
    work(f"env > {tmp_path}/env; {script}", "--lease", "1h")
    done = reaches(db, earlier.id, "completed")
    assert done.result == [{"x": {"large": "x" * 300_000}}, {"trace": "é"}, {"page": 7}]
    lines = (tmp_path / "env").read_text().splitlines()
    env = dict(line.removeprefix("PG_SCHEDULER_").split("=", 1) for line in lines if line.startswith("PG"))
    assert (env["SCHEDULE"], env["MAX_ATTEMPTS"], int(env["TOKEN"]) > earlier.token) == ("s", "10", True)
    assert db.value("SELECT %s::timestamptz", env["SCHEDULED_FOR"]) == schedule(db, "s").last_run_at
    assert db.value("SELECT %s::timestamptz - now() BETWEEN '50min' AND '1h'", env["LEASE_UNTIL"])
    assert (env.get("PGCONNECT_TIMEOUT"), Path(env["INPUTS_FILE"]).exists()) == (
        os.getenv("PGCONNECT_TIMEOUT"),
        False,
    )


def test_standard_error_reaches_the_log_while_the_job_runs(db, work):
    worker, id = work(r"printf 'one\n\033[2Jtwo\n' >&2; sleep 600"), db.enqueue("q")
    assert [worker.stderr.readline() for _ in range(3)][1:] == [f"job {id}: one\n", f"job {id}: \\u{{1b}}[2Jtwo\n"]


def test_the_log_can_be_json(db, work):
    worker, id = work("printf unfinished >&2", "--json"), db.enqueue("q")
    lines = [json.loads(worker.stderr.readline()) for _ in range(3)]
    assert lines[1:] == [{"job": id, "stderr": "unfinished"}, {"job": id, "message": "completed"}]


def test_queues_take_turns_and_each_keeps_its_lease(db, work):
    db.configure_queue("q", lease="1 hour")
    for name in ("q", "other"):
        db.enqueue_many(name, [{}] * 3)
    work("echo $PG_SCHEDULER_LEASE_UNTIL", "other", "absent")
    until(lambda: count(db, "state = 'completed'") == 6)
    lease = "round(extract(epoch FROM (result #>> '{}')::timestamptz - started_at) / 60)"
    assert (
        db.rows(f"SELECT queue, {lease} FROM scheduler.jobs ORDER BY started_at") == [("q", 60), ("other", 5)] * 3
    )
    reaches(db, db.enqueue("absent"), "completed")


def test_some_exit_codes_mean_do_not_retry(db, work):
    db.configure_queue("q", backoff_base="1h")
    work("echo why >&2; exit $(cat)", "--no-retry-exit", "64,65")
    hopeless, other = db.enqueue("q", "65"), db.enqueue("q", "66")
    dead = reaches(db, hopeless, "dead")
    assert (dead.attempt, dead.last_error, reaches(db, other, "scheduled").attempt) == (
        1,
        "exit status: 65\nwhy",
        1,
    )


def test_a_killed_worker_leaves_no_process_and_no_file(db, work, tmp_path):
    """`timeout` and `setsid` take their commands out of the process group."""
    start = "for way in env 'timeout 600' setsid; do $way sleep 600 & all=\"$all $!\"; done"
    worker = work(f"trap '' TERM; {start}; echo $PG_SCHEDULER_METADATA_FILE $$ $all > {tmp_path}/made; wait")
    db.enqueue("q", metadata={})
    file, *pids = written(tmp_path / "made")
    assert Path(file).stat().st_mode & 0o777 == 0o600
    worker.kill()
    until(lambda: not any(map(is_alive, pids)) and not Path(file).exists())


@pytest.mark.parametrize("trap", ["-", "'exit 1'"])
def test_a_stop_that_signals_every_process_costs_no_attempt(db, work, tmp_path, trap):
    worker = work(f"trap {trap} TERM; echo $$ > {tmp_path}/pid; sleep 600 & wait")
    id = db.enqueue("q", max_attempts=1)
    for pid in (worker.pid, int(written(tmp_path / "pid")[0])):
        os.kill(pid, signal.SIGTERM)
    assert (worker.wait(20), state(db, id), job(db, id).attempt) == (0, "ready", 0)


def test_a_signal_to_the_program_alone_is_a_failure(db, work):
    work("kill $$")
    assert "SIGTERM" in reaches(db, db.enqueue("q", max_attempts=1), "dead").last_error


def test_bad_options_are_refused_before_any_job_comes(db):
    assert "lease" in refusal(db, "work", "q", "--lease", "0s", "--", "true")
    assert "interval" in refusal(db, "work", "q", "--lease", "soon", "--", "true")
    assert "required" in refusal(db, "work", "q")
    assert "cannot be used with" in refusal(db, "work", "q", "--shell", "--", "true")
