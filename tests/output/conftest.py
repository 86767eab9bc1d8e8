import html
import re

import pytest

from stbayes.output.report import page


class Page:
    """A report's page as a reader sees it."""

    def __init__(self, path):
        self.folder, self.html = path.parent, path.read_text("utf-8")
        self.text = plain(self.html.partition("<body>")[2])
        states = re.findall(r'<li class="(\w+)">.*?<b>(.*?)</b>', self.html)
        self.verdicts = {check: state for state, check in states}
        self.failed = {check for check, state in self.verdicts.items() if state == "failed"}

    def table(self, heading):
        """The first one after a heading, as rows of cells."""
        table = self.html.partition(f">{heading}</h")[2].partition("</table>")[0]
        rows = re.findall(r"<tr>(.*?)</tr>", table)
        return [list(map(plain, re.findall(r"<t[dh][^>]*>(.*?)</t", row))) for row in rows]

    @property
    def code(self):
        return html.unescape(re.search(r"<pre>(.*?)</pre>", self.html, re.DOTALL)[1])


def plain(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Write a report without its figures, which take most of the time."""
    monkeypatch.setattr(page, "_pictures", lambda charts: [])
    return lambda result, *given, **named: Page(result.report(tmp_path / "out", *given, **named))
