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
            advance(0)
            time.sleep(0.02)


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_only_long_work_on_a_terminal_shows_a_bar(monkeypatch, stream, delay, shown):
    monkeypatch.setattr(module, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", output := stream())
    work(lambda: not shown or "25%" in output.getvalue())
    assert ("Counting" in output.getvalue()) == shown


def test_a_notebook_gets_one_bar_with_the_time_left(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setattr(module, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", output := io.StringIO())
    for _ in module.each_of("Fitting", [1]):
        work(lambda: True)
    assert "left" in output.getvalue() and "Counting" not in output.getvalue()


def test_a_log_gets_a_line_now_and_then(monkeypatch):
    clock = iter([0, 19, 30, 49, 60, 90])
    monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(sys, "stderr", output := io.StringIO())
    list(module.each_of("Sampling", range(5)))
    assert output.getvalue() == (
        "Sampling: 40%, 00:30 so far, about 00:45 left\n"
        "Sampling: 80%, 01:00 so far, about 00:15 left\n"
    )
