import os
import pwd

import pytest
from program import answer, printed, refusal, run, saved_forms
from support import PROGRAM, reaches, schedule

CRONTAB = r"""# m h dom mon dow command
5 4 * * sun  rotate --keep=3 # café
PATH = /opt/bin:/bin
NOTE="  a = b "
  #0 0 * * * off
*/20	8-17 * * 1-5	cd /srv && MODE=a bin/sync "$(date +\%F)"
CRON_TZ='Asia/Tokyo'
@monthly cat%one%%100\% é
@monthly cat%one%%100\% é
"""
ENV = {"PATH": "/opt/bin:/bin", "NOTE": "  a = b "}
ME = pwd.getpwuid(os.geteuid())


@pytest.fixture
def file(tmp_path):
    (tmp_path / "shop.cron").write_text(CRONTAB)
    return tmp_path / "shop.cron"


def imported(db):
    return db.rows("SELECT * FROM scheduler.schedules ORDER BY id")


def actions(db, *arguments, **options):
    return [change["action"] for change in answer(db, "import-crontab", *arguments, **options)["changes"]]


def test_each_line_becomes_a_schedule(db, file):
    assert (actions(db, file, "--dry-run"), imported(db)) == (["create"] * 4, [])
    printed(db, "import-crontab", file, TZ="Europe/Oslo")
    monthly = ("@monthly", "Asia/Tokyo", "cat", "one\n\n100% é\n", ENV | {"CRON_TZ": "Asia/Tokyo"})
    assert [(row.schedule, row.timezone, row.payload) for row in imported(db)] == [
        (expression, zone, {"command": command, "stdin": stdin, "env": env, "user": None})
        for expression, zone, command, stdin, env in [
            ("5 4 * * sun", "Europe/Oslo", "rotate --keep=3 # café", None, {}),
            ("*/20 8-17 * * 1-5", "Europe/Oslo", 'cd /srv && MODE=a bin/sync "$(date +%F)"', None, ENV),
            monthly,
            monthly,
        ]
    ]
    assert [(row.name.split("-")[0], row.queue, row.max_attempts) for row in imported(db)] == [
        (f"shop:{program}", "cron", 1) for program in ("rotate", "sync", "cat", "cat")
    ]
    for content in saved_forms(CRONTAB):
        file.write_bytes(content)
        assert actions(db, file, TZ="Europe/Oslo") == [], content


def test_importing_again_replaces_only_that_crontab_and_keeps_history(db, file, tmp_path):
    (tmp_path / "other").mkdir()
    (namesake := tmp_path / "other/shop.cron").write_text("@yearly other")
    printed(db, "import-crontab", file)
    rotate = imported(db)[0]
    assert (
        actions(db, namesake) + actions(db, "-", input="@yearly a") + actions(db, "-", input="@yearly b")
        == ["create"] * 3
    )
    assert actions(db, file, "--queue", "second", "--set", "overlap=skip") == ["create"] * 4
    file.write_text("\n" + CRONTAB.replace("5 4", "6 4").replace("MODE=a", "MODE=b"))
    assert actions(db, file) == ["change", "create", "remove"]
    assert (schedule(db, rotate.name).id, schedule(db, rotate.name).schedule) == (rotate.id, "6 4 * * sun")
    assert {row.overlap for row in imported(db) if row.queue == "second"} == {"skip"}
    for content, wanted in [("", []), ("# none left", ["remove"] * 4)]:
        file.write_text(content)
        assert actions(db, file) == wanted


def test_a_namesake_with_the_same_command_replaces_nothing_unasked(db, file, tmp_path):
    (tmp_path / "other").mkdir()
    (namesake := tmp_path / "other/shop.cron").write_text("0 5 1 1 * backup")
    file.write_text("0 1 1 1 * backup")
    printed(db, "import-crontab", file)
    assert str(file) in refusal(db, "import-crontab", namesake)
    assert [row.schedule for row in imported(db)] == ["0 1 1 1 *"]
    assert actions(db, namesake, "--name", "second") + actions(db, namesake, "--name", "shop") == [
        "create",
        "change",
    ]


def test_a_system_crontab_names_its_users(db, file):
    file.write_text("0 0 1 1 *\troot  one\n@yearly www-data two\n")
    assert "add --system" in refusal(db, "import-crontab", file)
    assert "--user and --queue" in run(db, "import-crontab", file, "--system").stderr
    printed(db, "import-crontab", file, "--system", "--user", "www-data", "--queue", "web")
    assert [(row.queue, row.payload["user"], row.payload["command"]) for row in imported(db)] == [
        ("cron", "root", "one"),
        ("cron", "www-data", "two"),
        ("web", "www-data", "two"),
    ]


def test_an_error_names_its_line_and_changes_nothing(db, file):
    for line, options, words in [
        ("60 * * * * a", [], "minute"),
        ("0 5 * * /bin/a b", [], "invalid schedule"),
        ("0 5 * * *", [], "and a command"),
        ("0 0 5 * * * a", [], "sixth field"),
        ("@often a", [], "@often"),
        ("export A=b", [], "NAME=value"),
        ("backup --all", [], "neither"),
        ("@daily /bin/a b", ["--system"], "no user's name"),
    ]:
        file.write_text(f"@yearly good line\r\n\r\n{line}")
        message = refusal(db, "import-crontab", file, *options)
        assert ("shop.cron, line 3: " in message, words in message) == (True, True), message
    assert imported(db) == []


def test_a_line_runs_as_under_cron(db, spawn, file, tmp_path):
    spawn(PROGRAM, "work", "cron", "--shell", DATABASE_URL=db.url)
    line = 'echo "$0|$PWD|$LOGNAME|$PATH|$A|$DATABASE_URL|$PG_SCHEDULER_ATTEMPT"; cat%in%put'
    file.write_text(f"SHELL=/bin/bash\nHOME={tmp_path}\nA=$HOME\nLOGNAME=other\n@yearly {line}")
    printed(db, "import-crontab", file)
    result = answer(db, "run", imported(db)[0].name, "--wait")["result"]
    assert result == f"/bin/bash|{tmp_path}|{ME.pw_name}|/usr/bin:/bin|$HOME||1\nin\nput"


def test_the_shell_runs_only_its_own_users_lines_and_outlives_bad_ones(db, spawn, tmp_path):
    spawn(PROGRAM, "work", "cron", "--shell", DATABASE_URL=db.url)
    touch = {"command": f"touch {tmp_path}/ran"}
    for payload, attempts, words in [
        (touch | {"user": "someone-else"}, 10, 'for user "someone-else"'),
        (touch | {"user": 0}, 10, "user must be a string"),
        (touch | {"env": {"A=B": "c"}}, 10, "no variable"),
        ({"to": "ann"}, 10, "no command"),
        ('"true"', 10, "no command"),
        (touch | {"env": {"SHELL": "/no/shell"}}, 1, "/no/shell"),
        (touch | {"env": {"HOME": "/no/home"}}, 1, "/no/home"),
    ]:
        dead = reaches(db, db.enqueue("cron", payload, max_attempts=attempts), "dead")
        assert (dead.attempt, words in dead.last_error, (tmp_path / "ran").exists()) == (1, True, False), payload
    reaches(db, db.enqueue("cron", touch | {"user": ME.pw_name}), "completed")
    assert (tmp_path / "ran").exists()
