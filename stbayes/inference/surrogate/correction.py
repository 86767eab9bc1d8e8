"""Correcting a surrogate that was learnt from Laplace's approximation to a marginal likelihood.

That approximation is too low where the latent field varies most. A chain that gets there would
have most proposals to leave refused. So the exact posterior is led through some hundreds of
positions first, and a linear function is fitted to how far the two disagree at each move.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stbayes.inference.surrogate import population
from stbayes.inference.surrogate.learning import Surrogate
from stbayes.inference.surrogate.steering import Starter
from stbayes.runtime import in_parallel

# The tours visit a flattened copy of the surrogate, since its error is largest in the tails.
_TOURS, _HEAT, _SWEEPS, _WILDEST_GAP = 2, 1.5, 6, 10.0


class _Move(NamedTuple):
    before: np.ndarray  # (1, u), in the interpolant's coordinates
    after: np.ndarray
    gap: float  # the exact potential's rise, less that of the uncorrected surrogate


def corrected(
    learnt: Surrogate, start: Starter, rng: np.random.Generator, parallel: bool
) -> Surrogate:
    interpolant = learnt.interpolant
    assert interpolant is not None
    positions = population.moved(learnt.potentials, learnt.positions, _HEAT, _SWEEPS, rng)[-1]
    if len(moves := _toured(learnt, positions, start, rng, parallel)) < len(positions) / 2:
        return learnt
    quadratic = interpolant.quadratic + _form_through(*map(np.array, zip(*moves, strict=True)))
    return replace(learnt, interpolant=interpolant._replace(quadratic=quadratic))


def _toured(
    learnt: Surrogate,
    positions: np.ndarray,
    start: Starter,
    rng: np.random.Generator,
    parallel: bool,
) -> list[_Move]:
    assert learnt.interpolant is not None
    heights = learnt.potentials(positions)[0]
    lifted = learnt.interpolant.lifted(learnt.prior(positions).values["inputs"])

    def tour(job: tuple[np.ndarray, np.random.Generator]) -> Iterator[_Move]:
        (here, *rest), own = job
        exact = start(positions[here], own)
        for there in rest:
            rise = exact.propose(positions[there]) - exact.potential
            if abs(gap := rise - (heights[there] - heights[here])) < _WILDEST_GAP:
                yield _Move(lifted[here], lifted[there], gap)
                exact.settle(True, True)
                here = there

    jobs = zip(np.split(np.arange(len(positions)), _TOURS), rng.spawn(_TOURS), strict=True)
    return [*itertools.chain(*in_parallel(tour, jobs, parallel))]


def _form_through(before: np.ndarray, after: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The linear function, as a form in (1, u), whose changes best fit the gaps."""
    # The constant takes up the cost of any move, which is the same in both directions.
    slopes = np.linalg.lstsq(np.column_stack([after[:, 0], (after - before)[:, 1:]]), gaps)[0]
    form = np.zeros((len(slopes),) * 2)
    form[0, 1:] = slopes[1:]
    return form
