"""Other covariance parameters that fit about as well, for the totals of a fit with a log link.

With few years, the variances in time are often estimated as zero. A total that took them as known
would have too narrow an interval.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from stbayes.inference.truncated import truncated_normal
from stbayes.progress import progress
from stbayes.runtime import Params, float64, in_parallel, serial_blas
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.declaration import declare
from stbayes.spacetime.estimation.least_squares import WeightedSquares
from stbayes.spacetime.estimation.objective import Objective
from stbayes.spacetime.estimation.optimum import Optimum

# Where the data say nothing of a coordinate, this is its standard deviation: a factor of e² for a
# range, and twice the response's own variance for a variance.
_WIDEST = 2.0
# A set is passed over if a likelihood-ratio test rejects it at this level.
_REJECTED = 1e-3
_TRIES = 4


class ParameterSet(NamedTuple):
    values: Params
    working: Working | None


def is_uncertain(optimum: Optimum) -> bool:
    """Whether totals allow for the parameters' uncertainty. WLS has no likelihood to measure it."""
    stratum = optimum.stratum
    has_likelihood = not isinstance(optimum.objective, WeightedSquares)
    return not stratum.family.is_linear and bool(stratum.free) and has_likelihood


@float64
def plausible_sets(optimum: Optimum, count: int, rng: np.random.Generator) -> list[ParameterSet]:
    """Draws from the Gaussian that matches the objective's slope and curvature at the estimate.

    It is cut off at the parameters' limits, so a variance that was estimated as zero is drawn above
    zero. Its tails are lighter than the likelihood's, which keeps exp() in check.
    """
    estimate = ParameterSet(optimum.values, optimum.conditional.solution.working)
    if optimum.search is None or not is_uncertain(optimum):
        return [estimate]
    objective, cost = _objective(optimum), optimum.stratum.cost
    box, size = objective.box, len(optimum.stratum.free)
    centre = optimum.search.point.position[: len(box.lower)]
    sets: list[ParameterSet] = []
    with progress("Drawing parameters", count) as advance, serial_blas(not cost.threaded):
        point = objective(centre)
        if not point.is_finite:
            return [estimate]
        ceiling = point.value + chdtri(size, _REJECTED) / 2

        def if_plausible(move: np.ndarray) -> Iterator[ParameterSet]:
            position = np.clip(centre + np.pad(move, (0, len(centre) - size)), box.lower, box.upper)
            value, solution = objective.value(position)
            values = objective.coordinates.values(position)
            if value <= ceiling and objective.declaration.allows_total(values):
                advance(1)
                yield ParameterSet(values, jax.device_get(solution.working))

        precision = point.curvature[:size, :size] + np.diag(_widest(optimum) ** -2)
        low, high = (box.lower - centre)[:size], (box.upper - centre)[:size]
        moves = truncated_normal(point.gradient[:size], precision, low, high, _TRIES * count, rng)
        while len(moves) and len(sets) < count:
            tried, moves = np.split(moves, [count - len(sets)])
            sets += itertools.chain(*in_parallel(if_plausible, tried, cost.suits_parallel_chains))
    return sets or [estimate]


def _widest(optimum: Optimum) -> np.ndarray:
    """An AR(1) coefficient's is on the scale of its arctanh, which acts as a log range does.

    Near ±1 the data say nothing of the variance that it multiplies. Were both free to roam, their
    product would be a year effect that the data never showed.
    """
    scales = {"time_ar1": 1 - optimum.values.get("time_ar1", 0) ** 2}
    return _WIDEST * np.array([scales.get(name, 1.0) for name in optimum.stratum.free])


def _objective(optimum: Optimum) -> Objective:
    """Totals integrate β out, so after ML too the likelihood that counts is the restricted one."""
    declaration, method = optimum.objective.declaration, optimum.objective.method
    if method == "ml":
        declaration, method = declare(optimum.stratum, with_priors=False), "reml"
    if optimum.stratum.family.is_latent:
        # From the fit's own surface, each set's mode takes fewer steps to find.
        declaration = replace(declaration, response=optimum.conditional.surface)
    return Objective(declaration, method)
