"""Moves of a latent family's surface, in turn with those of the parameters.

While the parameters stand still, so do their factorisations, and a move of the scores costs only
products with them. While they move, the scores stand still and carry the surface along.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.inference.target import Target
from stbayes.runtime import Array, Params
from stbayes.spacetime.sampling.whitening import Misfit, Whitened

# A quarter turn would forget the old scores entirely, if the working data were right.
_TURN, _MOST_LEAPS, _ACCEPTANCE = 1.4, 24, 0.8


class _Place(NamedTuple):
    potential: jax.Array
    scores: jax.Array
    surface: jax.Array


class _Given(NamedTuple):
    """What the parameters fix."""

    change: Callable[[Array], jax.Array]  # of the surface, for a change in the scores
    misfit: Misfit


class SurfaceChain:
    """The `Exact` posterior of `steering`, for a model with a surface to draw."""

    def __init__(
        self, model: Whitened, units: Params, position: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._model, self._units, self._rng = model, units, rng
        self._step, self._tunings = 0.3, 0
        self._place, self._given = _at(model, units, position, rng.normal(size=model.size))
        self._proposed = self._place, self._given
        for _ in range(10):
            self.settle(False, True)

    @property
    def potential(self) -> float:
        return float(np.asarray(self._place.potential))

    @property
    def kept(self) -> dict[str, np.ndarray]:
        return {"surface": np.array(self._place.surface)}

    def propose(self, position: np.ndarray) -> float:
        self._proposed = _at(self._model, self._units, position, self._place.scores)
        return float(np.asarray(self._proposed[0].potential))

    def settle(self, is_accepted: bool, is_tuning: bool) -> None:
        if is_accepted:
            self._place, self._given = self._proposed
        step, momentum = (
            self._step * self._rng.uniform(0.6, 1),
            self._rng.normal(size=self._model.size),
        )
        leaps = min(math.ceil(_TURN / self._step), _MOST_LEAPS)
        place, gain = _leap(self._given, self._place, momentum, step, leaps)
        chance = math.exp(min(gain, 0)) if math.isfinite(gain := float(gain)) else 0
        if self._rng.random() < chance:
            self._place = place
        if is_tuning:
            self._tunings += 1
            self._step *= math.exp((chance - _ACCEPTANCE) / math.sqrt(self._tunings))
            self._step = min(self._step, _TURN / 2)


@jax.jit
def _at(model: Whitened, units: Params, position: Array, scores: Array) -> tuple[_Place, _Given]:
    def sites() -> None:
        model.declaration.sample_parameters()

    prior = Target(sites, units)
    values = {n: v for n, v in prior.values(position).items() if n in model.declaration.free}
    evidence, surface_from, misfit = model.given(values)
    surface, change = jax.linearize(surface_from, scores)
    potential = prior.potential(position) - evidence + misfit(surface) + scores @ scores / 2
    potential = jnp.where(jnp.isnan(potential), jnp.inf, potential)
    return _Place(potential, jnp.asarray(scores), surface), _Given(change, misfit)


@jax.jit
def _leap(
    given: _Given, start: _Place, momentum: Array, step: float, leaps: int
) -> tuple[_Place, jax.Array]:
    """Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), and the log of its Metropolis ratio.

    The scores' standard normal part turns them exactly, so the step need not shrink with their
    number.
    """

    def surface_at(scores: Array) -> jax.Array:
        return start.surface + given.change(scores - start.scores)

    def turn(scores: Array, momentum: Array) -> tuple[Array, Array]:
        cos, sin = jnp.cos(step / 2), jnp.sin(step / 2)
        return cos * scores + sin * momentum, cos * momentum - sin * scores

    def leap(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, momentum = turn(*state)
        force = jax.grad(lambda at: given.misfit(surface_at(at)))(scores)
        return turn(scores, momentum - step * force)

    scores, last = jax.lax.fori_loop(0, leaps, leap, (start.scores, momentum))
    surface = surface_at(scores)
    rise = given.misfit(surface) - given.misfit(start.surface)
    rise += (scores @ scores - start.scores @ start.scores) / 2
    gain = (momentum @ momentum - last @ last) / 2 - rise
    return _Place(start.potential + rise, scores, surface), gain
