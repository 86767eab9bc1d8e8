"""What every solver offers. Nothing above this package knows which one runs."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stbayes.covariance import blocks
from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, bucket
from stbayes.survey.cells import Cells, Rows

Parts = TypeVar("Parts")  # what a solver keeps of a factorisation

# All surveys up to this size share their compiled code.
_SMALL = 64


class Factor(NamedTuple, Generic[Parts]):
    """Σ, factorised. `log_det` is log|Σ|, and is not finite if the factorisation failed."""

    log_det: jax.Array
    parts: Parts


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
    holds_gil: bool = False  # whether most of its time is spent in Python

    @property
    def suits_parallel_chains(self) -> bool:
        return not (self.threaded or self.holds_gil)

    @property
    def suits_parallel_steps(self) -> bool:
        """Whether one evaluation is worth a thread, and a second one's memory is no burden."""
        return self.suits_parallel_chains and 2e-3 < self.seconds < 0.25


@dataclass(frozen=True)
class Solver(Rows, abc.ABC, Generic[Parts]):
    """Linear algebra on the covariance Σ of a fixed set of cells. An immutable pytree."""

    name: ClassVar[str]
    # Whether it works with the terms' weights, which totals then do too. Its factor stays on the
    # host, and each is dear beside the compiled code around it.
    is_sparse: ClassVar[bool] = False

    @classmethod
    def build(cls, cells: Cells, padded: bool, like: Covariance | None = None) -> "Solver":
        """Prepare for these cells, which are NumPy arrays.

        Every covariance will have the terms of `like`, and be zero in those in which it is.
        """
        return cls(cls.laid_out(cells, padded), np.asarray(len(cells)))

    @staticmethod
    def laid_out(cells: Cells, padded: bool) -> Cells:
        sites, times = cells.shape
        lengths = bucket(max(len(cells), _SMALL)), bucket(max(sites, _SMALL)), bucket(times)
        return cells.padded(*lengths) if padded else cells

    @staticmethod
    @abc.abstractmethod
    def cost(size: Size) -> Cost:
        """A forecast for two cores, which benchmarks/crossovers.py checks."""

    @staticmethod
    def objection(like: Covariance) -> str | None:
        """Why this solver does not suit a covariance of this form, if it does not."""
        return None

    @abc.abstractmethod
    def factor(self, covariance: Covariance) -> Factor[Parts]:
        """Factorise Σ. This is never differentiated: see `gradient`."""

    @abc.abstractmethod
    def solve(self, factor: Factor[Parts], columns: Array) -> jax.Array:
        """Σ⁻¹B for B (n, k)."""

    def solve_precisely(
        self, covariance: Covariance, factor: Factor[Parts], columns: Array
    ) -> jax.Array:
        """Σ⁻¹B for kriging variances, which are small differences of large numbers."""
        return self.solve(factor, columns)

    @abc.abstractmethod
    def inverse_diagonal(self, factor: Factor[Parts]) -> jax.Array:
        """diag(Σ⁻¹), as `blocks`."""

    @abc.abstractmethod
    def gradient(self, covariance: Covariance, factor: Factor[Parts], columns: Array) -> Covariance:
        """The gradient of log|Σ| − tr(B′ΣB) in the covariance's parameters, for fixed B (n, k).

        Every Gaussian likelihood's gradient has this form, for a suitable B.
        """

    def multiply(self, covariance: Covariance, columns: Array) -> jax.Array:
        """ΣB for B (n, k). Autodiff may pass through this."""
        product, noise = covariance.multiply(self.cells, columns), covariance.noise
        return product if noise is None else product + blocks.times(noise, columns)

    def matrix(self, covariance: Covariance) -> jax.Array:
        """Σ in plain JAX, with an identity matrix in the padding."""
        is_real = jnp.tile(self.is_real, covariance.predictors)
        matrix = covariance.matrix(self.cells)
        return jnp.where(is_real[:, None] & is_real, matrix, jnp.eye(len(matrix)))

    @property
    def has_dear_factor(self) -> bool:
        """Whether a factorisation costs as much as tens of solves, and more than compiling them."""
        return False

    @property
    def measured_cost(self) -> Cost | None:
        """For a solver whose cost is known only once it is built."""
        return None


def why_not_plain(like: Covariance) -> str | None:
    """For solvers that need two rows' covariance to depend on their distance and lag alone."""
    if len(like.parts) == 1 and like.has_kronecker:
        form = like.kronecker
        if not (form.time.is_walk or form.has_repeats):
            return None
    return (
        "it takes no mesh, random walk, random intercept, second range, term of your own or repeats"
    )
