"""Gaussian fields in NumPy, which needs no compiling for a new frame."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, SHARED, Covariance
from stbayes.errors import InputError
from stbayes.progress import Advance, progress
from stbayes.solvers.mesh.spde import OnMesh, Spde
from stbayes.survey.cells import Cells

MOST_EXACT, MOST_GRID = 5000, 5 * 10**7
_NEIGHBOURS, _JITTER = 25, 1e-9

Root = Callable[[np.ndarray], np.ndarray]  # L Z, with LL′ a correlation matrix


def field_sampler(
    covariance: Covariance, cells: Cells
) -> Callable[[np.random.Generator], np.ndarray]:
    """A function that draws Σ √w L_s Z L_t′ over the terms, at the cells (n,)."""
    grouped = list(zip(covariance.effects, cells.groups, cells.levels, strict=False))
    terms, (sites, times) = {t: w for t, w in covariance.weights.items() if w > 0}, cells.shape
    spde = Spde.find(cells.basis.token) if isinstance(cells.basis, OnMesh) else None
    if sites * times > MOST_GRID and spde is None:
        raise InputError(
            f"{sites:,} sites × {times:,} times are too many to simulate: the limit is "
            f"{MOST_GRID:,} cells. Round the times, or simulate parts of the region apart."
        )
    axes = ((covariance.space, cells.sites), (covariance.time, cells.times))
    wanted = (i for i in (0, 1)[bool(spde) :] if any(term[i] == CORRELATED for term in terms))
    roots = {i: _root(*axes[i]) for i in wanted}

    def draw(rng: np.random.Generator) -> np.ndarray:
        field = np.zeros(len(cells))
        for (in_space, in_time), weight in sorted(terms.items()):
            if spde and in_space == CORRELATED:
                scores = rng.normal(0, weight**0.5, (spde.size, 1 if in_time == SHARED else times))
                values = spde.colour(float(covariance.space.parameter), scores)
                values = roots[1](values.T).T if in_time == CORRELATED else values
                assert cells.basis
                steps = cells.time_index[:, None] % values.shape[1]
                field += np.sum(cells.basis.weights * values[cells.basis.corners, steps], axis=1)
                continue
            if in_space == in_time == INDEPENDENT and covariance.own is None:
                field += rng.normal(0, weight**0.5, len(cells))
                continue
            shape = (1 if in_space == SHARED else sites, 1 if in_time == SHARED else times)
            values = rng.normal(0, weight**0.5, shape)
            values = roots[0](values) if in_space == CORRELATED else values
            values = roots[1](values.T).T if in_time == CORRELATED else values
            field += np.broadcast_to(values, cells.shape)[cells.site_index, cells.time_index]
        for variance, codes, count in grouped:
            field += np.append(rng.normal(0, variance**0.5, count), 0)[codes]
        return field + rng.normal(0, covariance.own**0.5, len(cells)) if covariance.own else field

    return draw


def _root(correlation: Correlation, points: np.ndarray) -> Root:
    if len(points) > MOST_EXACT and not correlation.is_walk:
        with progress("Preparing to simulate", len(points)) as advance:
            return _vecchia(correlation, points, advance)
    matrix = correlation.between(points, points) + _JITTER * np.eye(len(points))
    return np.linalg.cholesky(matrix).__matmul__


def _vecchia(correlation: Correlation, points: np.ndarray, advance: Advance) -> Root:
    """Vecchia's approximation: in a random order, each point depends on its nearest forerunners."""
    order = np.random.default_rng(0).permutation(count := len(points))
    points = points[order].reshape(count, -1)
    if correlation.anisotropy:
        angle, ratio = correlation.anisotropy
        turned = points @ [1, 1j] * np.exp(-1j * np.radians(angle))
        points = np.column_stack([turned.real, turned.imag / ratio])
    neighbours, slopes = np.zeros((count, _NEIGHBOURS), dtype=int), np.zeros((count, _NEIGHBOURS))
    spread, first = np.ones(count), 1
    while first < count:
        last = min(2 * first, count)
        tree = KDTree(points[:last])
        for start in range(first, last, 2000):
            rows = np.arange(start, min(start + 2000, last))
            near = tree.query(points[rows], k=range(1, min(3 * _NEIGHBOURS, last) + 1))[1]
            earliest = np.argsort(near >= rows[:, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
            group = np.column_stack([np.take_along_axis(near, earliest, axis=1), rows])
            used = np.column_stack([group[:, :-1] < rows[:, None], np.ones(len(rows), bool)])
            gaps = sum((axis[group][:, None] - axis[group][..., None]) ** 2 for axis in points.T)
            matrix = correlation(np.sqrt(gaps)) * (used[:, None] & used[..., None])
            matrix += np.eye(group.shape[1]) * (~used + _JITTER)[:, None]
            slope = np.linalg.solve(matrix[:, :-1, :-1], matrix[:, :-1, -1:])[..., 0]
            neighbours[rows, : slope.shape[1]] = group[:, :-1]
            slopes[rows, : slope.shape[1]] = slope
            spread[rows] = np.sqrt(np.maximum(1 - np.sum(slope * matrix[:, :-1, -1], axis=1), 0))
            advance(len(rows))
        first = last
    starts = _NEIGHBOURS * np.arange(count + 1)
    regression = sparse.csr_array((slopes.ravel(), neighbours.ravel(), starts), (count, count))
    steps, back = sparse.csc_array(sparse.eye_array(count) - regression), np.argsort(order)
    # SciPy 1.14's solver takes only 32-bit indices.
    steps.indices, steps.indptr = steps.indices.astype(np.intc), steps.indptr.astype(np.intc)
    return lambda values: spsolve_triangular(steps, spread[:, None] * values)[back]
