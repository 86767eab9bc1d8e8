"""The user's own codes for a missing value."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from stbayes.errors import InputError, suggestion
from stbayes.files.grids import columns, numerals
from stbayes.tables import names

Codes: TypeAlias = str | float | Iterable[str | float]


class Missing:
    """Codes for every column, or by column. In a mapping, the key None is every column."""

    def __init__(self, given: Codes | Mapping[str, Codes] | Mapping[str | None, Codes] | None):
        by_column = given if isinstance(given, Mapping) else {None: () if given is None else given}
        self._codes = {name: _listed(codes) for name, codes in by_column.items()}
        self._named = [name for name in self._codes if name is not None]
        self._seen: list[Hashable] = []

    def check_columns(self) -> None:
        """Once every table is read. A mistyped name would leave its codes to count as numbers."""
        for name in self._named:
            if all(names.match(name, [each]) != each for each in self._seen):
                raise InputError(
                    f"There is no column '{name}' for missing= (--missing)."
                    f"{suggestion(name, self._seen)}"
                )

    def among_fields(self, fields: pd.DataFrame, sites: Sequence[str]) -> pd.DataFrame:
        """A table of text with the codes emptied. The columns that name `sites` keep theirs."""
        for name, codes in self._by_column(fields, sites).items():
            fields[name] = fields[name].mask(_is_code(fields[name], codes), "")
        return fields

    def among_values(
        self, table: pd.DataFrame, decimal: str | None, sites: Sequence[str]
    ) -> pd.DataFrame:
        """The same where the file declares types. Text that only held codes becomes numbers."""
        for name, codes in self._by_column(table, sites).items():
            values = table[name]
            is_factor = isinstance(values.dtype, pd.CategoricalDtype)
            if not (is_factor or names.is_text(values) or values.dtype.kind in "iuf"):
                continue
            if not (where := _is_code(values, codes)).any():
                continue
            if is_factor:
                table[name] = values.cat.remove_categories(list(values[where].unique()))
            elif names.is_text(values):
                fields = values.astype(object).mask(where | values.isna(), "").map(str.strip)
                mark = decimal or columns.decimal_mark(fields.to_frame(), ",", ())
                table[name] = columns.typed_table(fields.to_frame(), mark, ())[name]
            else:
                table[name] = values.astype(float).mask(where)
        return table

    def _by_column(self, table: pd.DataFrame, sites: Sequence[str]) -> dict[Hashable, list[str]]:
        kept = [names.match(name, table.columns) for name in sites]
        found = {name: self._codes.get(None, []) * (name not in kept) for name in table.columns}
        self._seen += list(table.columns)
        for given in self._named:
            if (name := names.match(given, table.columns)) in found:
                found[name] = found[name] + self._codes[given]
        return {name: codes for name, codes in found.items() if codes}


def _listed(given: Codes) -> list[str]:
    codes = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(c, str | numbers.Real) and not isinstance(c, bool) for c in codes):
        raise InputError(f'missing must be text or numbers, such as ["ND", -9999], not {given!r}.')
    return [str(code).strip().casefold() for code in codes]


def _is_code(values: pd.Series, codes: list[str]) -> pd.Series:
    """In any case, and -9999 is also -9999.0."""
    wanted = {number for code in codes if (number := _number(code)) is not None}
    texts = {each: str(each).strip().casefold() for each in values.dropna().unique()}
    return values.isin([k for k, t in texts.items() if t in codes or _number(t) in wanted])


def _number(text: str) -> float | None:
    """None for 1,000, which could be 1."""
    read = set(numerals.readings(text).values()) if "%" not in text else set()
    return read.pop() if len(read) == 1 else None
