"""The totals of a Gaussian fit, from their kriging moments."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from stbayes.runtime import float64, serial_blas
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.prediction.calibration import calibrated
from stbayes.spacetime.prediction.influence import carried
from stbayes.spacetime.prediction.levels import Levels
from stbayes.spacetime.prediction.partitions import partitions
from stbayes.spacetime.prediction.requests import Request
from stbayes.spacetime.prediction.routes import add_up, krige
from stbayes.spacetime.setup.labels import Label
from stbayes.totals.detected import Correction
from stbayes.totals.intervals import above_observed
from stbayes.totals.own_level import reaching_own_level, with_levels
from stbayes.totals.results import from_moments


def kriged_totals(
    optima: Mapping[Label, Optimum], request: Request, level: float, interval: str | None
) -> xr.Dataset:
    parts, groups = krige(optima, request), request.groups
    mean, spread = add_up(parts, request)
    survey, correction = (
        np.diagonal(spread) if request.joint else spread,
        missed_in(optima, request),
    )
    if correction:
        mean, spread = mean + correction.missed, spread + correction.spread
    labelled = groups.label_pairs(spread) if request.joint else groups.label(spread)
    totals = from_moments(groups.label(request.observed), groups.label(mean), labelled, level)
    totals = correction.with_sources(totals, groups, survey) if correction else totals
    totals = _with_own_level(totals, optima, request)
    if interval in (None, "calibrated"):
        totals = calibrated(totals, optima, request, parts, correction)
        return reaching_own_level(totals, groups.label(request.is_positive))
    if request.surveyed and interval != "normal":
        # A surveyed site holds no fewer than were seen in it.
        is_flown = np.diff(request.surveyed.weights.indptr) > 0
        totals = above_observed(totals, groups.label(is_flown))
    return totals.assign_attrs(interval="normal")


@float64
def _with_own_level(
    totals: xr.Dataset, optima: Mapping[Label, Optimum], request: Request
) -> xr.Dataset:
    count, strata = request.groups.count, {label: each.stratum for label, each in optima.items()}
    for name, found in partitions(strata, request).items():
        shift = np.zeros(count)
        covariance = totals["covariance"].values.reshape(count, count).copy()
        for task in (task for task in request.tasks if task.stratum in found):
            stratum, (rows, cells) = strata[task.stratum], found[task.stratum]
            with serial_blas(not stratum.cost.threaded):
                levels = Levels(stratum, optima[task.stratum].conditional, rows)
                mean, root = levels.shift(task, cells)
            shift[task.totals] += mean
            covariance[np.ix_(task.totals, task.totals)] += root @ root.T
        totals = with_levels(totals, request.groups, name, shift, covariance)
    return totals


def missed_in(optima: Mapping[Label, Optimum], request: Request) -> Correction | None:
    if (surveyed := request.surveyed) is None:
        return None
    sums = surveyed.nothing_carried()
    for task in request.tasks:
        optimum = optima[task.stratum]
        sums[task.totals] += carried(surveyed, optimum.stratum, optimum.conditional, task)
    return surveyed.correction(sums, request.joint)
