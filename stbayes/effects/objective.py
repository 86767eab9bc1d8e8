"""The likelihood of the parameters, with the effects at their mode."""

import functools
import math

import jax
import jax.numpy as jnp

from stbayes.effects.mode import Mode, newton_mode, refine
from stbayes.effects.model import Effects
from stbayes.runtime import Array, Params


class Potential:
    """Minus the log-likelihood of the effects, less their log prior if `penalised`."""

    def __init__(self, declaration: Effects, values: Params, penalised: bool) -> None:
        self._declaration, self._values, self._penalised = declaration, values, penalised
        self.matrix = declaration.matrix(values)

    def __call__(self, effects: Array, is_whole: bool = False) -> jax.Array:
        surface = self._declaration.times(self.matrix, effects)
        likelihood = self._declaration.log_likelihood(self._values, surface, is_whole)
        return -likelihood - self._prior(effects)

    def by_row(self, effects: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """η, and the log-likelihood's slope and curvature in it."""
        surface = self._declaration.times(self.matrix, effects)
        slope = jax.grad(lambda at: self._declaration.log_likelihood(self._values, at, False))
        first, second = jax.jvp(slope, (surface,), (jnp.ones_like(surface),))
        return surface, first, -second

    def hessian(self, effects: Array) -> jax.Array:
        information = self._declaration.gram(self.matrix, self.by_row(effects)[2])
        return information - jax.hessian(self._prior)(effects)

    def integrated(self, effects: Array, hessian: Array) -> jax.Array:
        """Laplace's approximation to the integral over the effects, or else the peak."""
        peak = -self(effects, is_whole=True)
        if not self._penalised:
            return peak
        return peak - jnp.log(jnp.diagonal(jnp.linalg.cholesky(hessian / (2 * math.pi)))).sum()

    def _prior(self, effects: Array) -> jax.Array:
        if not self._penalised:
            return jnp.zeros(())
        return self._declaration.log_prior(self._values, effects)


@functools.partial(jax.jit, static_argnames="penalised")
def log_likelihood(
    declaration: Effects, values: Params, starts: Array, penalised: bool
) -> tuple[Array, Mode]:
    """It is differentiable in the values. The search for the mode takes the best of the starts."""
    held = Potential(*jax.lax.stop_gradient((declaration, values)), penalised)
    best = jnp.nan_to_num(jax.vmap(held)(starts), nan=jnp.inf).argmin()
    mode = newton_mode(held, held.hessian, starts[best])
    potential = Potential(declaration, values, penalised)
    effects = refine(potential, mode) if penalised else mode.position
    return potential.integrated(effects, potential.hessian(effects)), mode


@functools.partial(jax.jit, static_argnames="penalised")
def objective(
    declaration: Effects, values: Params, starts: Array, penalised: bool
) -> tuple[Array, Params, Array, Mode]:
    """What the search maximises, with its slopes; and the log-likelihood, with the mode.

    It adds the log prior of the parameters that have one among the `priors`. Any other's only
    bounds the search.
    """

    def whole(values: Params) -> tuple[Array, tuple[Array, Mode]]:
        found = log_likelihood(declaration, values, starts, penalised)
        priors = declaration.priors if penalised else {}
        return sum((priors[n].log_prob(values[n]) for n in values if n in priors), found[0]), found

    (value, found), slopes = jax.value_and_grad(whole, has_aux=True)(values)
    return value, slopes, *found
