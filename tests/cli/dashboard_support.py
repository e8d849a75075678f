"""What the tests of the dashboard's server share."""

import json
import urllib.error
import urllib.request

ODD_NAME = 'a/b?c="d"\\\n<i>'
TRACEBACK = """Traceback (most recent call last):
  File "tasks.py", line 48, in charge
    gateway.charge(order)
    ^^^^^^^^^^^^^^^^^^^^^
\x1b[31mCardDeclined: order {}\x1b[0m
"""


def ask(base, route, body=None, **headers):
    method, path = route.split()
    data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    request = urllib.request.Request(
        base + path[1:], data, {k.replace("_", "-"): v for k, v in headers.items()}, method=method
    )
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        text = response.read().decode()
        return response.status, json.loads(text) if "json" in response.headers["content-type"] else text


def api_at(base):
    """Gives a function that asks a route, checks the status and returns the answer."""

    def api(route, body=None, status=200):
        answer = ask(base, route, body)
        assert answer[0] == status, answer
        return answer[1]

    return api


def bury(db, queue, *errors, **options):
    """Makes a dead letter with each error, and returns their ids."""
    ids = [db.enqueue(queue, **options) for _ in errors]
    for claimed, error in zip(db.claim(queue, len(ids)), errors, strict=True):
        db.dead_letter(claimed.id, claimed.token, error)
    return ids
