import json
from urllib.parse import urlencode

import pytest
from dashboard_support import ODD_NAME, TRACEBACK, api_at, bury
from support import claim_one, count, fill, job, now, state


@pytest.fixture
def api(db, dashboard):
    return api_at(dashboard(db))


def find(api, **fields):
    """Follows `next` to the end."""
    found, before = [], ""
    while before is not None:
        page = api(f"GET /api/search?{urlencode(fields | {'before': before})}")
        found, before = found + [row["id"] for row in page["jobs"]], page["next"]
    return found


def test_each_filter_finds_its_job_behind_many_others(db, api):
    [dead] = bury(
        db, "q", "Disk 100% FULL", payload={"order": 4711, "n": 10**40}, unique_key=ODD_NAME, tags=["shop"]
    )
    retrying = db.enqueue("q", serial_key="ann", group_key="acme")
    db.fail(retrying, claim_one(db, worker="w").token, "later", "1h")
    suspended = db.enqueue("q", batch=(batch := db.open_batch()))
    db.suspend(suspended, claim_one(db).token, "go")
    db.enqueue("q", depends_on=[suspended])
    middle = now(db)
    fill(db, "noise", 3000)
    wanted = [
        (dead, {"id": dead}),
        (dead, {"text": "4711"}),
        (dead, {"text": "0% full"}),
        (dead, {"text": "SHOP"}),
        (dead, {"payload": json.dumps({"n": 10**40})}),
        (dead, {"error": "disk"}),
        (dead, {"cause": "Disk #% FULL"}),
        (dead, {"key": ODD_NAME}),
        (dead, {"tag": "shop", "queue": "q", "state": "dead"}),
        (dead, {"finished_before": middle}),
        (dead, {"finished_after": job(db, dead).created_at}),
        (dead, {"can": "redrive"}),
        (retrying, {"key": "ann"}),
        (retrying, {"state": "retrying"}),
        (retrying, {"group_key": "acme", "worker": "w"}),
        (retrying, {"created_after": job(db, dead).created_at, "created_before": job(db, suspended).created_at}),
        (suspended, {"state": "suspended"}),
        (suspended, {"batch": batch}),
    ]
    assert [(find(api, **fields), fields) for _, fields in wanted] == [([id], fields) for id, fields in wanted]
    for fields in [
        {"text": "_"},
        {"error": "'; --"},
        {"key": "ann", "state": "dead"},
        {"state": "dead", "can": "cancel"},
    ]:
        assert find(api, **fields) == []
    for bad in [
        "state=x",
        "id=x",
        "payload={",
        "created_after=x",
        "before=x",
        "max_jobs=0",
        "max_jobs=10001",
        "can=x",
        "x=1",
    ]:
        api(f"GET /api/search?{bad}", status=400)


def test_pages_miss_and_repeat_nothing_across_gaps_in_the_ids(db, api):
    ids = []
    for gap in (0, 10**5, 10**12):
        db.run("SELECT setval('scheduler._job_id_seq', nextval('scheduler._job_id_seq') + %s)", gap)
        ids += db.enqueue_many("q", [{"n": n % 7} for n in range(700)])[::7]
    for size in (70, 100, 10_000):
        assert find(api, payload='{"n": 0}', max_jobs=size) == ids[::-1]


def test_errors_are_grouped_without_their_ids(db, api):
    bury(db, "q", *map(TRACEBACK.format, [1, 22, "6f1c2a9e-0b7d-4c11-9e55-3d2f8a7b6c10"]))
    bury(db, "other", "HTTP 503 for 17\nbody", "HTTP 503 for 18", "HTTP 404 for 19")
    causes = api("GET /api/search/causes?state=dead")["causes"]
    assert [(row["jobs"], row["queues"]) for row in causes] == [(3, ["q"]), (2, ["other"]), (1, ["other"])]
    assert (causes[1]["cause"], find(api, cause=causes[0]["cause"])) == ("HTTP 503 for #", [3, 2, 1])


def test_a_job_that_is_refused_does_not_hold_back_the_others(db, api, user, dashboard):
    ids = bury(db, "q", "no", "no") + bury(db, "q", "no", unique_key="k") + bury(db, "q", "no")
    holder = db.enqueue("q", unique_key="k")
    assert api_at(dashboard(user()))("POST /api/bulk/purge", {"ids": ids})["count"] == 0
    answer = api("POST /api/bulk/redrive", {"ids": ids})
    assert (answer["count"], [row["id"] for row in answer["refused"]]) == (3, [ids[2]])
    child = db.enqueue("q", depends_on=[holder])
    assert api("POST /api/bulk/cancel", {"ids": [holder, child]}) == {"count": 2, "refused": []}
    assert state(db, child) == "cancelled"
    assert (api("POST /api/bulk/purge", {"ids": [*ids, child]})["count"], count(db)) == (2, 4)
    for body in [{}, {"ids": ["1"]}, {"ids": [1] * 1001}, {"ids": [], "queue": []}]:
        api("POST /api/bulk/cancel", body, status=400)
    api("POST /api/bulk/ack", {"ids": []}, status=404)


def test_a_search_reads_a_small_part_of_a_long_history(db, other, dashboard):
    bury(other, "q", "no", unique_key="k", tags=["t"])
    fill(other, "q", 30_000)
    # The ticker would read the rows of single acks to count them.
    while other.rows(
        "SELECT scheduler.ack_many(array_agg(id), array_agg(token)) FROM scheduler.claim('q', 1000) HAVING count(*) > 0"
    ):
        pass
    other.run("UPDATE scheduler._done SET created_at = now() - (30002 - id) * interval '1 second'")
    other.run("VACUUM ANALYZE scheduler._done, scheduler._job")
    night = {"created_after": job(other, 4999).created_at, "created_before": job(other, 5001).created_at}

    def rows_read(at_least):
        """A session reports its counts when it ends."""
        others = "datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
        db.run(f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE {others}")
        counts = "SELECT seq_tup_read + idx_tup_fetch AS n FROM pg_stat_all_tables WHERE relname = '_done'"
        return db.until(f"SELECT n FROM ({counts}) c WHERE n >= %s", at_least)

    before, api = rows_read(30_000), api_at(dashboard(db))
    assert api("GET /api/search")["jobs"][0]["id"] == 30_001
    assert api("GET /api/search?state=dead")["next"] is None
    searches = [{"state": "dead"}, {"key": "k"}, {"tag": "t"}, night]
    assert [find(api, **fields) for fields in searches] == [[1], [1], [1], [5000]]
    assert rows_read(before + 500) - before < 10_000
