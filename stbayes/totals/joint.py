"""Whether the covariance of some totals still belongs to them, after a user's steps in xarray."""

import math
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted, warn
from stbayes.totals.groups import MOST_JOINT
from stbayes.totals.results import FREEDOM, MATRICES, is_result, twin

_TOLERANCE = 1e-4


def with_own_covariance(totals: xr.Dataset) -> xr.Dataset:
    """The same totals, allowing for a change of units such as `totals / 1000`.

    xarray multiplies every variable by such a factor, where a covariance needs its square.
    """
    variance = diagonal(totals["covariance"], totals["estimate"])
    factors = (totals["se"] ** 2 / variance.where(variance > 0)).values
    factors = factors[np.isfinite(factors)]
    if np.allclose(factors, 1, rtol=_TOLERANCE, atol=0):
        return totals
    if factors[0] > 0 and np.allclose(factors, factors[0], rtol=1e-9, atol=0):
        powers = dict.fromkeys(MATRICES, 1) | {FREEDOM: -1}
        return totals.assign(
            {n: totals[n] * factors[0] ** p for n, p in powers.items() if n in totals}
        )
    if "draws" not in totals:
        warn(
            "The covariance of these totals does not match their standard errors, as happens when "
            "a result is summed or rescaled in xarray, so this error may be wrong. Ask for the "
            "totals that you need with by= and weights=, or with mean()."
        )
    return totals


def needs_covariance(totals: object) -> str:
    """What to do about totals that have none."""
    if is_result(totals, "estimate") and cast(xr.Dataset, totals)["estimate"].size > MOST_JOINT:
        return (
            f"Over {MOST_JOINT:,} totals come without the covariance that a change needs. Ask for "
            "fewer at once: give total() a frame= with only their rows, or a coarser by=."
        )
    return "Pass it whole, with its covariance."


def diagonal(matrix: xr.DataArray, estimate: xr.DataArray) -> xr.DataArray:
    """Along each grouping, including one already selected from, each label meets itself."""
    same = {}
    for name in estimate.coords:
        if twin(name) in matrix.dims:
            same[twin(name)] = places_of(matrix.get_index(twin(name)), estimate[name])
    if lost := sorted({*matrix.dims} - {*estimate.dims} - same.keys(), key=str):
        raise InputError(
            f"The covariance of these totals runs over {quoted(lost)}, which matches none of their "
            "labels. Select with .sel() and without drop=True, rename nothing, and in place of "
            ".sum() ask for totals with another by=."
        )
    return matrix.isel(same).drop_vars(list(same), errors="ignore")


def as_matrix(totals: xr.Dataset, name: str) -> np.ndarray:
    """What each total's own survey gives as its covariance (..., k, k) with each total's labels."""
    like, matrix, columns = totals["estimate"], totals[name].variable, {}
    for each in (each for each in like.coords if twin(each) in matrix.dims):
        places = places_of(totals.get_index(twin(each)), totals[each])
        columns[twin(each)] = xr.Variable(list(map(twin, places.dims)), places.values)
    # Estimators share their data, so each has a matrix of its own.
    outer = {name: size for name, size in like.sizes.items() if name == "estimator"}
    inner = {name: size for name, size in like.sizes.items() if name != "estimator"}
    both = outer | inner | {twin(name): size for name, size in inner.items()}
    count = math.prod(inner.values())
    return matrix.isel(columns).set_dims(both).values.reshape(*outer.values(), count, count)


def places_of(index: pd.Index, labels: xr.DataArray) -> xr.DataArray:
    # xarray gives dates with a time zone as plain ones in UTC.
    wanted = np.ravel(labels.values)
    places = index.get_indexer(
        pd.to_datetime(wanted, utc=True) if getattr(index, "tz", None) else wanted
    )
    if (places < 0).any():
        raise InputError(
            f"The labels of '{labels.name}' are not those of the totals' covariance. Change them "
            "in the survey's table, and not in the result."
        )
    return xr.DataArray(places.reshape(labels.shape), dims=labels.dims)
