"""The mean Xβ, arranged so that the units of the covariates cannot harm the arithmetic."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from stbayes.errors import InputError, quoted
from stbayes.parameters import site_name
from stbayes.runtime import Params


@dataclass(frozen=True)
class Mean:
    """Xβ + offset = loc + basis γ + Σ xₖβₖ. γ is integrated out, and a βₖ with a prior sampled.

    `basis` has orthogonal columns, scaled so that the map from γ to β has determinant ±1. A flat
    prior on γ is then the flat prior on β, constant included. The `penalised` weights of any
    smooths come before γ among a solver's coefficients, and after β among a stratum's.
    """

    terms: list[str]
    loc: np.ndarray  # (n,)
    basis: np.ndarray  # (n, q)
    to_terms: np.ndarray  # ∂β/∂γ (p, q)
    columns: dict[str, np.ndarray]  # xₖ, by site name
    least_squares: np.ndarray  # (p,)
    penalised: int

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        terms: list[str],
        response: np.ndarray,
        offset: np.ndarray,
        sampled: Collection[str],
        penalised: int,
    ) -> "Mean":
        orthogonal, triangle = np.linalg.qr(design)
        estimate = scipy.linalg.solve_triangular(triangle, orthogonal.T @ (response - offset))
        is_flat = np.array([term not in sampled for term in terms], dtype=bool)
        if not is_flat.all():
            orthogonal, triangle = np.linalg.qr(design[:, is_flat])
        count = len(triangle)
        scale = np.exp(np.log(abs(np.diagonal(triangle))).sum() / max(count, 1))
        to_terms = np.zeros((len(terms), count))
        to_terms[is_flat] = scipy.linalg.solve_triangular(triangle, scale * np.eye(count))
        columns = {site_name(terms[k]): design[:, k] for k in np.flatnonzero(~is_flat)}
        loc = offset + design[:, is_flat] @ estimate[is_flat]
        return cls(terms, loc, orthogonal * scale, to_terms, columns, estimate, penalised)

    @property
    def spans_constant(self) -> bool:
        fitted = self.basis @ (self.basis.sum(axis=0) / np.sum(self.basis**2, axis=0))
        return bool(np.allclose(fitted, 1))

    def standard_errors(self, variance: float) -> dict[str, float]:
        """Of the sampled coefficients by least squares, once the flat ones have had their share."""
        basis, lengths = self.basis, np.sum(self.basis**2, axis=0)
        rests = {
            n: column - basis @ (column @ basis / lengths) for n, column in self.columns.items()
        }
        return {name: variance**0.5 / float(np.linalg.norm(rest)) for name, rest in rests.items()}

    def changes(self, solved: np.ndarray) -> np.ndarray:
        """Changes (..., p + k) in a stratum's coefficients, from a solver's (..., k + q)."""
        weights, gamma = np.split(solved, [self.penalised], axis=-1)
        return np.concatenate([gamma @ self.to_terms.T, weights], axis=-1)

    def coefficients(self, solved: np.ndarray, values: Params) -> np.ndarray:
        """A stratum's, from a solver's and the values (...) of the sampled ones."""
        coefficients = np.pad(self.least_squares, (0, self.penalised)) + self.changes(solved)
        for index, term in enumerate(self.terms):
            if site_name(term) in self.columns:
                coefficients[..., index] = values[site_name(term)]
        return coefficients


def check_separation(design: np.ndarray, terms: list[str], extremes: np.ndarray) -> None:
    """Refuse coefficients that could push some rows' means to their limits and leave the rest.

    `extremes` is −1 for a zero, 1 where every trial succeeded, and otherwise 0.
    """
    from scipy.optimize import linprog

    if (extremes < 0).all():
        raise InputError(
            "Every count is zero, so no mean can be estimated on the log scale. With strata, merge "
            "this one with another."
        )
    if not terms or not extremes.any():
        return
    scaled, free = design / np.linalg.norm(design, axis=0), np.eye(len(terms))
    if not extremes.all():
        free = scipy.linalg.null_space(np.linalg.qr(scaled[extremes == 0], mode="r"), rcond=1e-10)
    if not free.size:
        return
    moves = np.unique(-(extremes[:, None] * scaled)[extremes != 0], axis=0) @ free
    best = linprog(moves.sum(axis=0), moves, np.zeros(len(moves)), bounds=(-1, 1))
    if best.success and best.fun < -1e-6:
        guilty = [terms[index] for index in np.flatnonzero(abs(free @ best.x) > 1e-6)]
        finding = f"Every count is zero where {quoted(guilty)} sets the mean, so on the log scale"
        if (extremes > 0).any():
            finding = f"{quoted(guilty)} parts the rows with none from those with all, so"
        raise InputError(
            f"{finding} it has no finite estimate. Merge that level with another; or give it a "
            f"prior, as in priors={{'{guilty[-1]}': Normal(0, 2)}}, and use fit('map') or sample()."
        )
