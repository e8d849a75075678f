import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from support import claim_one, count, drain, fill, job, reaches, schedule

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
PAGES = ["", "schedules", "schedules/", "jobs", "dead", "queues", "workers", "streams"]
expect.set_options(timeout=20_000)


@pytest.fixture
def page(db, dashboard):
    base, problems = dashboard(db), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(base_url=base)
        page.on("pageerror", problems.append)
        page.on("request", lambda request: request.url.startswith(base) or problems.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept())
        yield page
        browser.close()
    assert problems == []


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
    expect(page.locator("tbody tr")).to_have_count(2)
    page.get_by_label("Select all on this page").check()
    button(page, "Purge 2 selected").click()
    expect(page.get_by_text("No dead letters")).to_be_visible()
    assert count(db) == 1


def test_a_queue_is_paused_and_resumed(db, page):
    id = db.enqueue("a/b")
    page.goto("#/queues")
    button(page, "Pause").click()
    expect(page.locator("td .badge")).to_have_text("paused")
    assert db.claim("a/b") == []
    button(page, "Resume").click()
    assert claim_one(db, "a/b").id == id


def test_the_chart_rises_with_completed_jobs_and_shows_no_failures(db, page):
    def heights(kind):
        points = page.locator(f"polyline.{kind}").get_attribute("points")
        return {float(point.split(",")[1]) for point in points.split()}

    page.goto("#/")
    expect(page.locator("polyline.completed")).to_have_attribute("points", re.compile(","))
    [baseline] = heights("completed")
    fill(db, "q", 100)
    drain(db, "q")
    until(lambda: min(heights("completed")) < baseline)
    assert heights("dead") == {baseline}


def test_markup_in_payloads_names_and_errors_is_shown_as_text(db, page):
    flow = [
        {"name": MARKUP, "queue": MARKUP, "payload": MARKUP, "tags": [MARKUP]},
        {"name": "b", "queue": "q", "after": [MARKUP]},
    ]
    id = db.enqueue_flow(json.dumps(flow))[0].id
    db.dead_letter(id, claim_one(db, MARKUP, worker=MARKUP).token, MARKUP)
    db.register(MARKUP, "@yearly", MARKUP, description=MARKUP)
    db.save_position(MARKUP, MARKUP, 0)
    for route in [*set(PAGES) - {"schedules/"}, f"jobs/{id}"]:
        page.goto("about:blank")
        page.goto(f"#/{route}")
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
    for route in [*PAGES, "jobs/1"]:
        page.goto("about:blank")
        page.goto(f"#/{route}")
        expect(page.locator("h1")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, route
    background = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(background)
    button(page, "Theme").click()
    assert page.evaluate(background) != light
