"""Totals from several methods, side by side."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from stbayes.errors import InputError, listing
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.netcdf import savable
from stbayes.totals.intervals import NORMAL_FREEDOM
from stbayes.totals.own_level import as_if_own_level
from stbayes.totals.results import (
    ERROR,
    FREEDOM,
    GROUND,
    OF_TRENDS,
    ONLY_ZEROS,
    OWN_COVARIANCE,
    OWN_LEVEL,
    OWN_SE,
    SOURCES,
    SUMMARIES,
    check_totals,
)


@quiet_arithmetic
def compare_totals(**totals: xr.Dataset) -> xr.Dataset:
    """Join results along a new `estimator` dimension, labelled by the arguments' names.

    A total that one method lacks is NaN for that method. Posterior draws stay with the results
    that they came from. Pick one with `.sel(estimator="reml")`.
    """
    if not totals:
        raise InputError("Name the totals to compare, as in compare_totals(reml=fit.total()).")
    for name, result in totals.items():
        check_totals(name, result)
    groupings = {name: _grouping(result) for name, result in totals.items()}
    _check_alike(groupings, "are grouped differently", "Give each the same by=")
    levels = {name: result.attrs["level"] for name, result in totals.items()}
    _check_alike(levels, "have different levels", "Give each the same level=")
    quantities = {name: result.attrs.get("quantity", "total") for name, result in totals.items()}
    _check_alike(quantities, "are different quantities", "Compare like with like")
    if any(ERROR in result for result in totals.values()):
        totals = {name: _as_if_calibrated(result) for name, result in totals.items()}
    if any(OWN_LEVEL in result for result in totals.values()):
        totals = {name: as_if_own_level(result) for name, result in totals.items()}
    for mark in (ONLY_ZEROS, GROUND):
        if any(mark in result for result in totals.values()):
            totals = {name: _with_mark(result, mark) for name, result in totals.items()}
    wanted = [*SUMMARIES, *SOURCES, *OF_TRENDS, "surveyed", "covariance", ERROR, FREEDOM]
    wanted += [OWN_LEVEL, OWN_SE, OWN_COVARIANCE, ONLY_ZEROS, GROUND]
    shared = [name for name in wanted if all(name in each.data_vars for each in totals.values())]
    joined = xr.concat(
        # One that was picked from an earlier comparison still has its label there.
        [result[shared].drop_vars("estimator", errors="ignore") for result in totals.values()],
        pd.Index(list(totals), name="estimator", dtype=object),
        join="outer",
        coords="different",
        compat="equals",
        combine_attrs="drop_conflicts",
    )
    joined.attrs.pop("method", None)
    return savable(joined)


def _as_if_calibrated(totals: xr.Dataset) -> xr.Dataset:
    """So that each method's differences and ratios keep their own kind of interval."""
    if ERROR in totals or "covariance" not in totals:
        return totals
    zero = xr.zeros_like(totals["estimate"])
    return totals.assign({ERROR: totals["covariance"], FREEDOM: zero + NORMAL_FREEDOM})


def _with_mark(totals: xr.Dataset, mark: str) -> xr.Dataset:
    return totals if mark in totals else totals.assign({mark: xr.zeros_like(totals["estimate"])})


def _check_alike(traits: Mapping[str, object], cause: str, cure: str) -> None:
    if len(set(traits.values())) > 1:
        found = listing(f"{name} has {value}" for name, value in traits.items())
        raise InputError(f"The totals {cause}: {found}. {cure}.")


def _grouping(totals: xr.Dataset) -> str:
    kinds = {"i": "numbers", "u": "numbers", "f": "numbers", "M": "dates"}
    dimensions = totals["estimate"].dims
    names = (f"'{name}' ({kinds.get(totals[name].dtype.kind, 'labels')})" for name in dimensions)
    return listing(sorted(names)) or "no grouping"
