"""What only the Node client has. Each file of JavaScript tests gets a new database."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest
from programs import Program
from support import reaches

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", sorted(path.name for path in HERE.glob("*.test.js")))
def test_in_javascript(db, name):
    environment = os.environ | {"DATABASE_URL": db.url}
    done = subprocess.run(["node", name], cwd=HERE, env=environment, capture_output=True, text=True)
    assert (done.returncode, "# fail 0" in done.stdout or "ℹ fail 0" in done.stdout) == (0, True), (
        done.stdout + done.stderr
    )


def test_the_heartbeat_thread_logs_in_with_a_password_or_a_function_that_gives_one(new_cluster):
    cluster = new_cluster()
    rules = cluster.data / "pg_hba.conf"
    rules.write_text(f"host all app 127.0.0.1/32 scram-sha-256\n{rules.read_text()}")
    db = cluster.start().install()
    db.run("CREATE ROLE app LOGIN SUPERUSER PASSWORD 'sesame'")
    script = f"""import {{ Scheduler }} from "pg-scheduler";
        const login = {{ host: "127.0.0.1", port: {cluster.port}, database: "postgres", user: "app" }};
        for (const password of ["sesame", async () => "sesame"]) {{
          const scheduler = new Scheduler({{ ...login, password, onError: () => process.exit(1) }});
          scheduler.work(typeof password, () => scheduler.enqueue("next"));
        }}"""
    with contextlib.closing(Program(["node", "--input-type=module", "-e"], HERE)) as program:
        program.start(script)
        for queue in ("string", "function"):
            reaches(db, db.enqueue(queue), "completed")
