"""Learning minus the log-likelihood from a few hundred values and gradients, where they matter.

Each round draws from a flattened copy of the stand-in posterior, evaluates the true one there, and
interpolates again. The prior is cheap, and stays exact.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from stbayes.inference.laplace import Approximation, evaluate, nodes
from stbayes.inference.surrogate import population
from stbayes.inference.surrogate.interpolant import SMOOTHNESSES, Interpolant
from stbayes.inference.target import Target
from stbayes.parameters import RESPONSE
from stbayes.progress import Advance
from stbayes.runtime import Array, Params, in_parallel

MOST_PARAMETERS, CHAINS = 20, 256
# The interpolation solves for this many values and slopes at most.
_MOST_DATA, _POINTS_A_PARAMETER = 2200, 30
# Each round's power of the density is one over this. Hot rounds reach the tails.
_HEATS, _SWEEPS = (1.3, 1.8, 1.6), 8
# A point this far below the mode in log density is drawn in: it would only strain the interpolant.
_DEEPEST = 25.0
# The stand-in is given up if its typical error in the log density, at points that it has not yet
# seen, is above this.
_WORST_ERROR = 0.7
# A variance is taken as log(v + c), with c this share of its median: it stops mattering near zero.
_OFFSET = 0.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StandIn:
    """A NumPyro model with the true one's sites and priors, and a likelihood that is learnt."""

    prior: Callable[[], Params]  # samples the sites, and returns the parameters
    logged: tuple[str, ...] = field(metadata={"static": True})
    offsets: Params  # c, for each variance
    interpolant: Interpolant | None = None

    def __call__(self) -> None:
        inputs = [
            jnp.log(value + self.offsets.get(name, 0)) if name in self.logged else value
            for name, value in sorted(self.prior().items())
        ]
        point = numpyro.deterministic("inputs", jnp.stack(inputs))
        if self.interpolant is not None:
            numpyro.factor(RESPONSE, -self.interpolant(point))


class _Prior(NamedTuple):
    """At each of m positions."""

    values: dict[str, np.ndarray]
    jacobians: np.ndarray  # of the inputs (m, d, d)
    potentials: np.ndarray
    gradients: np.ndarray


class _Known(NamedTuple):
    position: np.ndarray
    potential: float
    gradient: np.ndarray


@dataclass(frozen=True)
class Surrogate:
    model: StandIn  # without the interpolant
    units: Params
    interpolant: Interpolant | None = None
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # draws from it

    @property
    def target(self) -> Target:
        return jax.device_put(Target(replace(self.model, interpolant=self.interpolant), self.units))

    def prior(self, positions: np.ndarray) -> _Prior:
        found = _prior_at(self._prior, _filled(positions))
        return jax.tree.map(lambda each: np.asarray(each)[: len(positions)], found)

    def potentials(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The target's, in two steps, so that the prior's part is compiled only once."""
        prior = self.prior(positions)
        found = _learnt_at(self.interpolant, _filled(prior.values["inputs"]))
        heights, slopes = (np.asarray(each)[: len(positions)] for each in found)
        return prior.potentials + heights, prior.gradients + (slopes[:, None] @ prior.jacobians)[
            :, 0
        ]

    def through(self, known: list[_Known], smoothness: tuple[float, float], room: int) -> Self:
        positions, potentials, gradients = map(np.array, zip(*known, strict=True))
        prior = self.prior(positions)
        slopes = np.linalg.solve(prior.jacobians.mT, (gradients - prior.gradients)[..., None])
        data = prior.values["inputs"], potentials - prior.potentials, slopes[..., 0]
        return replace(
            self, interpolant=jax.device_put(Interpolant.through(*data, smoothness, room))
        )

    def error(self, known: list[_Known]) -> float:
        """The standard deviation that a normal error with the same quartiles has."""
        positions, potentials, _ = map(np.array, zip(*known, strict=True))
        errors = potentials - self.potentials(positions)[0]
        return float(np.ptp(np.quantile(errors, [0.25, 0.75])) / 1.35)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Positions (count, d) that stand for 16 times as many, in their means and spreads."""
        path = population.moved(self.potentials, self.positions, 1, 32 * count // CHAINS, rng)[1::2]
        values = np.vstack([np.column_stack([*self.prior(each).values.values()]) for each in path])
        positions = path.reshape(-1, path.shape[2])
        traits = np.hstack([values, positions, (positions - positions.mean(axis=0)) ** 2])
        return positions[population.balanced(traits, count, rng)]

    @functools.cached_property
    def _prior(self) -> Target:
        return jax.device_put(Target(self.model, self.units))


def learn(
    target: Target,
    model: StandIn,
    approximation: Approximation,
    rng: np.random.Generator,
    parallel: bool,
    advance: Advance,
) -> Surrogate | None:
    """None if the likelihood proves too hard to learn."""
    mode, size = approximation.mode, len(approximation.mode)
    batch = min(_MOST_DATA // (size + 1), _POINTS_A_PARAMETER * max(size, 2)) // (len(_HEATS) + 1)
    room, ceiling = batch * (len(_HEATS) + 1), evaluate(target, mode)[0] + _DEEPEST + size

    def visit(position: np.ndarray) -> Iterator[_Known]:
        for share in 0.7 ** np.arange(12):
            value, gradient = evaluate(target, place := mode + share * (position - mode))
            if value < ceiling:
                advance(1 / room)
                yield _Known(place, value, gradient)
                return

    def visited(positions: np.ndarray) -> list[_Known]:
        return [each for found in in_parallel(visit, positions, parallel) for each in found]

    positions = nodes(approximation, CHAINS, rng)
    values = Surrogate(model, target.units).prior(positions).values
    offsets = {name: _OFFSET * float(np.median(values[name])) for name in model.offsets}
    blank = Surrogate(replace(model, offsets=offsets), target.units)
    known = visited(np.vstack([mode, positions[1:batch]]))
    try:
        for heat in _HEATS:
            latest = blank.through(known, SMOOTHNESSES[0], room)
            positions = population.moved(latest.potentials, positions, heat, _SWEEPS, rng)[-1]
            seen, fresh = known, visited(positions[rng.choice(CHAINS, batch, replace=False)])
            known = seen + fresh
        # Which smoothness is better shows only at points that neither has seen.
        errors = [
            each.error(fresh) for each in (latest, blank.through(seen, SMOOTHNESSES[1], room))
        ]
        if not min(errors) < _WORST_ERROR:
            return None
        best = blank.through(known, SMOOTHNESSES[np.argmin(errors)], room)
        positions = population.moved(best.potentials, positions, 1, _SWEEPS, rng)[-1]
    except np.linalg.LinAlgError:  # as when a prior pins a parameter down
        return None
    return replace(best, positions=positions)


def _filled(rows: np.ndarray) -> np.ndarray:
    return np.resize(rows, (CHAINS, rows.shape[1]))


@jax.jit
def _prior_at(prior: Target, positions: Array) -> _Prior:
    def at(position: Array) -> tuple[tuple[jax.Array, jax.Array], tuple[Params, jax.Array]]:
        values, potential = prior.values(position), prior.potential(position)
        return (values["inputs"], potential), (values, potential)

    (jacobians, gradients), (values, potentials) = jax.vmap(jax.jacfwd(at, has_aux=True))(positions)
    return _Prior(values, jacobians, potentials, gradients)


@jax.jit
def _learnt_at(interpolant: Interpolant, inputs: Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(interpolant.__call__))(inputs)
