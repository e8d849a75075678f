"""A SQL job gets the logging and the clean-up that a client's session gets."""

import re

import psycopg
import pytest
from support import run_command as run
from support import ticker_catches_up, worker_pids

from harness.client import until


@pytest.fixture
def logged(server):
    """Gives what one process has logged since the test began, without the prefixes."""
    start = len(server.log())

    def logged(pid):
        return "\n".join(re.findall(rf"\[{pid}\] (.*)", server.log()[start:]))

    return logged


def executor(job):
    return int(job.worker.split(":")[1])


def alter_database(db, change):
    db.run(f"ALTER DATABASE {db.connection.info.dbname} {change}")


@pytest.mark.parametrize(
    "command",
    [
        "SELEC 1",
        "CALL no_such_procedure()",
        "DO $$ BEGIN RAISE 'née' USING ERRCODE = 'AB123', DETAIL = 'why', HINT = 'how'; END $$",
        "CREATE TEMP TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); INSERT INTO t VALUES (1), (1)",
    ],
)
def test_a_failure_is_logged_as_a_clients_is(db, connect, logged, command):
    alter_database(db, "SET log_error_verbosity = verbose")
    client = connect()
    with pytest.raises(psycopg.Error):
        client.run(command)
    assert f"STATEMENT:  {command}" in logged(client.pid)
    assert logged(executor(run(db, command))) == logged(client.pid)


def test_an_error_that_is_raised_again_is_the_one_recorded(db):
    dead = run(
        db,
        """DO $$ BEGIN RAISE 'first' USING ERRCODE = 'AB123'; EXCEPTION WHEN others THEN
            BEGIN PERFORM 1/0; EXCEPTION WHEN others THEN END; RAISE; END $$""",
    )
    assert dead.last_error.startswith("first (SQLSTATE AB123)")


@pytest.mark.parametrize(
    "setting",
    [
        "log_statement = none",
        "log_statement = ddl",
        "log_statement = mod",
        "log_statement = 'all'",
        "log_duration = on",
        "log_min_duration_statement = 0",
        "log_min_duration_statement = '1h'",
        "log_transaction_sample_rate = 1",
        "log_statement_stats = on",
    ],
)
def test_statements_are_logged_as_a_clients_are(db, connect, logged, setting):
    db.run("CREATE TABLE t (n int)")
    alter_database(db, f"SET {setting}")
    client, executors = connect(), {}
    for command in ["SELECT 1", "INSERT INTO t VALUES (1)", "SELECT 2; CREATE TABLE u (); DROP TABLE u"]:
        client.run(command)
        executors[executor(run(db, command))] = None
    expected = re.sub(r"[\d.]+ ms", "", logged(client.pid))

    def from_jobs():
        return re.sub(r"[\d.]+ ms", "", "\n".join(filter(None, map(logged, executors))))

    until(lambda: from_jobs() == expected, timeout=10)


def test_the_payload_is_logged_as_a_parameter_within_its_limit(db, logged):
    alter_database(db, "SET log_min_duration_statement = 0")
    for limit, shown in [(-1, '{"card": 1234}'), (4, '{"ca...'), (0, None)]:
        alter_database(db, f"SET log_parameter_max_length = {limit}")
        pid = executor(run(db, "SELECT $1", payload={"card": 1234}))
        until(lambda pid=pid: "statement: SELECT $1" in logged(pid))
        assert re.findall(r"arameters: \$1 = '(.*)'", logged(pid)) == ([shown] if shown else [])


def test_session_libraries_are_loaded_or_the_job_says_why_not(db):
    alter_database(db, "SET session_preload_libraries = no_such_library")
    assert "no_such_library" in run(db, "SELECT 1").last_error
    alter_database(db, "SET session_preload_libraries = plpgsql")
    assert run(db, "SHOW plpgsql.variable_conflict").last_error is None


