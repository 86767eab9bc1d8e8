"""Learning minus the log-likelihood from a few hundred values and gradients, where they matter.

Each round draws from a flattened copy of the surrogate posterior, evaluates the true one there, and
interpolates again. The prior is cheap, and stays exact.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from stbayes.inference.laplace import Approximation, evaluate, nodes, potential_at
from stbayes.inference.surrogate import population
from stbayes.inference.surrogate.interpolant import SMOOTHNESSES, Interpolant
from stbayes.inference.target import Target
from stbayes.parameters import RESPONSE
from stbayes.progress import Advance, part_of
from stbayes.runtime import Array, Params, at_each, in_parallel

MOST_PARAMETERS, CHAINS = 20, 256
# The interpolation solves for this many values and slopes at most.
_MOST_DATA, _POINTS_A_PARAMETER = 2200, 30
# Each round's power of the density is one over this. Hot rounds reach the tails.
_HEATS, _SWEEPS = (1.3, 1.8, 1.6), 8
# A point this far below the mode in log density is drawn in: it would only strain the interpolant.
_DEEPEST = 25.0
# It is then checked at some of its own draws, and at the remotest ones. While it is wrong by much
# at any, it learns the worst. It is given up if its error in the log density stays above the last.
_CHECKED, _REMOTE, _MENDS, _MENDED, _MUCH, _WORST_ERROR = 32, 12, 3, 12, 2.5, 0.7
# About a place where a chain has stuck, it learns points within this share of the spread.
_NEAR = 0.5
# A variance is taken as log(v + c), with c this share of its median: it stops mattering near zero.
# So is 1 / k, for a dispersion k that acts as a nugget does.
_OFFSET, _OFFSET_IF_INVERTED = 0.4, 1.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SurrogateModel:
    """A NumPyro model with the true one's sites and priors, and a likelihood that is learnt."""

    prior: Callable[[], Params]  # samples the sites, and returns the parameters
    logged: tuple[str, ...] = field(metadata={"static": True})
    offsets: Params  # c, for each variance
    inverted: tuple[str, ...] = field(default=(), metadata={"static": True})
    interpolant: Interpolant | None = None

    def __call__(self) -> None:
        values = {n: 1 / v if n in self.inverted else v for n, v in self.prior().items()}
        inputs = [
            jnp.log(value + self.offsets.get(name, 0)) if name in self.logged else value
            for name, value in sorted(values.items())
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
    model: SurrogateModel  # without the interpolant
    units: Params
    interpolant: Interpolant | None = None
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # draws from it

    @property
    def target(self) -> Target:
        return jax.device_put(Target(replace(self.model, interpolant=self.interpolant), self.units))

    def prior(self, positions: np.ndarray) -> _Prior:
        firsts = range(0, len(positions), CHAINS)
        found = (_prior_at(self._prior, _filled(positions[first:])) for first in firsts)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *found)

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

    def errors(self, positions: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """How far the true log density is below this one, about the median of that."""
        errors = np.minimum(potentials, 1e100) - self.potentials(positions)[0]
        return errors - np.median(errors)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Positions (count, d) that stand for 16 times as many, in their means and spreads."""
        path = population.moved(self.potentials, self.positions, 1, 32 * count // CHAINS, rng)[1::2]
        values = np.vstack([np.column_stack([*self.prior(each).values.values()]) for each in path])
        positions = path.reshape(-1, path.shape[2])
        squares = (positions - positions.mean(axis=0)) ** 2
        traits = np.hstack([values, values > values.mean(axis=0), positions, squares])
        return positions[population.balanced(traits, count, rng)]

    @functools.cached_property
    def _prior(self) -> Target:
        return jax.device_put(Target(self.model, self.units))


class Learner:
    def __init__(
        self, target: Target, approximation: Approximation, rng: np.random.Generator, parallel: bool
    ) -> None:
        self._target, self._approximation = target, approximation
        self._rng, self._parallel, size = rng, parallel, len(approximation.mode)
        count = min(_MOST_DATA // (size + 1), _POINTS_A_PARAMETER * max(size, 2))
        self._batch = count // (len(_HEATS) + 1)
        self._room = count + _MENDS * _MENDED
        self._ceiling = evaluate(target, approximation.mode)[0] + _DEEPEST + size
        self._known = list[_Known]()

    def learn(self, model: SurrogateModel, advance: Advance) -> Surrogate | None:
        """None if the likelihood proves too hard to learn."""
        try:
            return self._mended(*self._rounds(model, part_of(advance, 1 / (len(_HEATS) + 1))))
        except np.linalg.LinAlgError:  # as when a prior pins a parameter down
            return None

    def learn_near(self, surrogate: Surrogate, place: np.ndarray) -> Surrogate | None:
        """Where it is far too low, its own draws seldom go, and so it was not checked there."""
        offsets = self._rng.normal(0, _NEAR, (_MENDED, len(place)))
        near = place + offsets @ population.spread_of(surrogate.positions).T
        self._known += self._visited(np.vstack([place, near]))
        room = max(self._room, len(self._known))
        try:
            return self._moved(surrogate.through(self._known, SMOOTHNESSES[0], room), 1)
        except np.linalg.LinAlgError:
            return None

    def nodes(self, surrogate: Surrogate, count: int) -> np.ndarray | None:
        """Its draws. A few that the true density disowns give way to others, but not many."""
        positions = surrogate.draws(count, self._rng)
        is_kept = surrogate.errors(positions, self._potentials(positions)) < 2 * _MUCH
        return np.resize(positions[is_kept], positions.shape) if is_kept.mean() > 0.97 else None

    def _rounds(
        self, model: SurrogateModel, advance: Advance
    ) -> tuple[Surrogate, list[_Known], tuple[float, float]]:
        positions, units = nodes(self._approximation, CHAINS, self._rng), self._target.units
        values = Surrogate(model, units).prior(positions).values
        offsets = {name: _OFFSET * float(np.median(values[name])) for name in model.offsets}
        offsets |= {n: _OFFSET_IF_INVERTED / float(np.median(values[n])) for n in model.inverted}
        latest = Surrogate(replace(model, offsets=offsets), units, positions=positions)
        known = self._visited(np.vstack([self._approximation.mode, positions[1 : self._batch]]))
        advance(1)
        for heat in _HEATS:
            latest = self._moved(latest.through(known, SMOOTHNESSES[0], self._room), heat)
            seen, fresh = (
                known,
                self._visited(self._rng.permutation(latest.positions)[: self._batch]),
            )
            known = seen + fresh
            advance(1)
        # Which smoothness is better shows only at points that neither has seen.
        rivals = latest, latest.through(seen, SMOOTHNESSES[1], self._room)
        positions, potentials, _ = map(np.array, zip(*fresh, strict=True))
        errors = [abs(each.errors(positions, potentials)).mean() for each in rivals]
        return latest, known, SMOOTHNESSES[np.argmin(errors)]

    def _mended(
        self, latest: Surrogate, known: list[_Known], smoothness: tuple[float, float]
    ) -> Surrogate | None:
        for left in range(_MENDS, -1, -1):
            latest = self._moved(latest.through(known, smoothness, self._room), 1)
            assert latest.interpolant is not None
            others = latest.positions[_CHECKED:]
            remoteness = latest.interpolant.remoteness(latest.prior(others).values["inputs"])
            checked = np.vstack(
                [latest.positions[:_CHECKED], others[np.argsort(-remoteness)[:_REMOTE]]]
            )
            errors = abs(latest.errors(checked, self._potentials(checked)))
            if errors.max() < _MUCH or not left:
                break
            known = known + self._visited(checked[np.argsort(-errors)[:_MENDED]])
            smoothness = SMOOTHNESSES[0]
        self._known = known
        # As a normal's standard deviation. One wild draw does no more harm than a refusal.
        return latest if 1.25 * np.minimum(errors[:_CHECKED], 10).mean() < _WORST_ERROR else None

    def _moved(self, surrogate: Surrogate, heat: float) -> Surrogate:
        # A chain that an earlier round led astray starts again from another's place.
        heights = np.nan_to_num(surrogate.potentials(surrogate.positions)[0], nan=1e300)
        is_near = heights <= np.median(heights) + _DEEPEST
        starts = np.resize(surrogate.positions[is_near], surrogate.positions.shape)
        path = population.moved(surrogate.potentials, starts, heat, _SWEEPS, self._rng)
        return replace(surrogate, positions=path[-1])

    def _visited(self, positions: np.ndarray) -> list[_Known]:
        mode = self._approximation.mode

        def visit(position: np.ndarray) -> Iterator[_Known]:
            for share in 0.8 ** np.arange(20):
                value, gradient = evaluate(self._target, place := mode + share * (position - mode))
                if value < self._ceiling:
                    yield _Known(place, value, gradient)
                    return

        return [*itertools.chain(*in_parallel(visit, positions, self._parallel))]

    def _potentials(self, positions: np.ndarray) -> np.ndarray:
        at = functools.partial(potential_at, self._target)
        return np.array(at_each(at, positions, self._parallel))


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
