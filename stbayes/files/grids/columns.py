"""Giving types to a table of text fields."""

import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from stbayes.errors import InputError, listing, quoted, warn
from stbayes.files.grids import numerals
from stbayes.files.grids.numerals import OTHER_MARK, PLAIN
from stbayes.tables.names import match

# As spreadsheets of any language write them, such as #DIV/0!, #NAME?, #¡VALOR! and Err:502.
is_error = re.compile(r"#[¡¿]?[^\W\d_]{3,12}(/0)?[!?]|Err:\d{3}").fullmatch
_is_square = re.compile(r"\d{1,3}E\d{1,3}").fullmatch
# With no more levels than this, "25%" and "50%" are as likely the names of classes.
_MOST_CLASSES = 8


def typed_table(
    fields: pd.DataFrame, decimal: str, codes: Sequence[str], is_told: bool = False
) -> pd.DataFrame:
    """Numbers where every entry is one, and text otherwise.

    `codes` are columns of names, in which 1.1 and 1.10 are not the same. `is_told` says that the
    user gave the decimal mark, so that the other mark can only part thousands.
    """
    named = _among(fields, codes)
    columns = {name: _Column(values) for name, values in fields.items()}
    is_grouped = is_told or any(
        each.shows_groups(decimal) for name, each in columns.items() if name not in named
    )
    typed = {}
    for name, each in columns.items():
        numbers = each.whole_names() if name in named else each.numbers(decimal, is_grouped)
        typed[name] = each.text() if numbers is None else each.filled_with(numbers, decimal)
    return pd.DataFrame(typed, fields.index)


def decimal_mark(table: pd.DataFrame, separator: str, codes: Sequence[str]) -> str:
    """The mark that the file shows beyond doubt. '1,234' and '1.234' alone could be thousands."""
    sure, grouped, doubtful, is_mixed = set(), set(), {}, {}
    for name, values in table.drop(columns=_among(table, codes), errors="ignore").items():
        column = _Column(values)
        for mark in ".,":
            if column.shows_groups(mark) and (mark == "." or separator != "," or column.has(",")):
                grouped.add(mark)
            elif column.has(mark) and column.is_written_with(mark):
                marked = [each for each in column.bare if mark in each]
                if not all(map(numerals.is_doubtful, marked)):
                    sure.add(mark)
                elif mark not in doubtful or len(marked) < len(column.bare):
                    first = next(each for each in column.distinct if mark in each)
                    doubtful[mark] = (name, first)
                    is_mixed[mark] = len(marked) < len(column.bare)
        if "." in sure:
            return "."
    if grouped:
        return "." if "." in grouped else ","
    # Beside whole numbers such as 987, these are as likely thousands, whatever other columns show.
    if sure and not is_mixed.get(","):
        return ","
    if "," in doubtful or (doubtful and (separator == ";" or (separator != "," and is_mixed["."]))):
        name, value = doubtful[mark := "," if "," in doubtful else "."]
        line = table.index[table[name] == value][0]
        raise InputError(
            f"'{value}' in column '{name}' on line {line} could be a decimal or a thousand. "
            f"Give the decimal mark with decimal= (--decimal): '{OTHER_MARK[mark]}' if it is a "
            f"thousand, and '{mark}' if not."
        )
    return "."


def without_errors(fields: pd.DataFrame, path: Path) -> pd.DataFrame:
    """A spreadsheet saves a formula's error as its text."""
    for name, values in list(fields.items()):
        if errors := list(filter(is_error, values.unique())):
            where = values.isin(errors)
            warn(
                f"Column '{name}' of '{path}' has the formula error {quoted(errors, 3)} on line "
                f"{listing(fields.index[where])}, which is read as missing. Mend the formula, or "
                "empty the cell."
            )
            fields[name] = values.mask(where, "")
    return fields


def _among(table: pd.DataFrame, codes: Sequence[str]) -> list[Hashable]:
    return [match(name, table.columns) for name in codes]


