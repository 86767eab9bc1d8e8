"""Checked access to a table's columns. Each error names the column, the rows and the cure."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError, listing, plural, quoted, suggestion, warn
from stbayes.tables import foreign, limits, names, origins

if TYPE_CHECKING:
    import pyproj

Crs: TypeAlias = Union[str, int, "pyproj.CRS"]  # Quoting it all would break `Crs | None`.
Column: TypeAlias = Hashable  # its name
Columns: TypeAlias = Column | Sequence[Column]
RowValues: TypeAlias = str | ArrayLike  # a column's name, an array in row order, or one number
Table: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray
# The outer level of the index of a table that has been repeated, as a grid is for each time.
COPY = "copy of the table"
_POSITION = "position in the table"
# How the columns of x and of y are often named.
_AXES = (
    re.compile(
        r"(?i)(.*[\W_]|utm|centr[a-z]*|mid)?(x|e|east|easting)([\W_].*|coord|utm)?|.*(lon|lng).*"
    ),
    re.compile(
        r"(?i)(.*[\W_]|utm|centr[a-z]*|mid)?(y|n|north|northing)([\W_].*|coord|utm)?|.*lat.*"
    ),
)
_NAMES_A_YEAR = re.compile(r"\D*(1[89]|20)\d\d(\D*|-\d\d-\d\d)")


def as_table(table: object, argument: str, keep_geometry: bool = False) -> pd.DataFrame:
    """A private copy, so that neither we nor the caller can change what the other holds."""
    if isinstance(table, xr.Dataset | xr.DataArray):
        limits.check_size(argument, math.prod(table.sizes.values()), limits.MOST_ROWS, "cells")
        if isinstance(table, xr.DataArray) and table.name is None:
            raise InputError(f"{argument} needs a name for its values. Use .rename('count').")
        table = table.to_dataframe().reset_index()
    if not isinstance(table := foreign.in_pandas(table, argument), pd.DataFrame):
        raise InputError(
            f"{argument} must be a pandas DataFrame, a Polars or Arrow table, or xarray data, not "
            f"{type(table).__name__}. stb.read_table(path) reads one from a file."
        )
    if table.empty:
        raise InputError(f"{argument} has no rows.")
    limits.check_size(argument, len(table), limits.MOST_ROWS, "rows")
    return table.copy() if keep_geometry else pd.DataFrame(table).copy()


def repeated(table: pd.DataFrame, copies: int) -> pd.DataFrame:
    """Several copies of a table, in which messages still name each row as in the original."""
    index = table.index.to_flat_index()
    if not index.is_unique and not origins.files(index):
        index = pd.RangeIndex(len(table), name=_POSITION)
    index = pd.MultiIndex.from_product([range(copies), index], names=[COPY, index.name])
    return table.iloc[np.tile(np.arange(len(table)), copies)].set_axis(index)


def name_rows(table: pd.DataFrame, where: np.ndarray, most: int = 8) -> str:
    """'rows 3 and 8', by the table's own index, for a mask or for positions."""
    if origins.files(table.index):
        return origins.name(table.index[where], most)
    labels, noun = table.index[where], "line" if table.index.names[-1] == "line" else "row"
    if table.index.names[0] == COPY:
        noun = "row position" if table.index.names[-1] == _POSITION else noun
        labels = labels.get_level_values(1).unique()
    elif not table.index.is_unique:
        labels, noun = np.arange(len(table))[where], "row position"
    return f"{plural(noun, len(labels))} {listing(labels, most)}"


def column(table: pd.DataFrame, name: Column, role: str) -> pd.Series:
    if not pd.api.types.is_hashable(name):
        raise InputError(f"Give the name of a column for {role}, not a {type(name).__name__}.")
    if (name := names.match(name, table.columns)) not in table.columns:
        is_wide = sum(bool(_NAMES_A_YEAR.fullmatch(str(each))) for each in table.columns) > 1
        wide = " If there is a column for each year, read the file with wide=True (--wide)."
        raise InputError(
            f"There is no column '{name}' for {role}.{suggestion(name, table.columns)} "
            f"The columns are {quoted(table.columns, 20)}.{wide if is_wide else ''}"
        )
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"Several columns are named '{name}'. Rename or drop all but one.")
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        is_nested = np.array([not pd.api.types.is_hashable(each) for each in values])
        if is_nested.any():
            raise InputError(
                f"Column '{name}' ({role}) holds lists on {name_rows(table, is_nested)}. Give each "
                "row one value."
            )
    return values


def coordinates(table: pd.DataFrame, x: Column, y: Column) -> None:
    """Another table must have its coordinates under the survey's names."""
    found = [names.match(name, table.columns) for name in (x, y)]
    others = [each for each in table.columns if each not in found]
    renames = {}
    for name, axis, pattern in zip(found, "xy", _AXES, strict=True):
        if name not in table.columns:
            likely = [each for each in others if pattern.fullmatch(str(each))]
            renames[min(likely, key=_unlikeness, default=f"its {axis}")] = name
    if renames:
        raise InputError(
            f"There is no column {quoted(renames.values())} for the coordinates, which need the "
            f"survey's names. The columns are {quoted(table.columns, 20)}. If it has the survey's "
            f"units and system, rename them, as with .rename(columns={renames}), or in the file."
        )


