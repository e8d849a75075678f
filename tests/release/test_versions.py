import hashlib
import re
from pathlib import Path

import pytest
from support import raises

from harness.cluster import bindir, pg_config
from harness.releases import CURRENT, EARLIER, FINGERPRINTS

EXTENSIONS = ["pg_scheduler", "pg_scheduler_cron"]


def fingerprint(bin_folder, version):
    folder = pg_config("--sharedir", bin_folder) + "/extension"
    scripts = "".join(Path(f"{folder}/{name}--{version}.sql").read_text() for name in EXTENSIONS)
    return hashlib.sha256(" ".join(re.sub(r"(?m)^\s*--.*", "", scripts).split()).encode()).hexdigest()[:16]


@pytest.mark.parametrize("version", FINGERPRINTS)
def test_the_sql_of_a_released_version_never_changes(released, version):
    found = fingerprint(bindir() if version == CURRENT else released(version), version)
    assert found == FINGERPRINTS[version], "follow the steps in sql/versions.txt"


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_every_release_has_an_update_path_to_the_librarys_version(db, extension):
    assert db.value("SELECT default_version FROM pg_available_extensions WHERE name = %s", extension) == CURRENT
    paths = "SELECT source FROM pg_extension_update_paths(%s) WHERE target = %s AND path IS NOT NULL"
    assert set(db.column(paths, extension, CURRENT)) >= set(EARLIER)


def test_a_table_of_another_shape_is_never_misread(db):
    db.enqueue("q")
    with db.connection.transaction(force_rollback=True):
        column = "attrelid = 'scheduler._job'::regclass AND attname = 'created_at'"
        db.run(f"UPDATE pg_attribute SET atttypid = 'timestamp'::regtype WHERE {column}")
        with raises("55000"):
            db.claim("q")
    assert len(db.claim("q")) == 1