def test_each_statement_shows_its_own_query_id(db):
    alter_database(db, "SET compute_query_id = on")
    db.run("CREATE TABLE t (id bigint)")
    own_id = "INSERT INTO t SELECT query_id FROM pg_stat_activity WHERE pid = pg_backend_pid()"
    run(db, f"{own_id}; SELECT pg_stat_clear_snapshot(); {own_id} AND true")
    assert db.value("SELECT count(DISTINCT id) FROM t") == 2


@pytest.mark.parametrize(
    "work",
    [
        "SELECT count(try_int('x' || n)) FROM generate_series(1, 100000) n;",
        "SELECT FROM pg_stats WHERE false;" * 300,
    ],
    ids=["caught errors", "statements"],
)
def test_memory_does_not_pile_up_within_a_job(db, work):
    db.run("""CREATE TABLE used (bytes numeric); CREATE FUNCTION try_int(t text) RETURNS int LANGUAGE plpgsql
        AS 'BEGIN RETURN t::int; EXCEPTION WHEN others THEN RETURN NULL; END'""")
    run(db, f"{work} INSERT INTO used SELECT sum(total_bytes) FROM pg_backend_memory_contexts")
    assert db.value("TABLE used") < 5e6


@pytest.mark.parametrize("is_caught", [False, True])
def test_a_replication_slot_is_released_after_an_error(db, is_caught):
    slot = db.connection.info.dbname
    db.run("SELECT pg_create_physical_replication_slot(%s, true)", slot)
    advance = f"pg_replication_slot_advance('{slot}', '0/1')"
    caught = f"DO $$ BEGIN PERFORM {advance}; EXCEPTION WHEN others THEN END $$"
    ended = run(db, caught if is_caught else f"SELECT {advance}")
    assert ended.state == ("completed" if is_caught else "dead")
    db.until("SELECT NOT active FROM pg_replication_slots WHERE slot_name = %s", slot)
    # It was not the executor's exit that released it.
    assert run(db, f"SELECT pg_drop_replication_slot('{slot}')").worker == ended.worker


@pytest.mark.parametrize("ending", ["", "; SELECT 1/0"])
def test_a_temporary_slot_ends_with_its_job(db, ending):
    create = "SELECT pg_create_physical_replication_slot('brief', true, true)"
    first, second = run(db, create + ending), run(db, create)
    assert (second.state, second.last_error) == ("completed", None), first


@pytest.mark.parametrize("left", ["origin", "backup"])
def test_what_discard_all_cannot_undo_does_not_reach_the_next_job(db, left):
    origin = db.connection.info.dbname
    start_backup = "pg_backup_start('b', true)"
    if db.connection.info.server_version < 150000:
        start_backup = "pg_start_backup('b', true, false)"
    command = (
        f"SELECT pg_replication_origin_session_setup('{origin}')" if left == "origin" else f"SELECT {start_backup}"
    )
    db.run("SELECT pg_replication_origin_create(%s)", origin)
    for _ in range(2):
        done = run(db, command)
        assert (done.state, done.last_error) == ("completed", None)
        until(lambda done=done: executor(done) not in worker_pids(db, "executor"), timeout=4)
    db.run("SELECT pg_replication_origin_drop(%s)", origin)


def test_a_transaction_timeout_binds_jobs_but_not_the_workers_own_work(new_cluster):
    cluster = new_cluster().start()
    db = cluster.install()
    if db.connection.info.server_version < 170000:
        pytest.skip("transaction_timeout is new in 17")
    db.run("SET transaction_timeout = 0")
    alter_database(db, "SET transaction_timeout = '1ms'")
    db.run("SELECT pg_terminate_backend(pid, 30000) FROM unnest(%s::int[]) pid", worker_pids(db, "ticker"))
    db.run("SELECT scheduler.enqueue('q', expires_in => '1ms') FROM generate_series(1, 5000)")
    ticker_catches_up(db)
    assert "transaction timeout" not in cluster.log()
    alter_database(db, "SET transaction_timeout = '500ms'")
    assert run(db, "SELECT pg_sleep(600)").state == "dead"
