"""Under a log link, a time with no survey must not gain by exp() of its uncertainty alone.

Each draw's surface there loses half the variance of what only that time adds: the level common to
all sites, a random walk's steps, and a trend's reach. The mean then stays as it was.
"""

import numpy as np

from stbayes.runtime import Params
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.stratum import Stratum


def half_variances(thetas: ParameterDraws, times: np.ndarray) -> np.ndarray | None:
    """Of the errors (times, draws), and zero at a time that was surveyed."""
    stratum, seen = thetas.stratum, thetas.stratum.cells.times
    new = np.flatnonzero(~np.isin(times, seen))
    is_walk = stratum.structure.stationary(thetas.params).time.is_walk
    # With every parameter known, the mean of a field that stays within bounds is right as it is.
    if not len(new) or not (stratum.free or is_walk):
        return None
    halves = np.zeros((len(times), thetas.draws.count))
    for node in range(thetas.draws.count):
        params: Params = {**stratum.fixed, **thetas.values_at(node)}
        for term in stratum.structure.terms:
            halves[new, node] += [term.forecast_variance(params, seen, t) / 2 for t in times[new]]
    return halves[:, np.arange(thetas.size) % thetas.draws.count]


def of_trend(stratum: Stratum, task: Task, coefficients: np.ndarray) -> np.ndarray:
    """Half the variance (n_u,) that a time with no survey gains by going on along the slopes."""
    is_new = ~np.isin(task.cells.times, stratum.cells.times)[task.cells.time_index]
    halves, seen = np.zeros(len(is_new)), stratum.matrix
    if is_new.any() and seen.size:
        wanted = task.design[is_new]
        beyond = wanted - np.clip(wanted, seen.min(axis=0), seen.max(axis=0))
        spread = np.atleast_2d(np.cov(coefficients, rowvar=False))
        halves[is_new] = np.sum(beyond @ spread * beyond, axis=1) / 2
    return halves
