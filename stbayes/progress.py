"""Progress, only when work lasts: a bar where someone is watching, and otherwise lines in a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
Advance = Callable[[float], None]  # hears of each amount of work that is done
DELAY_SECONDS, LOG_SECONDS = 2.0, 20.0

_FORMAT = "{l_bar}{bar}| {elapsed} so far, {remaining} left"
_showing = threading.Lock()  # Work within other work gets no bar of its own.


@contextlib.contextmanager
def progress(description: str, total: float = 1) -> Iterator[Advance]:
    """Yield a function that reports work done, out of `total`. Any thread may call it."""
    if sys.stderr is None or not _showing.acquire(blocking=False):
        yield lambda _: None
        return
    style = {"bar_format": _FORMAT, "leave": False, "miniters": 0, "smoothing": 0}
    try:
        if "ipykernel" not in sys.modules and not sys.stderr.isatty():
            yield _Log(description, total).advance
            return
        with tqdm(desc=description, total=total, delay=DELAY_SECONDS, **style) as bar:
            # Fractions may add up to a little over the total, which tqdm would warn of.
            yield lambda amount: bar.update(min(amount, total - bar.n))
    finally:
        _showing.release()


class _Log:
    """Its lines come further apart as time goes on, so that a day's work takes under fifty."""

    def __init__(self, description: str, total: float) -> None:
        self._description, self._total, self._lock = description, total, threading.Lock()
        self._start, self._due, self._done = time.monotonic(), LOG_SECONDS, 0.0

    def advance(self, amount: float) -> None:
        with self._lock:
            self._done, elapsed = self._done + amount, time.monotonic() - self._start
            if elapsed < self._due or not 0 < self._done < self._total:
                return
            self._due, share = elapsed + max(LOG_SECONDS, elapsed / 4), self._done / self._total
            past, left = (tqdm.format_interval(elapsed * each) for each in (1, 1 / share - 1))
            line = f"{self._description}: {share:.0%}, {past} so far"
            line += f", about {left} left" * (share > 0.2)  # Until then it is mostly compiling.
            with contextlib.suppress(
                OSError
            ):  # A full disk or a closed pipe must not end the work.
                print(line, file=sys.stderr, flush=True)


def each_of(description: str, items: Collection[T]) -> Iterator[T]:
    """The items, with a bar while they are worked through."""
    with progress(description, max(len(items), 1)) as advance:
        for item in items:
            yield item
            advance(1)


def part_of(advance: Advance, share: float) -> Advance:
    """For a step that reports its own fractions, and is this share of the work."""
    return lambda done: advance(share * done)
