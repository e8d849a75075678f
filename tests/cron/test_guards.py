"""What a role with rights on the `cron` tables cannot do to others."""

import pytest
from support import raises, transaction


@pytest.fixture
def ann(cron, user):
    ann = user()
    cron.run(f"GRANT USAGE ON SCHEMA cron TO {ann.name}; GRANT CREATE ON SCHEMA public TO {ann.name}")
    ann.run("SELECT cron.schedule('own', '@yearly', 'SELECT 1')")
    return ann


def test_no_foreign_key_acts_on_the_table_of_another_role(cron, ann):
    cron.run(f"""CREATE TABLE trusted (id bigint PRIMARY KEY REFERENCES cron.job ON DELETE CASCADE);
        GRANT ALL ON ALL TABLES IN SCHEMA cron, public TO {ann.name};
        GRANT CREATE ON DATABASE {cron.connection.info.dbname} TO {ann.name}; INSERT INTO trusted VALUES (1)""")
    ann.run("CREATE TABLE plain (run bigint REFERENCES cron.job_run_details)")
    for table in ("cron.job", "cron.job_run_details", "public.trusted"):
        for action in ("DELETE CASCADE", "UPDATE CASCADE", "DELETE SET NULL", "UPDATE SET DEFAULT"):
            key = f"id bigint REFERENCES {table} ON {action}"
            for statement in (
                "CREATE TABLE t ({})",
                "ALTER TABLE plain ADD {}",
                "CREATE SCHEMA s CREATE TABLE t ({})",
            ):
                with raises("42501", "foreign key"):
                    ann.run(statement.format(key))
    with raises("42501", "foreign key"):
        cron.run(f"ALTER TABLE trusted OWNER TO {ann.name}")
    ann.run("SELECT cron.unschedule('own')")
    assert cron.rows("TABLE trusted") == []


def test_a_key_that_has_become_unsafe_never_acts(cron, ann):
    cron.run(f"ALTER ROLE {ann.name} SUPERUSER")
    ann.run("CREATE TABLE t (id bigint REFERENCES cron.job ON DELETE CASCADE ON UPDATE CASCADE)")
    cron.run(f"ALTER ROLE {ann.name} NOSUPERUSER")
    ann.run("CREATE TABLE unrelated (); SELECT cron.alter_job(1, active := false)")
    with raises("42501", "t_id_fkey"):
        ann.run("SELECT cron.unschedule('own')")
    for statement in ("UPDATE cron.job SET jobid = 9", "DELETE FROM cron.job_run_details"):
        with raises("42501", "t_id_fkey"):
            cron.run(statement)
    ann.run("ALTER TABLE t DROP CONSTRAINT t_id_fkey; SELECT cron.unschedule('own')")


def test_usage_on_the_schema_is_not_enough_to_hold_up_others(cron, ann):
    ann.run("CREATE VIEW near AS SELECT (SELECT 1 FROM cron.job); CREATE VIEW far AS TABLE near")
    for target in ("cron.job", "cron.job IN SHARE MODE", "cron.job_run_details", "far"):
        with raises("42501", "locking"), transaction(ann):
            ann.run(f"LOCK {target}")
    with raises("42501", "jobid"):
        ann.run("UPDATE cron.job SET jobid = jobid + 1")
    ann.run("CREATE TABLE t (); CREATE VIEW v AS TABLE t; LOCK t, v; LOCK cron.job IN ACCESS SHARE MODE")
    cron.run(f"GRANT ALL ON cron.job TO {ann.name}")
    ann.run("LOCK cron.job; UPDATE cron.job SET jobid = jobid + 1")
    assert cron.value("SELECT cron.schedule('@yearly', 'SELECT 1')") == 3


def test_a_lock_on_cron_job_holds_up_no_schedule_without_a_command(cron, other):
    cron.run("SET lock_timeout = '1s'")
    with transaction(other):
        other.run("LOCK cron.job")
        cron.register("plain", "1 hour", "q")
        cron.alter_schedule("plain", "2 hours")
        assert cron.pause("plain")
        assert cron.unregister("plain")
