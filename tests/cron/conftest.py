import pytest


@pytest.fixture
def cron(db):
    db.run("CREATE EXTENSION pg_scheduler_cron")
    return db
