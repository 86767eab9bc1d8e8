"""What a Gaussian total's kriging variance leaves out, for its calibrated interval."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stbayes.progress import progress
from stbayes.runtime import float64, serial_blas
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.estimation.plausible import cubature
from stbayes.spacetime.prediction.requests import Moments, Request, Task
from stbayes.spacetime.prediction.routes import kriging_for
from stbayes.spacetime.setup.labels import Label
from stbayes.totals.detected import Correction
from stbayes.totals.intervals import (
    NORMAL_FREEDOM,
    Calibration,
    calibrate,
    freedoms_of,
    pooled_freedom,
)

# Kriging again for each set of parameters is cheap up to these sizes. Beyond, a sample stands in.
_MOST_SITES, _MOST_TOTALS = 1000, 200


@float64
def calibrated(
    totals: xr.Dataset,
    optima: Mapping[Label, Optimum],
    request: Request,
    parts: list[Moments],
    correction: Correction | None,
) -> xr.Dataset:
    """`parts` holds each task's kriging at the estimated parameters."""
    groups, count = request.groups, request.groups.count
    error = np.zeros((count, count) if request.joint else count)
    variances, freedoms = np.zeros((len(parts), count)), np.ones((2, len(parts), count))
    extra = np.zeros(count)
    with progress("Calibrating", len(parts)) as advance:
        for index, (task, part) in enumerate(zip(request.tasks, parts, strict=True)):
            optimum = optima[task.stratum]
            with serial_blas(not optimum.stratum.cost.threaded):
                own = _mean_squared_error(optimum, task, part)
                residuals = _residuals(optimum)
            freedoms[:, index, task.totals] = _freedom(optimum, task, residuals)
            error[np.ix_(*[task.totals] * error.ndim)] += own
            variances[index, task.totals] = _diagonal(own)
            extra[task.totals] += _diagonal(own).clip(0) * _excess_scatter(optimum, task, residuals)
            advance(1)
    freedom = pooled_freedom(variances, freedoms, correction.variance if correction else 0)
    error += correction.spread if correction else 0
    return calibrate(totals, groups, Calibration(error, freedom, request.is_positive, extra))


def _mean_squared_error(optimum: Optimum, task: Task, fitted: Moments) -> np.ndarray:
    """Over plausible parameters: the mean kriging variance, plus the prediction's mean shift²."""
    if len(task.cells.sites) <= _MOST_SITES and len(task.totals) <= _MOST_TOTALS:
        return _averaged(optimum, task, fitted)
    sample, chosen, scale = _sample_of(task)
    plain = kriging_for(optimum.stratum, sample, joint=True)(optimum.conditional, lambda _: None)
    # The excess comes of the parameters, which all cells share, so it grows with the weights.
    excess = _averaged(optimum, sample, plain) - plain.spread
    growth = np.median(np.diagonal(excess) / np.maximum(np.diagonal(plain.spread), 1e-300))
    others, excess = growth * _diagonal(fitted.spread), excess * np.outer(scale, scale)
    others[chosen] = np.diagonal(excess)
    if fitted.spread.ndim == 1:
        return fitted.spread + others
    whole = np.diag(others)
    whole[np.ix_(chosen, chosen)] = excess
    return fitted.spread + whole


def _averaged(optimum: Optimum, task: Task, fitted: Moments) -> np.ndarray:
    kriging = kriging_for(optimum.stratum, task, fitted.spread.ndim == 2)
    total, count = np.zeros_like(fitted.spread), 0
    for given in cubature(optimum):
        mean, spread = kriging(given, lambda _: None)
        shift = mean - fitted.mean
        total += spread + (np.outer(shift, shift) if spread.ndim == 2 else shift**2)
        count += 1
    return total / count if count else fitted.spread


def _sample_of(task: Task) -> tuple[Task, np.ndarray, np.ndarray]:
    """The task at a sample of its sites; the totals that it keeps; their whole over their part."""
    rng, sizes = np.random.default_rng(0), sparse.diags_array(task.areas) @ abs(task.weights)
    ranks = rng.permutation(len(task.cells.sites))[task.cells.site_index]
    rows = np.flatnonzero(ranks < _MOST_SITES)
    chosen = np.sort(rng.permutation(np.unique(task.weights[rows].indices))[:_MOST_TOTALS])
    scale = sizes.sum(axis=0)[chosen] / sizes[rows].sum(axis=0)[chosen]
    return task.take(chosen, ranks < _MOST_SITES), chosen, scale


def _residuals(optimum: Optimum) -> np.ndarray | None:
    """The standardised leave-one-out residuals. Fixed parameters are known, and need none."""
    if not optimum.stratum.free:
        return None
    given = optimum.conditional
    inverse = given.inverse_diagonal()
    precision = inverse - np.sum(given.correction**2, axis=1)
    return given.weights / np.sqrt(np.where(precision > 1e-9 * inverse, precision, np.nan))


def _excess_scatter(optimum: Optimum, task: Task, residuals: np.ndarray | None) -> np.ndarray:
    """The share (k,) by which the mean squared residual at each total's times passes that of all.

    Counts scatter most in a peak year, often by too little for it to get a spread of its own. Less
    scatter earns nothing, since a sample that missed the dense sites has that too.
    """
    stratum = optimum.stratum
    if residuals is None or len(stratum.cells.times) < 2 or not np.nansum(residuals**2):
        return np.zeros(len(task.totals))
    squares = pd.Series(residuals**2, stratum.cells.times[stratum.cells.time_index])
    by_time = squares.groupby(level=0).mean().loc[stratum.own_times()] / squares.mean() - 1
    by_cell = by_time.reindex(task.cells.times).fillna(0).to_numpy()[task.cells.time_index]
    shares = (sparse.diags_array(task.areas) @ task.weights).power(2)
    return np.maximum(by_cell @ shares, 0) / np.maximum(shares.sum(axis=0), 1e-300)


def _freedom(optimum: Optimum, task: Task, residuals: np.ndarray | None) -> np.ndarray:
    """From the tails of the residuals."""
    stratum, given = optimum.stratum, optimum.conditional
    if residuals is None:
        return np.full((2, 1), NORMAL_FREEDOM)
    is_fitted = np.isin(stratum.structure.log_sd, stratum.free)
    if stratum.own_spreads is None or not is_fitted.any():
        return freedoms_of(residuals)[:, None]
    # A level's own spread is known from its own rows alone.
    variances, freedoms = [], []
    for level in np.unique(stratum.variance_design[:, is_fitted], axis=0):
        rows, cells = (
            np.isclose(each.variance_design[:, is_fitted], level).all(axis=1)
            for each in (stratum, task)
        )
        sizes = sparse.diags_array(task.areas * cells) @ task.weights
        shares = sizes.power(2).sum(axis=0) + sizes.sum(axis=0) ** 2 / rows.sum()
        variances.append(shares * np.mean(stratum.scale(given.params)[rows] ** 2))
        freedoms.append(freedoms_of(residuals[rows] if rows.sum() > 4 else residuals))
    found = pooled_freedom(np.array(variances), np.array(freedoms).T[:, :, None])
    return np.minimum(found, freedoms_of(residuals)[:, None])


def _diagonal(spread: np.ndarray) -> np.ndarray:
    return np.diagonal(spread) if spread.ndim == 2 else spread
