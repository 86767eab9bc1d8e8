"""One stratum's residuals, and the semivariogram that its fit expects of them."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from stbayes.errors import InputError, warn
from stbayes.families.base import Surface
from stbayes.runtime import Array, Scalar
from stbayes.spacetime.checks.validation import leave_out
from stbayes.spacetime.estimation.optimum import Optimum

_MOST_ITERATIONS = 2000


def fitted(optimum: Optimum) -> np.ndarray:
    """Xβ̂ or, for a latent family, the response's mean over the field."""
    return optimum.stratum.family.residuals(optimum.stratum.counts, _marginal(optimum))[1]


def response(optimum: Optimum, _: object = None) -> np.ndarray:
    return optimum.stratum.family.residuals(optimum.stratum.counts, _marginal(optimum))[0]


def pearson(optimum: Optimum, _: object) -> np.ndarray:
    optimum.stratum.require_covariance("a Pearson residual")
    return response(optimum) / np.sqrt(_variance(optimum))


def normalised(optimum: Optimum, _: object) -> np.ndarray:
    """Σ^(−1/2) r, with the symmetric root so that the rows' order does not matter.

    An intrinsic variogram has no Σ, and takes the root of the projection P.
    """
    if (family := optimum.stratum.family).is_latent:
        raise InputError(f"A {family.name} fit has no normalised residuals. Use kind='quantile'.")
    given = optimum.conditional
    product = given.project if optimum.stratum.structure.is_intrinsic else given.solve
    return _apply_root(lambda vector: product(vector[:, None])[:, 0], response(optimum))


def quantile(optimum: Optimum, rng: np.random.Generator) -> np.ndarray:
    stratum = optimum.stratum
    surface = Surface(*leave_out(optimum, None), stratum.areas)
    return stratum.family.quantile_residuals(rng, stratum.counts, surface, optimum.params)


KINDS: dict[str, Callable[[Optimum, np.random.Generator], np.ndarray]] = {
    kind.__name__: kind for kind in (response, pearson, normalised, quantile)
}


def for_variogram(optimum: Optimum) -> np.ndarray:
    """For a latent family, y / μ − 1. Otherwise they are scaled to the average row's spread."""
    stratum = optimum.stratum
    return response(optimum) / (
        fitted(optimum) if stratum.family.is_latent else stratum.scale(optimum.params)
    )


def semivariance(
    optimum: Optimum, angle: float | None, distance: np.ndarray, lag: np.ndarray
) -> Array:
    """The fitted semivariogram, averaged over the directions that the empirical one pools."""
    covariance = optimum.conditional.covariance
    spread = (np.arange(36) + 0.5) / 36 - 0.5
    turns = np.radians(180 * spread if angle is None else angle + 45 * spread)
    directions = np.column_stack([np.cos(turns), np.sin(turns)])
    stretch = covariance.space.distances(directions, np.zeros((1, 2)))
    between = covariance.at(distance[..., None] * stretch[:, 0], lag[..., None])
    if not optimum.stratum.family.is_latent:
        return covariance.variance - between.mean(axis=-1)
    return 1 + np.mean(_variance(optimum) / fitted(optimum) ** 2) - np.exp(between).mean(axis=-1)


def _marginal(optimum: Optimum) -> Surface:
    """The surface, given only the covariates."""
    stratum, given = optimum.stratum, optimum.conditional
    mean = stratum.design.matrix @ given.coefficients
    return Surface(
        mean, float(given.covariance.variance) * stratum.scale(given.params) ** 2, stratum.areas
    )


def _variance(optimum: Optimum) -> Scalar:
    return optimum.stratum.family.residual_variance(_marginal(optimum), optimum.params)


def _apply_root(product: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
    """A^(1/2) v by Lanczos's method, which needs only products with A and so suits any solver."""
    length = np.linalg.norm(vector)
    if not length:
        return vector
    basis, before = np.array([vector / length]), np.zeros(0)
    diagonal: list[float] = []
    beside: list[np.floating] = []
    for count in range(1, _MOST_ITERATIONS + 1):
        rest = product(basis[-1])
        diagonal.append(basis[-1] @ rest)
        for _ in range(2):
            rest = rest - basis @ rest @ basis
        is_spent = count == len(vector) or np.linalg.norm(rest) < 1e-12 * max(diagonal)
        if is_spent or count % 10 == 0:
            values, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside))
            result = vectors @ (np.sqrt(np.maximum(values, 0)) * vectors[0])
            change = np.linalg.norm(result - np.append(before, np.zeros(count - len(before))))
            if is_spent or change < 1e-7 * np.linalg.norm(result):
                return length * result @ basis
            before = result
        beside.append(np.linalg.norm(rest))
        basis = np.vstack([basis, rest / beside[-1]])
    warn("The covariance is so near singular that the normalised residuals are approximate.")
    return length * before @ basis[: len(before)]
