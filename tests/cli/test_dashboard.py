import json
import re
import shutil
from urllib.parse import quote

import pytest
from dashboard_support import TRACEBACK, bury
from playwright.sync_api import expect, sync_playwright
from support import claim_one, count, drain, fill, is_waiting, job, reaches, schedule, state

from harness.client import until

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = '<img src=x onerror="window.hacked=1"><script>window.hacked=1</script>'
PAGES = [
    "",
    "schedules",
    "schedules/",
    "jobs",
    "retrying",
    "suspended",
    "dead",
    "queues",
    "batches",
    "workers",
    "streams",
]
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture
def page(db, dashboard, browser):
    base, problems = dashboard(db), []
    page = browser.new_page(base_url=base, timezone_id="Asia/Tokyo")
    page.questions = []
    page.on("pageerror", problems.append)
    page.on("request", lambda request: request.url.startswith(base) or problems.append(request.url))
    page.on("dialog", lambda dialog: (page.questions.append(dialog.message), dialog.accept()))
    yield page
    page.close()
    assert problems == []


def rows(page):
    """Those of the page's last table."""
    return page.locator("tbody").last.locator("tr")


def visit(page, route):
    page.goto("about:blank")
    page.goto(f"#/{route}")
    expect(page.locator("h1")).not_to_have_text("Error")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def test_a_schedule_is_created_with_a_preview_fires_live_and_is_edited(db, page):
    page.goto("#/schedules")
    expect(page.locator("pre")).to_contain_text("scheduler.register")
    page.get_by_role("link", name="New schedule").click()
    page.get_by_label("Name", exact=True).fill("a/b")
    page.get_by_label("Schedule", exact=True).fill("*/90 * * * *")
    expect(page.get_by_text("wider than the field")).to_be_visible()
    page.get_by_label("Schedule", exact=True).fill("* * * * * *")
    expect(page.locator("ol li")).to_have_count(5)
    page.get_by_label("Payload").fill('{"n": 10000000000000000000000000000000000000001}')
    button(page, "Save").click()
    expect(page.get_by_role("alert")).to_contain_text("queue must not be NULL")
    page.get_by_label("Queue", exact=True).fill("q")
    page.keyboard.press("Enter")
    expect(page.get_by_text("Every second")).to_be_visible()
    button(page, "Pause").focus()
    expect(page.locator("a.run").nth(2)).to_be_visible()
    page.keyboard.press("Enter")
    expect(page.locator("td .badge")).to_have_text("paused")

    db.alter_schedule("a/b", priority=7)
    page.get_by_role("link", name="Edit").click()
    page.get_by_label("Time zone").fill("Asia/Tokyo")
    button(page, "Save").click()
    edited = until(lambda: schedule(db, "a/b").timezone == "Asia/Tokyo" and schedule(db, "a/b"))
    assert (edited.priority, edited.payload) == (7, {"n": 10**40 + 1})
    button(page, "Run now").click()
    until(lambda: count(db) == edited.runs + 1)
    button(page, "Delete").click()
    expect(page.get_by_text("No schedules yet")).to_be_visible()


def test_dead_letters_are_redriven_and_purged(db, page):
    *_, last = db.enqueue_many("q", [{}] * 3)
    db.run("SELECT scheduler.dead_letter(id, token, 'out of paper') FROM scheduler.claim('q', 3)")
    page.goto("#/dead")
    button(page, "Redrive").first.click()
    reaches(db, last, "ready")
    expect(rows(page)).to_have_count(2)
    page.get_by_label("Select all on this page").check()
    button(page, "Purge 2 selected").click()
    expect(page.get_by_text("No dead letters")).to_be_visible()
    assert (count(db), page.questions) == (1, ["Purge 2 jobs? That cannot be undone."])


def test_a_queue_is_paused_and_resumed(db, page):
    id = db.enqueue("a/b")
    page.goto("#/queues")
    button(page, "Pause").click()
    expect(page.locator("td .badge")).to_have_text("paused")
    assert db.claim("a/b") == []
    button(page, "Resume").click()
    assert claim_one(db, "a/b").id == id


