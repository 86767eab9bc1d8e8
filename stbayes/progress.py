"""A progress bar that appears only when work lasts, and only where someone is watching."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

T = TypeVar("T")
Advance = Callable[[float], None]  # hears of each amount of work that is done
DELAY_SECONDS = 2.0

_showing = threading.Lock()


class _Bar:
    def __init__(self, description: str, total: float) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._lock = threading.Lock()
        self._display: _TerminalDisplay | _NotebookDisplay | None = None
        self._drawn_at, self._started_at = 0.0, time.monotonic()

    def show(self) -> None:
        with self._lock:
            kind = _NotebookDisplay if _in_notebook() else _TerminalDisplay
            self._display = kind(self._description, self._total)
            self._display.update(self._done, self._time_left)

    def advance(self, amount: float) -> None:
        with self._lock:
            self._done = min(self._done + amount, self._total)
            if self._display and time.monotonic() - self._drawn_at > 0.1:
                self._drawn_at = time.monotonic()
                self._display.update(self._done, self._time_left)

    @property
    def _time_left(self) -> str:
        return time_left(time.monotonic() - self._started_at, self._done / self._total)

    def close(self) -> None:
        if self._display:
            self._display.close()


class _TerminalDisplay:
    def __init__(self, description: str, total: float) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            "{task.description}",
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            "{task.fields[left]}",
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._task = self._bar.add_task(description, total=total, left="")
        self._bar.start()

    def update(self, done: float, left: str) -> None:
        self._bar.update(self._task, completed=done, left=left)

    def close(self) -> None:
        self._bar.stop()


class _NotebookDisplay:
    """Plain HTML, because Rich's notebook bar needs ipywidgets."""

    def __init__(self, description: str, total: float) -> None:
        self._description, self._total = description, total
        display = sys.modules["IPython"].display.display
        self._handle = display({"text/html": ""}, raw=True, display_id=True)

    def update(self, done: float, left: str) -> None:
        share = done / self._total
        html = f'{self._description} <progress value="{share:.3f}"></progress> {share:.0%}'
        self._handle.update({"text/html": f"{html} {left}"}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/html": ""}, raw=True)


def time_left(elapsed: float, share: float) -> str:
    """At the pace so far."""
    if share <= 0:
        return "starting"
    seconds = elapsed * (1 - share) / share
    if seconds < 90:
        return f"about {max(seconds, 1):.0f} s left"
    return (
        f"about {seconds / 60:.0f} min left"
        if seconds < 5400
        else f"about {seconds / 3600:.1f} h left"
    )


def each_of(description: str, items: Collection[T]) -> Iterator[T]:
    """The items, with a bar while they are worked through."""
    with progress(description, max(len(items), 1)) as advance:
        for item in items:
            yield item
            advance(1)


def part_of(advance: Advance, share: float) -> Advance:
    """For a step that reports its own fractions, and is this share of the work."""
    return lambda done: advance(share * done)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def progress(description: str, total: float = 1) -> Iterator[Advance]:
    """Yield a function that reports work done, out of `total`. Any thread may call it."""
    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or not _showing.acquire(blocking=False):
        yield lambda _: None
        return
    bar = _Bar(description, total)
    timer = threading.Timer(DELAY_SECONDS, bar.show)
    timer.start()
    try:
        yield bar.advance
    finally:
        timer.cancel()
        timer.join()
        bar.close()
        _showing.release()
