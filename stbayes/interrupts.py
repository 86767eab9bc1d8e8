"""Ctrl-C while compiled code is calling NumPy.

Python raises KeyboardInterrupt wherever its main thread is, which may be a callback that XLA gives
no way out of. And if Python ends while another thread is in one, the process aborts.
"""

import contextlib
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

# Until this many presses, the work in hand is left to wind down.
_INSISTENT = 4
_presses: list[int] = []
_callbacks: set[CodeType] = set()


def shielded(callback: F) -> F:
    """No interrupt is raised within it. It should `check` for one."""
    _callbacks.add(callback.__code__)
    return callback


def check() -> None:
    if _presses:
        raise KeyboardInterrupt


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A program with a handler of its own keeps it."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, _pressed)
        yield
        check()
    except Exception:
        if _presses:  # A callback has failed on purpose.
            raise KeyboardInterrupt from None
        raise
    finally:
        _presses.clear()
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _pressed(number: int, frame: FrameType | None) -> None:
    _presses.append(number)
    is_shielded = any(each.f_code in _callbacks for each, _ in traceback.walk_stack(frame))
    if not is_shielded and not 1 < len(_presses) < _INSISTENT:
        raise KeyboardInterrupt