def _unlikeness(name: Column) -> tuple[bool, int]:
    """'Lat' is a likelier coordinate than 'plate' or than 'n', which is often a count."""
    return str(name).casefold() in ("e", "n"), len(str(name))


def complete(table: pd.DataFrame, name: Column, role: str) -> pd.Series:
    """A column that has a value on every row."""
    values = column(table, name, role)
    if (missing := values.isna().to_numpy()).any():
        raise InputError(
            f"Column '{name}' ({role}) is missing on {name_rows(table, missing)}. "
            "Fill in those values, or remove those rows."
        )
    return values


def numbers(
    table: pd.DataFrame, name: Column, role: str, may_be_missing: bool = False
) -> np.ndarray:
    """A column of finite numbers, with NaN for missing ones where those are allowed."""
    values = (column if may_be_missing else complete)(table, name, role)
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
        is_number = values.map(lambda v: isinstance(v, int | float | np.integer | np.floating))
        if (other := (~is_number & values.notna()).to_numpy()).any():
            raise InputError(_not_numbers(table, name, role, other))
    result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    result[np.isnan(result)] = np.nan  # R's NA is a signalling NaN, which even np.nanmin returns.
    if (infinite := np.isinf(result)).any():
        raise InputError(
            f"Column '{name}' ({role}) is infinite on {name_rows(table, infinite)}. "
            "Correct those values."
        )
    return result


def positive(
    table: pd.DataFrame, name: Column, role: str, may_be_missing: bool = False
) -> np.ndarray:
    values = numbers(table, name, role, may_be_missing)
    if (bad := values <= 0).any():
        raise InputError(
            f"Column '{name}' ({role}) is zero or negative on {name_rows(table, bad)}. Give those "
            f"rows their {role}, or remove them."
        )
    return values


def row_values(table: pd.DataFrame, given: RowValues, argument: str) -> np.ndarray:
    """A number for each row, from a column's name, an array in row order, or one for all."""
    if isinstance(given, str):
        return numbers(table, given, argument)
    if np.ndim(given) == 0 and np.asarray(given).dtype.kind in "iuf":
        if not np.isfinite(given):
            raise InputError(f"{argument} must be a finite number, not {given}.")
        return np.full(len(table), np.asarray(given, dtype=float))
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


def mask(table: pd.DataFrame, given: RowValues, argument: str) -> np.ndarray:
    values = row_values(table, given, argument)
    if (bad := ~np.isin(values, (0, 1))).any():
        raise InputError(f"{argument} must be True or False, unlike on {name_rows(table, bad)}.")
    return values == 1


def check_counts(
    table: pd.DataFrame, name: Column, values: np.ndarray, otherwise: str = ""
) -> None:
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


def _not_numbers(table: pd.DataFrame, name: Column, role: str, other: np.ndarray) -> str:
    start = f"Column '{name}' ({role}) must hold numbers, but"
    if (text := unreadable(values := column(table, name, role))).any():
        found = list(dict.fromkeys(map(str, values[text])))
        return (
            f"{start} has {quoted(found, 3)} on {name_rows(table, text)}. Write "
            f"plain numbers, and leave a cell empty where there is no value. {_cure_for(found)}"
        )
    return (
        f"{start} holds them as text or categories on {name_rows(table, other)}. "
        "Convert it with pandas.to_numeric or, if it is a GIS layer's text field, read the file "
        "with decimal='.' (--decimal .)."
    )


def _cure_for(texts: list[str]) -> str:
    if all(re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", each) for each in texts):
        return (
            "Brackets or a trailing minus could mean a negative or a doubtful value: write -3 or 3."
        )
    if all(re.fullmatch(r"[-+.,]*\d[-+\d.,]*", each) for each in texts):
        return "If a comma or a point marks decimals, give decimal= (--decimal) when reading."
    return (
        f"If {quoted(texts[:3])} means that there is none, read the file with "
        f"missing={texts[:3]} (--missing)."
    )


def warn_of_census(name: Column) -> None:
    warn(
        f"Every row has a value of '{name}', so the table is taken as a census and totals have no "
        "sampling error. If the region has sites that were not surveyed, they need rows too: see "
        "stb.build_frame."
    )


def check_spellings(table: pd.DataFrame, name: Column) -> None:
    """'High' and 'HIGH ' would otherwise become two levels without a word."""
    values = column(table, name, "a factor")
    for levels in names.spellings(values) if values.dtype.kind == "O" else ():
        rarest = (values == levels[-1]).fillna(False).to_numpy(bool)
        found = f"Column '{name}' has {quoted(levels)}; see {name_rows(table, rarest)}."
        if isinstance(values.dtype, pd.CategoricalDtype):
            warn(f"{found} As categories they count as different levels.")
        else:
            raise InputError(
                f"{found} If they mean the same, spell them alike or read the file with "
                "merge_spellings=True (--merge-spellings). If not, rename one."
            )


def has_geometry(table: pd.DataFrame | pd.Series) -> bool:
    if isinstance(table, pd.Series):
        return hasattr(table, "crs")
    is_spatial = hasattr(type(table), "active_geometry_name")
    return is_spatial and table.active_geometry_name in table.columns


def column_list(given: Columns) -> list[Column]:
    """One column name or several, as a list."""
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
