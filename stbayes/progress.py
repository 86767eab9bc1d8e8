"""A progress bar that appears only when work lasts, and only where someone is watching."""

import contextlib
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
Advance = Callable[[float], None]  # hears of each amount of work that is done
DELAY_SECONDS = 2.0

_FORMAT = "{l_bar}{bar}| {elapsed} so far, {remaining} left"
_showing = threading.Lock()  # Work within other work gets no bar of its own.


@contextlib.contextmanager
def progress(description: str, total: float = 1) -> Iterator[Advance]:
    """Yield a function that reports work done, out of `total`. Any thread may call it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or not _showing.acquire(blocking=False):
        yield lambda _: None
        return
    style = {"bar_format": _FORMAT, "leave": False, "miniters": 0, "smoothing": 0}
    try:
        with tqdm(desc=description, total=total, delay=DELAY_SECONDS, **style) as bar:
            # Fractions may add up to a little over the total, which tqdm would warn of.
            yield lambda amount: bar.update(min(amount, total - bar.n))
    finally:
        _showing.release()


def each_of(description: str, items: Collection[T]) -> Iterator[T]:
    """The items, with a bar while they are worked through."""
    with progress(description, max(len(items), 1)) as advance:
        for item in items:
            yield item
            advance(1)


def part_of(advance: Advance, share: float) -> Advance:
    """For a step that reports its own fractions, and is this share of the work."""
    return lambda done: advance(share * done)
