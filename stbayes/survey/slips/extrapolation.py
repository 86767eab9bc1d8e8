"""Covariates that lie outside their surveyed range where they must be predicted from."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.survey.slips.codes import are_unmistakable, codes_among, spelt
from stbayes.survey.slips.slip import Slip, as_floats, change
from stbayes.tables.checks import Column, name_rows

# In surveyed ranges: how far beyond is worth a second look, and how far is hardly credible.
_BEYOND, _WILD = 0.5, 5.0
# A smooth goes on along its last slope, which few rows have set.
_BEYOND_A_SMOOTH = 0.1


class Excess(NamedTuple):
    """One covariate's rows that lie well beyond the survey's, or hold a code."""

    name: Column
    rows: np.ndarray  # positions in the frame
    values: np.ndarray  # on those rows
    limits: tuple[float, float]  # of the surveyed values
    share: float  # of the rows that must be predicted
    is_code: bool
    usual: float

    @property
    def reach(self) -> float:
        low, high = self.limits
        return float(max(self.values.max() - high, low - self.values.min()) / (high - low))

    @property
    def is_blatant(self) -> bool:
        """Whether it is worth a warning whatever its effect."""
        return self.is_code or self.share > 0.25 or self.reach > 4 * _WILD

    @property
    def check(self) -> str | None:
        """The name under which it is refused, if it moves a total."""
        if self.is_code:
            return "codes" if are_unmistakable(self.values, *self.limits) else None
        return "extrapolation" if self.reach > 4 * _WILD else None

    def held_back(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with a code at the surveyed median, and anything else at the nearest limit."""
        values, table = table[self.name].to_numpy(float, na_value=np.nan, copy=True), table.copy()
        values[self.rows] = self.usual if self.is_code else self.values.clip(*self.limits)
        table[self.name] = values
        return table


def excess(
    name: Column, seen: np.ndarray, values: np.ndarray, rows: np.ndarray, is_smooth: bool = False
) -> Iterator[Excess]:
    """`values` are those of the `rows` that must be predicted."""
    low, high = float(seen.min()), float(seen.max())
    beyond = np.fmax(values - high, low - values)
    if not (beyond > 0).any():
        return
    coded = codes_among(np.append(values, seen), name)[: len(values)] & (beyond > 0)
    is_far = beyond > (_BEYOND_A_SMOOTH if is_smooth else _BEYOND) * (high - low)
    for where, is_code in ((coded, True), (~coded & is_far, False)):
        if where.any() and (is_code or low < high):
            share, usual = float(where.mean()), float(np.median(seen))
            yield Excess(name, rows[where], values[where], (low, high), share, is_code, usual)


def with_effect(
    found: Excess, table: pd.DataFrame, given: xr.Dataset, held_back: xr.Dataset
) -> Iterator[Slip]:
    """A skewed covariate often passes its surveyed range, which matters only if a total moves."""
    ours, theirs = (each["estimate"].values for each in (given, held_back))
    moved = np.nansum(abs(ours - theirs)) / max(np.nansum(abs(theirs)), 1e-300)
    if found.is_blatant or moved > (0.03 if found.reach > _WILD else 0.15):
        at = "its surveyed median" if found.is_code else "the edge of that range"
        effect = f"With '{found.name}' at {at} there, {change(given, held_back)}."
        is_moved = (abs(ours - theirs) > held_back["se"].values).any()
        yield described(
            found, name_rows(table, found.rows), effect, found.check if is_moved else None
        )


def in_predictions(found: Excess, table: pd.DataFrame) -> Iterator[Slip]:
    if found.is_code or found.reach > _WILD or (found.share > 0.25 and len(found.rows) >= 10):
        yield described(found, name_rows(table, found.rows), "Do not trust predictions there.")


def over_region(plots: pd.DataFrame, region: pd.DataFrame, has_rows: bool) -> Iterator[Slip]:
    """Covariates over a region, against the plots' values, which may have come from them."""
    for name in (name for name in plots.columns if name in region.columns):
        seen, values = as_floats(plots[name]), as_floats(region[name])
        if seen is None or values is None:
            continue
        seen = seen[~codes_among(seen, name)]
        for found in excess(name, seen, values, np.arange(len(region))):
            if found.is_blatant or found.share > 0.1:
                where = f"{name_rows(region, found.rows)} of covariates" if has_rows else "the map"
                effect = f"That sets the total over about {100 * found.share:.2g}% of the region."
                yield described(found, where, effect, found.check if found.is_code else None)


def described(found: Excess, where: str, effect: str, check: str | None = None) -> Slip:
    (low, high), values = found.limits, found.values
    if found.is_code:
        shown, cure = f"is {spelt(values)}", "If that is a code for 'no data', fill in true values"
    else:
        shown = f"reaches {values[np.argmax(np.fmax(values - high, low - values))]:.6g}"
        cure = "Check its values and unit; or cap it, take it out, or leave those places out"
    return Slip(
        f"'{found.name}' {shown} on {where}, far outside its surveyed range of {low:.4g} to "
        f"{high:.4g}, so the model extrapolates. {effect} {cure}.",
        check=check,
    )
