"""One stratum's residuals, and the semivariogram that its fit expects of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stbayes.covariance import blocks
from stbayes.errors import InputError, warn
from stbayes.families.base import Family, Surface
from stbayes.progress import Advance, progress
from stbayes.runtime import Array, Scalar
from stbayes.spacetime.checks.validation import left_out, of_response
from stbayes.spacetime.estimation.conditional import AtValues

_MOST_ITERATIONS = 2000


class Whole(NamedTuple):
    """One stratum's fit: of a delta family's presence and then its positive part, or of one."""

    family: Family
    parts: Sequence[AtValues]

    def given(
        self, surface_of: Callable[[AtValues], Surface]
    ) -> tuple[Family, np.ndarray, Surface]:
        return of_response(self.family, self.parts, surface_of)


def fitted(whole: Whole) -> np.ndarray:
    """Xβ̂ or, for a latent family, the response's mean over the field."""
    family, values, surface = whole.given(_marginal)
    return family.residuals(values, surface)[1]


def response(whole: Whole, _: object = None) -> np.ndarray:
    family, values, surface = whole.given(_marginal)
    return family.residuals(values, surface)[0]


def pearson(whole: Whole, _: object) -> np.ndarray:
    whole.parts[0].stratum.require_covariance("a Pearson residual")
    return response(whole) / np.sqrt(_variance(whole))


def normalised(whole: Whole, _: object) -> np.ndarray:
    """Σ^(−1/2) r, with the symmetric root so that the rows' order does not matter.

    An intrinsic variogram has no Σ, and takes the root of the projection P.
    """
    if (family := whole.family).is_latent:
        raise InputError(f"A {family.name} fit has no normalised residuals. Use kind='quantile'.")
    optimum = whole.parts[0]
    given = optimum.conditional
    product = given.project if optimum.stratum.structure.intrinsic else given.solve
    with progress("Normalising") as advance:
        return _apply_root(lambda vector: product(vector[:, None])[:, 0], response(whole), advance)


def quantile(whole: Whole, rng: np.random.Generator) -> np.ndarray:
    family, values, surface = whole.given(lambda optimum: left_out(optimum, None))
    return family.quantile_residuals(rng, values, surface, whole.parts[-1].params)


KINDS: dict[str, Callable[[Whole, np.random.Generator], np.ndarray]] = {
    kind.__name__: kind for kind in (response, pearson, normalised, quantile)
}


def for_variogram(optimum: AtValues) -> np.ndarray:
    """For a latent family, y / μ − 1. Otherwise they are scaled to the average row's spread."""
    stratum, alone = optimum.stratum, Whole(optimum.stratum.family, [optimum])
    divisor = fitted(alone) if stratum.family.is_latent else stratum.scale(optimum.params)
    return response(alone) / divisor


def semivariance(
    optimum: AtValues, angle: float | None, distance: np.ndarray, lag: np.ndarray
) -> Array:
    """The fitted semivariogram, averaged over the directions that the empirical one pools."""
    covariance = optimum.stratum.stationary(optimum.params)
    variance = optimum.conditional.covariance.typical
    spread = (np.arange(36) + 0.5) / 36 - 0.5
    turns = np.radians(180 * spread if angle is None else angle + 45 * spread)
    directions = np.column_stack([np.cos(turns), np.sin(turns)])
    stretch = covariance.space.distances(directions, np.zeros((1, 2)))
    between = covariance.at(distance[..., None] * stretch[:, 0], lag[..., None])
    if not optimum.stratum.family.is_latent:
        return variance - between.mean(axis=-1)
    stratum, alone = optimum.stratum, Whole(optimum.stratum.family, [optimum])
    if stratum.solver.is_sparse:
        # A mesh's variance is not quite the Matérn's, and exp() would make much of the difference.
        between *= np.mean(stratum.prior_variances(optimum.params)) / (variance or 1)
    sill = np.mean((_variance(alone) / fitted(alone) ** 2)[stratum.family.informs(stratum.counts)])
    return sill - stratum.family.relative_covariance(between, _marginal(optimum)).mean(axis=-1)


def _marginal(optimum: AtValues) -> Surface:
    """The surface, given only the covariates."""
    stratum, given = optimum.stratum, optimum.conditional
    mean = stratum.by_predictor(stratum.matrix) @ given.coefficients
    variances = [each.variances(stratum.cells) for each in given.covariance.of_each_predictor()]
    variance = blocks.of_diagonal(np.hstack(variances), len(variances))
    variance = np.asarray(variance * stratum.scale(given.params) ** 2)
    return Surface(mean + stratum.on_first(stratum.offset), variance, stratum.areas)


def _variance(whole: Whole) -> Scalar:
    family, _, surface = whole.given(_marginal)
    return family.residual_variance(surface, whole.parts[-1].params)


def _apply_root(
    product: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, advance: Advance
) -> np.ndarray:
    """A^(1/2) v by Lanczos's method, which needs only products with A and so suits any solver."""
    length = np.linalg.norm(vector)
    if not length:
        return vector
    basis, before = np.array([vector / length]), np.zeros(0)
    diagonal: list[float] = []
    beside: list[np.floating] = []
    for count in range(1, _MOST_ITERATIONS + 1):
        rest = product(basis[-1])
        advance(0.02 * 0.98 ** (count - 1))  # It typically takes about a hundred.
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
