"""The error and the warning that stbayes raises, and the wording they share."""

import contextlib
import difflib
import functools
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Callable, Collection, Container, Hashable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import ParamSpec, TypeAlias, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
Accept: TypeAlias = str | Iterable[str] | None

# The checks that refuse, by the names that accept= takes. Saved results hold these names.
CHECKS = (
    "codes",  # a number such as -9999 that stands for "no data"
    "strata",  # an unused column whose levels were surveyed at different rates
    "flown",  # zeros on rows that an unused column marks as not flown
    "zeros",  # surveyed sites with no animals, left out of the table
    "sites",  # a time that lists only its surveyed sites
    "times",  # a time far from the surveys, or several surveys summed as one
    "coordinates",  # a frame with x and y swapped, or in another unit
    "areas",  # areas that are used twice, or are in another unit
    "family",  # a total that its own sample contradicts
    "extrapolation",  # a prediction far beyond anything that was surveyed
    "frames",  # a change between totals whose frames differ
)


class InputError(ValueError):
    """Something about the data or the settings that the user can mend."""


class OutOfMemoryError(InputError, MemoryError):
    """A step that needed more memory than there is."""


class UnsoundTotalError(InputError):
    """A total that its own sample contradicts."""


class StbayesWarning(UserWarning):
    """Something to know before trusting a result."""


class ConvergenceWarning(StbayesWarning):
    """A fit that has failed, although it is returned."""


class IdleOptionWarning(StbayesWarning):
    """An option that has no effect in this call. The command line makes it an error."""


_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|MemoryError|bad_alloc")
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_is_quiet = ContextVar("is_quiet", default=False)


def explaining_memory() -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator that puts NumPy's and XLA's failures to allocate in plain words."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                return function(*args, **kwargs)
            except (MemoryError, RuntimeError, ValueError) as error:
                # From compiled code it comes as text within one of the others.
                is_lack = isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))
                if isinstance(error, InputError) or not is_lack:
                    raise
                raise OutOfMemoryError(
                    f"The computer ran out of memory{_size_in(str(error))}. Close other programs, "
                    "or make the job smaller: use mesh=True (--mesh) for thousands of surveyed "
                    "sites; take fewer draws; total over larger cells, or a few times at once, "
                    "with frame=; or fit parts of the region apart with strata=."
                ) from None

        return wrapped

    return decorate


def _size_in(message: str) -> str:
    import psutil

    held = f"while this job held {psutil.Process().memory_info().rss / 1e9:,.1f} GB"
    if not (found := re.search(r"([\d.]+) ?(bytes|[KMGTPE]iB)", message)):
        return f" {held}"
    size = float(found[1]) * 1024 ** "bKMGTPE".index(found[2][0])
    return f": a step asked for {size / 1e9:,.{1 if size > 1e8 else 3}f} GB more, {held}"


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Also collect our warnings' messages, as a report needs them."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold our warnings back, where the user has had them already."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


@contextlib.contextmanager
def unheard() -> Iterator[list[str]]:
    """Collect our warnings' messages and let no one else hear them, as for a trial run."""
    token = _listeners.set(())
    try:
        with quietly(), listening() as heard:
            yield heard
    finally:
        _listeners.reset(token)


def is_quiet() -> bool:
    return _is_quiet.get()


def add_warnings(attrs: dict[Hashable, object], messages: Iterable[str]) -> None:
    """Put these before any `warning` that a result's attributes hold, each once."""
    messages = list(dict.fromkeys(messages))
    if text := " ".join([*messages, other_than(str(attrs.get("warning", "")), messages)]).strip():
        attrs["warning"] = text


def other_than(text: str, messages: Iterable[str]) -> str:
    """What several warnings that were joined say besides these."""
    for message in sorted(messages, key=len, reverse=True):
        text = text.replace(message, "")
    return " ".join(text.split())


def warn(message: str, category: type[StbayesWarning] = StbayesWarning) -> None:
    """Raise a `StbayesWarning` that points at the caller's own line."""
    for heard in _listeners.get():
        heard.append(message)
    if _is_quiet.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def accepted(value: Accept) -> frozenset[str]:
    """The checks that a user's accept= names."""
    if value is None:
        return frozenset()
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for name in names:
        check_choice("accept", name, CHECKS)
    return frozenset(map(str, names))


def refuse(
    check: str, message: str, accept: Collection[str], kind: type[InputError] = InputError
) -> None:
    """Raise what a check has found, or only warn of it if the user accepts that."""
    if check not in accept:
        raise kind(
            f"{message} This is the check '{check}'. If all is as you meant it, give "
            f'accept=["{check}"] (--accept {check}).'
        )
    warn(message)


def given_to(function: Callable[..., object], values: Mapping[str, object]) -> set[str]:
    """The names of a function's options whose values are not its defaults."""

    def differs(value: object, default: object) -> bool:
        is_plain = isinstance(value, str | numbers.Number)
        return value != default if is_plain else value is not default

    options = inspect.signature(function).parameters
    return {n for n in options.keys() & values.keys() if differs(values[n], options[n].default)}


def warn_of_idle(reasons: Mapping[str, str], given: Container[str] | None = None) -> list[str]:
    """Say that these options, or those of them that were given, have no effect; and give the notes.

    Each reason goes on from "has no effect". A refit, whose options are our own, says nothing.
    """
    names = [] if is_quiet() else [name for name in reasons if given is None or name in given]
    notes = [f"{name}= has no effect {reasons[name]}." for name in names]
    for note in notes:
        warn(note, IdleOptionWarning)
    return notes


def listing(items: Iterable[object], most: int = 8) -> str:
    """Write 'a, b and c', cutting a long list short."""
    every = list(items)
    words = [str(item) for item in every[:most]]
    if len(every) > most:
        words.append(f"{len(every) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def quoted(items: Iterable[object], most: int = 8) -> str:
    return listing((f"'{item}'" for item in items), most)


def suggestion(name: object, known: Iterable[object]) -> str:
    """' Did you mean ...?' for the nearest known name, or nothing."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{argument}={value!r} is not known.{suggestion(value, options)} "
            f"The choices are {quoted(options, 20)}."
        )


def check_positive(argument: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{argument} must be a finite number above zero, not {value!r}.")


def check_probability(argument: str, value: object, example: str) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{argument} must lie between 0 and 1, such as {example}, not {value!r}.")


def check_count(argument: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{argument} must be a whole number, {least} or more, not {value!r}.")
    if value.__index__() > most:
        raise InputError(f"{argument} is {value.__index__():,}, and the limit is {most:,}.")
