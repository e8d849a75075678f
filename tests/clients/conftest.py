import contextlib

import pytest
from programs import COMMANDS, FROM_CHECKOUT, Program
from proxies import Relay


@pytest.fixture(params=COMMANDS)
def program(request, db, tmp_path):
    db.run("CREATE TABLE effects (job_id bigint, attempt int)")
    with contextlib.closing(
        Program(COMMANDS[request.param], tmp_path, DATABASE_URL=db.url, **FROM_CHECKOUT)
    ) as program:
        yield program


@pytest.fixture
def relay(db, server):
    with contextlib.closing(Relay(server.port)) as relay:
        relay.url = db.url.replace(f":{server.port}/", f":{relay.port}/")
        yield relay
