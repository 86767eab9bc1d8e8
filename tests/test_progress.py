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


def test_the_bar_gives_the_time_left(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(module, "DELAY_SECONDS", 0.05)
    monkeypatch.setattr(sys, "stderr", output := Terminal())
    work(lambda: "left" in output.getvalue())
    assert " s left" in output.getvalue()
    assert [module.time_left(*each) for each in ((9, 0), (10, 0.25), (60, 0.1), (900, 0.1))] == [
        "starting",
        "about 30 s left",
        "about 9 min left",
        "about 2.2 h left",
    ]