def test_the_charts_follow_a_queue_and_are_read_by_keyboard(db, page):
    db.configure_queue("q")
    page.goto("#/queues/q")
    throughput = page.locator(".chart").first
    expect(throughput).to_contain_text("Completed 0")
    fill(db, "q", 100)
    drain(db, "q")
    expect(throughput).to_contain_text("Completed 100")
    assert [bool(page.locator(f"path.{kind}").get_attribute("d")) for kind in ("completed", "failed")] == [
        True,
        False,
    ]
    expect(page.locator(".legend .run_p95")).to_have_text(re.compile(r"p95 [\d.]+m?s"))
    page.get_by_role("link", name="30 days").click()
    expect(throughput).to_contain_text("per 6 hoursCompleted 100")
    throughput.get_by_role("img").focus()
    for _ in range(3):
        page.keyboard.press("ArrowLeft")
    expect(throughput).to_contain_text("Completed 0")


def test_markup_in_payloads_names_and_errors_is_shown_as_text(db, page):
    flow = [
        {"name": MARKUP, "queue": MARKUP, "payload": MARKUP, "tags": [MARKUP]},
        {"name": "b", "queue": "q", "after": [MARKUP]},
    ]
    id = db.enqueue_flow(json.dumps(flow))[0].id
    db.dead_letter(id, claim_one(db, MARKUP, worker=MARKUP).token, MARKUP)
    db.register(MARKUP, "@yearly", MARKUP, description=MARKUP)
    db.save_position(MARKUP, MARKUP, 0)
    db.enqueue_many(MARKUP, [{}] * 2, group_key=MARKUP, batch=db.open_batch(MARKUP))
    db.fail(*claim_one(db, MARKUP)[:2], MARKUP, "1h")
    db.suspend(*claim_one(db, MARKUP)[:2], MARKUP)
    details = [f"{section}/{quote(MARKUP, safe='')}" for section in ("queues", "schedules")]
    for route in [*set(PAGES) - {"schedules/"}, *details, f"jobs/{id}"]:
        visit(page, route)
        expect(page.locator("main")).to_contain_text("<img src=x onerror=")
        assert (page.locator("main img, main script").count(), page.evaluate("window.hacked")) == (0, None)
    expect(page.locator("pre").first).to_have_text(json.dumps(MARKUP))
    expect(page.locator(".flow a")).to_have_count(2)


def test_jobs_are_filtered_paged_rescheduled_and_cancelled(db, page):
    fill(db, "q", 60)
    db.enqueue("other")
    page.goto("#/jobs")
    page.get_by_label("Queue", exact=True).fill("q")
    button(page, "Filter").click()
    expect(page.locator("tbody a").first).to_have_text("60")
    page.get_by_role("link", name="Next page").click()
    expect(page.locator("tbody tr")).to_have_count(10)
    page.get_by_role("link", name="7", exact=True).click()
    page.get_by_label("Run at").fill("2100-01-01T12:00")
    button(page, "Reschedule").click()
    expect(page.locator("dd .badge")).to_have_text("scheduled")
    button(page, "Cancel").click()
    expect(page.locator("dd .badge")).to_have_text("cancelled")
    assert job(db, 7).run_at.year == 2100


def test_every_page_fits_a_phone_and_the_theme_can_be_switched(db, page):
    db.register(
        "a rather long name for a schedule",
        "*/15 9-17 * * MON-FRI",
        "q",
        {"text": "x" * 300},
        run_immediately=True,
    )
    db.dead_letter(*claim_one(db)[:2], "y" * 300)
    page.set_viewport_size({"width": 360, "height": 700})
    for route in [*PAGES, "jobs/1", "queues/q", "schedules/a rather long name for a schedule"]:
        visit(page, route)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, route
    background = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(background)
    button(page, "Theme").click()
    assert page.evaluate(background) != light


