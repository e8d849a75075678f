import base64
import json
import re
import urllib.error
import urllib.request
from urllib.parse import quote

import pytest
from support import PROGRAM, claim_one, count, fill, job, pages_read, schedule

from harness.client import until
from harness.cluster import ROOT

ODD_NAME = 'a/b?c="d"\\\n<i>'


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


@pytest.fixture
def api(db, dashboard):
    base = dashboard(db)

    def api(route, body=None, status=200):
        answer = ask(base, route, body)
        assert answer[0] == status, answer
        return answer[1]

    return api


def test_every_route_is_documented():
    routes = re.findall(r"^--- (\S+ \S+)", (ROOT / "cli/src/dashboard/api.sql").read_text(), re.MULTILINE)
    manual = (ROOT / "docs/program.md").read_text()
    assert (len(routes) > 20, [route for route in routes if f"`{route}`" not in manual]) == (True, [])


def test_schedules_are_managed_under_any_name(db, api):
    path = f"/api/schedules/{quote(ODD_NAME, safe='')}"
    assert api("POST /api/schedules", {"name": ODD_NAME, "schedule": "0 3 * * *", "queue": "q", "tags": ["t"]})[
        "next_run_at"
    ]
    api(f"PATCH {path}", {"priority": 5, "reset": ["tags"]})
    run = api(f"POST {path}/run")["id"]
    assert [api(f"POST {path}/{verb}")["changed"] for verb in ("pause", "pause", "resume")] == [True, False, True]
    [listed] = api("GET /api/schedules?search=B%3FC")
    assert (listed["english"], listed["last_runs"]) == ("At 03:00, every day", [{"id": run, "state": "ready"}])
    assert (api(f"GET {path}")["priority"], schedule(db, ODD_NAME).tags) == (5, None)
    assert len(api("GET /api/preview?schedule=@daily&count=3")["next_runs"]) == 3
    assert "every 90 minutes" in api("GET /api/preview?schedule=*/90+*+*+*+*", status=400)["hint"]
    api(f"DELETE {path}")
    for route in (f"DELETE {path}", f"GET {path}", f"POST {path}/run", "GET /api/nothing"):
        api(route, status=404)


def test_jobs_are_enqueued_listed_and_changed(db, api):
    parent = api("POST /api/jobs", {"queue": "q", "payload": {"n": 10**40}, "tags": ["x"]})["id"]
    child = api("POST /api/jobs", {"queue": "q", "depends_on": [parent], "payload": "text"})["id"]
    assert (api(f"GET /api/jobs/{parent}")["payload"], job(db, child).payload) == ({"n": 10**40}, "text")
    assert [step["id"] for step in api(f"GET /api/jobs/{child}/flow")] == [parent, child]
    assert [each["id"] for each in api("GET /api/jobs?queue=q&state=ready&tag=x&schedule=")] == [parent]
    assert api(f"POST /api/jobs/{parent}/reschedule", {"priority": 2})["changed"]
    assert [api(f"POST /api/jobs/{parent}/{verb}")["changed"] for verb in ("cancel", "redrive")] == [True, True]
    assert [api(f"POST /api/queues/q/{verb}")["changed"] for verb in ("pause", "resume")] == [True, True]
    for body in [b"{", b"[]", {"queue": "q", "paylod": 1}, {"queue": "q", "priority": "high"}, {}]:
        assert api("POST /api/jobs", body, status=400)["error"]
    api("GET /api/jobs/x", status=400)
    assert count(db) == 2


def test_dead_letters_are_redriven_and_purged_singly_and_in_bulk(db, api):
    ids = db.enqueue_many("q", [{}] * 5)
    db.run("SELECT scheduler.dead_letter(id, token, 'no') FROM scheduler.claim('q', 5)")
    assert [each["id"] for each in api(f"GET /api/dead_letters?before={ids[3]}&max_jobs=2")] == [ids[2], ids[1]]
    assert api("POST /api/dead_letters/redrive", {"ids": ids[:1]}) == {"count": 1}
    assert api("POST /api/dead_letters/purge", {"ids": ids[:3]}) == {"count": 2}
    api("POST /api/dead_letters/purge", {}, status=400)
    assert api("POST /api/dead_letters/redrive", {"queue": "q"}) == {"count": 2}
    assert count(db, "state = 'ready'") == count(db) == 3


