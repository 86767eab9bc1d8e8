"""The multifrontal factorisation PHP′ = LL′ of a sparse H, and what can be had from it.

No JAX operation is used, so all of this may run in a callback. L′ is stored, as the pivots and
panels of `fronts.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stbayes.solvers import lapack
from stbayes.solvers.sparse import ordering
from stbayes.solvers.sparse.fronts import Front, lay_out


@dataclass(frozen=True)
class _Plan:
    """What every factor of one pattern shares.

    The entries of the permuted upper triangle are listed row by row. `sources` has each one's
    position in the pattern, and `positions` its position in its front's pivot and panel.
    """

    order: np.ndarray
    rank: np.ndarray
    roots: list[Front]
    fronts: list[Front]
    row_starts: np.ndarray
    sources: np.ndarray
    positions: np.ndarray
    # For each entry of the pattern, the number in that list of itself or of its mirror image.
    listed: np.ndarray

    def entries_of(self, front: Front) -> slice:
        return slice(self.row_starts[front.own.start], self.row_starts[front.own.stop])


class Analysis:
    """How to factor any matrix of one pattern. It never changes, so threads may share it.

    The pattern is symmetric, with both triangles and the whole diagonal stored and its indices
    sorted. `places` holds each unknown's x, y and time, or NaN where it has none; they affect only
    the speed. `flops` counts one factorisation's arithmetic, and `entries` the numbers it stores.
    """

    def __init__(self, pattern: sparse.csr_array, places: np.ndarray) -> None:
        size = pattern.shape[0]
        places = np.asarray(places, float)
        if places.shape != (size, 3):
            raise ValueError(f"places must have the shape {(size, 3)}, not {places.shape}")
        mirror = _mirror(pattern)
        trees, order = ordering.dissect(pattern, places)
        rank = np.argsort(order)
        roots, fronts = lay_out(trees, rank)

        rows, columns = np.repeat(rank, np.diff(pattern.indptr)), rank[pattern.indices]
        sources = np.flatnonzero(rows <= columns)
        sources = sources[np.argsort(rows[sources], kind="stable")]
        rows, columns = rows[sources], columns[sources]
        listed = np.empty(len(mirror), np.intp)
        listed[sources] = listed[mirror[sources]] = np.arange(len(sources))
        row_starts, positions = np.searchsorted(rows, np.arange(size + 1)), np.empty_like(sources)
        self._plan = _Plan(order, rank, roots, fronts, row_starts, sources, positions, listed)
        for front in fronts:
            span = self._plan.entries_of(front)
            positions[span] = front.positions(rows[span], columns[span])

        self._workspace = max((root.workspace(with_panels=False) for root in roots), default=0)
        self.flops = float(sum(ordering.flops(*front.shape) for front in fronts))
        self.entries = fronts[-1].stored.stop if fronts else 0

    def factor(self, values: np.ndarray) -> "Cholesky | None":
        """Factor the matrix with these entries; None unless it is finite and positive definite."""
        plan, values = self._plan, np.asarray(values, float)
        if values.shape != plan.listed.shape:
            raise ValueError(f"values must have the shape {plan.listed.shape}, not {values.shape}")
        if not np.isfinite(values).all():
            return None
        stored, spare = np.zeros(self.entries), np.empty(self._workspace)
        with np.errstate(over="ignore", invalid="ignore"):
            # NumPy would copy strided blocks through its buffer. The size returns with the state.
            np.setbufsize(256)
            if not all(self._eliminate(root, (), values, stored, spare) for root in plan.roots):
                return None
        factor = Cholesky(plan, stored)
        return factor if np.isfinite(factor.log_det) else None

    def _eliminate(
        self,
        front: Front,
        parent: tuple[np.ndarray, ...],
        values: np.ndarray,
        stored: np.ndarray,
        spare: np.ndarray,
    ) -> bool:
        """Factor a subtree, and add its Schur complement to the parent's front."""
        plan, memory = self._plan, stored[front.stored]
        span = plan.entries_of(front)
        memory[plan.positions[span]] = values[plan.sources[span]]
        pivot, panel = front.pivot_and_panel(memory)
        corner, spare = front.corner(parent, spare)
        if not front.shared:
            corner.fill(0.0)
        for child in front.children:
            if not self._eliminate(child, (pivot, panel, corner), values, stored, spare):
                return False
        if not lapack.cholesky(pivot):
            return False
        if panel.size:
            lapack.solve_triangle(pivot, panel, transposed=True)
            lapack.subtract_gram(corner, panel)
        for in_child, part, in_parent in front.moves:
            parent[part][in_parent] += corner[in_child]
        return True


