"""Finite-population block kriging: the distribution of weighted sums of unsurveyed cells."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from stbayes.covariance.kronecker import Covariance
from stbayes.runtime import Array, bucket
from stbayes.solvers.cross import CrossProduct
from stbayes.solvers.interface import Factor, Solver
from stbayes.solvers.likelihood import Solution, least_squares
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.estimation.objective import log_likelihood
from stbayes.spacetime.parts.latent import Working
from stbayes.spacetime.setup.mean import Mean
from stbayes.survey.cells import Cells

# Totals are taken in blocks, so that no array over the cells has more entries than this.
BLOCK_ENTRIES = 2**23

solve_model = jax.jit(log_likelihood, static_argnames="method")


@jax.jit
def _solve(solver: Solver, covariance: Covariance, factor: Factor, columns: Array) -> Array:
    return solver.solve_precisely(covariance, factor, columns)


@jax.jit
def _solve_working(
    declaration: Declaration, values: Mapping[str, Array], working: Working
) -> Solution:
    solution = least_squares(declaration.solver, declaration.problem(values, working))
    return solution._replace(working=working)


@jax.jit
def _inverse_diagonal(solver: Solver, factor: Factor) -> Array:
    return solver.inverse_diagonal(factor)


@dataclass(frozen=True)
class Conditional:
    """All that the surveyed cells tell, for one value of the covariance parameters."""

    covariance: Covariance
    solver: Solver
    solution: Solution
    log_likelihood: float
    weights: np.ndarray  # a = Σ⁻¹(y − Xβ̂) (n,)
    coefficients: np.ndarray  # β̂ (p,)
    root: np.ndarray  # L (p, q), with LL′ the covariance of β
    correction: np.ndarray  # Σ⁻¹XL (n, q)

    @classmethod
    def at(
        cls, declaration: Declaration, mean: Mean, values: Mapping[str, float], method: str = "reml"
    ) -> "Conditional":
        values = {name: np.float64(values[name]) for name in declaration.free}
        return cls.of(declaration, mean, values, *solve_model(declaration, values, method))

    @classmethod
    def given(
        cls,
        declaration: Declaration,
        mean: Mean,
        values: Mapping[str, float],
        density: Array,
        working: Working,
    ) -> "Conditional":
        """For counts: what their working data tell."""
        values = {name: np.float64(values[name]) for name in declaration.free}
        return cls.of(
            declaration, mean, values, density, _solve_working(declaration, values, working)
        )

    @classmethod
    def of(
        cls,
        declaration: Declaration,
        mean: Mean,
        values: Mapping[str, float],
        density: Array,
        solution: Solution,
    ) -> "Conditional":
        size = len(mean.loc)
        params = {name: float(value) for name, value in {**declaration.fixed, **values}.items()}
        return cls(
            declaration.structure.covariance(params),
            declaration.solver,
            solution,
            float(density),
            np.asarray(solution.weights)[:size],
            mean.coefficients(np.asarray(solution.coefficients), values),
            mean.to_terms @ np.asarray(solution.root),
            np.asarray(solution.correction)[:size],
        )

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Σ⁻¹B for B (n, k)."""
        size, count = columns.shape
        padded = np.zeros((len(self.solver.cells), bucket(count)))
        padded[:size, :count] = columns
        solved = _solve(self.solver, self.covariance, self.solution.factor, padded)
        return np.asarray(solved)[:size, :count]

    def project(self, columns: np.ndarray) -> np.ndarray:
        """PB, with P = Σ⁻¹ − Σ⁻¹X cov(β̂) X′Σ⁻¹."""
        return self.solve(columns) - self.correction @ (self.correction.T @ columns)

    def inverse_diagonal(self) -> np.ndarray:
        return np.asarray(_inverse_diagonal(self.solver, self.solution.factor))[: len(self.weights)]


class Moments(NamedTuple):
    mean: np.ndarray  # (k,)
    spread: np.ndarray  # the covariance (k, k), or the variances (k,)


class Kriging:
    """Predicts B′y over unsurveyed cells, for weights B (n_u, k). It serves any `Conditional`.

    With C = Σ_ou B and H = X_u′B − X_o′Σ⁻¹C, equations 13 and 14 of Higham et al. (2023) become

        mean = B′X_u β̂ + C′Σ⁻¹(y − X_o β̂),
        covariance = B′Σ_uu B − C′Σ⁻¹C + H′ cov(β̂) H.

    Surveyed cells do not enter, so a census has a variance of exactly zero.
    """

    def __init__(
        self,
        observed: Cells,
        cells: Cells,
        design: np.ndarray,
        weights: sparse.sparray,
        joint: bool,
    ) -> None:
        self._observed, self._cells, self._joint = observed, cells, joint
        self._weights = sparse.csc_array(weights)
        self._design_sums = self._weights.T @ design
        count = weights.shape[1]
        longest = max(len(observed), len(cells) if joint else 0, int(BLOCK_ENTRIES**0.5))
        step = max(BLOCK_ENTRIES // longest, 1)
        self._blocks = [range(i, min(i + step, count)) for i in range(0, count, step)]
        # A posterior calls this for every draw, and nearly always with a single block.
        self._products = functools.lru_cache(maxsize=2)(self._product)

    def __call__(self, given: Conditional, advance: Callable[[float], None]) -> Moments:
        count = self._weights.shape[1]
        mean = self._design_sums @ given.coefficients
        drift = self._design_sums @ given.root  # H′L (k, q)
        spread = np.zeros((count, count) if self._joint else count)
        for number, block in enumerate(self._blocks):

            def report(done: float, share: float = len(block) / count) -> None:
                advance(done * share)

            cross = self._products(block, True)(given.covariance, lambda done: report(0.1 * done))
            solved = given.solve(cross)
            mean[block] += given.weights @ cross
            drift[block] -= cross.T @ given.correction
            prior = self._prior(block, given.covariance, lambda done: report(0.9 * done))
            if not self._joint:
                spread[block] = prior - np.sum(cross * solved, axis=0)
                continue
            spread[:, block] = prior
            for earlier in self._blocks[:number]:
                other = self._products(earlier, True)(given.covariance, lambda _: None)
                spread[np.ix_(earlier, block)] -= other.T @ solved
            spread[np.ix_(block, block)] -= cross.T @ solved
        if not self._joint:
            return Moments(mean, spread + np.sum(drift**2, axis=1))
        return Moments(mean, np.triu(spread) + np.triu(spread, 1).T + drift @ drift.T)

    def _prior(
        self, block: range, covariance: Covariance, advance: Callable[[float], None]
    ) -> np.ndarray:
        """A block's columns of B′Σ_uu B, or only their diagonal entries."""
        if self._joint:
            return self._weights.T @ self._products(block, False)(covariance, advance)
        used, weights = self._used(block)
        if weights.nnz == len(block):
            advance(1)
            return covariance.variance * weights.power(2).sum(axis=0)
        cells = self._cells.take(used)
        return weights.multiply(CrossProduct(cells, cells, weights)(covariance, advance)).sum(
            axis=0
        )

    def _product(self, block: range, with_observed: bool) -> CrossProduct:
        used, weights = self._used(block)
        rows = self._observed if with_observed else self._cells
        return CrossProduct(rows, self._cells.take(used), weights)

    def _used(self, block: range) -> tuple[np.ndarray, sparse.csc_array]:
        """The cells that a block of totals gives weight to, and those weights."""
        weights = self._weights[:, block.start : block.stop]
        used = np.unique(weights.indices)
        return used, weights[used]
