"""The values in R's vectors: compact ones written out, text decoded, and NA as NaN or None."""

import contextlib
from pathlib import Path

import numpy as np

from stbayes.errors import InputError, warn
from stbayes.files import archives
from stbayes.files.r.objects import NULL, Kind, RObject, Text
from stbayes.files.r.streams import NA_INTEGER, DamageError

NUMERIC = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.RAW)
_SEQUENCES = {"compact_intseq": Kind.INTEGER, "compact_realseq": Kind.DOUBLE}


class UnreadableError(ValueError):
    """A sound R object with no counterpart in a table. The message says what it is."""


class Vectors:
    """Those of one file, whose compact vectors count towards its limit once written out."""

    def __init__(self, path: Path, encoding: str | None, native: str | None) -> None:
        self._path, self._given, self._native = path, encoding, native
        self._size, self._has_guessed = 0, False

    def whole(self, vector: RObject) -> RObject:
        if vector.kind != Kind.COMPACT:
            return vector
        description, state = vector.values
        name, package = (each.values for _, each in description.values[:2])
        if name in _SEQUENCES:
            count, start, step = state.values.tolist()
            self.reserve(8 * int(count))
            inner = RObject(_SEQUENCES[name], start + step * np.arange(int(count)))
        elif name == "deferred_string":
            source, penalty = (self.whole(each) for _, each in state.values)
            numbers = self.numbers(source)
            self.reserve(64 * len(numbers))
            scipen = int(penalty.values[0]) if source.kind == Kind.DOUBLE else 99
            inner = RObject(Kind.TEXT, [_as_character(each, scipen) for each in numbers.tolist()])
        elif package == "base" and name.startswith("wrap_"):
            inner = self.whole(state.values[0][1] if state.kind == Kind.PAIRS else state.values[0])
        elif package == "arrow":
            inner = self.whole(state)
        else:
            raise UnreadableError(f"a '{name}', which only the package {package} can read")
        return RObject(inner.kind, inner.values, vector.attributes)

    def reserve(self, size: int) -> None:
        self._size += max(size, 0)
        archives.check_unpacked(self._path, self._size)

    def numbers(self, vector: RObject) -> np.ndarray:
        if (vector := self.whole(vector)) is NULL:
            return np.empty(0)
        if vector.kind not in NUMERIC:
            raise DamageError("something else stands in place of numbers")
        values = vector.values.astype(float)
        # R's NA is a signalling NaN, which makes NumPy warn of all arithmetic on it.
        values[np.isnan(values) if vector.kind == Kind.DOUBLE else values == NA_INTEGER] = np.nan
        return values

    def texts(self, vector: RObject) -> list[str | None]:
        if (vector := self.whole(vector)).kind in NUMERIC:
            return [_as_character(each, 99) for each in self.numbers(vector).tolist()]
        return list(map(self.decoded, vector.values)) if vector.kind == Kind.TEXT else []

    def members(self, vector: RObject) -> list[tuple[str | None, RObject]]:
        """A list's entries, with their names."""
        if (vector := self.whole(vector)).kind != Kind.LIST:
            return []
        names = self.texts(vector["names"]) or [None] * len(vector.values)
        return list(zip(names, vector.values, strict=True))

    def decoded(self, text: Text) -> str | None:
        if not isinstance(text, bytes):
            return text
        for encoding in [self._given] if self._given else [self._native or "utf-8", "utf-8"]:
            with contextlib.suppress(UnicodeError, LookupError):
                return text.decode(encoding)
        if self._given:
            raise InputError(
                f"The text in '{self._path}' is not in the encoding '{self._given}'. Give another."
            )
        guess = text.decode("cp1252", "replace")
        if not self._has_guessed:
            self._has_guessed = True
            warn(
                f"'{self._path}' does not say how its text is encoded, and is read as cp1252, "
                f"which gives '{guess[:40]}'. If that is wrong, give encoding= (--encoding)."
            )
        return guess


def _as_character(number: float, scipen: int) -> str | None:
    """As R spells it: to 15 digits, and with an exponent if that is shorter."""
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    number = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(number, trim="-")
    scientific = np.format_float_scientific(number, trim="-")
    return fixed if len(fixed) <= len(scientific) + scipen else scientific
