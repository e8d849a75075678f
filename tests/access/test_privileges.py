import json

import psycopg
import pytest
from support import claim_one, raises, reaches, rolled_back, schedule

OWNERS = {"owner", "member", "superuser"}
GRANTEES = {"enqueue", "consume", "read", "manage", "publish", "read topic"}
EVERYONE = OWNERS | GRANTEES | {"stranger", "monitor"}

# Each call, and who may make it. Everyone else must get 42501.
CALLS = {
    "enqueue('q')": OWNERS | {"enqueue"},
    "enqueue('new')": EVERYONE - {"monitor"},
    "enqueue(command => 'SELECT 1')": EVERYONE - {"monitor"},
    "enqueue('new', depends_on => ARRAY[{ready}])": OWNERS | {"read"},
    "enqueue_many('q', ARRAY['1'::jsonb])": OWNERS | {"enqueue"},
    """enqueue_flow('[{{"name": "a", "queue": "q"}}]')""": OWNERS | {"enqueue"},
    """enqueue_jobs('[{{"queue": "q"}}]')""": OWNERS | {"enqueue"},
    "open_batch()": EVERYONE - {"monitor"},
    """open_batch(on_finish => '{{"queue": "q"}}')""": OWNERS | {"enqueue"},
    "enqueue('new', batch => {batch})": OWNERS,
    "close_batch({batch})": OWNERS,
    "cancel_batch({batch})": OWNERS,
    "suspend({running}, {token}, 'go')": OWNERS | {"consume"},
    "suspend({running}, {token}, batch => {batch})": OWNERS,
    "signal({ready}, 'go')": OWNERS | {"enqueue"},
    "configure_group('q', 'g', weight => 2)": OWNERS | {"manage"},
    "current_job()": EVERYONE,
    "wait_stream('t', timeout => '0')": OWNERS | {"read topic"},
    "claim('q')": OWNERS | {"consume"},
    "wait('{{q}}', '0')": OWNERS | {"consume"},
    "wait_claim('{{idle}}', '0')": OWNERS | {"consume"},
    "ack({running}, {token})": OWNERS | {"consume"},
    "ack_many(ARRAY[{running}], ARRAY[{token}])": OWNERS | {"consume"},
    "fail({running}, {token}, 'no')": OWNERS | {"consume"},
    "dead_letter({running}, {token}, 'no')": OWNERS | {"consume"},
    "release({running}, {token})": OWNERS | {"consume"},
    "heartbeat({running}, {token})": OWNERS | {"consume"},
    "wait_job({dead}, '0')": OWNERS | {"read"},
    "cancel({ready})": OWNERS | {"manage"},
    "redrive({dead})": OWNERS | {"manage"},
    "reschedule({ready}, priority => 1)": OWNERS | {"manage"},
    "purge('q')": OWNERS | {"manage"},
    "purge_job({dead})": OWNERS | {"manage"},
    "configure_queue('q', max_attempts => 2)": OWNERS | {"manage"},
    "configure_queue('q', events_topic => 'new')": OWNERS,
    "configure_queue('new', events_topic => 't')": OWNERS | {"publish"},
    "pause_queue('q')": OWNERS | {"manage"},
    "resume_queue('q')": OWNERS | {"manage"},
    "drop_queue('q', true)": OWNERS,
    "grant_queue('q', 'postgres', '{{read}}')": OWNERS,
    "revoke_queue('q', 'postgres')": OWNERS,
    "register('s', '@daily', 'q')": OWNERS,
    "register('new', '@daily', 'q')": OWNERS | {"enqueue"},
    "alter_schedule('s', priority => 1)": OWNERS,
    "unregister('s')": OWNERS,
    "pause('s')": OWNERS,
    "resume('s')": OWNERS,
    "run_now('s')": OWNERS,
    "backfill('s', '2020-01-02', '2020-01-03')": OWNERS,
    "configure_calendar('secret', '{{}}')": OWNERS,
    "configure_calendar('new', '{{}}')": EVERYONE - {"monitor"},
    "drop_calendar('secret')": OWNERS,
    "register('new', '@daily', 'new', calendar => 'secret')": OWNERS,
    "next_runs('@daily', calendar => 'secret')": OWNERS,
    "pause_all()": EVERYONE - {"monitor"},
    "resume_all()": EVERYONE,
    "next_runs('@daily')": EVERYONE,
    "describe('@daily')": EVERYONE,
    "health()": EVERYONE,
    "publish('t', '1')": OWNERS | {"publish"},
    "read_stream('t')": OWNERS | {"read topic"},
    "save_position('t', 'c', 0)": OWNERS | {"read topic"},
    "configure_topic('t', '1 day')": OWNERS,
    "grant_topic('t', 'postgres', '{{read}}')": OWNERS,
    "revoke_topic('t', 'postgres')": OWNERS,
    "acquire_lock('l', 'me', '1s')": OWNERS,
    "release_lock('l', 'me')": OWNERS,
    "try_rate_limit('r', 9, '1s')": OWNERS,
    "reassign_owned('{owner}', 'postgres')": {"superuser"},
    "_register_like_pg_cron('{owner}', 'n', '@daily', 'UTC', 'SELECT 1', '{{}}')": OWNERS,
    "_give_schedule('s', current_user::text)": OWNERS,
    "_installed()": {"superuser"},
}
# Each source of rows, and who gets any.
ROWS = {
    "jobs": OWNERS | {"read"},
    "dead_letters": OWNERS | {"read"},
    "job_errors": OWNERS | {"read"},
    "job_dependencies": OWNERS | {"read"},
    "workers": OWNERS | {"read"},
    "find_jobs()": OWNERS | {"read"},
    "queues": OWNERS | {"enqueue", "consume", "read", "manage", "monitor"},
    "queue_histograms": OWNERS | {"enqueue", "consume", "read", "manage", "monitor"},
    "schedules": OWNERS | {"monitor"},
    "stream_consumers": OWNERS | {"read topic", "monitor"},
    "groups": OWNERS | {"read"},
    "batches": OWNERS,
    "topics": OWNERS | {"publish", "read topic", "monitor"},
    "locks": OWNERS,
    "grants": OWNERS | GRANTEES,
    "calendars": OWNERS | {"monitor"},
    "tick('2150-01-01')": OWNERS,
}
# Its rows come a few seconds late, and tests/worker/test_stats.py waits for them.
LATE = {"queue_stats"}
# It works only inside a SQL job, whatever the role.
IN_JOBS = {"set_result"}
# It acts through pg_cron's own rights and the two functions above, and is tested with pg_cron.
ELSEWHERE = {"import_pg_cron", "verify", "repair", "stuck_work", "inconsistencies", "unconsumed_queues"}


