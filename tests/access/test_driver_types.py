"""What real drivers send by mistake works, or is told what to do."""

import pytest
from support import count, raises


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("heartbeat(1, 1, progress => 0.5::float8)", "progress to real"),
        ("enqueue('q', priority => 1::int8)", "priority or a count to integer"),
        ("enqueue('q', '{}'::json)", "payload to jsonb"),
        ("enqueue('q', '{}'::varchar)", "payload to jsonb"),
    ],
)
def test_a_type_that_finds_no_function_is_told_what_to_cast(db, call, words):
    with raises("42883", words):
        db.run(f"SELECT scheduler.{call}")


def test_another_schemas_function_keeps_the_servers_hint(db):
    with raises("42883", "explicit type casts"):
        db.run("SELECT lower(1)")


def test_an_array_of_two_dimensions_is_not_flattened(db):
    with raises("22023", "one dimension"):
        db.run("SELECT scheduler.enqueue_many('q', '{{1,2},{3,4}}')")


def test_nanoseconds_are_not_taken_for_centuries(db):
    with raises("22023", "nanoseconds"):
        db.enqueue("q", delay="2000000000")
    for delay in ("100 years", "876000 hours"):
        db.enqueue("q", delay=delay)
    assert count(db) == 2


def test_a_payload_that_was_encoded_twice_gets_a_warning(db):
    for payload in ('"text"', '"{not json"', "[1]", "7"):
        db.enqueue("q", payload)
    assert db.notices == []
    db.enqueue("q", '"{\\"to\\": 1}"')
    assert ["encoded twice" in notice for notice in db.notices] == [True]
