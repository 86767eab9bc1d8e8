"""Under a log link, a time with no survey must not gain by exp() of its uncertainty alone.

Each draw's surface there loses half the variance of what only that time adds: the level common to
all sites, a random walk's steps, and a trend's reach. The mean then stays as it was.
"""

import numpy as np

from stbayes.covariance.kronecker import CORRELATED, SHARED, Covariance
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.setup.stratum import Stratum

_NEAREST_TIMES = 20


def half_variances(ensemble: Ensemble, times: np.ndarray) -> np.ndarray | None:
    """Of the errors (times, draws), and zero at a time that was surveyed."""
    stratum, seen = ensemble.stratum, ensemble.stratum.cells.times
    new, is_walk = (
        np.flatnonzero(~np.isin(times, seen)),
        stratum.structure.time_corr == "random_walk",
    )
    # With every parameter known, the mean of a field that stays within bounds is right as it is.
    if not len(new) or not (stratum.free or is_walk):
        return None
    halves = np.zeros((len(times), ensemble.draws.count))
    for node in range(ensemble.draws.count):
        covariance = stratum.structure.covariance({**stratum.fixed, **ensemble.values_at(node)})
        halves[new, node] = [_fresh_variance(covariance, seen, time) / 2 for time in times[new]]
    return halves[:, np.arange(ensemble.size) % ensemble.draws.count]


def _fresh_variance(covariance: Covariance, seen: np.ndarray, time: float) -> float:
    """Given the values at the surveyed times, whose mean is unknown: ordinary kriging's."""
    times = np.append(seen[np.argsort(abs(seen - time))[:_NEAREST_TIMES]], time)
    kinds = (SHARED, CORRELATED) if covariance.time.is_walk else (SHARED,)
    matrix = sum(np.asarray(covariance.between_times(kind, times, times)) for kind in kinds)
    contrasts = np.eye(len(times))[1:] - np.eye(len(times))[0]
    matrix = contrasts @ matrix @ contrasts.T
    explained = matrix[-1, :-1] @ np.linalg.lstsq(matrix[:-1, :-1], matrix[:-1, -1])[0]
    return max(float(matrix[-1, -1] - explained), 0.0)


def of_trend(stratum: Stratum, task: Task, coefficients: np.ndarray) -> np.ndarray:
    """Half the variance (n_u,) that a time with no survey gains by going on along the slopes."""
    is_new = ~np.isin(task.cells.times, stratum.cells.times)[task.cells.time_index]
    halves, seen = np.zeros(len(is_new)), stratum.design.matrix
    if is_new.any() and seen.size:
        wanted = task.design[is_new]
        beyond = wanted - np.clip(wanted, seen.min(axis=0), seen.max(axis=0))
        spread = np.atleast_2d(np.cov(coefficients, rowvar=False))
        halves[is_new] = np.sum(beyond @ spread * beyond, axis=1) / 2
    return halves