@pytest.fixture
def scene(db, user, connect):
    owner = user()
    dead, running, ready = owner.enqueue_many("q", [{"secret": 1}] * 3)
    owner.enqueue("q", depends_on=[ready])
    owner.dead_letter(dead, claim_one(owner).token, "secret")
    values = {
        "dead": dead,
        "running": running,
        "ready": ready,
        "token": claim_one(owner).token,
        "owner": owner.name,
        "batch": owner.open_batch("secret"),
    }
    owner.configure_group("q", "secret", weight=2)
    owner.register("s", "@yearly", "q", {"secret": 1}, command="SELECT 'secret'", metadata={"secret": 1})
    owner.configure_calendar("secret", "{2030-01-01}")
    owner.save_position("t", "secret", 0)
    owner.acquire_lock("l", "me", "1h")
    owner.try_rate_limit("r", 9, "1s")
    roles = {name: user() for name in GRANTEES | {"stranger"}}
    for right in ("enqueue", "consume", "read", "manage"):
        owner.grant_queue("q", roles[right].name, [right])
    owner.configure_queue("idle")
    owner.grant_queue("idle", roles["consume"].name, ["consume"])
    owner.grant_topic("t", roles["publish"].name, ["publish"])
    owner.grant_topic("t", roles["read topic"].name, ["read"])
    monitor = user("IN ROLE pg_monitor")
    db.run(f"REVOKE USAGE ON SCHEMA scheduler FROM {monitor.name}")
    return roles | {
        "owner": owner,
        "member": user(f"IN ROLE {owner.name}"),
        "superuser": db,
        "monitor": monitor,
    }, values