class Cholesky:
    """A factor from `Analysis.factor`. No method changes it, or its own argument."""

    def __init__(self, plan: _Plan, stored: np.ndarray) -> None:
        self._plan, self._stored, self.rank = plan, stored, plan.rank
        self.steps = [(each, *each.pivot_and_panel(stored[each.stored])) for each in plan.fronts]
        diagonal = np.concatenate([[], *(pivot.diagonal() for _, pivot, _ in self.steps)])
        self.log_det = 2 * float(np.log(diagonal).sum())

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """H⁻¹B."""
        return self._backward(self.whiten(columns))

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """P′L′⁻¹Z, whose columns have the covariance H⁻¹ if Z is standard normal."""
        return self._backward(self._checked(normals).copy())

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹PB, whose columns have the squared norms b′H⁻¹b."""
        work = self._checked(columns).take(self._plan.order, axis=0)
        for front, pivot, panel in self.steps:
            own = work[front.own]
            lapack.solve_triangle(pivot, own, transposed=True)
            work[front.boundary] -= panel.T @ own
        return work

    def inverse(self) -> np.ndarray:
        """The entries of H⁻¹ on the pattern, in its order."""
        plan = self._plan
        upper = np.empty(len(plan.sources))
        for root in plan.roots:
            self._invert(root, (), upper, np.empty(root.workspace(with_panels=True)))
        return upper[plan.listed]

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        columns, size = np.asarray(columns, float), len(self._plan.order)
        if columns.ndim != 2 or len(columns) != size:
            raise ValueError(f"expected a matrix of {size} rows, not the shape {columns.shape}")
        return columns

    def _backward(self, work: np.ndarray) -> np.ndarray:
        """P′L′⁻¹ times an array that may be overwritten."""
        for front, pivot, panel in reversed(self.steps):
            own = work[front.own]
            own -= panel @ work.take(front.boundary, axis=0)
            lapack.solve_triangle(pivot, own)
        return work.take(self._plan.rank, axis=0)

    def _invert(
        self, front: Front, parent: tuple[np.ndarray, ...], upper: np.ndarray, spare: np.ndarray
    ) -> None:
        """Takahashi's recursion: H⁻¹ on a subtree's fronts, from H⁻¹ on the parent's."""
        factor_pivot, factor_panel = front.pivot_and_panel(self._stored[front.stored])
        corner, memory = front.corner(parent, spare)
        for in_child, part, in_parent in front.moves:
            corner[in_child] = parent[part][in_parent]
        pivot, panel = front.pivot_and_panel(memory)
        pivot[:] = factor_pivot
        lapack.invert(pivot)
        if panel.size:
            regression = factor_panel.copy()
            lapack.solve_triangle(factor_pivot, regression)
            lapack.negated_product(regression, corner, panel)
            pivot -= panel @ regression.T
        span = self._plan.entries_of(front)
        upper[span] = memory[self._plan.positions[span]]
        for child in front.children:
            self._invert(child, (pivot, panel, corner), upper, memory[pivot.size + panel.size :])


def _mirror(pattern: sparse.csr_array) -> np.ndarray:
    """The position of (j, i) for each entry (i, j) of a pattern, which is checked on the way."""
    indices, starts = pattern.indices, pattern.indptr
    numbered = sparse.csr_array((np.arange(1, len(indices) + 1), indices, starts), pattern.shape)
    turned = numbered.tocsc()
    symmetric = np.array_equal(turned.indptr, starts) and np.array_equal(turned.indices, indices)
    if not (symmetric and numbered.has_canonical_format and numbered.diagonal().all()):
        raise ValueError(
            "the pattern must be symmetric, with its whole diagonal, sorted indices and no repeats"
        )
    return turned.data - 1