class _Column:
    """All the work is done on the `distinct` entries. `bare` has them as ordinary numerals."""

    def __init__(self, values: pd.Series) -> None:
        self._name, self._lines = values.name, values.index
        self._codes, every = pd.factorize(values.to_numpy(object))
        self._is_present = np.array(
            [len(each) > 6 or each.lower() not in numerals.MISSING for each in every], bool
        )
        self.distinct = self.bare = every[self._is_present].tolist()
        self._joined = "\n".join(self.distinct)
        others = self._joined.encode(errors="replace").translate(None, b"0123456789\n.,eE+-")
        self._is_dressed = bool(others) or "-\n" in f"{self._joined}\n"
        self._has_words = bool(re.search(rb"[a-dghj-mo-zA-DF-HJ-Z]", others))
        if self._is_dressed and not self._has_words:
            self.bare = list(map(numerals.undressed, self.distinct))

    def has(self, mark: str) -> bool:
        return mark in self._joined

    def is_written_with(self, mark: str) -> bool:
        if self._has_words:
            return False
        return all(map(PLAIN[mark], self.bare)) or all(
            numerals.is_written_with(each, mark) for each in self.bare
        )

    def shows_groups(self, mark: str) -> bool:
        """Whether an entry such as 1,234.5 or 1,234,567 shows what the other mark is for."""
        other = OTHER_MARK[mark]
        if not self.has(other) or not self.is_written_with(mark):
            return False
        return any(other in each and not numerals.is_doubtful(each) for each in self.bare)

    def whole_names(self) -> list[float] | None:
        if all(re.fullmatch(r"(0|[1-9]\d{0,14})([.,]0+)?", each) for each in self.distinct):
            return [float(each.replace(",", ".")) for each in self.distinct]
        return None

    def numbers(self, mark: str, is_grouped: bool) -> list[float] | None:
        if not self.is_written_with(mark) or self._are_codes():
            return None
        if self.has(OTHER_MARK[mark]) and not is_grouped and not self._are_thousands(mark):
            return None
        if not self._is_dressed and not self.has(OTHER_MARK[mark]):
            return [float(each.replace(",", ".")) for each in self.bare]
        numbers = [numerals.value(each, mark) for each in self.bare]
        if self.has("%"):
            if len(numbers) <= _MOST_CLASSES or not all(v.endswith("%") for v in self.distinct):
                return None
            numbers = [float(f"{each / 100:.15g}") for each in numbers]
            self._tell(0, numbers[0], "as a spreadsheet holds it")
        negative = [i for i, v in enumerate(self.distinct) if "(" in v or v.endswith("-")]
        if negative:
            # Among counts, or beside a real minus sign, (3) is more likely a doubtful 3.
            if not self.has(mark) or re.search(r"(?m)^[-\u2212]", self._joined):
                return None
            self._tell(negative[0], numbers[negative[0]], "as accountants write it")
        return numbers

    def _are_codes(self) -> bool:
        """Such as 007, the grid square 37E5, or more digits than a float holds."""
        if self.has("E") and all(map(_is_square, self.distinct)):
            return any(each[1] != "E" for each in self.distinct)
        is_whole = not re.search(r"[^\d\n+-]", self._joined)
        return is_whole and bool(re.search(r"(?m)^(0\d|\d{16})", self._joined))

    def _are_thousands(self, mark: str) -> bool:
        """1,234 in a column with no decimals, in a file whose decimals have the other mark."""
        marked = [i for i, each in enumerate(self.bare) if OTHER_MARK[mark] in each]
        # Degrees are often pasted in from a program with the other mark.
        if self.has(mark) or re.match("(?i)lat|lon|lng", str(self._name)):
            return False
        number = numerals.value(self.bare[marked[0]], mark)
        self._tell(marked[0], number, f"since the file's decimal mark is '{mark}'")
        return True

    def _tell(self, which: int, number: float, why: str) -> None:
        line = self._lines[np.argmax(self._codes == np.flatnonzero(self._is_present)[which])]
        warn(
            f"'{self.distinct[which]}' in column '{self._name}' on line {line} is read as "
            f"{number:.15g}, {why}, and so are any others like it. If that is wrong, write plain "
            "numbers."
        )

    def filled_with(self, numbers: list[float], mark: str) -> np.ndarray:
        every = np.full(len(self._is_present), np.nan)
        every[self._is_present] = numbers
        is_whole = not any(map(self.has, f"{mark}eE%")) and (abs(every) < 1e15).all()
        if is_whole and not (every % 1).any():
            every = every.astype("int64")
        return every[self._codes]

    def text(self) -> pd.Series:
        every = np.full(len(self._is_present), np.nan, object)
        every[self._is_present] = self.distinct
        if not self._joined.isascii():
            # An entry that only a keyboard's mode or an invisible character parts from another.
            known = set(self.distinct)
            plain = (each.translate(numerals.LOOKALIKES) for each in self.distinct)
            pairs = zip(plain, self.distinct, strict=True)
            every[self._is_present] = [new if new in known else old for new, old in pairs]
        return pd.Series(every[self._codes], self._lines, dtype=object).infer_objects()
