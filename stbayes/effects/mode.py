"""The minimum of a smooth, nearly convex function of a few hundred numbers, under `jit`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

_MOST_STEPS = 100
_TOLERANCE = 1e-17
_Function = Callable[[jax.Array], jax.Array]


class Mode(NamedTuple):
    position: jax.Array  # (d,)
    value: jax.Array
    hessian: jax.Array  # (d, d)
    step: jax.Array  # the Newton step that is left, which stays long if the minimum is at infinity


# The place, what its step and the one before promised, and the number of steps.
_State = tuple[Mode, jax.Array, jax.Array, jax.Array]


def newton_mode(function: _Function, curvature: _Function, start: jax.Array) -> Mode:
    """Newton's method with step-halving. It is not differentiable: see `refine`."""

    def examine(position: jax.Array) -> tuple[Mode, jax.Array]:
        (value, gradient), hessian = jax.value_and_grad(function)(position), curvature(position)
        step = -_solve(hessian, gradient)
        return Mode(position, value, hessian, step), -gradient @ step

    def is_going(state: _State) -> jax.Array:
        _, promise, before, count = state
        # Close to the minimum each step squares the error, unless rounding has taken over.
        has_stalled = (promise < 1e-10) & (promise > before / 4)
        return (promise > _TOLERANCE) & ~has_stalled & (count < _MOST_STEPS)

    def advance(state: _State) -> _State:
        here, promise, _, count = state
        ceiling = here.value + 1e-12 * abs(here.value)

        def overshoots(t: float) -> jax.Array:
            return (count > 0) & (t > 1e-12) & ~(function(here.position + t * here.step) <= ceiling)

        length = jax.lax.while_loop(overshoots, lambda t: t / 2, 1.0)
        return *examine(here.position + length * here.step), promise, count + 1

    # The first pass only examines the start, so that `examine` is compiled once.
    blank = Mode(start, jnp.zeros(()), jnp.zeros((len(start),) * 2), jnp.zeros_like(start))
    unknown = jnp.asarray(jnp.inf)
    return jax.lax.while_loop(is_going, advance, (blank, unknown, unknown, jnp.asarray(0)))[0]


def refine(function: _Function, mode: Mode) -> jax.Array:
    """The mode's position, with its derivative in whatever the function depends on.

    At the mode a Newton step has length zero, and the slope that the implicit function theorem
    gives.
    """
    mode = jax.lax.stop_gradient(mode)
    step = _solve(mode.hessian, jax.grad(function)(mode.position))
    return mode.position - (step - jax.lax.stop_gradient(step))


def _solve(hessian: jax.Array, gradient: jax.Array) -> jax.Array:
    """With a ridge that is negligible unless the Hessian is singular or not positive."""
    scale = jax.lax.rsqrt(jnp.maximum(abs(jnp.diagonal(hessian)), 1e-300))
    scaled, identity = hessian * scale * scale[:, None], jnp.eye(len(scale))
    lower, _ = jax.lax.while_loop(
        lambda state: jnp.isnan(state[0]).any() & (state[1] < 1e4),
        lambda state: (jnp.linalg.cholesky(scaled + state[1] * identity), 30 * state[1]),
        (jnp.nan * identity, 1e-14),
    )
    return scale * cho_solve((lower, True), scale * gradient)
