"""The likelihood of the parameters, with the effects at their mode."""

import functools
import math

import jax
import jax.numpy as jnp

from stbayes.effects.mode import Mode, newton_mode, refine
from stbayes.effects.model import Effects
from stbayes.runtime import Array, Params


def potential(declaration: Effects, values: Params, penalised: bool, effects: Array) -> jax.Array:
    """Minus the log-likelihood, less the effects' log prior if `penalised`."""
    likelihood, prior = declaration.log_densities(values, effects)
    return -likelihood - prior if penalised else -likelihood


@functools.partial(jax.jit, static_argnames="penalised")
def log_likelihood(declaration: Effects, values: Params, start: Array, penalised: bool) -> Array:
    """What `solve` gives, but differentiable in the values."""
    mode = solve(*jax.lax.stop_gradient((declaration, values)), start[None], penalised)[1]
    function = functools.partial(potential, declaration, values, penalised)
    effects = refine(function, mode)
    return _integrate(function(effects), jax.hessian(function)(effects), penalised)


@functools.partial(jax.jit, static_argnames="penalised")
def solve(
    declaration: Effects, values: Params, starts: Array, penalised: bool
) -> tuple[Array, Mode]:
    function = functools.partial(potential, declaration, values, penalised)
    best = jnp.nan_to_num(jax.vmap(function)(starts), nan=jnp.inf).argmin()
    mode = newton_mode(function, starts[best])
    return _integrate(mode.value, mode.hessian, penalised), mode


def _integrate(least: Array, hessian: Array, penalised: bool) -> Array:
    """Laplace's approximation to the integral over the effects, or else the likelihood's peak."""
    if not penalised:
        return -least
    return -least - jnp.linalg.slogdet(hessian / (2 * math.pi))[1] / 2


@jax.jit
def log_prior(declaration: Effects, values: Params) -> Array:
    """Of the parameters that have one among the `priors`. Any other's only bounds the search."""
    priors = declaration.priors
    free = (name for name in declaration.free if name in priors)
    return sum((priors[name].log_prob(values[name]) for name in free), jnp.zeros(()))


@functools.partial(jax.jit, static_argnames="penalised")
def hessian_at(declaration: Effects, values: Params, effects: Array, penalised: bool) -> Array:
    return jax.hessian(functools.partial(potential, declaration, values, penalised))(effects)
