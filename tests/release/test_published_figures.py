"""Publishing one case of the benchmark rewrites the whole table, and must leave the other rows as they are."""

from bench import report
from harness.cluster import ROOT


def test_every_published_row_is_written_as_it_was_read():
    page = (ROOT / "docs/performance.md").read_text()
    rows = list(map(report.row, report.read_table(page)))
    assert len(rows) > 50
    assert "\n".join([report.HEADER, *rows, "\n"]) in page
