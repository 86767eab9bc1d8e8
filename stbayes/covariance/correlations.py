"""Correlation as a function of distance h and one parameter, for JAX or NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax

from stbayes.runtime import Array, namespace


def exponential(distance: Array, scale: Array) -> Array:
    """exp(−u), with u = h / range. Higham et al. (2023), equations 5 and 6."""
    return namespace(distance, scale).exp(distance * (-1 / scale))


def gaussian(distance: Array, scale: Array) -> Array:
    """exp(−u²)."""
    return namespace(distance, scale).exp(distance**2 * (-1 / scale**2))


def spherical(distance: Array, scale: Array) -> Array:
    """1 − 3u/2 + u³/2 up to u = 1, and zero beyond."""
    u = namespace(distance, scale).minimum(distance * (1 / scale), 1)
    return (1 - u) ** 2 * (1 + u / 2)


def matern32(distance: Array, scale: Array) -> Array:
    """(1 + v) exp(−v), with v = √3 u: Matérn with smoothness 3/2."""
    v = distance * (3**0.5 / scale)
    return (1 + v) * namespace(v).exp(-v)


def matern52(distance: Array, scale: Array) -> Array:
    """(1 + v + v²/3) exp(−v), with v = √5 u: Matérn with smoothness 5/2."""
    v = distance * (5**0.5 / scale)
    return (1 + v + v**2 / 3) * namespace(v).exp(-v)


def ar1(distance: Array, coefficient: Array) -> Array:
    """φ^h at whole-number lags h, for φ of either sign."""
    xp = namespace(distance, coefficient)
    lag = xp.round(distance)
    # Lag 0 is set apart, since the slope of φ^0 at φ = 0 would come out as 0 × ∞.
    return xp.where(lag == 0, 1, coefficient ** xp.maximum(lag, 1))


IN_SPACE: dict[str, Callable[[Array, Array], Array]] = {
    function.__name__: function
    for function in (exponential, spherical, gaussian, matern32, matern52)
}
IN_TIME = {**IN_SPACE, "ar1": ar1}

# Those for which r(h₁ + h₂) = r(h₁) r(h₂), which makes a series Markov.
MARKOV = ("exponential", "ar1")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlation:
    """A correlation function with a value for its parameter."""

    name: str = field(metadata={"static": True})
    parameter: Array

    def __call__(self, distance: Array) -> Array:
        return IN_TIME[self.name](distance, self.parameter)