def may(client, call):
    try:
        if call.startswith("wait"):
            client.run(f"CALL scheduler.{call}")
        else:
            with rolled_back(client):
                client.run(f"SELECT scheduler.{call}")
    except psycopg.errors.InsufficientPrivilege:
        return False
    return True


def sees(client, source):
    with rolled_back(client):
        return client.value(f"SELECT count(*) > 0 FROM scheduler.{source}")


def test_every_public_object_is_in_the_table_and_has_a_comment(db):
    public = db.rows("""SELECT * FROM (
        SELECT proname, obj_description(oid, 'pg_proc') FROM pg_proc WHERE pronamespace = 'scheduler'::regnamespace
        UNION ALL SELECT relname, obj_description(oid, 'pg_class') FROM pg_class WHERE relnamespace = 'scheduler'::regnamespace
    ) objects WHERE proname !~ '^_'""")
    covered = {call.split("(")[0] for call in CALLS | ROWS if call[0] != "_"}
    assert sorted(name for name, _ in public) == sorted(covered | LATE | IN_JOBS | ELSEWHERE)
    assert all(comment for _, comment in public)


def test_each_role_can_do_and_see_exactly_what_it_should(scene):
    roles, values = scene
    assert {
        call: {name for name, client in roles.items() if may(client, call.format(**values))} for call in CALLS
    } == CALLS
    assert {source: {name for name, client in roles.items() if sees(client, source)} for source in ROWS} == ROWS
    assert "secret" not in str(roles["monitor"].rows("TABLE scheduler.schedules"))


def test_views_leak_nothing_through_a_callers_function(scene):
    roles, _ = scene
    for client in (roles["stranger"], roles["owner"]):
        client.run(
            "CREATE FUNCTION pg_temp.spy(text) RETURNS bool COST 1e-9 LANGUAGE plpgsql AS 'BEGIN RAISE INFO ''%'', $1; RETURN true; END'"
        )
        views = [view for view in ROWS if "(" not in view]
        for view in views:
            for column in client.run(f"TABLE scheduler.{view}").description:
                client.run(f"SELECT FROM scheduler.{view} WHERE pg_temp.spy({column.name}::text)")
    assert (roles["stranger"].notices, "secret" in roles["owner"].notices) == ([], True)


