"""The difference and the ratio of two totals, allowing for their covariance."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, listing, quoted, warn
from stbayes.totals.intervals import t_value
from stbayes.totals.joint import diagonal, with_own_covariance
from stbayes.totals.pulled import allows_for
from stbayes.totals.results import (
    ERROR,
    FREEDOM,
    PULL,
    critical_value,
    from_draws,
    from_moments,
    is_result,
    twin,
)
from stbayes.totals.tails import DELTA_METHOD

_Labels = dict[Hashable, object]


class _Pair(NamedTuple):
    """Two totals, over whatever dimensions are left, with the moments of their errors."""

    a: xr.Dataset
    b: xr.Dataset
    moments: dict[str, tuple[xr.DataArray, xr.DataArray, xr.DataArray]]  # aa, ab and bb

    def variance(self, slope: xr.DataArray | float, of: str = "covariance") -> xr.DataArray:
        """Of a − slope × b."""
        aa, ab, bb = self.moments[of]
        return (aa - 2 * slope * ab + slope**2 * bb).clip(min=0)

    @property
    def for_interval(self) -> str:
        return ERROR if ERROR in self.moments else "covariance"

    def quantile(self, level: float) -> xr.DataArray:
        if FREEDOM not in self.a:
            return xr.full_like(self.a["estimate"], critical_value(level))
        return xr.apply_ufunc(t_value, np.minimum(self.a[FREEDOM], self.b[FREEDOM]), level)


def difference(totals: xr.Dataset, first: object, second: object) -> xr.Dataset:
    """The first total minus the second, with its standard error and interval.

    Args:
        totals: The result of `total`, `mean`, `design_total` or `compare_totals`.
        first, second: Labels such as 2020 or, where there are several dimensions, dictionaries
            such as {"year": 2020}. A dimension that they leave out stays in the result.
    """
    a, b, _ = pair = _pair(totals, first, second)
    level, zero = totals.attrs["level"], xr.zeros_like(a["estimate"])
    if "draws" in totals:
        drawn = from_draws(zero, a["draws"] - b["draws"], level, joint=False)
        if totals.attrs.get("se") == DELTA_METHOD:
            drawn = drawn.assign(se=pair.variance(1) ** 0.5)
        return _finish(_with_pull(drawn, pair, totals), totals)
    estimate = a["estimate"] - b["estimate"]
    result = from_moments(zero, estimate, pair.variance(1), level)
    margin = pair.quantile(level) * np.sqrt(pair.variance(1, pair.for_interval))
    result = result.assign(lower=estimate - margin, upper=estimate + margin)
    return _finish(_with_pull(result, pair, totals), totals)


def ratio(totals: xr.Dataset, first: object, second: object) -> xr.Dataset:
    """The first total divided by the second. The arguments are those of `difference`.

    A posterior's ratio comes from its draws. Otherwise the standard error is the delta method's
    and the interval is Fieller's, calibrated if the totals' intervals are.
    """
    a, b, _ = pair = _pair(totals, first, second)
    level, zero = totals.attrs["level"], xr.zeros_like(a["estimate"])
    if (b["estimate"] == 0).any():
        raise InputError(f"The total for {second!r} is zero, so there is no ratio to it.")
    (_, between, below), q2 = pair.moments[pair.for_interval], pair.quantile(level) ** 2
    is_vague = (b["lower"] <= 0) & (b["upper"] >= 0)
    if (is_vague := is_vague if "draws" in totals else q2 * below >= b["estimate"] ** 2).any():
        warn(
            f"A symmetric interval of the total for {second!r} includes zero, so the ratio is "
            "unbounded and its standard error means little. Use stb.difference instead."
        )
    estimate = a["estimate"] / b["estimate"]
    if "draws" in totals:
        drawn = from_draws(zero, a["draws"] / b["draws"], level, joint=False)
        if totals.attrs.get("se") == DELTA_METHOD:
            se = pair.variance(estimate) ** 0.5 / abs(b["estimate"])
            drawn = drawn.assign(estimate=estimate, se=se)
        return _finish(_with_pull(drawn, pair, totals, estimate), totals)

    result = from_moments(zero, estimate, pair.variance(estimate) / b["estimate"] ** 2, level)
    # Fieller: the ratios ρ at which a − ρb is within q standard errors of zero. Writing
    # ρ = estimate + d gives (1 − g) d² − 2 tilt d − q² variance = 0.
    scale = q2 / b["estimate"] ** 2
    g, tilt = (scale * below).where(~is_vague, 0), scale * (estimate * below - between)
    reach = np.sqrt(tilt**2 + (1 - g) * scale * pair.variance(estimate, pair.for_interval))
    result["lower"] = (estimate + (tilt - reach) / (1 - g)).where(~is_vague, -math.inf)
    result["upper"] = (estimate + (tilt + reach) / (1 - g)).where(~is_vague, math.inf)
    return _finish(_with_pull(result, pair, totals, estimate), totals)


def _with_pull(
    change: xr.Dataset, pair: _Pair, totals: xr.Dataset, ratio: xr.DataArray | None = None
) -> xr.Dataset:
    """Other times pull a steady change toward none, so one limit moves out to allow for that."""
    a, b, _ = pair
    if PULL not in a:
        return change
    pull = a[PULL] - b[PULL] if ratio is None else (a[PULL] - ratio * b[PULL]) / b["estimate"]
    size = change["estimate"] - (0 if ratio is None else 1)
    pull, size, se = xr.broadcast(pull, size, change["se"])
    if not allows_for(pull.values, size.values, se.values, totals):
        return change
    lower, upper = change["lower"] - pull.clip(min=0), change["upper"] - pull.clip(max=0)
    if ratio is not None:
        is_positive = (a["lower"] >= 0) & (b["lower"] >= 0)
        lower = lower.where(~is_positive | (lower > 0), 0)
    return change.assign(lower=lower, upper=upper)


def _pair(totals: xr.Dataset, first: object, second: object) -> _Pair:
    if not is_result(totals, "covariance"):
        raise InputError("totals must be a result of total() or mean(), with its covariance.")
    totals = with_own_covariance(totals)
    one, other = _labels(totals, first), _labels(totals, second)
    if one.keys() != other.keys():
        raise InputError(f"{first!r} and {second!r} must name the same dimensions.")
    pairs, names = (
        ((one, one), (one, other), (other, other)),
        [n for n in ("covariance", ERROR) if n in totals],
    )
    moments = {}
    for name in names:
        aa, ab, bb = (_entry(totals, name, *pair) for pair in pairs)
        moments[name] = (aa, ab, bb)
    summaries = totals.drop_vars(names)
    summaries = summaries.drop_dims([twin(n) for n in totals.coords if twin(n) in summaries.dims])
    return _Pair(summaries.sel(one, drop=True), summaries.sel(other, drop=True), moments)


def _entry(totals: xr.Dataset, name: str, row: _Labels, column: _Labels) -> xr.DataArray:
    entry = totals[name].sel(row, drop=True)
    entry = entry.sel({twin(each): label for each, label in column.items()}, drop=True)
    return diagonal(entry, totals["estimate"].sel(row, drop=True))


def _labels(totals: xr.Dataset, labels: object) -> _Labels:
    dimensions = [name for name in totals["estimate"].dims if name != "method"]
    if not isinstance(labels, Mapping):
        if len(dimensions) != 1:
            raise InputError(
                f"These totals are grouped by {quoted(dimensions) or 'nothing'}. Group them by "
                "one column, or name each total by a dictionary such as {'year': 2020}."
            )
        labels = {dimensions[0]: labels}
    if unknown := [name for name in labels if name not in dimensions]:
        raise InputError(
            f"These totals are grouped by {quoted(dimensions)}, not by {quoted(unknown)}."
        )
    return {name: _find(totals.indexes[name], name, label) for name, label in labels.items()}


def _find(index: pd.Index, name: Hashable, label: object) -> object:
    """The index's own label for one that may be written as text, as dates often are."""
    if np.asarray(label).ndim == 0:
        matches = index[(index == label) | (index.astype(str) == str(label))]
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"There is no total for {name} {label!r}. There are {listing(index, 12)}.")


def _finish(result: xr.Dataset, totals: xr.Dataset) -> xr.Dataset:
    if result["se"].isnull().any():
        warn("One of the two totals, or its standard error, is NaN, and so is this result.")
    return result.drop_vars(["observed", "covariance"], errors="ignore").assign_attrs(totals.attrs)
