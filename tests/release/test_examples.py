import re
import subprocess
import sys

import pytest
from support import count, job, reaches

from harness.cluster import ROOT, bindir

PYTHON = ["env", f"PYTHONPATH={ROOT}/clients/python/src:{ROOT}/examples/python", sys.executable, "-m"]
COMMANDS = {
    "python": lambda name: [*PYTHON, *(["pgscheduler", "worker", "tasks:app"] if name == "consumer" else [name])],
    "plain_sql": lambda name: [*PYTHON, "plain_sql" if name == "consumer" else name],
    "node": lambda name: ["node", ROOT / f"examples/node/{name}.js"],
    "rust": lambda name: [ROOT / f"target/debug/{name}"],
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("language", COMMANDS)
def test_an_example_produces_consumes_fails_reconnects_and_stops(db, spawn, language):
    def produce(*emails):
        return spawn(*COMMANDS[language]("producer"), *emails, DATABASE_URL=db.url).wait()

    db.configure_queue("welcome", max_attempts=1)
    consumer = spawn(*COMMANDS[language]("consumer"), DATABASE_URL=db.url)
    assert produce("ann@example.com", "nonsense") == 0
    assert (produce("ann@example.com") != 0, count(db)) == (True, 2)
    assert reaches(db, 1, "completed").result == {"sent_to": "ann@example.com"}
    assert "not an email address" in reaches(db, 2, "dead").last_error

    db.until(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE 'CALL%' AND datname = current_database()"
    )
    produce("bob@example.com")
    last = db.until("SELECT id FROM scheduler.jobs WHERE id > 2 AND progress IS NOT NULL")
    consumer.terminate()
    assert (consumer.wait(20), job(db, last).state) == (0, "completed")


def test_the_example_in_plain_sql_acks_a_handler_that_returns_nothing(db, spawn):
    spawn(*COMMANDS["plain_sql"]("consumer"), DATABASE_URL=db.url)
    done = reaches(db, db.enqueue("welcome", {"unsubscribed": True}), "completed")
    assert (done.attempt, done.result) == (1, None)


def sql_blocks(page):
    return re.findall(r"^```sql\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.debian] * (page.stem == "pg-cron"))
        for page in PAGES
        if sql_blocks(page)
    ],
)
def test_every_sql_example_in_the_manual_runs(new_cluster, page):
    """A page's examples run in order, in one session, beside the tables and roles that they mention."""
    script, cluster = "\n".join(sql_blocks(page)), new_cluster()
    setup = "CREATE TABLE orders (id int, paid boolean); CREATE TABLE events (at timestamptz); CREATE ROLE app LOGIN; CREATE ROLE mailer LOGIN;"
    if "CREATE EXTENSION pg_scheduler;" not in script:
        setup += "CREATE EXTENSION pg_scheduler;"
    if page.stem == "pg-cron":
        cluster.configure(shared_preload_libraries="pg_cron,pg_scheduler")
        setup += "CREATE EXTENSION pg_cron; SELECT cron.schedule('old', '0 3 * * *', 'SELECT 1');"
    cluster.start().connect().run(setup)
    psql = [cluster.bin / "psql", "-X", "-q", "-v", "ON_ERROR_STOP=1", "-d", cluster.url()]
    done = subprocess.run(psql, input=script, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_reference_names_every_function_argument_view_and_column(db):
    reference = (ROOT / "docs/reference.md").read_text()
    names = db.column("""
        SELECT unnest(proname::text || proargnames) FROM pg_proc WHERE pronamespace = 'scheduler'::regnamespace AND proname !~ '^_'
        UNION SELECT unnest(ARRAY[table_name, column_name]) FROM information_schema.columns
        WHERE table_schema = 'scheduler' AND table_name !~ '^_'""")
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


def test_the_demo_shows_the_main_job():
    shown = subprocess.run(
        [ROOT / "scripts/demo.sh", bindir()], stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert shown.returncode == 0, shown.stderr
    assert re.search(
        r"completed \| digest.*still out of paper.*scheduler.redrive.*completed", shown.stdout, re.DOTALL
    )
