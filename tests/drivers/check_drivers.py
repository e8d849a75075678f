"""docs/drivers.md, with Debian's drivers and frameworks. `make test-drivers` runs it."""

import os
import re
import subprocess

import pytest
from support import count, reaches

from harness.cluster import ROOT

EXAMPLES = ROOT / "examples/drivers"
DEBIANS_PYTHON = "/usr/bin/python3"
PAGE = (ROOT / "docs/drivers.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def run(*command, **variables):
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def addresses(client):
    info = client.connection.info
    return {
        "PGHOST": info.host,
        "PGPORT": str(info.port),
        "PGDATABASE": info.dbname,
        "PGUSER": info.user,
        "PGSSLMODE": "disable",
        "DATABASE_URL": client.url,
        "JDBC_URL": f"jdbc:postgresql://{info.host}:{info.port}/{info.dbname}?user={info.user}",
    }


def producer_and_consumer(language, folder):
    if language == "rust":
        return [[ROOT / f"target/debug/{name}"] for name in ("producer", "consumer")]
    if language == "go":
        run("go", "build", "-o", folder, EXAMPLES / "welcome.go", GO111MODULE="off", GOPATH="/usr/share/gocode")
        return [[folder / "welcome"]] * 2
    if language == "java":
        run("javac", "-d", folder, EXAMPLES / "Welcome.java")
        return [["java", "-cp", f"/usr/share/java/postgresql.jar:{folder}", "Welcome"]] * 2
    return [[language, EXAMPLES / {"ruby": "welcome.rb", "php": "welcome.php"}[language]]] * 2


@pytest.mark.parametrize("language", ["go", "java", "ruby", "php", "rust"])
def test_an_ordinary_role_enqueues_in_its_transaction_and_consumes(db, user, spawn, tmp_path, language):
    app = user()
    db.run(f"GRANT CREATE ON SCHEMA public TO {app.name}")
    app.run("CREATE TABLE signups (email text PRIMARY KEY)")
    app.configure_queue("welcome", max_attempts=1)
    producer, consumer = producer_and_consumer(language, tmp_path)
    spawn(*consumer, **addresses(app))
    db.until("SELECT count(*) FROM pg_stat_activity WHERE query ~ '^CALL' AND usename = %s", app.name)
    email = "o'\"hara@example.com"
    statuses = [spawn(*producer, each, **addresses(app)).wait() for each in (email, "nonsense", email)]
    assert ([status == 0 for status in statuses], count(db)) == ([True, True, False], 2)
    assert reaches(db, 1, "completed").result == {"sent_to": email}
    assert "not an email address" in reaches(db, 2, "dead").last_error


@pytest.mark.parametrize("language", ["go", "java", "ruby", "php", "rust"])
def test_the_page_shows_the_programs_as_they_are(language):
    paths = [*EXAMPLES.iterdir(), *(ROOT / "examples/rust/src/bin").iterdir()]
    programs = " ".join(word for path in paths for word in path.read_text().split())
    assert blocks(language)
    assert [block for block in blocks(language) if " ".join(block.split()) not in programs] == []


def test_django_makes_its_test_database_without_a_superuser(new_cluster, tmp_path):
    cluster = new_cluster().start()
    admin = cluster.connect()
    admin.run("CREATE ROLE app LOGIN")
    variables = addresses(admin) | {"PATH": f"{cluster.bin}:{os.environ['PATH']}", "PYTHONPATH": str(tmp_path)}
    run("bash", "-ec", blocks("sh")[0], **variables)
    (tmp_path / "settings.py").write_text(f"""SECRET_KEY = "test"
DATABASES = {{"default": {{"ENGINE": "django.db.backends.postgresql", "NAME": "app", "USER": "app"}}}}
{blocks("python")[0]}""")
    (tmp_path / "cases.py").write_text("""from django import db, test
class Jobs(test.TransactionTestCase):
    def test_enqueue(self):
        cursor = db.connection.cursor()
        cursor.execute("CREATE EXTENSION IF NOT EXISTS pg_scheduler; SELECT scheduler.enqueue('emails')")
        cursor.execute("SELECT scheduler.drop_queue('emails', force => true)")
        print("dropped", cursor.fetchone())
""")
    assert "dropped (True,)" in run(
        DEBIANS_PYTHON, "-m", "django", "test", "cases", "--settings=settings", **variables
    )
    assert admin.column("SELECT datname FROM pg_database WHERE datname ~ 'app'") == ["app_template"]


def test_alembic_leaves_the_extensions_tables_alone_once_told_to(db):
    script = f"""import sqlalchemy
from alembic import autogenerate, migration
{blocks("python")[1]}
connection = sqlalchemy.create_engine("{db.url}").connect()
for options in {{}}, {{"include_name": include_name}}:
    context = migration.MigrationContext.configure(connection, opts={{"include_schemas": True, **options}})
    print(len(autogenerate.compare_metadata(context, sqlalchemy.MetaData())))
"""
    plain, told = map(int, run(DEBIANS_PYTHON, "-c", script).split())
    assert (plain > 0, told) == (True, 0)


def test_the_node_client_joins_a_transaction_of_prismas(db):
    folder = ROOT / "tests/drivers/prisma"
    # With these, it neither downloads the engine for migrations nor looks for updates.
    offline = {"PRISMA_SCHEMA_ENGINE_BINARY": "/bin/false", "CHECKPOINT_DISABLE": "1"}
    run("env", "-C", folder, "node_modules/.bin/prisma", "generate", **offline)
    assert re.search(r"pass 1\b", run("node", folder / "prisma.test.js", DATABASE_URL=db.url))
