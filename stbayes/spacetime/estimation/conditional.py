"""What the surveyed cells tell, once the covariance parameters have values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from stbayes.covariance import blocks
from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, Params, bucket
from stbayes.solvers.interface import Factor, Solver
from stbayes.solvers.likelihood import Solution, Working, least_squares
from stbayes.spacetime.estimation.compiled import Compiled
from stbayes.spacetime.estimation.objective import solve_model
from stbayes.spacetime.marginal import Marginal
from stbayes.spacetime.setup.mean import Mean
from stbayes.spacetime.setup.stratum import Stratum


@jax.jit
def _solve(solver: Solver, covariance: Covariance, factor: Factor, columns: Array) -> Array:
    return solver.solve_precisely(covariance, factor, columns)


@Compiled
def _solve_working(declaration: Marginal, values: Params, working: Working) -> Solution:
    solution = least_squares(declaration.solver, declaration.problem(values, working))
    return solution._replace(working=working)


@jax.jit
def _inverse_diagonal(solver: Solver, factor: Factor) -> Array:
    return solver.inverse_diagonal(factor)


@dataclass(frozen=True)
class Conditional:
    params: Params
    covariance: Covariance  # Σ₀, without any scale
    solver: Solver
    solution: Solution
    weights: (
        np.ndarray
    )  # a = Σ⁻¹(y − Xβ̂) (n,). Here X and β include any smooths' columns and weights.
    coefficients: np.ndarray  # β̂ (p,)
    root: np.ndarray  # L (p, q), with LL′ the covariance of β
    correction: np.ndarray  # Σ⁻¹XL (n, q)

    @classmethod
    def at(
        cls, declaration: Marginal, mean: Mean, values: Params, working: Working | None = None
    ) -> "Conditional":
        """A latent family's `working` data are found anew unless they are given."""
        free = {name: np.float64(values[name]) for name in declaration.free}
        if working is not None:
            return cls.of(declaration, mean, free, _solve_working(declaration, free, working))
        found = solve_model(declaration, free, "reml")[1]
        if declaration.family.predictors > 1:  # Its factor is not that of its working data.
            assert found.working
            found = _solve_working(declaration, free, found.working)._replace(mode=found.mode)
        return cls.of(declaration, mean, free, found)

    @staticmethod
    def compile(declaration: Marginal) -> None:
        """What `at` runs for a latent family."""
        free, size = dict.fromkeys(declaration.free, np.float64(1)), len(declaration.offset)
        noise = blocks.of_diagonal(np.ones(size), declaration.family.predictors)
        _solve_working.lower(declaration, free, Working(np.zeros(size), noise)).compile()
        solve_model.lower(declaration, free, "reml").compile()

    @classmethod
    def of(
        cls, declaration: Marginal, mean: Mean, values: Params, solution: Solution
    ) -> "Conditional":
        size = len(mean.loc)
        params = {name: float(value) for name, value in {**declaration.fixed, **values}.items()}
        return cls(
            params,
            declaration.structure.covariance(params),
            declaration.solver,
            solution,
            np.asarray(solution.weights)[:size],
            mean.coefficients(np.asarray(solution.coefficients), values),
            mean.changes(np.asarray(solution.root).T).T,
            np.asarray(solution.correction)[:size],
        )

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Σ⁻¹B for B (n, k)."""
        size, count = columns.shape
        padded = np.zeros((len(self.solution.weights), bucket(count)))
        padded[:size, :count] = columns
        solved = _solve(self.solver, self.covariance, self.solution.factor, padded)
        return np.asarray(solved)[:size, :count]

    def project(self, columns: np.ndarray) -> np.ndarray:
        """PB, with P = Σ⁻¹ − Σ⁻¹X cov(β̂) X′Σ⁻¹."""
        return self.solve(columns) - self.correction @ (self.correction.T @ columns)

    @property
    def surface(self) -> np.ndarray:
        """Under a latent family, the centre of η given the data, with any padding."""
        assert self.solution.working is not None
        response, noise = map(np.asarray, self.solution.working)
        return np.asarray(response - blocks.times(noise, np.asarray(self.solution.weights)))

    def inverse_diagonal(self) -> np.ndarray:
        found = np.asarray(_inverse_diagonal(self.solver, self.solution.factor))
        return found[..., : len(self.weights)]


class AtValues(Protocol):
    """A stratum at one value of each parameter, such as a fit's."""

    @property
    def stratum(self) -> Stratum: ...

    @property
    def params(self) -> Mapping[str, float]: ...

    @property
    def conditional(self) -> Conditional: ...
