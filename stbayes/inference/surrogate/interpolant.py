"""A smooth function through given values and slopes: a quadratic plus a Gaussian process."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from stbayes.inference.surrogate.population import spread_of
from stbayes.runtime import Array, pad

# The kernel's length, in standard deviations of the points, and the data's relative noise. The
# first is the safer far from the points, and the second the closer for a very smooth likelihood.
SMOOTHNESSES = ((4.0, 1e-8), (8.0, 1e-10))
# Beyond this multiple of the furthest point's distance it is all guesswork, and is not used.
_REACH = 1.5


class Interpolant(NamedTuple):
    """In coordinates u = (x − centre) W, the kernel is (1 + |u − v|²)^(−1/2)."""

    centre: Array  # (d,)
    whitening: Array  # W (d, d)
    knots: Array  # (n, d)
    weights: Array  # (n, 1 + d), for each knot's value and slopes
    quadratic: Array  # (1 + d, 1 + d), as a form in (1, u)
    reach: Array
    floor: Array

    @classmethod
    def through(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        smoothness: tuple[float, float],
        room: int,
    ) -> "Interpolant":
        """Its arrays have `room` for that many points, so that all rounds share compiled code."""
        (count, size), (length, noise) = points.shape, smoothness
        root = length * spread_of(points)
        centre, whitening = points.mean(axis=0), np.linalg.inv(root).T
        knots = (points - centre) @ whitening
        data = np.column_stack([values - values.min(), slopes @ root]).ravel()
        matrix, terms = _kernel(knots), _quadratic_terms(knots)
        matrix.ravel()[:: len(matrix) + 1] += noise
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        solved = scipy.linalg.cho_solve(factor, np.column_stack([terms, data]), check_finite=False)
        gram = terms.T @ solved
        coefficients = np.linalg.lstsq(gram[:, :-1], gram[:, -1], rcond=1e-14)[0]
        weights = (solved[:, -1] - solved[:, :-1] @ coefficients).reshape(count, -1)
        quadratic = np.zeros((size + 1, size + 1))
        quadratic[np.triu_indices(size + 1)] = coefficients
        reach, floor = _REACH * np.linalg.norm(knots, axis=1).max(), np.array(-3 - size / 4)
        return cls(centre, whitening, pad(knots, room), pad(weights, room), quadratic, reach, floor)

    def remoteness(self, points: np.ndarray) -> np.ndarray:
        """Each one's distance from the nearest knot."""
        return cdist(self.lifted(points)[:, 1:], np.asarray(self.knots)).min(axis=1)

    def lifted(self, points: np.ndarray) -> np.ndarray:
        """(1, u) for each."""
        centre, whitening = map(np.asarray, self[:2])
        return np.insert((points - centre) @ whitening, 0, 1, axis=1)

    def __call__(self, point: Array) -> jax.Array:
        """Less the least of the given values. It never falls far below that."""
        u = (point - self.centre) @ self.whitening
        excess = jnp.log1p((u @ u / self.reach**2) ** 8) / 16  # log(|u| / reach), or zero within
        u = u * jnp.exp(-excess)
        values, slopes = self.weights[:, 0], self.weights[:, 1:]
        kernel = jax.lax.rsqrt(1 + u @ u - 2 * (self.knots @ u) + jnp.sum(self.knots**2, axis=1))
        along = slopes @ u - jnp.sum(slopes * self.knots, axis=1)
        lifted = jnp.append(1, u)
        height = kernel @ (values + kernel**2 * along) + lifted @ self.quadratic @ lifted
        # Beyond its reach it rises in a straight line: enough to hold draws in, but gently.
        beyond = 2 * (3 + len(u)) * jnp.expm1(excess)
        return self.floor + jax.nn.softplus(3 * (height - self.floor)) / 3 + beyond


def _kernel(knots: np.ndarray) -> np.ndarray:
    """The covariance of every knot's value and slopes with every other's."""
    count, size = knots.shape
    lags = knots[:, None] - knots
    kernel = (1 + np.sum(lags**2, axis=2)) ** -0.5
    matrix = np.empty((count, size + 1, count, size + 1))
    matrix[:, 0, :, 0], matrix[:, 0, :, 1:] = kernel, kernel[..., None] ** 3 * lags
    for axis in range(size):
        matrix[:, 1 + axis, :, 0] = -matrix[:, 0, :, 1 + axis]
        matrix[:, 1 + axis, :, 1:] = (-3 * kernel**5 * lags[..., axis])[..., None] * lags
        matrix[:, 1 + axis, :, 1 + axis] += kernel**3
    return matrix.reshape(count * (size + 1), -1)


def _quadratic_terms(knots: np.ndarray) -> np.ndarray:
    """The values and slopes of the products of pairs of (1, u), in the order of the data."""
    size = knots.shape[1]
    lifted, (first, second) = np.insert(knots, 0, 1, axis=1), np.triu_indices(size + 1)
    unit = np.eye(size + 1)
    terms = unit[:, first] * lifted[:, None, second] + unit[:, second] * lifted[:, None, first]
    terms[:, 0] = lifted[:, first] * lifted[:, second]
    return terms.reshape(math.prod(lifted.shape), -1)
