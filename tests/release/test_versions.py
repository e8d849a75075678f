import hashlib
import re
import subprocess
from pathlib import Path

import pytest
from populate import check_that_it_goes_on, contents, populate
from support import health, raises

from harness.client import until
from harness.cluster import ROOT, bindir

RELEASED = dict(line.split() for line in (ROOT / "sql/versions.txt").read_text().splitlines() if line[0] != "#")
VERSION = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)[1]
# Stands in for an earlier release, so that the path is exercised before there is one.
PRETEND = "0.0.0"
SCHEMA = """
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::text), CASE classid
        WHEN 'pg_proc'::regclass THEN (SELECT pg_get_functiondef(oid) || proacl::text FROM pg_proc WHERE oid = objid)
        WHEN 'pg_class'::regclass THEN (SELECT concat(pg_get_viewdef(oid), relacl, reloptions, oid = ANY (extconfig),
            ARRAY(SELECT (attname, atttypid, attnotnull) FROM pg_attribute WHERE attrelid = objid ORDER BY attnum),
            ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = objid ORDER BY 1),
            ARRAY(SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = objid ORDER BY 1))
            FROM pg_class WHERE oid = objid) END
    FROM pg_depend, (SELECT oid AS extension, extconfig FROM pg_extension WHERE extname = 'pg_scheduler') e
    WHERE refobjid = extension AND deptype = 'e' ORDER BY 1"""


@pytest.fixture
def extensions():
    """The private server's folder of extension scripts, with one that updates from the pretend release."""
    folder = Path(subprocess.check_output([bindir() / "pg_config", "--sharedir"], text=True).strip()) / "extension"
    update = folder / f"pg_scheduler--{PRETEND}--{VERSION}.sql"
    if not update.exists():
        update.write_text(
            "CREATE INDEX _job_expiring ON scheduler._job (expires_at) WHERE expires_at IS NOT NULL;"
            "SELECT scheduler._installed();"
        )
    return folder


def test_the_schema_changes_only_with_a_new_version_and_an_update_script(db, extensions):
    scripts = (extensions / f"pg_scheduler--{VERSION}.sql").read_text() + (
        extensions / f"pg_scheduler_cron--{VERSION}.sql"
    ).read_text()
    fingerprint = hashlib.sha256(" ".join(re.sub(r"(?m)^\s*--.*", "", scripts).split()).encode()).hexdigest()[:16]
    assert RELEASED.get(VERSION) == fingerprint, "the SQL changed: follow the steps in sql/versions.txt"
    assert db.value("SELECT extversion FROM pg_extension WHERE extname = 'pg_scheduler'") == VERSION
    paths = "SELECT source FROM pg_extension_update_paths('pg_scheduler') WHERE target = %s AND path IS NOT NULL"
    assert {*db.column(paths, VERSION), VERSION} >= set(RELEASED)


@pytest.mark.parametrize("earlier", sorted(set(RELEASED) - {VERSION}) or [PRETEND])
def test_an_updated_schema_equals_a_fresh_one(db, extensions, earlier):
    script = extensions / f"pg_scheduler--{earlier}.sql"
    if earlier == PRETEND:
        current = (extensions / f"pg_scheduler--{VERSION}.sql").read_text()
        script.write_text(f"{current}\nDROP INDEX scheduler._job_expiring;")
    else:
        script.write_text((ROOT / "tests/data" / script.name).read_text())
    fresh = db.rows(SCHEMA)
    db.run(f"DROP EXTENSION pg_scheduler; CREATE EXTENSION pg_scheduler VERSION '{earlier}'")
    assert db.rows(SCHEMA) != fresh
    db.run("ALTER EXTENSION pg_scheduler UPDATE")
    assert db.rows(SCHEMA) == fresh


@pytest.mark.usefixtures("extensions")
def test_an_older_schema_is_refused_until_it_is_updated(new_cluster):
    cluster = new_cluster().start()
    old = populate(cluster)
    before = contents(old)
    old.run("DROP INDEX scheduler._job_expiring")
    old.run("UPDATE pg_extension SET extversion = %s WHERE extname = 'pg_scheduler'", PRETEND)
    cluster.stop()
    old = cluster.start().connect()
    with raises("55000", "ALTER EXTENSION pg_scheduler UPDATE"):
        old.enqueue("q")
    assert health(old)["worker"].status == "error"
    until(lambda: "until ALTER EXTENSION pg_scheduler UPDATE" in cluster.log())
    old.run("ALTER EXTENSION pg_scheduler UPDATE")
    assert contents(old) == before
    check_that_it_goes_on(cluster)


def test_a_table_of_another_shape_is_never_misread(db):
    db.enqueue("q")
    with db.connection.transaction(force_rollback=True):
        db.run("ALTER TABLE scheduler._job ADD COLUMN extra integer")
        with raises("55000", "UPDATE"):
            db.claim("q")
    assert len(db.claim("q")) == 1
