"""A skewed Gaussian approximation to a posterior, around its mode."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.special
from scipy.special import ndtr, ndtri

from stbayes.errors import InputError
from stbayes.inference.target import Target
from stbayes.runtime import Array, Params, at_each

# Each half-axis is stretched to match the posterior this many standard deviations out.
_REACH = 2.0
_ROUNDS = 8

_potential_and_gradient = jax.jit(jax.value_and_grad(Target.potential, argnums=1))
_potential = jax.jit(Target.potential)
_position = jax.jit(Target.position)


def evaluate(target: Target, position: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = map(np.asarray, _potential_and_gradient(target, position))
    is_finite = np.isfinite(value) and np.isfinite(gradient).all()
    return (float(value), gradient) if is_finite else (np.inf, np.zeros_like(position))


def potential_at(target: Target, position: np.ndarray) -> float:
    """Without the gradient, which is most of the cost. It is compiled separately."""
    value = float(np.asarray(_potential(target, position)))
    return np.inf if np.isnan(value) else value


class Approximation(NamedTuple):
    """Independent split normals along the Hessian's principal axes, as INLA has them."""

    mode: np.ndarray  # (d,)
    axes: np.ndarray  # (d, d): each column is one standard deviation along an axis
    stretch: np.ndarray  # (2, d): on the negative and on the positive side
    converged: bool

    @property
    def root(self) -> np.ndarray:
        """A square root of roughly the posterior's covariance."""
        return self.axes * self.stretch.mean(axis=0)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Positions (m, d), from a point (m, d) of the unit cube for each."""
        below, above = self.stretch
        at_mode = below / (below + above)
        left = below * ndtri(np.minimum(probabilities / at_mode, 1) / 2)
        right = -above * ndtri(np.minimum((1 - probabilities) / (1 - at_mode), 1) / 2)
        return self.mode + (left + right) @ self.axes.T


def approximate(target: Target, starts: Sequence[Params], parallel: bool = False) -> Approximation:
    """Find the best mode from these values of the model's sites, and measure its shape."""
    if not starts:
        return Approximation(np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0)), True)
    positions = [np.asarray(_position(target, start)) for start in starts]
    root = np.eye(len(positions[0]))
    positions = [at for at in positions if np.isfinite(evaluate(target, at)[0])]
    modes = at_each(lambda at: _descend(target, at, root), positions, parallel)
    if not modes:
        raise InputError(
            "The covariance matrix is singular, or a prior has no density, at every starting "
            "point. Let 'nugget' be estimated or fix it above zero, and check any priors."
        )
    mode = min(modes, key=lambda at: evaluate(target, at)[0])
    # Scales can differ by many orders of magnitude, as with an uncentred covariate. So the mode and
    # the Hessian are found again in each round's whitened coordinates, until those are round.
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(_hessian(target, mode, root, parallel))
        root = root @ vectors / np.sqrt(np.maximum(abs(values), 1e-4))
        least, gradient = evaluate(target, mode)
        converged = abs(values - 1).max() < 0.5 and np.linalg.norm(gradient @ root) < 0.05
        if converged:
            break
        mode = _descend(target, mode, root)
    vectors, lengths, _ = np.linalg.svd(root)
    # Fixing the axes' signs keeps the draws the same when only the units differ.
    axes = vectors * lengths * np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(len(root))])
    sides = np.vstack([-axes.T, axes.T])
    stretch = at_each(lambda axis: _stretch(target, mode, least, axis), sides, parallel)
    return Approximation(mode, axes, np.reshape(stretch, (2, -1)), bool(converged))


def _descend(target: Target, start: np.ndarray, root: np.ndarray) -> np.ndarray:
    def whitened(offset: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(target, start + root @ offset)
        return value, gradient @ root

    search = scipy.optimize.minimize(
        whitened, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": 1e-4}
    )
    return start + root @ search.x


def _hessian(target: Target, mode: np.ndarray, root: np.ndarray, parallel: bool) -> np.ndarray:
    """In whitened coordinates, by central differences of the exact gradient."""

    def change(step: np.ndarray) -> np.ndarray:
        return evaluate(target, mode + step)[1] - evaluate(target, mode - step)[1]

    hessian = np.array(at_each(change, 1e-3 * root.T, parallel)) @ root / 2e-3
    return (hessian + hessian.T) / 2


def _stretch(target: Target, mode: np.ndarray, least: float, axis: np.ndarray) -> float:
    """The scale of the half normal that falls as far as the posterior does at `_REACH` of it."""
    stretch = 1.0
    for _ in range(3):
        fall = evaluate(target, mode + _REACH * stretch * axis)[0] - least
        stretch *= np.clip(_REACH / np.sqrt(2 * max(fall, 1e-9)), 0.5, 2) ** 0.7
    return stretch


def nodes(approximation: Approximation, count: int, rng: np.random.Generator) -> np.ndarray:
    """Equally weighted integration points (count, d), from a scrambled Sobol sequence."""
    from scipy.stats import qmc

    cube = qmc.Sobol(len(approximation.mode), seed=rng).random(count)
    return approximation.quantiles(np.clip(cube, ndtr(-5), ndtr(5)))


def resample(
    target: Target, approximation: Approximation, size: int, times: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Positions (size, d) picked by importance from `times` as many, and their effective number.

    The proposal is a Student t, which is fitted again to each round's weighted points.
    """
    count, freedom, dimensions = max(size * times // 2, 2000), 10, len(approximation.mode)
    centre, root = approximation.mode, approximation.root
    for _ in range(3):
        scores = rng.normal(size=(count, dimensions))
        scores /= np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
        positions = centre + scores @ root.T
        log_weights = (freedom + dimensions) / 2 * np.log1p(np.sum(scores**2, axis=1) / freedom)
        log_weights -= np.asarray(_potentials(target, positions))
        weights = scipy.special.softmax(log_weights)
        effective = float(1 / np.sum(weights**2))
        trust = effective / (effective + 2 * dimensions)
        shift = weights @ scores
        spread = (scores - shift).T * weights @ (scores - shift)
        centre = centre + root @ (trust * shift)
        root = root @ np.linalg.cholesky(trust * spread + (1 - trust) * np.eye(dimensions))
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(size) + rng.uniform()) / size)
    return positions[rng.permutation(np.minimum(chosen, count - 1))], effective


@jax.jit
def _potentials(target: Target, positions: Array) -> jax.Array:
    return jax.lax.map(target.potential, positions)