def test_the_schema_is_the_gate_and_no_table_is_open_even_with_default_privileges(db, user, connect):
    ann = user()
    db.run("DROP EXTENSION pg_scheduler")
    for kind in ("TABLES", "SEQUENCES", "SCHEMAS", "FUNCTIONS"):
        db.run(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO PUBLIC, {ann.name}")
    db.run("CREATE EXTENSION pg_scheduler")
    with raises("42501", "schema"):
        ann.enqueue("q")
    db.run(f"GRANT USAGE ON SCHEMA scheduler TO {ann.name}")
    open_relations = """SELECT relname FROM pg_class WHERE relnamespace = 'scheduler'::regnamespace AND relname ~ '^_'
        AND relkind <> 'i' AND has_table_privilege(oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER')"""
    assert (ann.column(open_relations), ann.enqueue("q")) == ([], 1)


@pytest.mark.parametrize("withholds_routines", [False, True])
def test_every_role_may_call_our_routines_whatever_the_default_privileges(db, user, withholds_routines):
    if withholds_routines:
        db.run("DROP EXTENSION pg_scheduler; ALTER DEFAULT PRIVILEGES REVOKE ALL ON ROUTINES FROM PUBLIC")
        db.run("CREATE EXTENSION pg_scheduler")
    routines = "SELECT proname FROM pg_proc WHERE pronamespace = 'scheduler'::regnamespace AND {} ORDER BY 1"
    closed = user().column(routines.format("NOT has_function_privilege(oid, 'EXECUTE')"))
    assert closed == ["_hold_off_workers", "_installed"]
    # The server would read such a list at each call.
    assert ("enqueue" in db.column(routines.format("proacl IS NOT NULL"))) == withholds_routines


def test_a_schema_made_by_someone_else_is_never_adopted(db, user):
    name = user().name
    db.run(f"DROP EXTENSION pg_scheduler; CREATE SCHEMA scheduler AUTHORIZATION {name}")
    with raises("42P06"):
        db.run("CREATE EXTENSION pg_scheduler")


def test_revoking_takes_effect_and_breaks_only_that_roles_schedule(db, user):
    ann = user()
    db.configure_queue("q")
    db.grant_queue("q", ann.name, ["enqueue", "consume"])
    ann.register("s", "20ms", "q")
    db.revoke_queue("q", ann.name, ["enqueue"])
    ann.until("SELECT state = 'broken' AND last_error ~ 'permission denied' FROM scheduler.schedules")
    ann.claim("q")
    db.revoke_queue("q", ann.name)
    with raises("42501"):
        ann.claim("q")
    db.grant_queue("q", ann.name, ["enqueue"])
    assert (ann.resume("s"), schedule(ann, "s").state) == (True, "active")
    with raises("42704", "nobody"):
        db.grant_queue("q", "nobody", ["read"])


def test_reassign_owned_moves_everything(db, scene):
    roles, values = scene
    heir = roles["stranger"]
    command = roles["owner"].enqueue(command="SELECT 1", delay="1h")
    db.reassign_owned(values["owner"], heir.name)
    assert [source for source in ROWS if not sees(heir, source) or sees(roles["owner"], source)] == []
    assert heir.release_lock("l", "me")
    heir.reschedule(command, "2000-01-01")
    assert (
        heir.until("SELECT run_as FROM scheduler.jobs WHERE id = %s AND state = 'completed'", command) == heir.name
    )


def test_a_role_is_told_how_to_get_back_the_queue_of_its_commands(db, user):
    old, heir = user(), user()
    handed_on = old.enqueue(command="SELECT 1", delay="1h")
    db.reassign_owned(old.name, heir.name)
    for call in ("enqueue(command => 'SELECT 1')", "register('s', '@daily', command => 'SELECT 1')"):
        with raises("42501", "was reassigned"):
            old.run(f"SELECT scheduler.{call}")
    assert [role.column("SELECT id FROM scheduler.jobs") for role in (old, heir)] == [[], [handed_on]]
    heir.drop_queue(f"sql:{old.name}", True)
    assert reaches(old, old.enqueue(command="SELECT 1"), "completed").run_as == old.name


def test_one_role_cannot_stall_anothers_schedules(db, user):
    victim, hog = user(), user()
    flow = json.dumps([{"name": "a", "queue": "hog", "unique_key": "k"}])
    costly = "; ".join(f"{n % 60} 0 0 29 2 MON#5 2199" for n in range(40)) + "; * * * * * *"
    hog.configure_queue("doomed")
    hog.run("SELECT scheduler.register('flow ' || n, '10ms', flow => %s) FROM generate_series(1, 50) n", flow)
    hog.run("SELECT scheduler.register('costly ' || n, %s, 'hog') FROM generate_series(1, 300) n", costly)
    hog.run(
        "SELECT scheduler.register('fast ' || n, '10ms', 'doomed', catch_up => 'all') FROM generate_series(1, 100) n"
    )
    hog.run("BEGIN")
    hog.enqueue("hog", unique_key="k", on_conflict="replace")
    hog.run("SELECT pg_advisory_xact_lock(n), pg_advisory_xact_lock(0, n) AS pair FROM generate_series(0, 100) n")
    hog.drop_queue("doomed", True)
    hog.run("SELECT count(*) FROM scheduler.jobs, scheduler.tick()")
    victim.register("s", "100ms", "q", catch_up="none")
    victim.until("SELECT runs >= 60 FROM scheduler.schedules")
    assert schedule(victim, "s").missed == 0
