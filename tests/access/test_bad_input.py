import resource

import psycopg
import pytest
from support import claim_one, raises, rolled_back

GOOD = {
    "queue": "'q'", "name": "'s'", "schedule": "'@daily'", "topic": "'t'", "consumer": "'c'", "owner": "'o'",
    "error": "'e'", "payload": "'{}'", "payloads": "ARRAY['1'::jsonb]", "queues": "'{q}'", "rights": "'{read}'",
    "role": "'postgres'", "old_role": "'postgres'", "new_role": "'postgres'", "seq": "0", "ttl": "'1s'",
    "period": "'1s'", "max_calls": "1", "ids": "'{1}'", "tokens": "'{1}'", "id": "1", "token": "{token}",
    "dates": "'{}'", "first_time": "'2020-01-01'", "last_time": "'2020-01-02'",
    "group_key": "'g'", "jobs": "'[]'",
    "flow": """'[{"name": "a", "queue": "q"}]'""",
}  # fmt: skip
BAD = {
    "text": ["''", "repeat('x', 20000000)", "repeat('é', 101)"],
    "name": ["''", "'no such role'"],
    "integer": ["0", "-1", "-2147483648", "2147483647"],
    "bigint": ["0", "-1", "9223372036854775807", "-9223372036854775808"],
    "real": ["-1", "'NaN'", "'Infinity'"],
    "boolean": [],
    "interval": ["'0'", "'-1s'", "'178000000 years'", "'-178000000 years'", "'9000000 years -2147483647 days'"],
    "timestamp with time zone": [
        "'infinity'",
        "'-infinity'",
        "'294276-01-01'",
        "'4713-01-01 BC'",
        "'9999-12-31'",
        "'0001-01-02'",
    ],
    "jsonb": ["'null'", "'[null]'", "to_jsonb(repeat('x', 17000000))"],
    "text[]": ["'{}'", "'{NULL}'", """'{""}'""", "'{{a},{b}}'", "array_fill('x'::text, ARRAY[200000])"],
    "bigint[]": ["'{}'", "'{NULL}'", "'{-1}'", "array_fill(1::bigint, ARRAY[200000])"],
    "date[]": ["'{}'", "'{NULL}'", "'{infinity}'", "'{5874897-01-01}'", "array_fill(current_date, ARRAY[10001])"],
    "jsonb[]": [
        "'{}'",
        "'{NULL}'",
        "array_fill('1'::jsonb, ARRAY[100001])",
        "ARRAY[to_jsonb(repeat('x', 17000000))]",
    ],
}
# Messages name these by what they identify.
CALLED = {"id": "job", "jobs": "job", "name": "schedule", "queues": "queue"}
# Values that are odd, but mean something.
ACCEPTED = {
    ("text", "''"): {"error", "message", "description"},
    ("text", "repeat('x', 20000000)"): {"error", "message"},
    ("integer", "-1"): {"priority"},
    ("bigint", "-1"): {"token", "before", "id"},
    ("interval", "'-1s'"): set(),
    ("interval", "'178000000 years'"): set(),
    ("timestamp with time zone", "'infinity'"): set(),
    ("jsonb", "to_jsonb(repeat('x', 17000000))"): set(),
    ("real", "'NaN'"): set(),
}
FUNCTIONS = """
    SELECT proname, prokind, proargnames[:pronargs] AS names, pronargs - pronargdefaults AS required,
           ARRAY(SELECT format_type(type, NULL) FROM unnest(proargtypes) type) AS types
    FROM pg_proc WHERE pronamespace = 'scheduler'::regnamespace AND proname !~ '^_'
      AND proname NOT IN ('import_pg_cron', 'set_result')"""


def complaint(db, function, arguments):
    call = f"scheduler.{function.proname}({', '.join(f'{name} => {value}' for name, value in arguments.items())})"
    try:
        if function.prokind == "p":
            db.run(f"CALL {call}")
        else:
            with rolled_back(db):
                db.run(f"SELECT {call}")
    except psycopg.Error as error:
        return error.diag
    return None


def test_every_argument_of_every_function_meets_bad_values_with_a_clear_error(db):
    db.enqueue_many("q", [{}, {}])
    token, tried = claim_one(db).token, 0
    db.register("s", "@daily", "q")
    db.configure_topic("t")
    batch = db.open_batch()
    for function in db.rows(FUNCTIONS):
        names = function.names or []
        called = CALLED | ({"id": "batch"} if function.proname.endswith("_batch") else {})
        good = {name: GOOD[name].replace("{token}", str(token)) for name in names[: function.required]}
        good |= {
            "enqueue": {"queue": "'q'"},
            "register": {"queue": "'q'"},
            "wait_job": {"timeout": "'0'"},
            "wait_stream": {"timeout": "'0'"},
            "suspend": {"signal": "'go'"},
            "close_batch": {"id": batch},
            "cancel_batch": {"id": batch},
            "wait_claim": {"queues": "'{idle}'", "timeout": "'0'"},
        }.get(function.proname, {})
        good |= {"force": "true"} if function.proname == "drop_queue" else {}
        assert complaint(db, function, good) is None, function.proname
        for place, (name, kind) in enumerate(zip(names, function.types, strict=True)):
            if function.prokind == "p" and place > (3 if function.proname in ("wait_claim", "wait_stream") else 1):
                continue
            for value in ["NULL", *BAD[kind]][function.proname.startswith("wait_") and name == "timeout" :]:
                extra = {"timeout": "'0'"} if function.proname == "wait" and name != "timeout" else {}
                diagnosis, case = (
                    complaint(db, function, good | extra | {name: f"({value})::{kind}"}),
                    (function.proname, name, value),
                )
                tried += 1
                if diagnosis is None:
                    assert value != "NULL" or place >= function.required, case
                    assert name in ACCEPTED.get((kind, value), {name}), case
                else:
                    assert diagnosis.sqlstate in {"22023", "42704", "54000", "55000"}, (
                        case,
                        diagnosis.message_primary,
                    )
                    assert (
                        name in diagnosis.message_primary or called.get(name, name) in diagnosis.message_primary
                    ), (case, diagnosis.message_primary)
                    assert len(diagnosis.message_primary) < 1000, case
    assert tried > 700


@pytest.mark.parametrize(
    "call",
    [
        "enqueue('q', big)",
        "enqueue(long)",
        "enqueue(command => long)",
        "enqueue_flow(big)",
        "register('s', long, 'q')",
        "publish('t', big)",
        "next_runs('@daily', long)",
        "enqueue('q', on_conflict => long)",
    ],
)
def test_oversized_input_is_refused_under_a_memory_cap(db, other, call):
    db.run("CREATE TABLE t AS SELECT long, to_jsonb(long) AS big FROM repeat('x', 60000000) long")
    other.enqueue("q")
    with open(f"/proc/{other.pid}/statm") as statm:
        cap = int(statm.read().split()[0]) * resource.getpagesize() + 30_000_000
    other.run(f"COPY (SELECT WHERE false) TO PROGRAM 'prlimit --pid {other.pid} --as={cap}'")
    with raises("53200"):
        other.run("SELECT md5(long) FROM t")
    with raises("22023" if "on_conflict" in call else "54000"):
        other.run(f"SELECT scheduler.{call} FROM t")
