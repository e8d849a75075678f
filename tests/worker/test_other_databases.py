"""A schedule's command runs in the database that it names, and its history stays at home."""

import pytest
from support import count, reaches, state

from harness.client import until

RUNNING = "SELECT pid FROM pg_stat_activity WHERE datname = %s AND application_name = %s AND state = 'active'"


@pytest.fixture
def far(db, server):
    """A database without the extension."""
    name = f"far \"{db.connection.info.dbname}' host=x"
    quoted = db.value("SELECT quote_ident(%s)", name)
    db.run(f"CREATE DATABASE {quoted} ENCODING LATIN1 TEMPLATE template0")
    client = server.connect(dbname=name)
    client.name, client.quoted = name, quoted
    client.run("CREATE TABLE t (v text); GRANT ALL ON t TO PUBLIC")
    yield client
    db.run(f"DROP DATABASE IF EXISTS {quoted} WITH (FORCE)")


def start(client, database, command, **options):
    name = f"s{client.pid}"
    client.register(name, "@yearly", command=command, database=database, **{"max_attempts": 1} | options)
    return client.run_now(name)


def test_it_runs_there_as_the_owner_with_the_payload_and_that_databases_settings(db, far, user):
    ann = user()
    db.run(f"ALTER ROLE {ann.name} IN DATABASE {far.quoted} SET work_mem = '7MB'")
    command = "INSERT INTO t VALUES (session_user), (current_setting('work_mem')), ($1 ->> 'v'), ('é')"
    done = reaches(ann, start(ann, far.name, command, payload={"v": "ü'"}), "completed")
    assert (done.result, far.column("TABLE t")) == ({"tag": "INSERT 0 4"}, [ann.name, "7MB", "ü'", "é"])
    reaches(db, start(db, far.name, "VACUUM t"), "completed")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("INSERT INTO t VALUES (1); SELECT 'é'::int", '"é" (SQLSTATE 22P02)'),
        ("INSERT INTO t VALUES ('€')", "22P05"),
        ("RESET SESSION AUTHORIZATION; RESET ROLE; TABLE pg_authid", "42501"),
        ("INSERT INTO t VALUES (1); SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(60)", "terminating"),
    ],
)
def test_a_failure_there_is_rolled_back_and_recorded_here(far, user, command, words):
    ann = user()
    assert words in reaches(ann, start(ann, far.name, command), "dead").last_error
    assert far.rows("TABLE t") == []


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("REVOKE CONNECT ON DATABASE {database} FROM PUBLIC", "does not have CONNECT on database"),
        ("ALTER ROLE {role} NOLOGIN", "LOGIN"),
        ("ALTER DATABASE {database} ALLOW_CONNECTIONS false", "not currently accepting connections"),
        ("ALTER DATABASE {database} CONNECTION LIMIT 0", "CONNECTION LIMIT 0"),
        ("ALTER ROLE {role} CONNECTION LIMIT 0", "CONNECTION LIMIT 0"),
        ("DROP DATABASE {database} WITH (FORCE)", "does not exist"),
    ],
)
def test_a_missing_database_or_right_fails_the_run_with_the_reason(db, far, user, change, reason):
    ann = user()
    reaches(ann, start(ann, far.name, "SELECT 1"), "completed")
    db.run(change.format(database=far.quoted, role=ann.name))
    assert reason in reaches(db, ann.run_now(f"s{ann.pid}"), "dead").last_error


@pytest.mark.parametrize("is_stubborn", [False, True])
@pytest.mark.parametrize("how", ["timeout", "cancel"])
def test_timeout_and_cancel_reach_it(db, far, how, is_stubborn):
    stubborn = "DO 'BEGIN LOOP BEGIN PERFORM pg_sleep(9); EXCEPTION WHEN query_canceled THEN END; END LOOP; END'"
    command = f"INSERT INTO t VALUES (1); {stubborn if is_stubborn else 'SELECT pg_sleep(600)'}"
    id = start(db, far.name, command, timeout="1s" if how == "timeout" else None)
    if how == "cancel":
        db.until(RUNNING, far.name, f"pg_scheduler job {id}")
        assert db.cancel(id)
    else:
        assert "timeout" in reaches(db, id, "dead").last_error
    until(lambda: not db.value(RUNNING, far.name, f"pg_scheduler job {id}"))
    assert far.rows("TABLE t") == []


def test_a_long_run_keeps_its_claim_and_gives_way_to_a_drop_of_its_database(db, far):
    id = start(db, far.name, "SELECT pg_sleep(600)")
    db.until("SELECT lease_until > started_at + '4s' FROM scheduler.jobs WHERE id = %s", id)
    assert state(db, id) == "running"
    far.close()
    db.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = %s", far.name)
    db.run(f"DROP DATABASE {far.quoted}")
    assert "ended" in reaches(db, id, "dead").last_error


def test_the_owner_needs_no_connect_here_and_without_it_runs_nothing_here(db, far, user):
    ann = user()
    db.run(f"CREATE TABLE t (v text); REVOKE CONNECT ON DATABASE {db.connection.info.dbname} FROM PUBLIC")
    command = "INSERT INTO t VALUES (session_user)"
    reaches(db, start(ann, far.name, command), "completed")
    for database in (None, db.connection.info.dbname):
        assert "CONNECT on this database" in reaches(db, start(ann, database, command), "dead").last_error
    assert (far.column("TABLE t"), db.rows("TABLE t")) == ([ann.name], [])


def test_naming_this_database_keeps_the_command_in_the_transaction_of_its_ack(db):
    db.run("CREATE TABLE t (pid int)")
    id = start(db, db.connection.info.dbname, "INSERT INTO t VALUES (pg_backend_pid())")
    reaches(db, id, "completed")
    assert db.value("SELECT t.xmin = done.xmin FROM t, scheduler._done done WHERE id = %s", id)


def test_one_worker_slot_is_enough_for_many_runs(new_cluster):
    cluster = new_cluster(max_worker_processes=3, max_logical_replication_workers=0, pg_scheduler__max_executors=1)
    db = cluster.start().install()
    db.run("CREATE DATABASE far")
    far = cluster.connect("far")
    far.run("CREATE TABLE t (n int)")
    db.register("s", "@yearly", command="INSERT INTO t VALUES (1)", database="far", overlap="allow")
    db.run("SELECT scheduler.run_now('s') FROM generate_series(1, 20)")
    until(lambda: count(db, "state = 'completed' AND attempt = 1") == 20, timeout=60)
    assert far.value("SELECT count(*) FROM t") == 20