def test_a_search_is_kept_in_the_address_and_leads_to_a_readable_traceback(db, page):
    [id] = bury(db, "q", TRACEBACK.format(4711), payload={"order": 4711})
    fill(db, "q", 3)
    page.goto("#/queues")
    expect(page.locator("h1")).to_have_text("Queues")
    page.get_by_role("link", name="Jobs", exact=True).click()
    expect(rows(page)).to_have_count(4)
    page.keyboard.press("/")
    page.keyboard.type("4711\n")
    expect(rows(page)).to_have_count(1)
    page.get_by_text("More filters").click()
    page.get_by_label("Finished after").fill("2020-01-01T09:00")
    button(page, "Filter").click()
    expect(page).to_have_url(re.compile("text=4711&finished_after=2020-01-01T00%3A00"))
    page.reload()
    expect(page.get_by_label("Finished after")).to_have_value("2020-01-01T09:00")
    page.keyboard.press("j")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(f"Job {id}")
    expect(page.locator(".trace b")).to_have_text("CardDeclined: order 4711")
    assert "\n    gateway.charge(order)\n    ^^^" in page.locator(".trace").inner_text()
    page.goto("#/jobs?text=3")
    expect(page.get_by_role("link", name="Job 3")).to_be_visible()
    page.goto("#/jobs?payload=oops")
    expect(page.get_by_role("alert")).to_contain_text("json")
    expect(page.get_by_label("Payload contains JSON")).to_have_value("oops")


def test_one_error_is_redriven_and_all_that_match_are_cancelled(db, page):
    declined = bury(db, "q", *map(TRACEBACK.format, range(3)))
    [other] = bury(db, "q", "out of paper")
    page.goto("#/dead")
    expect(page.locator("tbody").first.locator("tr")).to_have_text(
        [re.compile("order #.*q3"), re.compile("paperq1")]
    )
    button(page, "Redrive these").first.click()
    expect(rows(page)).to_have_count(1)
    assert [state(db, id) for id in [*declined, other]] == ["ready"] * 3 + ["dead"]

    fill(db, "many", 1200)
    db.run("SELECT scheduler.fail(id, token, 'later', '1h') FROM scheduler.claim('many', 1100)")
    page.goto("#/retrying")
    button(page, "Cancel all that match").click()
    expect(page.get_by_text("No job is waiting for another attempt")).to_be_visible()
    assert (page.questions, count(db, "state = 'cancelled'")) == (["Redrive 3 jobs?", "Cancel 1,100 jobs?"], 1100)


def test_rows_stay_still_under_the_pointer(db, page):
    bury(db, "q", "first", "first")
    page.goto("#/dead")
    target = (
        rows(page).filter(has=page.get_by_role("link", name="1", exact=True)).get_by_role("button", name="Redrive")
    )
    target.hover()
    place = target.bounding_box()
    with db.connection.transaction():
        bury(db, "a queue with a much longer name", "second", "third")
        db.purge_job(2)
    expect(page.locator("tr.gone")).to_have_count(1)
    assert target.bounding_box() == place
    page.mouse.move(0, 0)
    expect(rows(page).locator("td:first-child")).to_have_text(["4", "3", "1"])


