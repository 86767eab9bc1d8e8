"""What the checks look at, what they find, and the wording that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import listing
from stbayes.tables import names
from stbayes.tables.checks import Column, name_rows


@dataclass(frozen=True)
class Records:
    """A table, with the parts that its columns play."""

    table: pd.DataFrame
    response: str
    counts: np.ndarray  # NaN where a row was not surveyed
    summands: Sequence[Column]  # the columns that the response is made of
    covariates: Sequence[Column] = ()  # those that are not declared as factors
    others: Sequence[Column] = ()  # every other column that the call names
    time: Column = None
    areas: np.ndarray | float = 1.0
    has_frame: bool = True  # False for plots, where an unsurveyed place has no row
    wanted: np.ndarray | bool = True  # the rows that have any weight in the totals

    @cached_property
    def surveyed(self) -> np.ndarray:
        return ~np.isnan(self.counts)

    @cached_property
    def periods(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's place among the distinct times, and those."""
        if self.time is None:
            return np.zeros(len(self.table), dtype=int), pd.Index([0])
        return pd.factorize(self.table[self.time], sort=True)

    @cached_property
    def unused(self) -> dict[Column, pd.Series]:
        used = {*self.summands, *self.covariates, *self.others, self.time}
        return {
            name: values
            for name, values in self.table.items()
            if name not in used and is_plain(values)
        }

    @property
    def set_aside(self) -> str:
        """How to say that a row was not surveyed."""
        return "leave the count empty" if self.has_frame else "remove the row"

    def rows(self, where: np.ndarray) -> str:
        return name_rows(self.table, where)

    def is_moved_by(self, rows: np.ndarray, values: np.ndarray) -> bool:
        """Whether these rows move some time's mean by more than its standard error without them."""
        period = self.periods[0]
        rest = pd.Series(np.where(rows, np.nan, values)).groupby(period)
        gaps = abs(pd.Series(values).groupby(period).mean() - rest.mean())
        is_emptied = (rest.count() == 0) & (np.bincount(period, rows) > 0)
        return bool(((gaps > rest.sem()) | is_emptied).any())


class Correction(NamedTuple):
    """A trial correction, which shows a slip's effect: rows set aside, or a covariate replaced."""

    words: str  # such as "without row 3"
    rows: np.ndarray  # a mask
    covariate: Column = None
    value: float = np.nan


class Slip(NamedTuple):
    message: str
    correction: Correction | None = None
    check: str | None = None  # of an unmistakable slip, which is refused unless this is accepted


def replaced(table: pd.DataFrame, corrections: Sequence[Correction]) -> pd.DataFrame:
    """The table with the covariates that these correct."""
    table = table.copy()
    for correction in corrections:
        if (name := names.match(correction.covariate, table.columns)) in table.columns:
            table[name] = table[name].astype(float).mask(correction.rows, correction.value)
    return table


def set_aside(corrections: Sequence[Correction], size: int) -> np.ndarray:
    masks = [correction.rows for correction in corrections if correction.covariate is None]
    return np.any([np.zeros(size, dtype=bool), *masks], axis=0)


def effect(corrections: Sequence[Correction], given: xr.Dataset, other: xr.Dataset) -> str:
    """`other` holds the totals that the corrected table gives."""
    trial = listing(each.words for each in corrections)
    return (
        f"{trial[0].upper()}{trial[1:]}, {change(given, other)}. Check the field records, correct "
        "the table and run it again."
    )


def change(given: xr.Dataset, other: xr.Dataset) -> str:
    """The totals that change most, as 'the total would be 1,200 in place of 9,000'."""
    before = given["estimate"]
    ours, theirs = before.values.ravel(), other["estimate"].reindex_like(before).values.ravel()
    sizes, parts = np.nan_to_num(abs(ours - theirs)), []
    for index in np.sort(np.argsort(-sizes)[:3]):
        if sizes[index] >= sizes.max() / 4:
            subject = f"the {given.attrs.get('quantity', 'total')}{for_which(before, index)}"
            parts.append(
                f"{subject} would be {number(theirs[index])} in place of {number(ours[index])}"
            )
    return listing(parts)


def for_which(totals: xr.DataArray, index: np.integer) -> str:
    """' for year 2016' at a flat index, or nothing if the totals are not grouped."""
    place = zip(totals.dims, np.unravel_index(index, totals.shape), strict=True)
    where = ", ".join(f"{name} {label(totals.indexes[name][i])}" for name, i in place)
    return f" for {where}" if where else ""


def number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def label(value: object) -> str:
    """A time or a level, as it would be typed."""
    return str(value).removesuffix(" 00:00:00").removesuffix(".0")


def as_floats(values: pd.Series) -> np.ndarray | None:
    if values.dtype.kind not in "iuf":
        return None
    return values.to_numpy(dtype=float, na_value=np.nan)


def are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def is_plain(values: pd.Series) -> bool:
    return str(values.dtype) != "geometry" and (
        values.dtype != object
        or not pd.api.types.infer_dtype(values).startswith(("mixed", "unknown"))
        or all(map(pd.api.types.is_scalar, values))
    )
