import contextlib
import json
import os
import pty
import subprocess
from datetime import timedelta

from program import answer, printed, refusal, run
from support import PROGRAM, count, job, queue, schedule, settle, state


def test_status_prints_tables_or_json_and_fails_on_an_error_row(db, server):
    db.register("night\x1b[2Jly", "@daily", "emails")
    variables = {"PGHOST": "127.0.0.1", "PGPORT": str(server.port), "PGUSER": "postgres", "DATABASE_URL": ""}
    text = printed(db, "status", PGDATABASE=db.connection.info.dbname, **variables)
    assert ("emails" in text, "night\\u{1b}[2Jly" in text, " 00:00:00" in text) == (True, True, True)
    db.register("late", "@daily", "emails", expect_success_every="1ms")
    status = run(db, "status", "--json")
    sizes = [len(json.loads(status.stdout)[part]) for part in ("health", "queues", "schedules")]
    assert (status.returncode, sizes) == (1, [len(db.health()), 1, 2])


def test_enqueue_passes_the_payload_and_any_option(db):
    payload, parent = {"n": 10**40, "text": "'); --"}, db.enqueue("q")
    options = ["--priority", "-3", "--delay", "1h", "--tag", 'a,"b', "--tag", "NULL", "--depends-on", parent]
    made = job(db, int(printed(db, "enqueue", "q", json.dumps(payload), *options, "--set", "serial-key=a=b")))
    assert (made.payload, made.priority, made.tags) == (payload, -3, ['a,"b', "NULL"])
    assert (made.depends_on, made.serial_key, made.run_at - made.created_at) == (
        [parent],
        "a=b",
        timedelta(hours=1),
    )
    assert job(db, answer(db, "enqueue", "q")["id"]).payload == {}
    assert job(db, answer(db, "enqueue", "q", "-", input="[1,\n2]")["id"]).payload == [1, 2]


def test_enqueue_has_a_flag_for_every_argument(db):
    names = db.value("SELECT proargnames[3:] FROM pg_proc WHERE oid = 'scheduler.enqueue'::regproc")
    flags = {word.removeprefix("--").replace("-", "_") for word in printed(db, "enqueue", "-h").split()}
    assert set(names) - flags == {"tags"}
    id = int(printed(db, "enqueue", "q", "--lines", "--group-key", "g", "--cost", 3, input="{}"))
    assert (job(db, id).group_key, job(db, id).cost) == ("g", 3)


def test_enqueue_says_what_is_wrong(db):
    assert "not JSON" in refusal(db, "enqueue", "q", "hello")
    assert "it takes queue, payload, run_at" in refusal(db, "enqueue", "q", "--set", 'x" => 1) --=1')
    assert "given twice" in refusal(db, "enqueue", "q", "--priority", "1", "--set", "priority=2")
    assert "max_attempts" in refusal(db, "enqueue", "q", "--max-attempts", "0")
    assert count(db) == 0


def test_lines_go_in_order_with_any_option(db):
    ids = printed(db, "enqueue", "q", "--lines", input='\ufeff{"a": "\\\\\\""}\r\n\r\nnull\r\n3').split()
    assert [job(db, int(id)).payload for id in ids] == [{"a": '\\"'}, None, 3]
    ids = answer(db, "enqueue", "q", "--lines", "--serial-key", "k", input="1\n2\n")["ids"]
    assert [(job(db, id).payload, state(db, id)) for id in ids] == [(1, "ready"), (2, "blocked")]
    assert printed(db, "enqueue", "q", "--lines") == ""


def test_a_bad_line_is_named_and_nothing_goes_in(db):
    for bad in ("{oops}", '"\\u0000"'):
        assert "line 2502:" in refusal(db, "enqueue", "q", "--lines", input="{}\n" * 2500 + f"\n{bad}\n{{}}\n")
    assert "line" not in refusal(db, "enqueue", "q", "--lines", "--delay", "soon", input="{}")
    assert count(db) == 0


def test_many_lines_show_progress_only_on_a_terminal(db):
    lines, (screen, terminal) = "{}\n" * 5000, pty.openpty()
    command = [PROGRAM, "enqueue", "q", "--lines", "--url", db.url]
    done = subprocess.run(command, input=lines, text=True, stdout=subprocess.PIPE, stderr=terminal, check=True)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        assert (b"enqueued 2000 of 5000 (40%)" in shown.read(4096), len(done.stdout.split())) == (True, 5000)
    assert run(db, "enqueue", "q", "--lines", input=lines).stderr == ""


def test_jobs_finds_and_show_explains(db):
    failed = db.enqueue("q", {"order": 4711, "n": 10**40}, tags=["t"], max_attempts=2)
    settle(db, "q", "fail", "first\x1b[2J", "0s")
    settle(db, "q", "fail", "Traceback\n\tCard Declined")
    other = db.enqueue("other")
    for options, wanted in [
        ([], [other, failed]),
        (["--queue", "other"], [other]),
        (["--state", "dead", "--tag", "t", "--error", "card declined"], [failed]),
        (["--payload", '{"order": 4711}'], [failed]),
        (["--since", "1h", "--limit", "1"], [other]),
        (["--until", "1 hour ago"], []),
        (["--since", job(db, failed).created_at.isoformat()], [other]),
        (["--before", other], [failed]),
    ]:
        assert [found["id"] for found in answer(db, "jobs", *options)] == wanted, options
    table = printed(db, "jobs").splitlines()
    assert (table[0].split()[:3], table[2].split()[:4]) == (
        ["ID", "QUEUE", "STATE"],
        [str(failed), "q", "dead", "2/2"],
    )
    page, whole = printed(db, "show", failed), answer(db, "show", failed)
    assert ("    first\\u{1b}[2J\n" in page, page.endswith("    Traceback\n        Card Declined\n")) == (
        True,
        True,
    )
    assert (whole["payload"]["n"], [error["attempt"] for error in whole["errors"]]) == (10**40, [1, 2])
    assert "no job 999" in refusal(db, "show", 999)


