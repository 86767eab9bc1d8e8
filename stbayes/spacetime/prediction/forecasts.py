"""Under a log link, a time with no survey must not gain by exp() of its uncertainty alone.

Each draw's surface there loses half the variance of what only that time adds: the level common to
all sites, a random walk's steps, and a trend's reach. The mean then stays as it was.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stbayes.runtime import Params
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells

Halves: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from rows to (rows, draws)


def half_variances(thetas: ParameterDraws, cells: Cells) -> Halves | None:
    """Of the errors, and zero at a time that was surveyed."""
    stratum, seen, times = thetas.stratum, thetas.stratum.cells.times, cells.times
    new, terms = np.flatnonzero(~np.isin(times, seen)), stratum.structure.terms
    series = (getattr(part, "time", None) for part in stratum.like.parts)
    # With every parameter known, the mean of a field that stays within bounds is right as it is.
    if not len(new) or not (stratum.free or any(each and each.is_walk for each in series)):
        return None
    halves = np.zeros((len(terms), len(times), thetas.draws.count))
    for node in range(thetas.draws.count):
        params: Params = {**stratum.fixed, **thetas.values_at(node)}
        for term, own in zip(terms, halves, strict=True):
            own[new, node] = [term.forecast_variance(params, seen, t) / 2 for t in times[new]]
    nodes = np.arange(thetas.size) % thetas.draws.count
    scales = np.column_stack([term.forecast_scale(cells) for term in terms])

    def at(rows: np.ndarray) -> np.ndarray:
        return np.einsum("ik,kin->in", scales[rows], halves[:, cells.time_index[rows]])[:, nodes]

    return at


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
