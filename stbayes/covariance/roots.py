"""Square roots L of correlation matrices, which turn standard normal scores into a field."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from stbayes.covariance.correlations import MARKOV, Correlation
from stbayes.covariance.parts import square_root
from stbayes.progress import Advance, progress
from stbayes.runtime import Array

MOST_EXACT = 5000
_NEIGHBOURS, _JITTER = 25, 1e-9

Root = Callable[[np.ndarray], np.ndarray]  # from Z to L Z


def jittered_root(matrix: Array) -> jax.Array:
    """Smooth correlations are singular to rounding. The jitter is 1e-8 in float64."""
    jitter = jnp.finfo(matrix.dtype).eps ** 0.5
    return jnp.linalg.cholesky((1 - jitter) * matrix + jitter * jnp.eye(len(matrix)))


def decays(correlation: Correlation, times: Array) -> jax.Array:
    """The correlation (T,) of each time with the next, and zero for the last."""
    return jnp.append(correlation(jnp.abs(jnp.diff(times))), 0)


def colour_in_time(correlation: Correlation, times: Array, scores: Array) -> Array:
    """Z L′ for Z (k, T), in JAX. A Markov series needs no factorisation."""
    if correlation.name not in MARKOV:
        return scores @ jittered_root(correlation.between(*[jnp.asarray(times)] * 2)).T

    def step(previous: jax.Array, inputs: tuple[Array, Array]) -> tuple[jax.Array, Array]:
        decay, fresh = inputs
        return (decay * previous + square_root(1 - decay**2) * fresh,) * 2

    decay = jnp.roll(decays(correlation, times), 1)
    return jax.lax.scan(step, jnp.zeros_like(scores[:, 0]), (decay, scores.T))[1].T


def root_of(correlation: Correlation, points: np.ndarray, most_exact: int = MOST_EXACT) -> Root:
    """In NumPy, for any number of sites or times."""
    if len(points) > most_exact and not correlation.is_walk:
        with progress("Preparing to simulate", len(points)) as advance:
            return _vecchia(correlation, points, advance)
    matrix = correlation.between(points, points) + _JITTER * np.eye(len(points))
    return np.linalg.cholesky(matrix).__matmul__


def _vecchia(correlation: Correlation, points: np.ndarray, advance: Advance) -> Root:
    """Vecchia's approximation: in a random order, each point depends on its nearest forerunners."""
    order = np.random.default_rng(0).permutation(count := len(points))
    points = points[order].reshape(count, -1)
    if correlation.anisotropy:
        angle, ratio = correlation.anisotropy
        turned = points @ [1, 1j] * np.exp(-1j * np.radians(angle))
        points = np.column_stack([turned.real, turned.imag / ratio])
    neighbours, slopes = np.zeros((count, _NEIGHBOURS), dtype=int), np.zeros((count, _NEIGHBOURS))
    spread, first = np.ones(count), 1
    while first < count:
        last = min(2 * first, count)
        tree = KDTree(points[:last])
        for start in range(first, last, 2000):
            rows = np.arange(start, min(start + 2000, last))
            near = tree.query(points[rows], k=range(1, min(3 * _NEIGHBOURS, last) + 1))[1]
            earliest = np.argsort(near >= rows[:, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
            group = np.column_stack([np.take_along_axis(near, earliest, axis=1), rows])
            used = np.column_stack([group[:, :-1] < rows[:, None], np.ones(len(rows), bool)])
            gaps = sum((axis[group][:, None] - axis[group][..., None]) ** 2 for axis in points.T)
            matrix = correlation(np.sqrt(gaps)) * (used[:, None] & used[..., None])
            matrix += np.eye(group.shape[1]) * (~used + _JITTER)[:, None]
            slope = np.linalg.solve(matrix[:, :-1, :-1], matrix[:, :-1, -1:])[..., 0]
            neighbours[rows, : slope.shape[1]] = group[:, :-1]
            slopes[rows, : slope.shape[1]] = slope
            spread[rows] = np.sqrt(np.maximum(1 - np.sum(slope * matrix[:, :-1, -1], axis=1), 0))
            advance(len(rows))
        first = last
    starts = _NEIGHBOURS * np.arange(count + 1)
    regression = sparse.csr_array((slopes.ravel(), neighbours.ravel(), starts), (count, count))
    steps, back = sparse.csc_array(sparse.eye_array(count) - regression), np.argsort(order)
    # SciPy 1.14's solver takes only 32-bit indices.
    steps.indices, steps.indptr = steps.indices.astype(np.intc), steps.indptr.astype(np.intc)
    return lambda values: spsolve_triangular(steps, spread[:, None] * values)[back]
