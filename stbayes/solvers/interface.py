"""What every solver offers. Nothing above this package knows which one runs."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, SHARED, Covariance, distances
from stbayes.covariance.structures import Structure
from stbayes.runtime import Array
from stbayes.survey.cells import Cells


class Factor(NamedTuple):
    """Σ, factorised. `log_det` is log|Σ|, and is not finite if the factorisation failed."""

    log_det: Array
    parts: Any


class Size(NamedTuple):
    observations: int
    sites: int
    times: int
    widest: int  # the most sites surveyed at one time


class Cost(NamedTuple):
    """What one likelihood with its gradient takes."""

    seconds: float
    memory: float
    threaded: bool = False  # whether its matrices are large enough for threaded BLAS


@dataclass(frozen=True)
class Solver(abc.ABC):
    """Exact linear algebra on the covariance Σ of a fixed set of cells. An immutable pytree.

    The first `size` of the cells are real. Any others are padding, which lets surveys of similar
    size share compiled code; arrays over the cells hold zeros there, going in and coming out.
    """

    name: ClassVar[str]

    cells: Cells
    size: Array

    @classmethod
    @abc.abstractmethod
    def build(cls, cells: Cells, padded: bool) -> "Solver":
        """Prepare for these cells, which are NumPy arrays."""

    @staticmethod
    @abc.abstractmethod
    def cost(size: Size) -> Cost:
        """A forecast, fitted on two cores by benchmarks/crossovers.py."""

    @staticmethod
    def objection(structure: Structure) -> str | None:
        """Why this solver does not suit a structure, if it does not."""
        return None

    @abc.abstractmethod
    def factor(self, covariance: Covariance) -> Factor:
        """Factorise Σ. This is never differentiated: see `gradient`."""

    @abc.abstractmethod
    def solve(self, factor: Factor, columns: Array) -> Array:
        """Σ⁻¹B for B (n, k)."""

    def solve_precisely(self, covariance: Covariance, factor: Factor, columns: Array) -> Array:
        """Σ⁻¹B for kriging variances, which are small differences of large numbers."""
        return self.solve(factor, columns)

    @abc.abstractmethod
    def inverse_diagonal(self, factor: Factor) -> Array:
        """diag(Σ⁻¹), of shape (n,)."""

    @abc.abstractmethod
    def gradient(self, covariance: Covariance, factor: Factor, columns: Array) -> Covariance:
        """The gradient of log|Σ| − tr(B′ΣB) in the covariance's parameters, for fixed B (n, k).

        Every Gaussian likelihood's gradient has this form, for a suitable B.
        """

    def multiply(self, covariance: Covariance, columns: Array) -> Array:
        """ΣB for B (n, k). Autodiff may pass through this."""
        sites = self.cells.sites
        in_space = covariance.space(distances(sites, sites))
        space: dict[str, Callable[[Array], Array]] = {
            SHARED: lambda grid: grid.sum(axis=0, keepdims=True),
            CORRELATED: lambda grid: jnp.tensordot(in_space, grid, axes=1),
            INDEPENDENT: lambda grid: grid,
        }
        grid = self.to_grid(columns)
        time = {
            SHARED: grid.sum(axis=2, keepdims=True),
            CORRELATED: self.correlate_in_time(covariance, grid),
            INDEPENDENT: grid,
        }
        product = sum(w * space[i](time[j]) for (i, j), w in covariance.weights.items())
        return self.from_grid(jnp.broadcast_to(product, grid.shape))

    def correlate_in_time(self, covariance: Covariance, grid: Array) -> Array:
        """Multiply grids (S, k, T) by R_t."""
        return grid @ covariance.time(distances(self.cells.times, self.cells.times))

    def to_grid(self, columns: Array) -> Array:
        """Columns (n, k) as grids (S, k, T), with zeros in the cells that have no row."""
        sites, times = self.cells.shape
        grid = jnp.zeros((sites, columns.shape[1], times), jnp.result_type(columns))
        return grid.at[self.cells.site_index, :, self.cells.time_index].set(columns, mode="drop")

    def from_grid(self, grid: Array) -> Array:
        cells = grid.at[self.cells.site_index, :, self.cells.time_index]
        return cells.get(mode="fill", fill_value=0)

    @property
    def is_real(self) -> Array:
        """Which rows (n,) are not padding."""
        return jnp.arange(len(self.cells)) < self.size
