"""Checked access to a table's columns. Each error names the column, the rows and the cure."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stbayes.errors import InputError, listing, quoted, suggestion, warn


def as_table(table: Any, argument: str, keep_geometry: bool = False) -> pd.DataFrame:
    """A private copy, so that neither we nor the caller can change what the other holds."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{argument} must be a pandas DataFrame, not {type(table).__name__}. "
            "stb.read_table(path) reads one from a file."
        )
    if table.empty:
        raise InputError(f"{argument} has no rows.")
    return table.copy() if keep_geometry else pd.DataFrame(table).copy()


def name_rows(table: pd.DataFrame, where: np.ndarray) -> str:
    """'rows 3 and 8', by the table's own index, for a mask or for positions."""
    labels, noun = table.index[where], "line" if table.index.name == "line" else "row"
    if not table.index.is_unique:
        labels, noun = np.arange(len(table))[where], "row position"
    return f"{noun}{'s' * (len(labels) > 1)} {listing(labels)}"


def column(table: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if not pd.api.types.is_hashable(name):
        raise InputError(f"Give the name of a column for {role}, not a {type(name).__name__}.")
    if name not in table.columns:
        raise InputError(
            f"There is no column '{name}' for {role}.{suggestion(name, table.columns)} "
            f"The columns are {quoted(table.columns, 20)}."
        )
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"Several columns are named '{name}'. Rename or drop all but one.")
    return values


def complete(table: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """A column that has a value on every row."""
    values = column(table, name, role)
    if (missing := values.isna().to_numpy()).any():
        raise InputError(
            f"Column '{name}' ({role}) is missing on {name_rows(table, missing)}. "
            "Fill in those values, or remove those rows."
        )
    return values


def numbers(table: pd.DataFrame, name: Any, role: str, may_be_missing: bool = False) -> np.ndarray:
    """A column of finite numbers, with NaN for missing ones where those are allowed."""
    values = (column if may_be_missing else complete)(table, name, role)
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
        is_number = values.map(lambda v: isinstance(v, int | float | np.integer | np.floating))
        if (other := (~is_number & values.notna()).to_numpy()).any():
            raise InputError(_not_numbers(table, name, role, other))
    result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if (infinite := np.isinf(result)).any():
        raise InputError(
            f"Column '{name}' ({role}) is infinite on {name_rows(table, infinite)}. "
            "Correct those values."
        )
    return result


def positive(table: pd.DataFrame, name: Any, role: str, may_be_missing: bool = False) -> np.ndarray:
    values = numbers(table, name, role, may_be_missing)
    if (bad := values <= 0).any():
        raise InputError(
            f"Column '{name}' ({role}) is zero or negative on {name_rows(table, bad)}. Give those "
            f"rows their {role}, or remove them."
        )
    return values


def row_values(table: pd.DataFrame, given: Any, argument: str) -> np.ndarray:
    """A number for each row, from a column's name or from an array in row order."""
    if isinstance(given, str):
        return numbers(table, given, argument)
    if np.shape(given) != (len(table),):
        raise InputError(
            f"{argument} must name a column or hold one number for each of the {len(table):,} "
            f"rows, but it has the shape {np.shape(given)}."
        )
    labels = given.index if isinstance(given, pd.Series) else table.index
    if not labels.equals(table.index) and labels.isin(table.index).all():
        raise InputError(
            f"{argument} is a Series with the table's rows in another order. Reindex it like the "
            f"table, or pass {argument}.to_numpy() if its order is the one meant."
        )
    return numbers(pd.DataFrame({argument: np.asarray(given)}, table.index), argument, argument)


def mask(table: pd.DataFrame, given: Any, argument: str) -> np.ndarray:
    values = row_values(table, given, argument)
    if (bad := ~np.isin(values, (0, 1))).any():
        raise InputError(f"{argument} must be True or False, unlike on {name_rows(table, bad)}.")
    return values == 1


def check_counts(table: pd.DataFrame, name: Any, values: np.ndarray, otherwise: str = "") -> None:
    """Refuse what a count cannot be. `otherwise` says what would suit such values."""
    for cause, bad in (("negative", values < 0), ("fractional", values % 1 > 0)):
        if bad.any():
            raise InputError(
                f"Column '{name}' (the response) must hold counts, but is {cause} on "
                f"{name_rows(table, bad)}. Correct those values{otherwise}."
            )


def unreadable(values: pd.Series) -> np.ndarray:
    """Which entries are present but do not spell a number."""
    return (pd.to_numeric(values.astype(str), errors="coerce").isna() & values.notna()).to_numpy()


def _not_numbers(table: pd.DataFrame, name: Any, role: str, other: np.ndarray) -> str:
    start = f"Column '{name}' ({role}) must hold numbers, but"
    if (text := unreadable(table[name])).any():
        return (
            f"{start} has {quoted(table[name][text].unique(), 3)} on {name_rows(table, text)}. "
            "Write plain numbers, and leave a cell empty where there is no value."
        )
    return (
        f"{start} holds them as text or categories on {name_rows(table, other)}. "
        "Convert it with pandas.to_numeric."
    )


def times(table: pd.DataFrame, name: Any) -> tuple[np.ndarray, bool]:
    """Times as numbers, and whether they were dates. Dates count in days."""
    values = complete(table, name, "time")
    if values.dtype.kind not in "biufM" and unreadable(values).all():
        # Only year-month-day is read: any other order would be a guess.
        text = values.astype(str)
        values = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if (bad := (values.isna() | ~text.str.match(r"\d{4}-\d\d-\d\d")).to_numpy()).any():
            raise InputError(
                f"Column '{name}' (time) has {quoted(text[bad].unique(), 3)} on "
                f"{name_rows(table, bad)}. Write times as numbers, or as dates like 2020-11-30."
            )
    if values.dtype.kind != "M":
        return numbers(table, name, "time"), False
    since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(dtype=float), True


def warn_of_codes(table: pd.DataFrame, name: Any, counts: np.ndarray) -> None:
    if (coded := np.isin(counts, (-99, -999, -9999, -99999))).any():
        warn(
            f"'{name}' is {counts[coded][0]:g} on {name_rows(table, coded)}, and is used as it "
            "stands. If that is a code for 'not surveyed', leave those cells empty."
        )


def warn_of_census(name: Any) -> None:
    warn(
        f"Every row has a value of '{name}', so the table is taken as a census and totals have no "
        "error. If the region has sites that were not surveyed, they need rows too: see "
        "stb.build_frame."
    )


def warn_of_spellings(table: pd.DataFrame, name: Any) -> None:
    """'High' and 'HIGH ' would otherwise become two levels without a word."""
    values = column(table, name, "a factor")
    spellings: dict[str, list[str]] = {}
    for level in values.dropna().unique() if values.dtype.kind == "O" else ():
        plain = unicodedata.normalize("NFKC", str(level)).casefold().strip().rstrip(".")
        spellings.setdefault(plain, []).append(level)
    for levels in (each for each in spellings.values() if len(each) > 1):
        rarest = min(
            ((values == level).fillna(False).to_numpy(bool) for level in levels), key=np.sum
        )
        warn(
            f"Column '{name}' has {quoted(levels)}, which count as different levels; see "
            f"{name_rows(table, rarest)}. If they mean the same, spell them alike."
        )


def column_list(names: Any) -> list[Any]:
    """One column name or several, as a list."""
    return list(names) if isinstance(names, Sequence) and not isinstance(names, str) else [names]
