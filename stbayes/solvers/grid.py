"""The grid solver, for nearly complete panels: O(S³ + T³) and then O(ST(S + T)) a missing cell.

It inverts the complete grid (see `eigenbasis`) and removes the m missing cells by Helmert–Wolf
blocking (Dumelle et al. 2021, equation 18). With E picking out those cells and M = E′QE,

    Σ⁻¹ = Q − QE M⁻¹ E′Q,  log|Σ| = log|Q⁻¹| + log|M|.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from stbayes.covariance.correlations import distances
from stbayes.covariance.kronecker import KINDS, from_grid, to_grid
from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, pad
from stbayes.solvers.eigenbasis import Axis, Precision, Traces
from stbayes.solvers.interface import Cost, Factor, Size, Solver, why_not_plain
from stbayes.survey.cells import Cells

T = TypeVar("T")
_Pair = tuple[jax.Array, jax.Array]

# Missing cells are handled in batches of grids with about this many entries in all.
_BATCH_ENTRIES = 2**20


class _Parts(NamedTuple):
    precision: Precision
    gaps: jax.Array | None  # the lower Cholesky factor of M


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GridSolver(Solver[_Parts]):
    name = "grid"

    # The missing cells (batches, batch size). Padding points outside the grid.
    gap_sites: Array
    gap_times: Array

    @classmethod
    def build(cls, cells: Cells, padded: bool, like: Covariance | None = None) -> "GridSolver":
        sites, times = cells.shape
        missing = np.ones(sites * times, dtype=bool)
        missing[cells.codes] = False
        gap_sites, gap_times = np.divmod(np.flatnonzero(missing), times)
        shape = _batches(len(gap_sites), sites * times)
        return cls(
            cells.padded(sites * times, sites, times) if padded else cells,
            np.asarray(len(cells)),
            pad(gap_sites, math.prod(shape), sites).reshape(shape),
            pad(gap_times, math.prod(shape), times).reshape(shape),
        )

    @staticmethod
    def cost(size: Size) -> Cost:
        observations, sites, times, _ = size
        s, t = float(sites), float(times)
        m = float(math.prod(_batches(sites * times - observations, sites * times)))
        complete = 5e-4 + 1.2e-7 * (s**2 + t**2) + 2e-10 * (s**3 + t**3)
        return Cost(
            seconds=complete + (m + 4) * s * t * (1e-8 + 1e-10 * (s + t)) + 3e-11 * m**3,
            memory=8 * (14 * (s**2 + t**2) + 90 * s * t + 5 * m**2 + 12 * _BATCH_ENTRIES),
            threaded=max(s, t) >= 600,
        )

    @staticmethod
    def objection(like: Covariance) -> str | None:
        if reason := why_not_plain(like):
            return reason
        return "it needs a model with times" if like.kronecker.is_spatial else None

    def factor(self, covariance: Covariance) -> Factor[_Parts]:
        in_space, in_time = self._correlations(covariance)
        precision = Precision.of(covariance.kronecker, Axis.of(in_space), Axis.of(in_time))
        count = self.gap_sites.size
        if not count:
            return Factor(precision.log_det, _Parts(precision, None))

        def rows_of_m(batch: _Pair) -> jax.Array:
            left, right = _eigenvector_rows(precision, *batch)
            return self._at_gaps(precision, precision.apply(left.T[:, :, None] * right)).T

        m = jax.lax.map(rows_of_m, (self.gap_sites, self.gap_times)).reshape(count, count)
        is_padding = self.gap_sites.ravel() == len(self.cells.sites)
        lower = jnp.linalg.cholesky(m + jnp.diag(is_padding))
        log_det = precision.log_det + 2 * jnp.log(jnp.diagonal(lower)).sum()
        return Factor(log_det, _Parts(precision, lower))

    def solve(self, factor: Factor[_Parts], columns: Array) -> jax.Array:
        precision, lower = factor.parts
        solved = precision.apply(precision.rotate(to_grid(self.cells, columns)))
        if lower is not None:
            fill = cho_solve((lower, True), self._at_gaps(precision, solved))
            solved -= precision.apply(self._from_gaps(precision, fill))
        return from_grid(self.cells, precision.rotate_back(solved))

    def solve_precisely(
        self, covariance: Covariance, factor: Factor[_Parts], columns: Array
    ) -> jax.Array:
        """One round of refinement wins back the digits that the updates lose to a small nugget."""
        solved = self.solve(factor, columns)
        return solved + self.solve(factor, columns - self.multiply(covariance, solved))

    def inverse_diagonal(self, factor: Factor[_Parts]) -> jax.Array:
        precision = factor.parts.precision
        in_space, in_time = precision.space.vectors, precision.time.vectors

        def woodbury_term(site: jax.Array) -> jax.Array:
            rows = in_time @ precision.sum_blocks(site * precision.space.ones)
            return jnp.sum(rows @ precision.c * rows, axis=1)

        def subtract(total: jax.Array, grids: jax.Array) -> jax.Array:
            return total - jnp.sum(precision.rotate_back(grids) ** 2, axis=1)

        blocks = precision.g @ (in_time**2).T
        blocks -= precision.kappa[:, None] * (precision.w @ in_time.T) ** 2
        complete = in_space**2 @ blocks - jax.lax.map(woodbury_term, in_space)
        diagonal = self._subtract_gap_terms(factor.parts, complete, subtract)
        return from_grid(self.cells, diagonal[:, None])[:, 0]

    def gradient(
        self, covariance: Covariance, factor: Factor[_Parts], columns: Array
    ) -> Covariance:
        """In closed form, since the derivative of `eigh` fails at repeated eigenvalues."""
        precision = factor.parts.precision

        def subtract(traces: Traces, grids: jax.Array) -> Traces:
            return traces.minus(precision.traces_of(covariance.kronecker, grids))

        own = precision.traces(covariance.kronecker)
        traces = subtract(own, precision.rotate(to_grid(self.cells, columns)))
        traces = self._subtract_gap_terms(factor.parts, traces, subtract)
        in_space = precision.space.rotate_back(traces.space)
        in_time = [precision.time.rotate_back(matrix) for matrix in traces.time]
        lag = distances(self.cells.times, self.cells.times)

        def linearised(covariance: Covariance) -> jax.Array:
            form = covariance.kronecker
            terms = map(jnp.vdot, in_time, (form.across_time(kind, lag) for kind in KINDS))
            return jnp.vdot(in_space, self._correlations(covariance)[0]) + sum(terms)

        # The branch also keeps XLA from fusing these sums with the matrix products above, which
        # it then computes many times over.
        return jax.lax.cond(
            jnp.isfinite(factor.log_det),
            jax.grad(linearised),
            lambda covariance: jax.tree.map(jnp.zeros_like, covariance),
            covariance,
        )

    def _correlations(self, covariance: Covariance) -> tuple[Array, Array]:
        form, sites, times = covariance.kronecker, self.cells.sites, self.cells.times
        return form.space.between(sites, sites), form.time.between(times, times)

    def _subtract_gap_terms(
        self, parts: _Parts, total: T, subtract: Callable[[T, jax.Array], T]
    ) -> T:
        """Fold `subtract` over batches of the columns of F, where FF′ = QE M⁻¹ E′Q."""
        precision, lower = parts
        if lower is None:
            return total
        rows = solve_triangular(lower, jnp.eye(len(lower)), lower=True)

        def step(total: T, batch: jax.Array) -> tuple[T, None]:
            return subtract(total, precision.apply(self._from_gaps(precision, batch.T))), None

        return jax.lax.scan(step, total, rows.reshape(*self.gap_sites.shape, -1))[0]

    @property
    def _few_gaps(self) -> bool:
        """Whether visiting each missing cell is cheaper than rotating a whole grid."""
        return self.gap_sites.size < sum(self.cells.shape)

    def _at_gaps(self, precision: Precision, grids: jax.Array) -> jax.Array:
        """E′ (m, k) applied to grids (S, k, T) in the eigenbasis."""
        sites, times = self.gap_sites.ravel(), self.gap_times.ravel()
        if self._few_gaps:
            left, right = _eigenvector_rows(precision, sites, times)
            return jnp.einsum("mkt,mt->mk", jnp.tensordot(left, grids, axes=1), right)
        return precision.rotate_back(grids).at[sites, :, times].get(mode="fill", fill_value=0)

    def _from_gaps(self, precision: Precision, values: jax.Array) -> jax.Array:
        """E applied to values (m, k), as grids (S, k, T) in the eigenbasis."""
        sites, times = self.gap_sites.ravel(), self.gap_times.ravel()
        if self._few_gaps:
            left, right = _eigenvector_rows(precision, sites, times)
            return jnp.tensordot(left.T, values[:, :, None] * right[:, None], axes=1)
        grids = jnp.zeros((len(self.cells.sites), values.shape[1], len(self.cells.times)))
        return precision.rotate(grids.at[sites, :, times].set(values, mode="drop"))


def _eigenvector_rows(precision: Precision, sites: Array, times: Array) -> _Pair:
    left, right = precision.space.vectors.at[sites], precision.time.vectors.at[times]
    return left.get(mode="fill", fill_value=0), right.get(mode="fill", fill_value=0)


def _batches(missing: int, cells: int) -> tuple[int, int]:
    """How many batches hold the missing cells, and their size."""
    count = math.ceil(missing / max(_BATCH_ENTRIES // cells, 1))
    size = math.ceil(missing / max(count, 1))
    # Rounding up lets panels with similar numbers of gaps share compiled code.
    return count, size if size < 4 and count > 1 else 8 * math.ceil(size / 8)
