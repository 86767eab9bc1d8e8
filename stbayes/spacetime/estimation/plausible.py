"""Other covariance parameters that fit about as well, for the totals of a fit.

With few years, the variances in time are often estimated as zero. A total that took them as known
would have too narrow an interval.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from stbayes.inference.newton import Point
from stbayes.inference.truncated import truncated_normal
from stbayes.progress import progress
from stbayes.runtime import Params, float64, in_parallel, serial_blas
from stbayes.solvers.likelihood import Solution, Working
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.estimation.least_squares import WeightedSquares
from stbayes.spacetime.estimation.objective import Objective
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.marginal import declare

# Where the data say nothing of a coordinate, this is its standard deviation: a factor of e² for a
# range, and twice the response's own variance for a variance.
_WIDEST = 2.0
# A set is passed over if a likelihood-ratio test rejects it at this level.
_REJECTED = 1e-3
_TRIES, _SWEEPS, _LITTLE_MEMORY = 4, 30, 5e7
# The cubature needs only the Gaussian's first two moments, which short chains give well enough.
_CHAINS, _SHORT_SWEEPS, _LEAST_SETS = 256, 6, 4


class ParameterSet(NamedTuple):
    values: Params
    working: Working | None


def is_uncertain(optimum: Optimum) -> bool:
    """Whether totals allow for the parameters' uncertainty. WLS has no likelihood to measure it."""
    stratum = optimum.stratum
    has_likelihood = not isinstance(optimum.objective, WeightedSquares)
    return bool(stratum.free) and has_likelihood


@float64
def plausible_sets(optimum: Optimum, count: int, rng: np.random.Generator) -> list[ParameterSet]:
    """Random sets. The Gaussian's tails are lighter than the likelihood's, which tames exp()."""
    estimate = _estimate(optimum)
    cost, sets = optimum.stratum.cost, list[ParameterSet]()
    with progress("Drawing parameters", count) as advance, serial_blas(not cost.threaded):
        if (around := _Neighbourhood.of(optimum)) is None:
            return [estimate]

        def if_plausible(move: np.ndarray) -> Iterator[ParameterSet]:
            for values, solution in around.visit(move):
                advance(1)
                yield ParameterSet(values, jax.device_get(solution.working))

        moves = around.moves(_TRIES * count, rng)
        while len(moves) and len(sets) < count:
            tried, moves = np.split(moves, [count - len(sets)])
            sets += itertools.chain(*in_parallel(if_plausible, tried, cost.suits_parallel_chains))
    return sets or [estimate]


@float64
def matched_sets(optimum: Optimum) -> list[ParameterSet]:
    """The cubature's few sets, for a model in which each one is dear."""
    around, cost = _Neighbourhood.of(optimum), optimum.stratum.cost
    if around is None:
        return [_estimate(optimum)]
    moves = _matched_moves(optimum, around)
    with progress("Drawing parameters", len(moves)) as advance, serial_blas(not cost.threaded):

        def visit(move: np.ndarray) -> Iterator[ParameterSet]:
            # Along a curved ridge the full move may be rejected, and a shorter one not.
            for values, solution in itertools.islice(
                itertools.chain(*(around.visit(share * move) for share in (1, 0.5, 0))), 1
            ):
                yield ParameterSet(values, jax.device_get(solution.working))
            advance(1)

        sets = [*itertools.chain(*in_parallel(visit, moves, cost.suits_parallel_chains))]
    return sets or [_estimate(optimum)]


def _estimate(optimum: Optimum) -> ParameterSet:
    # ML's working data take β as known, so they lack the skew that comes of integrating it out.
    working = None if optimum.objective.method == "ml" else optimum.conditional.solution.working
    return ParameterSet(optimum.values, working)


def cubature(optimum: Optimum) -> Iterator[Conditional]:
    """A few sets with the right mean and covariance, for averaging a smooth function."""
    if (around := _Neighbourhood.of(optimum)) is None:
        return iter([])

    def visit(move: np.ndarray) -> Iterator[Conditional]:
        return (optimum.condition(*found) for found in around.visit(move))

    moves, cost = _matched_moves(optimum, around), optimum.stratum.cost
    # Side by side, all their factors are held at once.
    if (
        cost.suits_parallel_steps
        and cost.memory < _LITTLE_MEMORY
        and not optimum.stratum.solver.is_sparse
    ):
        return itertools.chain(*in_parallel(visit, moves))
    return itertools.chain.from_iterable(map(visit, moves))


