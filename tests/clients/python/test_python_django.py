"""Django 6 and later use django.tasks here, and earlier versions its backport."""

from pathlib import Path

import pytest
from support import reaches

SITE = Path(__file__).parent / "site"


@pytest.fixture
def manage(python):
    return lambda *arguments: python("-m", "django", *arguments, "--pythonpath", SITE, "--settings", "settings")


def succeeds(process):
    output = "".join(process.communicate(timeout=120))
    assert process.returncode == 0, output
    return output


def test_the_backend_in_a_test_database_that_a_migration_sets_up(manage):
    assert "Ran 8 tests" in succeeds(manage("test", "--noinput", "shop.checks_in_django"))


def test_the_management_command_works_jobs_from_django_and_from_sql(db, manage):
    succeeds(manage("migrate"))
    assert db.value("SELECT has_schema_privilege('pg_read_all_settings', 'scheduler', 'USAGE')")
    db.configure_queue("atomic", backoff_base="1ms")
    workers = [manage("pgscheduler_worker"), manage("pgscheduler_worker", "--backend", "atomic", "-c", "1")]
    script = "from shop.tasks import write; print(write.enqueue(1).id)"
    written = int(succeeds(manage("shell", "-v0", "-c", script)).split()[-1])
    assert reaches(db, db.enqueue("alone", {"name": "ann"}), "completed").result == "hello ann"
    assert (reaches(db, written, "completed").result, db.column("TABLE effects")) == (str(written), [2])
    for worker in workers:
        worker.terminate()
        succeeds(worker)
