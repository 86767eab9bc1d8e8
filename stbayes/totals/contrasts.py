"""The difference and the ratio of two totals, allowing for their covariance."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import Accept, InputError, listing, quoted, warn
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.totals.grounds import check_same_ground
from stbayes.totals.intervals import t_value
from stbayes.totals.joint import diagonal, needs_covariance, with_own_covariance
from stbayes.totals.own_level import compared
from stbayes.totals.results import (
    ERROR,
    FREEDOM,
    ONLY_ZEROS,
    critical_value,
    from_draws,
    from_moments,
    is_of_fit,
    is_result,
    twin,
)
from stbayes.totals.separate import check_level, joined, labelled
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


@quiet_arithmetic
def difference(
    totals: xr.Dataset,
    first: object,
    second: object,
    *,
    own_level: bool = True,
    accept: Accept = None,
) -> xr.Dataset:
    """The first total minus the second, with its standard error and interval.

    Args:
        totals: The result of `total`, `mean`, `design_total` or `compare_totals`. Separate
            surveys, from `fit_surveys` or `xr.concat`, are taken as independent.
        first, second: Labels such as 2020 or, where there are several dimensions, dictionaries
            such as {"year": 2020}. A dimension that they leave out stays in the result.
        own_level: Whether two times are compared each at its own level. The usual estimates
            borrow from other times, and understate a change.
        accept: "frames", if it is meant that the two times have different frames.
    """
    a, b, _ = pair = _pair(totals, first, second, own_level, accept)
    level, zero = a.attrs["level"], xr.zeros_like(a["estimate"])
    if "draws" in a:
        drawn = from_draws(zero, a["draws"] - b["draws"], level, joint=False)
        if a.attrs.get("se") == DELTA_METHOD:
            drawn = drawn.assign(se=pair.variance(1) ** 0.5)
        return _finish(drawn, a)
    estimate = a["estimate"] - b["estimate"]
    result = from_moments(zero, estimate, pair.variance(1), level)
    margin = pair.quantile(level) * np.sqrt(pair.variance(1, pair.for_interval))
    result = result.assign(lower=estimate - margin, upper=estimate + margin)
    return _finish(result, a)


@quiet_arithmetic
def ratio(
    totals: xr.Dataset,
    first: object,
    second: object,
    *,
    own_level: bool = True,
    accept: Accept = None,
) -> xr.Dataset:
    """The first total divided by the second. The arguments are those of `difference`.

    A posterior's ratio comes from its draws. Otherwise the standard error is the delta method's
    and the interval is Fieller's, calibrated if the totals' intervals are.
    """
    a, b, _ = pair = _pair(totals, first, second, own_level, accept)
    level, zero = a.attrs["level"], xr.zeros_like(a["estimate"])
    if (b["estimate"] == 0).any():
        raise InputError(f"The total for {second!r} is zero, so there is no ratio to it.")
    if ONLY_ZEROS in b and (b[ONLY_ZEROS] > 0).any():
        raise InputError(
            f"Every count behind the total for {second!r} is zero, so there is no ratio to it. "
            "Use stb.difference."
        )
    (_, between, below), q2 = pair.moments[pair.for_interval], pair.quantile(level) ** 2
    is_vague = q2 * below >= b["estimate"] ** 2
    if "draws" in b:
        ends = b["draws"].quantile([(1 - level) / 2, (1 + level) / 2], ["chain", "draw"])
        is_vague = ends.prod("quantile") <= 0
    if is_vague.any():
        warn(
            f"A symmetric interval of the total for {second!r} includes zero, so the ratio is "
            "unbounded and its standard error means little. Use stb.difference instead."
        )
    estimate = a["estimate"] / b["estimate"]
    if "draws" in a:
        is_zero = b["draws"] == 0  # as a very small count's can be
        ratios = a["draws"] / b["draws"].where(~is_zero, 1e-9 * b["estimate"])
        drawn = from_draws(zero, ratios, level, joint=False)
        has_zero = is_zero.any(["chain", "draw"])
        se = pair.variance(estimate) ** 0.5 / abs(b["estimate"])
        drawn["se"] = se.where(has_zero | (a.attrs.get("se") == DELTA_METHOD), drawn["se"])
        # The mean of a ratio's draws runs high.
        drawn["estimate"] = estimate.where(has_zero | is_of_fit(totals), drawn["estimate"])
        drawn["upper"] = drawn["upper"].where(~(has_zero & is_vague), math.inf)
        return _finish(drawn, a)

    result = from_moments(zero, estimate, pair.variance(estimate) / b["estimate"] ** 2, level)
    # Fieller: the ratios ρ at which a − ρb is within q standard errors of zero. Writing
    # ρ = estimate + d gives (1 − g) d² − 2 tilt d − q² variance = 0.
    scale = q2 / b["estimate"] ** 2
    g, tilt = (scale * below).where(~is_vague, 0), scale * (estimate * below - between)
    reach = np.sqrt(tilt**2 + (1 - g) * scale * pair.variance(estimate, pair.for_interval))
    result["lower"] = (estimate + (tilt - reach) / (1 - g)).where(~is_vague, -math.inf)
    result["upper"] = (estimate + (tilt + reach) / (1 - g)).where(~is_vague, math.inf)
    return _finish(result, a)


def _pair(
    totals: xr.Dataset, first: object, second: object, own_level: bool, accept: Accept
) -> _Pair:
    check_level(totals)
    if not is_result(totals, "covariance"):
        raise InputError(
            f"totals must be a result of total() or mean(). {needs_covariance(totals)}"
        )
    totals = labelled(totals)
    one, other = _labels(totals, first), _labels(totals, second)
    if one.keys() != other.keys():
        raise InputError(f"{first!r} and {second!r} must name the same dimensions.")
    across = [name for name in one if one[name] != other[name]]
    totals = with_own_covariance(joined(totals, across))
    totals = compared(totals, across if own_level else ())
    pairs = (one, one), (one, other), (other, other)
    names = [n for n in ("covariance", ERROR) if n in totals]
    moments = {}
    for name in names:
        aa, ab, bb = (_entry(totals, name, *pair) for pair in pairs)
        moments[name] = (aa, ab, bb)
    summaries = totals.drop_vars(names)
    summaries = summaries.drop_dims([twin(n) for n in totals.coords if twin(n) in summaries.dims])
    a, b = summaries.sel(one, drop=True), summaries.sel(other, drop=True)
    check_same_ground([a, b], across, accept)
    return _Pair(a, b, moments)


def _entry(totals: xr.Dataset, name: str, row: _Labels, column: _Labels) -> xr.DataArray:
    entry = totals[name].sel(row, drop=True)
    entry = entry.sel({twin(each): label for each, label in column.items()}, drop=True)
    return diagonal(entry, totals["estimate"].sel(row, drop=True))


def _labels(totals: xr.Dataset, labels: object) -> _Labels:
    dimensions = [name for name in totals["estimate"].dims if name != "estimator"]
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
