"""One stratum's residuals, and the semivariogram that its fit expects of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import ndtri

from stbayes.errors import InputError, warn
from stbayes.families.counts import quantile_residuals
from stbayes.spacetime.checks.validation import leave_out
from stbayes.spacetime.estimation.optimum import Optimum

_MOST_ITERATIONS = 2000


def fitted(optimum: Optimum) -> np.ndarray:
    """Xβ̂ or, for counts, their mean over the latent field."""
    stratum, given = optimum.stratum, optimum.conditional
    mean = stratum.design.matrix @ given.coefficients
    return (
        stratum.areas * np.exp(mean + given.covariance.variance / 2) if stratum.has_counts else mean
    )


def response(optimum: Optimum, _: object = None) -> np.ndarray:
    stratum = optimum.stratum
    return (stratum.counts if stratum.has_counts else stratum.response) - fitted(optimum)


def pearson(optimum: Optimum, _: object) -> np.ndarray:
    optimum.stratum.require_covariance("a Pearson residual")
    if optimum.stratum.has_counts:
        mean = fitted(optimum)
        return response(optimum) / np.sqrt(mean + mean**2 * (_second_moment(optimum) - 1))
    return response(optimum) / optimum.conditional.covariance.variance**0.5


def normalised(optimum: Optimum, _: object) -> np.ndarray:
    """Σ^(−1/2) r, with the symmetric root so that the rows' order does not matter.

    An intrinsic variogram has no Σ, and takes the root of the projection P.
    """
    if optimum.stratum.has_counts:
        raise InputError("Counts have no normalised residuals. Use kind='quantile'.")
    given = optimum.conditional
    product = given.project if optimum.stratum.structure.is_intrinsic else given.solve
    return _apply_root(lambda vector: product(vector[:, None])[:, 0], response(optimum))


def quantile(optimum: Optimum, rng: np.random.Generator) -> np.ndarray:
    mean, variance = leave_out(optimum, None)
    stratum = optimum.stratum
    if not stratum.has_counts:
        return (stratum.response - mean) / np.sqrt(variance)
    scores = ndtri((np.arange(200)[:, None] + 0.5) / 200)
    means = stratum.areas * np.exp(np.minimum(mean + scores * np.sqrt(variance), 200))
    return quantile_residuals(rng, stratum.counts, means, optimum.params.get("dispersion"))


KINDS: dict[str, Callable[[Optimum, np.random.Generator], np.ndarray]] = {
    kind.__name__: kind for kind in (response, pearson, normalised, quantile)
}


def for_variogram(optimum: Optimum) -> np.ndarray:
    """For counts, y / μ − 1."""
    return response(optimum) / (fitted(optimum) if optimum.stratum.has_counts else 1)


def semivariance(
    optimum: Optimum, angle: float | None, distance: np.ndarray, lag: np.ndarray
) -> np.ndarray:
    """The fitted semivariogram, averaged over the directions that the empirical one pools."""
    covariance = optimum.conditional.covariance
    spread = (np.arange(36) + 0.5) / 36 - 0.5
    turns = np.radians(180 * spread if angle is None else angle + 45 * spread)
    stretch = covariance.space.distances(
        np.array([np.cos(turns), np.sin(turns)]).T, np.zeros((1, 2))
    )
    between = covariance.at(distance[..., None] * stretch[:, 0], lag[..., None])
    if not optimum.stratum.has_counts:
        return covariance.variance - between.mean(axis=-1)
    return np.mean(1 / fitted(optimum)) + _second_moment(optimum) - np.exp(between).mean(axis=-1)


def _second_moment(optimum: Optimum) -> float:
    """E[y(y − 1)] / μ² for counts."""
    clumping = 1 + 1 / optimum.params.get("dispersion", np.inf)
    return float(np.exp(optimum.conditional.covariance.variance) * clumping)


def _apply_root(product: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
    """A^(1/2) v by Lanczos's method, which needs only products with A and so suits any solver."""
    length = np.linalg.norm(vector)
    if not length:
        return vector
    basis, before = np.array([vector / length]), np.zeros(0)
    diagonal: list[float] = []
    beside: list[Any] = []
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