def test_the_form_has_every_option_and_an_overdue_schedule_is_red(db, page):
    db.configure_calendar("holidays", "{2100-01-01}")
    page.goto("#/schedules/")
    page.get_by_label("Calendar").select_option("holidays")
    button(page, "Weekdays at 09:00").click()
    expect(page.locator("aside")).to_contain_text("At 09:00, on Monday through Friday")
    arguments = db.value("SELECT proargnames FROM pg_proc WHERE oid = 'scheduler.register'::regproc")
    assert sorted(page.locator("form [name]").evaluate_all("all => all.map(each => each.name)")) == sorted(
        arguments
    )
    typed = {"name": "s", "queue": "q", "tags": "a, b", "priority": "4", "expect_success_every": "1 ms"}
    typed |= {"flow": '[{"name": "a"}]', "payload": "[1]", "ends_at": "2100-01-01T09:00"}
    for name, text in typed.items():
        page.locator(f"[name={name}]").fill(text)
    page.get_by_label("Also run once").check()
    button(page, "Save").click()
    expect(page.locator("td .badge")).to_have_text("overdue")
    row = schedule(db, "s")
    assert row.calendar == "holidays"
    assert (row.tags, row.priority, row.flow, row.ends_at.hour, row.run_immediately) == (
        ["a", "b"],
        4,
        [{"name": "a"}],
        0,
        True,
    )

    page.get_by_role("link", name="Edit").click()
    for name in typed.keys() - {"name", "queue"}:
        page.locator(f"[name={name}]").fill("")
    page.get_by_label("Also run once").uncheck()
    button(page, "Save").click()
    expect(page.locator("td .badge")).to_have_text("active")
    row = schedule(db, "s")
    assert (row.tags, row.priority, row.flow, row.ends_at, row.run_immediately, row.payload) == (
        None,
        0,
        None,
        None,
        False,
        {},
    )


def test_a_job_is_signalled_a_group_paused_and_a_batch_cancelled(db, page):
    id = db.enqueue("q", group_key="acme", batch=db.open_batch("import"))
    db.suspend(id, claim_one(db).token, "yes or no", timeout="1h")
    db.enqueue("q", depends_on=[id])
    page.goto("#/suspended")
    expect(rows(page)).to_have_count(1)
    page.get_by_role("link", name="Signal…").click()
    page.get_by_label("Its payload").fill('{"by": "ann"}')
    button(page, "Send signal").click()
    assert claim_one(db).inputs["@wake"] == {"by": "signal", "name": "yes or no", "payload": {"by": "ann"}}

    page.goto("#/queues/q")
    rows(page).get_by_role("button", name="Pause").click()
    db.until("SELECT paused FROM scheduler.groups WHERE group_key = 'acme'")
    page.goto("#/batches")
    button(page, "Cancel").click()
    expect(page.locator("td .badge")).to_have_text("finished")
    assert state(db, id) == "cancelled"


def test_idle_consumers_and_topics_without_a_reader_are_shown(db, other, background, page):
    db.configure_queue("q")
    db.publish("unread", "{}")
    db.save_position("read", "c", 0)
    sleeping = background(other.wait_claim, ["q"], "60s", worker="sleeper")
    is_waiting(db, other, "Extension")
    page.goto("#/workers")
    expect(rows(page)).to_contain_text("sleeperqidle")
    db.enqueue("q")
    sleeping.result()
    expect(rows(page)).to_contain_text("sleeperqrunning")
    page.goto("#/streams")
    expect(page.get_by_role("row").filter(has_text="no reader")).to_contain_text("unread")


def test_a_range_is_backfilled_and_each_flow_is_one_row(db, page):
    db.register("s", "@daily", "q", flow=json.dumps([{"name": "a"}, {"name": "b", "after": ["a"]}]))
    page.goto("#/schedules/s")
    page.get_by_text("Backfill a range").click()
    page.get_by_label("From").fill("2020-01-01T09:00")
    page.get_by_label("To", exact=True).fill("2020-01-03T09:00")
    button(page, "Backfill").click()
    expect(rows(page)).to_have_text([re.compile(f"Jan {day}, 2020, 9:00.*backfill 0 of 2") for day in (3, 2, 1)])
    assert count(db) == 6


def test_a_search_goes_on_until_its_page_is_full(db, page):
    fill(db, "q", 52)
    # Short answers stand for those of a server whose time was up.
    page.route(
        "**/api/search?*",
        lambda route: route.continue_(url=re.sub(r"max_jobs=\d\d", "max_jobs=9", route.request.url)),
    )
    page.goto("#/jobs")
    expect(page.get_by_text("is not kept up to date")).to_be_visible()
    expect(rows(page).locator("td:first-child")).to_have_text([str(id) for id in range(52, 2, -1)])
    page.get_by_role("link", name="Next page").click()
    expect(rows(page).locator("td:first-child")).to_have_text(["2", "1"])
