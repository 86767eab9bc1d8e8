"""The difference and the ratio of two totals, allowing for their covariance."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, listing, quoted, warn
from stbayes.totals.results import critical_value, from_draws, from_moments, is_result, twin


def difference(totals: xr.Dataset, first: object, second: object) -> xr.Dataset:
    """The first total minus the second, with its standard error and interval.

    Args:
        totals: The result of `total`, `mean`, `design_total` or `compare_totals`.
        first, second: Labels such as 2020 or, where there are several dimensions, dictionaries
            such as {"year": 2020}. A dimension that they leave out stays in the result.
    """
    a, b, between = _pair(totals, first, second)
    level, zero = totals.attrs["level"], xr.zeros_like(a["estimate"])
    if "draws" in totals:
        result = from_draws(zero, a["draws"] - b["draws"], level, joint=False)
    else:
        variance = a["se"] ** 2 + b["se"] ** 2 - 2 * between
        result = from_moments(zero, a["estimate"] - b["estimate"], variance, level)
    return _finish(result, totals)


def ratio(totals: xr.Dataset, first: object, second: object) -> xr.Dataset:
    """The first total divided by the second. The arguments are those of `difference`.

    A posterior's ratio comes from its draws. Otherwise the standard error is the delta method's
    and the interval is Fieller's.
    """
    a, b, between = _pair(totals, first, second)
    level, zero = totals.attrs["level"], xr.zeros_like(a["estimate"])
    if (b["estimate"] == 0).any():
        raise InputError(f"The total for {second!r} is zero, so there is no ratio to it.")
    if (is_vague := (b["lower"] <= 0) & (b["upper"] >= 0)).any():
        warn(
            f"The interval of the total for {second!r} includes zero, so the ratio is unbounded "
            "and its standard error means little. Use stb.difference instead."
        )
    if "draws" in totals:
        return _finish(from_draws(zero, a["draws"] / b["draws"], level, joint=False), totals)

    estimate = a["estimate"] / b["estimate"]
    spread = a["se"] ** 2 - 2 * estimate * between + (estimate * b["se"]) ** 2
    result = from_moments(zero, estimate, spread / b["estimate"] ** 2, level)
    # Fieller: the ratios ρ at which a − ρb is within z standard errors of zero. Writing
    # ρ = estimate + d gives (1 − g) d² − 2 tilt d − z² variance = 0.
    z2 = critical_value(level) ** 2
    g = (z2 * (b["se"] / b["estimate"]) ** 2).where(~is_vague, 0)
    tilt = z2 * (estimate * b["se"] ** 2 - between) / b["estimate"] ** 2
    reach = np.sqrt(tilt**2 + (1 - g) * z2 * result["se"] ** 2)
    result["lower"] = (estimate + (tilt - reach) / (1 - g)).where(~is_vague, -math.inf)
    result["upper"] = (estimate + (tilt + reach) / (1 - g)).where(~is_vague, math.inf)
    return _finish(result, totals)


def _pair(
    totals: xr.Dataset, first: object, second: object
) -> tuple[xr.Dataset, xr.Dataset, xr.DataArray]:
    """The two totals and their covariance, over whatever dimensions are left."""
    if not is_result(totals, "covariance"):
        raise InputError("totals must be a result of total() or mean(), with its covariance.")
    one, other = _labels(totals, first), _labels(totals, second)
    if one.keys() != other.keys():
        raise InputError(f"{first!r} and {second!r} must name the same dimensions.")
    between = totals["covariance"].sel(one, drop=True)
    between = between.sel({twin(name): label for name, label in other.items()}, drop=True)
    # Along any other grouping, including one already selected from, each label meets itself.
    same = {twin(name): between[name] for name in between.coords if twin(name) in between.dims}
    between = between.sel(same).drop_vars(list(same))
    summaries = totals.drop_vars("covariance")
    summaries = summaries.drop_dims([twin(n) for n in totals.coords if twin(n) in summaries.dims])
    return summaries.sel(one, drop=True), summaries.sel(other, drop=True), between


def _labels(totals: xr.Dataset, labels: object) -> dict[Hashable, object]:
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
