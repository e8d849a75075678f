"""The manual's links lead somewhere, and the tutorial prints what it says."""

import os
import re
import signal
import subprocess
from contextlib import suppress

from support import PROGRAM

from harness.cluster import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_link_and_anchor_exists():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))]
    assert links
    assert [(page.name, link) for page, link in links if not leads_somewhere(page, link)] == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", PAGES[0].read_text().split("## Manual")[1], re.MULTILINE)
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def follow_the_tutorial(language, comment, *command, **variables):
    """Runs the blocks of one language as one script. Each comment is a part of the output, in order."""
    blocks = BLOCK.findall((ROOT / "docs/tutorial.md").read_text())
    script = "\n".join(text for kind, text in blocks if kind == language)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | variables, start_new_session=True, **pipes) as process:
        try:
            output = process.communicate(script, timeout=80)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, output
    promised = re.findall(f" {comment} (.*)", script)
    assert promised
    assert re.search(".*".join(rf"(?<!\w){re.escape(text)}(?!\w)" for text in promised), output, re.DOTALL), output


def test_the_tutorial_prints_what_it_says(server, db):
    follow_the_tutorial("sql", "--", server.bin / "psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-d", db.url)
    follow_the_tutorial(
        "bash", "#", "bash", "-e", DATABASE_URL=db.url, PATH=f"{PROGRAM.parent}:{os.environ['PATH']}"
    )
    assert (
        db.column("SELECT state FROM scheduler.jobs WHERE trigger IS DISTINCT FROM 'schedule'")
        == ["completed"] * 4
    )