def _matched_moves(optimum: Optimum, around: "_Neighbourhood") -> np.ndarray:
    moves = around.moves(_CHAINS, np.random.default_rng(0), _SHORT_SWEEPS)
    variances = optimum.stratum.structure.variances
    # The few times say little of their variances, so the prior on those counts. One that is flat on
    # a variance would keep it too far from zero. These weights make it flat on the square root.
    in_time = np.flatnonzero(
        [n in variances and variances[n].has_few_levels for n in optimum.stratum.free]
    )
    sizes = (moves + around.point.position[: moves.shape[1]])[:, in_time]
    weights = np.prod(sizes + 0.02 * sizes.mean(axis=0) + 1e-100, axis=1) ** -0.5
    size, sd = moves.shape[1], np.maximum(moves.std(axis=0), 1e-300)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((moves / sd).T, aweights=weights)))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T * sd
    # Cosines have no mean, are orthogonal, and keep each coordinate within √2 of its deviations.
    count = max(size + 1, _LEAST_SETS)
    angles = np.outer(np.arange(count) + 0.5, np.arange(1, size + 1)) * math.pi / count
    return np.average(moves, 0, weights) + math.sqrt(2) * np.cos(angles) @ root


class _Neighbourhood(NamedTuple):
    """The Gaussian that matches the objective's slope and curvature at the estimate.

    It is cut off at the parameters' limits, so a variance that was estimated as zero is above zero.
    """

    objective: Objective
    point: Point
    widest: np.ndarray

    @classmethod
    def of(cls, optimum: Optimum) -> "_Neighbourhood | None":
        if optimum.search is None or not is_uncertain(optimum):
            return None
        objective, point = _objective(optimum), optimum.search.point
        if objective is not optimum.objective:
            position = point.position[: len(objective.box.lower)]
            if objective.is_costly:  # The fit's own slope and curvature will do.
                point = point._replace(position=position, value=objective.value(position)[0])
            else:
                point = objective(position)
        return cls(objective, point, _widest(optimum)) if point.is_finite else None

    def moves(self, count: int, rng: np.random.Generator, sweeps: int = _SWEEPS) -> np.ndarray:
        size, box, point = len(self.widest), self.objective.box, self.point
        precision = point.curvature[:size, :size] + np.diag(self.widest**-2)
        low, high = (box.lower - point.position)[:size], (box.upper - point.position)[:size]
        return truncated_normal(point.gradient[:size], precision, low, high, count, rng, sweeps)

    def visit(self, move: np.ndarray) -> Iterator[tuple[Params, Solution]]:
        """The parameters there with their solution, unless the data reject them."""
        objective, centre = self.objective, self.point.position
        position = centre + np.pad(move, (0, len(centre) - len(move)))
        position = np.clip(position, objective.box.lower, objective.box.upper)
        (value, solution), values = (
            objective.value(position),
            objective.coordinates.values(position),
        )
        ceiling = self.point.value + chdtri(len(move), _REJECTED) / 2
        if value <= ceiling and objective.declaration.allows_total(values):
            yield values, solution


def _widest(optimum: Optimum) -> np.ndarray:
    parameters, values = optimum.stratum.structure.parameters, optimum.values
    return _WIDEST * np.array([parameters[n].widest(values[n]) for n in optimum.stratum.free])


def _objective(optimum: Optimum) -> Objective:
    """Totals integrate β out, so after ML too the likelihood that counts is the restricted one."""
    declaration, method = optimum.objective.declaration, optimum.objective.method
    if method != "ml" and not optimum.stratum.family.is_latent:
        return optimum.objective
    if method == "ml":
        declaration, method = declare(optimum.stratum, with_priors=False), "reml"
    if optimum.stratum.family.is_latent:
        # From the fit's own surface, each set's mode takes fewer steps to find.
        start = optimum.mode if optimum.stratum.solver.is_sparse else optimum.conditional.surface
        declaration = declaration.started_at(start)
    return Objective(declaration, method)