def test_cancel_redrive_and_purge(db):
    first, second = db.enqueue_many("q", [{}] * 2)
    assert answer(db, "cancel", first) == {"id": first, "changed": True}
    again = run(db, "cancel", first, second)
    assert (again.returncode, "it is cancelled" in again.stderr, state(db, second)) == (1, True, "cancelled")
    assert (refusal(db, "redrive", 999, first).count("job 999"), state(db, first)) == (1, "ready")
    settle(db, "q", "dead_letter", "no")
    assert answer(db, "purge", "q", "--older-than", "1h") == {"count": 0}
    assert (printed(db, "purge", "q"), count(db)) == ("purged 1 job\n", 1)
    assert answer(db, "purge", "q", "--state", "cancelled,completed") == {"count": 1}


def test_pause_and_resume_take_a_schedule_or_a_queue_and_never_guess(db):
    db.register("s", "@yearly", "q")
    db.register("both", "@yearly", "both")
    assert [answer(db, "pause", name)["changed"] for name in ("s", "q", "q")] == [True, True, False]
    assert (schedule(db, "s").state, queue(db, "q").paused) == ("paused", True)
    assert (
        printed(db, "resume", "s") + printed(db, "resume", "q") == "schedule s was resumed\nqueue q was resumed\n"
    )
    assert "--schedule or --queue" in refusal(db, "pause", "both")
    printed(db, "pause", "both", "--queue")
    assert (schedule(db, "both").state, queue(db, "both").paused) == ("active", True)
    assert "no schedule or queue" in refusal(db, "pause", "absent")


def test_run_waits_for_a_whole_flow_and_logs_shows_it(db, background):
    db.register("s", "@yearly", "q", flow=json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}]))
    assert printed(db, "logs", "s") == "No runs that this role may read.\n"
    for ending, code, wanted in [(("ack", '"sent"'), 0, "completed"), (("dead_letter", "no\ndisk"), 1, "dead")]:
        waiting = background(run, db, "run", "s", "--wait", "--json")
        settle(db, "q", "ack", '"read"')
        settle(db, "q", *ending)
        done = waiting.result()
        assert (done.returncode, json.loads(done.stdout)["state"]) == (code, wanted)
    details = [line.strip() for line in printed(db, "logs", "s").splitlines() if line.startswith(" ")]
    assert details == ["read", "sent", "read", "no", "disk"]
    assert [entry["state"] for entry in answer(db, "logs", "s", "-n", "2")] == ["completed", "dead"]
    assert state(db, int(printed(db, "run", "s"))) == "ready"
    assert all("absent" in refusal(db, verb, "absent") for verb in ("run", "logs"))


def test_run_waits_for_the_steps_after_one_whose_key_was_taken(db, background):
    steps = [{"name": "a", "unique_key": "k"}, {"name": "b", "after": ["a"]}]
    db.register("s", "@yearly", "q", flow=json.dumps(steps))
    db.enqueue("q", unique_key="k")
    waiting = background(run, db, "run", "s", "--wait")
    db.until("SELECT count(*) = 2 FROM scheduler.jobs")
    settle(db)
    settle(db, "q", "dead_letter", "no")
    assert waiting.result().returncode == 1


def test_run_prints_the_error_of_a_command(db):
    db.register("s", "@yearly", command="SELECT 1 / 0", max_attempts=1)
    done = run(db, "run", "s", "--wait")
    assert (done.returncode, "division by zero" in done.stdout) == (1, True)


def test_next_prints_times_in_the_zone(db):
    arguments = ["next", "30 2 * * *", "--timezone", "America/New_York", "--after", "2025-03-08", "-n", "2"]
    assert printed(db, *arguments) == "2025-03-08 02:30:00-05\n2025-03-09 03:00:00-04\n"
    assert answer(db, *arguments)["english"] == db.describe("30 2 * * *")
    hashed = db.next_runs("H H * * *", count=1, after="2030-01-01", name="s")[0]
    assert printed(db, "next", "H H * * *", "--name", "s", "--after", "2030-01-01").startswith(f"{hashed:%F %T}")
    assert "never fires" in refusal(db, "next", "0 0 30 2 *")
    assert "is an offset" in refusal(db, "next", "@daily", "--timezone", "UTC+3")


def test_a_full_disk_is_an_error_and_a_closed_pipe_is_not(db):
    db.configure_queue("q")
    reader, writer = os.pipe()
    os.close(reader)
    with contextlib.ExitStack() as stack:
        outputs = [stack.enter_context(open(target, "w")) for target in ("/dev/full", writer)]
        assert [
            subprocess.run([PROGRAM, "export", "--url", db.url], stdout=out).returncode for out in outputs
        ] == [2, 0]
