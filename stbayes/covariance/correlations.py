"""Correlation as a function of distance h and a range, for JAX or NumPy arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from stbayes.covariance.matern import matern
from stbayes.runtime import Array, Scalar, namespace

# A correlation as the user chooses it: by name, or as a function of distance and range.
Choice = str | Callable[..., Array]


class LeftOut(str):
    """A default, which gives way where the same choice by the user would be refused."""


EXPONENTIAL = LeftOut("exponential")


def exponential(distance: Array, scale: Scalar) -> Array:
    """exp(−u), with u = h / range. Higham et al. (2023), equations 5 and 6."""
    return namespace(distance, scale).exp(distance * (-1 / scale))


def gaussian(distance: Array, scale: Scalar) -> Array:
    """exp(−u²)."""
    return namespace(distance, scale).exp(distance**2 * (-1 / scale**2))


def spherical(distance: Array, scale: Scalar) -> Array:
    """1 − 3u/2 + u³/2 up to u = 1, and zero beyond."""
    u = namespace(distance, scale).minimum(distance * (1 / scale), 1)
    return (1 - u) ** 2 * (1 + u / 2)


def matern32(distance: Array, scale: Scalar) -> Array:
    """(1 + v) exp(−v), with v = √3 u: Matérn with smoothness 3/2."""
    v = distance * (3**0.5 / scale)
    return (1 + v) * namespace(v).exp(-v)


def matern52(distance: Array, scale: Scalar) -> Array:
    """(1 + v + v²/3) exp(−v), with v = √5 u: Matérn with smoothness 5/2."""
    v = distance * (5**0.5 / scale)
    return (1 + v + v**2 / 3) * namespace(v).exp(-v)


def ar1(distance: Array, coefficient: Scalar) -> Array:
    """φ^h at whole-number lags h, for φ of either sign."""
    xp = namespace(distance, coefficient)
    lag = xp.round(distance)
    # Lag 0 is set apart, since the slope of φ^0 at φ = 0 would come out as 0 × ∞.
    return xp.where(lag == 0, 1, coefficient ** xp.maximum(lag, 1))


def powered_exponential(distance: Array, scale: Scalar, power: Scalar) -> Array:
    """exp(−u^α), for α up to 2."""
    return namespace(distance, scale, power).exp(-_power(distance / scale, power))


def rational_quadratic(distance: Array, scale: Scalar) -> Array:
    """1 / (1 + u²)."""
    return 1 / (1 + distance**2 * (1 / scale**2))


def wave(distance: Array, scale: Scalar) -> Array:
    """sin(u) / u."""
    return namespace(distance, scale).sinc(distance * (1 / (math.pi * scale)))


def tent(distance: Array, scale: Scalar) -> Array:
    """1 − u up to u = 1, and zero beyond. It is valid in one dimension only."""
    return namespace(distance, scale).maximum(1 - distance * (1 / scale), 0)


def independent(distance: Array, _: Scalar) -> Array:
    """1 at lag zero, and otherwise 0."""
    return 1.0 * (distance == 0)


def random_walk(distance: Array, _: Scalar, level: Scalar) -> Array:
    """Its covariance about a time at which its variance is `level`. `between` has the exact one."""
    return level - distance / 2


def power(distance: Array, scale: Scalar, exponent: Scalar) -> Array:
    """1 − u^α, which stands in for the variogram h^α: see terms/product_sum.py."""
    return 1 - _power(distance / scale, exponent)


def linear(distance: Array, scale: Scalar) -> Array:
    """The same with α = 1."""
    return 1 - distance * (1 / scale)


def _power(base: Array, exponent: Scalar) -> Array:
    """With slopes of zero at a base of zero, where they would come out as NaN."""
    xp = namespace(base, exponent)
    return xp.where(base > 0, xp.where(base > 0, base, 1) ** exponent, 0)


def _by_name(*functions: Callable[..., Array]) -> dict[str, Callable[..., Array]]:
    return {function.__name__: function for function in functions}


_ANYWHERE: list[Callable[..., Array]] = [
    exponential,
    spherical,
    gaussian,
    matern,
    matern32,
    matern52,
    powered_exponential,
    rational_quadratic,
    wave,
]
IN_SPACE = _by_name(*_ANYWHERE, linear, power)
IN_TIME = _by_name(*_ANYWHERE, tent, ar1, independent, random_walk)
# Variograms that rise without end, and so have no covariance.
INTRINSIC = ("linear", "power")
# Those for which r(h₁ + h₂) = r(h₁) r(h₂), which makes a series Markov.
MARKOV = ("exponential", "ar1", "independent")
# Those in time that have no parameter to estimate.
WITHOUT_RANGE = ("independent", "random_walk")
# The second parameter of those that have one.
SHAPE_OF = {"matern": "smoothness", "powered_exponential": "power", "power": "power"}


def distances(a: Array, b: Array) -> Array:
    """Euclidean distances (m, n) between sites (m, 2) and (n, 2), or times (m,) and (n,)."""
    if a.ndim == 1:
        return cast(Array, abs(a[:, None] - b))
    if namespace(a, b) is np:
        return cdist(a, b)
    return jnp.sqrt((a[:, :1] - b[:, 0]) ** 2 + (a[:, 1:] - b[:, 1]) ** 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlation:
    """A correlation function with values for its parameters."""

    name: Choice = field(metadata={"static": True})  # a function is a `Custom`
    parameter: Scalar
    shape: Scalar | None = None
    # The long axis's degrees anticlockwise from x, and the short range over the long one.
    anisotropy: tuple[Scalar, Scalar] | None = None

    @property
    def is_walk(self) -> bool:
        """Then `parameter` is the time at which it starts, and `shape` its typical variance."""
        return self.name == "random_walk"

    @property
    def swings(self) -> bool:
        """Whether it can change sign from one lag to the next."""
        return self.name in ("ar1", "wave")

    @property
    def typical(self) -> Scalar:
        """The variance at a typical point."""
        return self.shape if self.is_walk and self.shape is not None else 1.0

    def variances(self, points: Array) -> Array:
        """The diagonal (n,) of `between`."""
        if not self.is_walk:
            return np.ones(len(points))
        return 1 + namespace(points, self.parameter).abs(points - self.parameter)

    def __call__(self, distance: Array) -> Array:
        function = {**IN_SPACE, **IN_TIME}[self.name] if isinstance(self.name, str) else self.name
        return function(distance, self.parameter, *(() if self.shape is None else [self.shape]))

    def distances(self, a: Array, b: Array) -> Array:
        """Distances (m, n), with the short axis stretched to match the long one."""
        if self.anisotropy is None:
            return distances(a, b)
        xp, (angle, ratio) = namespace(a, b, *self.anisotropy), self.anisotropy
        cos, sin = xp.cos(xp.radians(angle)), xp.sin(xp.radians(angle))
        x, y = a[:, :1] - b[:, 0], a[:, 1:] - b[:, 1]
        squared = (cos * x + sin * y) ** 2 + ((cos * y - sin * x) / ratio) ** 2
        return xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), 0)

    def stretched(self, sites: np.ndarray) -> np.ndarray:
        """Sites (n, 2) in coordinates in which `distances` are Euclidean."""
        if self.anisotropy is None:
            return sites
        angle, ratio = math.radians(self.anisotropy[0]), float(self.anisotropy[1])
        cos, sin = math.cos(angle), math.sin(angle)
        return sites @ np.array([[cos, -sin / ratio], [sin, cos / ratio]])

    def between(self, a: Array, b: Array) -> Array:
        """The correlations (m, n) of two sets of sites, or of times."""
        if self.is_walk:
            # The variance is 1 at the start, and grows by 1 for each unit of time before or after.
            return (self.variances(a)[:, None] + self.variances(b) - distances(a, b)) / 2
        return self(self.distances(a, b))
