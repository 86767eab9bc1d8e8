"""R's kinds of vector, and how one becomes another.

Numbers are NumPy arrays, and so is text, as objects. So are logicals, until one is missing.
"""

import unicodedata
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted

Value: TypeAlias = Any  # whatever a part of a formula comes to
State: TypeAlias = dict[str, Any]  # what one call learned from the surveyed rows
_TRUTHS = {
    spelt(word): word == "true"
    for word in ("true", "false")
    for spelt in (str.upper, str.title, str.lower)
}


@dataclass(frozen=True)
class Levels:
    """A factor."""

    codes: np.ndarray  # −1 for missing
    levels: list[Any]
    is_ordered: bool = False
    contrasts: object = None
    is_doubtful: bool = False  # whether R might have sorted the levels otherwise

    @property
    def values(self) -> np.ndarray:
        return np.array([*self.levels, None], dtype=object)[self.codes]

    def with_levels(self, levels: list[Any]) -> "Levels":
        places = np.append(level_positions(self.levels, levels), -1)
        return replace(self, codes=places[self.codes], levels=levels)

    def check_order(self) -> None:
        """For uses in which the order counts."""
        if self.is_doubtful:
            raise InputError(
                f"the order of {quoted(self.levels)} depends on the language. State it, as in "
                f"factor(x, levels = c({', '.join(map(repr, self.levels[:8]))}))."
            )


def sorted_levels(values: Value) -> Levels:
    """Text is sorted by its characters' codes. R mostly sorts it as a dictionary does."""
    found = pd.Categorical(values)
    levels = list(found.categories)
    if found.categories.dtype.kind == "f":
        # Numbers that R writes alike are one level. The shortest of them names it.
        names = _rounded(levels)
        shortest = dict(sorted(zip(names, levels, strict=True), key=lambda p: -len(str(p[1]))))
        merged = [shortest[name] for name in dict.fromkeys(names)]
        return Levels(found.codes.astype(int), levels).with_levels(merged)
    words = [level for level in levels if isinstance(level, str)]
    plain = (unicodedata.normalize("NFKD", word).casefold() for word in words)
    folded = ["".join(filter(str.isalnum, word)) for word in plain]
    is_doubtful = any(first >= second for first, second in pairwise(folded))
    return Levels(found.codes.astype(int), levels, is_doubtful=is_doubtful)


def as_levels(x: Value) -> Levels:
    if isinstance(x, Levels):
        return x
    if np.ndim(x) != 1:
        raise InputError("a factor is made from one column.")
    return sorted_levels(x)


def in_use(factor: Levels) -> list[Any]:
    return [factor.levels[code] for code in np.flatnonzero(np.bincount(factor.codes + 1)[1:])]


def vector(value: Value) -> Value:
    """What pandas or Python gave, as one of the kinds here."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        factor = pd.Categorical(value)
        return Levels(factor.codes.astype(int), list(factor.categories), bool(factor.ordered))
    if isinstance(value, pd.Series | pd.Index):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object)
    return value


def is_logical(value: Value) -> bool:
    return isinstance(value, pd.arrays.BooleanArray) or np.asarray(value).dtype.kind == "b"


def is_text(value: Value) -> bool:
    """Factors count too."""
    if isinstance(value, Levels | pd.arrays.BooleanArray):
        return isinstance(value, Levels)
    return np.asarray(value).dtype.kind in "OU"


def as_read(value: Value) -> Value:
    """Text that holds only TRUE and FALSE is a logical, as R would have read it from a file."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "O" or not value.size:
        return value
    codes, words = pd.factorize(value.ravel())
    if not len(words) or not all(word in _TRUTHS for word in words):
        return value
    truth = np.array([_TRUTHS[word] for word in words])[codes]
    return logical(truth.reshape(value.shape), (codes < 0).reshape(value.shape))


def is_missing(value: Value) -> np.ndarray:
    return value.codes < 0 if isinstance(value, Levels) else np.asarray(pd.isna(value))


def numbers(value: Value) -> np.ndarray:
    """TRUE is 1."""
    value = as_read(value)
    if isinstance(value, pd.arrays.BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    if is_text(value):
        shown = pd.unique(np.ravel(text(value)))
        raise InputError(
            f"it needs numbers, not text or a factor such as {quoted(shown, 3)}. For one level "
            "write (x == 'a'), and for numbers held as text as.numeric(as.character(x))."
        )
    array = np.asarray(value)
    return array.astype(int) if array.dtype.kind == "b" else array


def logical(truth: Value, missing: Value = False) -> Value:
    truth, missing = np.broadcast_arrays(np.asarray(truth, dtype=bool), missing)
    if missing.any():
        return pd.arrays.BooleanArray(np.array(truth, ndmin=1), np.array(missing, ndmin=1))
    return truth[()].copy()


def text(value: Value) -> np.ndarray:
    """As R writes it: 2.0 is '2', and True is 'TRUE'."""
    array = value.values if isinstance(value, Levels) else np.asarray(value, dtype=object)
    codes, distinct = pd.factorize(array.ravel())
    return np.array([*map(_written, distinct), None], dtype=object)[codes].reshape(array.shape)


def _written(item: object) -> str:
    if isinstance(item, bool | np.bool_):
        return "TRUE" if item else "FALSE"
    return f"{item + 0.0:.15g}" if isinstance(item, float) else str(item)


def positions(values: Value, among: Value) -> np.ndarray:
    """R's match(), from 0. If either is text, both are compared as text."""
    if is_text(values) != is_text(among):
        values, among = as_read(values), as_read(among)
    kind = text if is_text(values) or is_text(among) else numbers
    places: dict[object, int] = {}
    for place, each in enumerate(np.ravel(kind(among)).tolist()):
        places.setdefault(each, place)
    codes, distinct = pd.factorize(np.ravel(kind(values)))
    return np.array([*(places.get(each, -1) for each in distinct.tolist()), -1])[codes]


def level_positions(levels: list[Any], among: list[Any]) -> np.ndarray:
    """R holds levels as text, so numbers that agree to 15 digits match."""
    return positions(_rounded(levels), _rounded(among))


def _rounded(levels: list[Any]) -> list[Any]:
    """R writes a whole number of 16 digits in full, as a tag or an identifier needs."""
    return [float(_written(v)) if isinstance(v, float) and abs(v) < 1e15 else v for v in levels]


def flag(name: str, value: Value) -> bool:
    if np.ndim(value) or is_text(value) or value not in (0, 1):
        raise InputError(f"{name} must be TRUE or FALSE.")
    return bool(value)


def whole(name: str, value: Value, least: int, most: int) -> int:
    is_number = np.size(value) == 1 and not is_text(value)
    if not is_number or not least <= (number := np.asarray(value).item()) <= most or number % 1:
        raise InputError(f"{name} must be one whole number, from {least:,} to {most:,}.")
    return int(number)
