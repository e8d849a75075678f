import base64
import json
import re
from urllib.parse import quote

import pytest
from dashboard_support import ODD_NAME, api_at, ask
from support import PROGRAM, claim_one, count, drain, fill, job, pages_read, schedule, settle, transaction

from harness.client import until
from harness.cluster import ROOT


@pytest.fixture
def api(db, dashboard):
    return api_at(dashboard(db))


def test_every_route_is_documented():
    source = ROOT / "cli/src/dashboard"
    statements = "".join(path.read_text() for path in source.glob("routes/*.sql"))
    routes = re.findall(r"^--- (\w+ /\S+)", statements, re.MULTILINE)
    others = re.findall(r'route\("(/api\S+)", (get|post)', (source / "mod.rs").read_text())
    routes += [f"{method.upper()} {path}" for path, method in others]
    manual = (ROOT / "docs/dashboard.md").read_text()
    assert (len(routes) > 40, [route for route in routes if f"`{route}`" not in manual]) == (True, [])


def test_a_route_takes_every_argument_of_its_function(db, api):
    for route, function in [
        ("POST /api/jobs", "enqueue"),
        ("GET /api/jobs", "find_jobs"),
        ("GET /api/preview", "next_runs"),
        ("PATCH /api/groups", "configure_group"),
        ("POST /api/schedules", "register"),
        ("PATCH /api/schedules/s", "alter_schedule"),
    ]:
        taken = re.search(r"\[(.*)]", api(f"{route}?unknown=1", status=400)["error"])[1].split(", ")
        arguments = db.value("SELECT proargnames FROM pg_proc WHERE oid = %s::regproc", f"scheduler.{function}")
        assert set(arguments) - set(taken) == set(), route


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


@pytest.mark.counts_pages
def test_a_page_of_jobs_costs_the_same_however_many_there_are(db):
    fill(db, "q", 100_000)
    page = "SELECT * FROM scheduler.jobs WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs('q', 'ready', before => 50000)))"
    db.run(f"ANALYZE; {page}")
    assert pages_read(db, page) < 500


def test_groups_batches_and_signals_work_through_the_api(db, api):
    batch = api("POST /api/batches", {"description": "d", "on_finish": {"queue": "after"}})["id"]
    options = {"group_key": "g", "cost": 2, "batch": batch, "unique_key": "k", "unique_for": "1h"}
    id = api("POST /api/jobs", {"queue": "q", **options})["id"]
    assert job(db, id)._asdict().items() >= {"group_key": "g", "cost": 2, "batch": batch}.items()
    api("PATCH /api/groups", {"queue": "q", "group_key": "g", "weight": 3})
    assert [(row["group_key"], row["waiting"], row["weight"]) for row in api("GET /api/groups?queue=q")] == [
        ("g", 1, 3)
    ]
    db.suspend(id, claim_one(db).token, "go")
    assert api(f"POST /api/jobs/{id}/signal", {"name": "go", "payload": 10**40})["changed"]
    assert claim_one(db).inputs["@wake"]["payload"] == 10**40
    assert api(f"POST /api/batches/{batch}/close")["changed"]
    assert [row["id"] for row in api("GET /api/batches?state=closed")] == [batch]
    assert api(f"POST /api/batches/{batch}/cancel") == {"count": 1}
    claim_one(db, "after")
    assert api(f"GET /api/batches/{batch}")["failed"] == 1
    assert api("POST /api/jobs", {"queue": "q", "unique_key": "k"})["id"] == id


def test_a_scheduled_flow_is_one_run(db, api):
    steps = [{"name": "a"}, {"name": "b", "after": ["a"]}, {"name": "apart", "queue": "apart"}]
    db.register("s", "@yearly", "q", flow=json.dumps(steps))
    first = db.run_now("s")
    settle(db, "q", "dead_letter", "no\nmore")
    settle(db, "apart")
    second = db.run_now("s")
    settle(db)
    assert [run["state"] for run in api("GET /api/schedules")[0]["last_runs"]] == ["running", "dead"]
    runs = api("GET /api/schedules/s/runs")
    assert [(len(run["jobs"]), run["error"], bool(run["finished_at"])) for run in runs] == [
        (3, None, False),
        (3, "no", True),
    ]
    for id, run in [(second, runs[0]), (first, runs[1])]:
        assert [step["id"] for step in api(f"GET /api/jobs/{id}/flow")] == [step["id"] for step in run["jobs"]]


def test_statistics_have_a_point_for_every_period(db, api):
    for name, jobs in [("q", 3), ("other", 4)]:
        fill(db, name, jobs)
        drain(db, name)
    db.until("SELECT sum(completed) = 21 FROM scheduler.queue_stats")
    for span, period, points in [
        ("", 60, 60),
        ("1+day", 900, 96),
        ("30+days", 21600, 120),
        ("9+years", 21600, 120),
    ]:
        for queue, completed in [("q", 3), ("", 7)]:
            stats = api(f"GET /api/stats?span={span}&queue={queue}")
            assert (stats["period"], len(stats["points"])) == (period, points)
            assert sum(point["completed"] for point in stats["points"]) == completed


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


def test_changes_that_wait_hold_up_no_page_or_probe(db, other, dashboard, background):
    base, id = dashboard(db), db.enqueue("q")
    with transaction(other):
        other.cancel(id)
        changes = [background(ask, base, f"POST /api/jobs/{id}/cancel") for _ in range(6)]
        db.until(
            "SELECT count(*) = 6 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
        )
        assert [ask(base, f"GET {path}")[0] for path in ("/healthz", "/api/queues")] == [200, 200]
    assert [change.result() for change in changes] == [(200, {"changed": False})] * 6


def test_a_text_is_found_as_it_was_written(db, api):
    id = db.enqueue("q", {"said": 'a "b"', "path": "C:\\tmp"}, tags=['c"d'])
    db.enqueue("q", {"said": "a b"})
    for text in ['A "b"', "c:\\tmp", 'c"d', '"path": "C']:
        assert api(f"GET /api/search/ids?text={quote(text)}")["ids"] == [id], text


def test_it_reports_an_outage_and_reconnects(new_cluster, dashboard):
    cluster = new_cluster().start()
    base = dashboard(cluster.install())
    assert ask(base, "GET /healthz") == (200, "ok\n")
    cluster.stop()
    assert [ask(base, f"GET {path}")[0] for path in ("/healthz", "/api/queues")] == [503, 503]
    cluster.start()
    until(lambda: ask(base, "GET /api/queues") == (200, []))
