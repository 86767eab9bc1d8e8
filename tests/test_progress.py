import io
import sys
import time
import types

import pytest

from stbayes import progress as module


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(until):
    with module.progress("Counting", 4) as advance:
        advance(1)
        deadline = time.monotonic() + 20
        while not until() and time.monotonic() < deadline:
            time.sleep(0.02)


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_only_long_work_on_a_terminal_shows_a_bar(monkeypatch, stream, delay, shown):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(module, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", output := stream())
    work(lambda: not shown or "25%" in output.getvalue())
    assert ("Counting" in output.getvalue()) == shown


def test_a_notebook_gets_a_bar_that_is_cleared_afterwards(monkeypatch):
    pages = []
    handle = types.SimpleNamespace(update=lambda page, raw: pages.append(page["text/html"]))
    ipython = types.SimpleNamespace(
        get_ipython=lambda: types.SimpleNamespace(kernel=None),
        display=types.SimpleNamespace(display=lambda *_, **__: handle),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr(module, "DELAY_SECONDS", 0.05)
    work(lambda: pages)
    assert "<progress" in pages[0] and pages[-1] == ""
