"""The semivariogram of each stratum's residuals, labelled."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.covariance.semivariogram import Classes, empirical
from stbayes.errors import warn_of_idle
from stbayes.spacetime.checks import residuals
from stbayes.spacetime.estimation.least_squares import first_residuals
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification

# Pairs grow with the square of the rows, which nothing else on a mesh does.
_MOST_ON_A_MESH = 20_000


def of_strata(
    spec: Specification,
    optima: Mapping[Label, Optimum],
    distances: ArrayLike,
    lags: ArrayLike | None,
    robust: bool,
    angle: float | None,
) -> xr.Dataset:
    """With `optima` it is of their residuals, and has the fitted curve at the classes' means."""
    if lags is not None and len(spec.surveyed_cells.times) == 1:
        warn_of_idle({"lags": "on a survey of one time"})
    swings = spec.structure.stationary(dict.fromkeys(spec.structure.parameters, 0.5)).time.swings
    classes = Classes.of(spec.surveyed_cells, distances, lags, angle, swings)
    parts, survey = [], spec.survey
    for label, stratum in spec.strata.items():
        values = residuals.for_variogram(optima[label]) if optima else first_residuals(stratum)
        used = np.flatnonzero(stratum.family.informs(stratum.counts))
        if stratum.solver.is_sparse and len(used) > _MOST_ON_A_MESH:
            used = np.random.default_rng(0).choice(used, _MOST_ON_A_MESH, replace=False)
        result = empirical(stratum.cells.take(used), values[used], classes, robust)
        arrays = result._asdict()
        if optima:
            distance, lag = np.nan_to_num([result.mean_distance, result.mean_lag])
            fitted = residuals.semivariance(optima[label], angle, distance, lag)
            arrays["fitted"] = np.where(result.pairs > 0, fitted, np.nan)
        variables = {name: (("lag", "distance"), array) for name, array in arrays.items()}
        parts.append(xr.Dataset(variables, {"lag": classes.lags, "distance": classes.distances}))
    joined = spec.join(parts)
    if survey.time is None:
        joined = joined.isel(lag=0, distance=slice(1, None), drop=True).drop_vars("mean_lag")
    names = {"x": survey.x, "y": survey.y, "time": "" if survey.time is None else survey.time}
    joined.attrs = {"response": spec.formula.response, **{n: str(v) for n, v in names.items()}}
    return joined.assign_attrs(estimator="robust" if robust else "classical")
