"""A smooth function of a few numbers, as a Chebyshev series that is exact for all purposes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from stbayes.runtime import Array

_DEGREES, _MOST_ERROR = (7, 15), 1e-4


class Chebyshev(NamedTuple):
    """Within a box. Outside it, the value is −∞."""

    coefficients: Array
    low: Array
    high: Array

    @classmethod
    def of(
        cls, function: Callable[[np.ndarray], float], low: np.ndarray, high: np.ndarray
    ) -> "Chebyshev | None":
        """None unless the series dies away."""
        for degree in _DEGREES:
            nodes = chebyshev.chebpts1(degree + 1)
            points = itertools.product(nodes, repeat=len(low))
            found = np.array([function(low + (high - low) * np.add(at, 1) / 2) for at in points])
            found, inverse = (
                found.reshape([len(nodes)] * len(low)),
                np.linalg.inv(chebyshev.chebvander(nodes, degree)),
            )
            for _ in low:
                found = np.tensordot(found, inverse, (0, 1))
            if all(abs(found.take([-2, -1], axis)).sum() < _MOST_ERROR for axis in range(len(low))):
                return cls(found, low, high)
        return None

    def __call__(self, point: Array) -> Array:
        scaled, found = 2 * (point - self.low) / (self.high - self.low) - 1, self.coefficients
        for angle in jnp.arccos(jnp.clip(scaled, -1 + 1e-9, 1 - 1e-9)):
            found = jnp.tensordot(jnp.cos(angle * np.arange(len(found))), found, 1)
        return jnp.where((abs(scaled) < 1).all(), found, -jnp.inf)