def test_a_page_of_jobs_costs_the_same_however_many_there_are(db):
    fill(db, "q", 100_000)
    page = "SELECT * FROM scheduler.jobs WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs('q', 'ready', before => 50000)))"
    db.run(f"ANALYZE; {page}")
    assert pages_read(db, page) < 500


def test_metrics_escape_their_labels(db, api):
    db.enqueue(ODD_NAME)
    db.register("s", "@daily", "q")
    db.save_position("t", "c", 0)
    lines = api("GET /metrics").splitlines()
    assert 'pg_scheduler_jobs{queue="a/b?c=\\"d\\"\\\\\\n<i>",state="ready"} 1' in lines
    assert 'pg_scheduler_health{check="worker"} 0' in lines
    assert all(re.fullmatch(r'# (HELP|TYPE) .*|\w+\{(\w+="([^"\\]|\\.)*",?)+\} [\d.]+', line) for line in lines)


def test_it_has_only_the_rights_of_its_role_and_can_be_read_only(db, user, dashboard):
    db.enqueue("q")
    claim_one(db)
    base = dashboard(user())
    assert [ask(base, f"GET /api/{name}")[1] for name in ("queues", "jobs", "workers")] == [[], [], []]
    assert ask(base, "POST /api/queues/q/pause")[0] == 403
    base = dashboard(db, "--read-only")
    assert [ask(base, route)[0] for route in ("GET /api/jobs/1", "POST /api/jobs/1/cancel")] == [200, 403]


def test_another_origin_or_host_can_neither_read_nor_change(db, dashboard):
    db.enqueue("q")
    base = dashboard(db, "--allow-host", "jobs.example")
    foreign = [
        {"host": "evil.example"},
        {"host": "203.0.113.9"},
        {"origin": "http://evil.example"},
        {"origin": "null"},
    ]
    foreign += [
        {"origin": "http://127.0.0.1:1"},
        {"sec_fetch_site": "cross-site"},
        {"sec_fetch_site": "same-site"},
    ]
    for headers in foreign:
        for route in ("GET /api/jobs", "GET /metrics", "GET /api/events", "POST /api/jobs/1/cancel"):
            assert ask(base, route, **headers)[0] == 403, (headers, route)
    assert job(db, 1).state == "ready"
    assert ask(base, "GET /api/jobs", host="jobs.example", origin="https://jobs.example")[0] == 200


def test_any_address_but_loopback_needs_a_secret(db, spawn, dashboard):
    for secret in ([], ["--password", ""]):
        refused = spawn(PROGRAM, "dashboard", "--listen", "0.0.0.0:0", *secret, DATABASE_URL=db.url)
        assert (refused.wait(20), "--password or --token" in refused.stderr.read()) == (2, True)
    base = dashboard(db, "--password", "pass:word", "--token", "token")
    basic = f"Basic {base64.b64encode(b'anyone:pass:word').decode()}"
    for authorization, status in [("", 401), ("Bearer toke", 401), ("Bearer token", 200), (basic, 200)]:
        assert [ask(base, f"GET {path}", authorization=authorization)[0] for path in ("/", "/api/queues")] == [
            status
        ] * 2


def test_it_reports_an_outage_and_reconnects(new_cluster, dashboard):
    cluster = new_cluster().start()
    base = dashboard(cluster.install())
    assert ask(base, "GET /healthz") == (200, "ok\n")
    cluster.stop()
    assert [ask(base, f"GET {path}")[0] for path in ("/healthz", "/api/queues")] == [503, 503]
    cluster.start()
    until(lambda: ask(base, "GET /api/queues") == (200, []))
