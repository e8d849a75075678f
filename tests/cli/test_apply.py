import json
import random
import tomllib
from datetime import timedelta

import pytest
from program import answer, printed, refusal, run, saved_forms
from support import queue, schedule, transaction, utc

FILE = """\
# Réveil
[schedules.digest]
schedule = "0 9 * * MON-FRI"
timezone = "Europe/Berlin"
queue = "emails"
payload = { template = "digest", n = 1_000, rate = 0.10 }
starts_at = 2090-01-01 09:00:00
tags = ["mail"]

[schedules."nightly.vacuum"]
schedule = "@yearly"
command = "SELECT 1"

[queues.emails]
concurrency = 5
lease = "90s"
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "jobs.toml").write_text(FILE)
    return tmp_path / "jobs.toml"


def names(db):
    return db.column("SELECT name FROM scheduler.schedules UNION ALL SELECT name FROM scheduler.queues ORDER BY 1")


def changes(db, *arguments, **options):
    return [(change["action"], change["name"]) for change in answer(db, "apply", *arguments, **options)["changes"]]


def test_it_shows_the_difference_and_makes_the_database_match(db, file):
    plan = printed(db, "apply", file, "--dry-run")
    assert ('+ schedules.digest\n    + schedule = "0 9 * * MON-FRI"\n' in plan, names(db)) == (True, [])
    assert printed(db, "apply", file).splitlines() == [*plan.splitlines()[:-1], "3 created, 0 changed, 0 removed."]
    digest = schedule(db, "digest")
    assert (digest.payload, digest.starts_at) == (
        {"template": "digest", "n": 1000, "rate": 0.1},
        utc("2090-01-01 08:00"),
    )
    assert (queue(db, "emails").lease, printed(db, "apply", file)) == (timedelta(seconds=90), "No changes.\n")

    db.pause("digest")
    db.alter_schedule("digest", priority=3)
    file.write_text(FILE.replace("concurrency = 5\n", "").replace('"90s"', '"1 min 30 sec"'))
    assert printed(db, "apply", file) == (
        "~ queues.emails\n    - concurrency = 5\n~ schedules.digest\n    - priority = 3\n0 created, 2 changed, 0 removed.\n"
    )
    assert (queue(db, "emails").concurrency, schedule(db, "digest").state) == (None, "paused")


def test_it_prunes_only_what_a_file_of_that_name_created(db, user, file, tmp_path):
    db.register("digest", "@yearly", "emails")
    db.register("by hand", "@yearly", "emails")
    printed(db, "apply", file)
    for client, name, own in [(db, "other.toml", "other"), (user(), "jobs.toml", "another role's")]:
        printed(
            client, "apply", "-", "--name", name, input=f'[schedules."{own}"]\nschedule="@yearly"\nqueue="{name}"'
        )
    (tmp_path / "moved").mkdir()
    (moved := tmp_path / "moved/jobs.toml").write_text("")
    assert "--prune removes it" in run(db, "apply", moved).stderr
    assert (
        changes(db, moved, "--prune", "--dry-run")
        == changes(db, moved, "--prune")
        == [("remove", "nightly.vacuum")]
    )
    assert db.column("SELECT name FROM scheduler.schedules ORDER BY 1") == [
        "another role's",
        "by hand",
        "digest",
        "other",
    ]
    assert "--name" in refusal(db, "apply", "-", "--prune")


def test_it_prunes_a_queue_that_it_created_once_that_is_out_of_use(db, file):
    db.configure_queue("older")
    file.write_text("[queues.older]\n[queues.idle]\n[queues.busy]\n[queues.kept]\n")
    printed(db, "apply", file)
    id = db.enqueue("busy")
    file.write_text("[queues.kept]\n")
    assert changes(db, file) == changes(db, file, "--prune", "--name", "other") == []
    assert "queues.busy is no longer in the file, but stays" in run(db, "apply", file, "--prune").stderr
    assert names(db) == ["busy", "kept", "older"]
    db.cancel(id)
    db.configure_queue("idle")
    assert (changes(db, file, "--prune"), names(db)) == ([("remove", "busy")], ["idle", "kept", "older"])


def test_pruning_does_not_wait_for_a_producer(db, other, file):
    file.write_text("[queues.busy]")
    printed(db, "apply", file)
    file.write_text("")
    with transaction(other):
        other.enqueue("busy")
        assert "an open transaction is using it" in run(db, "apply", file, "--prune", "--dry-run").stderr


def test_a_calendar_comes_before_its_schedule_and_goes_after_it(db, file):
    used = '[schedules.s]\nschedule = "@yearly"\nqueue = "q"\ncalendar = "c"\n'
    file.write_text(f"{used}[calendars.c]\ndates = [2090-01-01]")
    assert changes(db, file) == [("create", "c"), ("create", "s")]
    upcoming = printed(db, "next", "@yearly", "--calendar", "c", "--after", "2089-06-01", "-n", 1)
    assert upcoming == "2091-01-01 00:00:00+00\n"
    file.write_text(used)
    assert changes(db, file, "--prune") == []
    file.write_text("")
    assert changes(db, file, "--prune") == [("remove", "s"), ("remove", "c")]


def random_json(pick, depth=0):
    texts = ["", "null", "{", "a\r\nb\n", "'''\"\"\"\\", "\x7f\x1b\t", "é😀\ufeff", "a.b", "2030-01-01", "\n# x\n"]
    plain = [*texts, None, True, -1, 2**63, 10**40, 0.1, 1e-30]
    kind = pick.choice(["plain", "list", "object"] if depth < 3 else ["plain"])
    if kind == "list":
        return [random_json(pick, depth + 1) for _ in range(pick.randrange(3))]
    if kind == "object":
        return {key: random_json(pick, depth + 1) for key in pick.sample(texts, pick.randrange(3))}
    return pick.choice(plain)


def test_an_export_changes_nothing_here_and_makes_the_same_elsewhere(db, file, tmp_path):
    printed(db, "apply", file)
    pick, deep = random.Random(1), "[" * 200 + "]" * 200
    for number in range(60):
        db.register(
            f"{number} \"é'.\n",
            "@yearly",
            "q",
            json.dumps(random_json(pick)),
            metadata=json.dumps(random_json(pick)),
        )
    db.configure_queue("q", backoff="linear", keep_dead="1 mon 2 days", rate_limit=5, events_topic="events")
    db.register(
        "deep", "@yearly", "q", deep, overlap="queue", jitter="1.5s", ends_at="2100-01-01 00:00:00.123456+05"
    )
    db.register(
        "flow", "@yearly", "q", flow='[{"name": "a"}, {"name": "b", "after": ["a"], "command": "SELECT\\n1"}]'
    )
    db.register(
        "command", "@yearly", command="SELECT 1", overlap="allow", tags=["a,b", '"'], run_immediately=False
    )
    db.configure_queue("q", group_concurrency=2, schedule_events=True)
    db.configure_calendar("holidays", "{2090-12-25,2090-12-26}")
    db.register("workdays", "@yearly", "q", calendar="holidays", keep_runs=3)
    db.pause("flow")
    everything = "SELECT to_jsonb(s)::text FROM scheduler.schedules s ORDER BY name"
    before, text = db.column(everything), printed(db, "export", PGOPTIONS="-c intervalstyle=sql_standard")
    (exported := tmp_path / "exported.toml").write_text(text, newline="")
    assert (changes(db, exported, "--prune"), db.column(everything)) == ([], before)
    assert (
        tomllib.loads(text)["schedules"]["digest"]["tags"]
        == answer(db, "export")["schedules"]["digest"]["tags"]
        == ["mail"]
    )

    options = (
        "SELECT name, payload::text, metadata::text, flow, overlap, ends_at FROM scheduler.schedules ORDER BY name"
    )
    before = db.rows(options)
    db.run("SELECT scheduler.unregister(name) FROM scheduler.schedules")
    db.run("SELECT scheduler.drop_queue(name) FROM scheduler.queues")
    db.drop_calendar("holidays")
    printed(db, "apply", exported)
    assert (db.rows(options), printed(db, "export")) == (before, text.replace(" # paused", ""))


def test_every_argument_can_be_read_back(db):
    """Otherwise `export` would leave it out, and `apply` would reset it unseen."""
    for view, function in [("queues", "configure_queue"), ("schedules", "register")]:
        arguments = db.value("SELECT proargnames FROM pg_proc WHERE oid = %s::regproc", f"scheduler.{function}")
        columns = {column.name for column in db.run(f"TABLE scheduler.{view}").description}
        assert set(arguments[1:]) - columns <= {"reset"}


def test_export_leaves_out_every_default(db):
    db.register("s", "@yearly", "q")
    assert tomllib.loads(printed(db, "export"))["schedules"] == {"s": {"schedule": "@yearly", "queue": "q"}}


def test_export_has_only_what_the_role_could_apply(db, user, file):
    printed(db, "apply", file)
    monitor = user("IN ROLE pg_monitor")
    monitor.register("own", "@yearly", "own", command="SELECT 1")
    everything = run(db, "export")
    assert f"[schedules.own] # owned by {monitor.name}\n" in everything.stdout
    assert "other roles' schedules" in everything.stderr
    assert {table: list(members) for table, members in tomllib.loads(printed(monitor, "export")).items()} == {
        "queues": ["own"],
        "schedules": ["own"],
    }


def test_a_file_means_the_same_however_it_was_saved(db, file):
    printed(db, "apply", file)
    for content in [*saved_forms(FILE), FILE.encode("latin1")]:
        file.write_bytes(content)
        assert changes(db, file, "--prune") == [], content


def test_an_error_names_its_line_and_changes_nothing(db, file):
    for old, new, line, words in [
        ('"@yearly"', '"61 * * * *"', 11, "minute"),
        ('"@yearly"', "@yearly", 11, "quoted"),
        ('schedule = "@yearly"', "", 10, "needs the key schedule"),
        ('command = "SELECT 1"', "", 10, "queue must not be NULL"),
        ('"nightly.vacuum"', "nightly.vacuum", 10, "needs quotes"),
        ('"nightly.vacuum"', "digest", 10, "duplicate"),
        ('"90s"', '"soon"', 16, "interval"),
        ("= 5", "= 0", 15, "concurrency"),
        ("= 5", "= [5]", 15, "single value"),
        ("concurrency", "concurency", 15, "unknown key"),
        ("[queues", "[queue", 14, "[queues.NAME]"),
        ("Europe/Berlin", "Europe/Bonn", 4, "Europe/Bonn"),
        ("2090-01-01 09:00:00", '"01/02/2090"', 7, "write the date"),
        ('["mail"]', '"mail"', 8, "takes a list"),
        ('{ template = "digest", n = 1_000, rate = 0.10 }', "'{\"a\": 1'", 6, "not JSON"),
        ("SELECT 1", "SELECT \udce9", 12, "UTF-8"),
    ]:
        file.write_text(FILE.replace(old, new), errors="surrogateescape")
        message = refusal(db, "apply", file)
        assert (f"jobs.toml, line {line}: " in message, words in message) == (True, True), message
    assert names(db) == []
