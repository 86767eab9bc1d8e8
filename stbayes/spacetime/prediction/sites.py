"""Kriging very many single cells, with one set of solves for each time and not for each cell.

At one time, a new site's covariances with the surveyed rows are c = Gf. The features f are its
correlations with the surveyed sites, a one, and its loadings on any other weights.
So c′Σ⁻¹c = f′Qf, where Q = G′Σ⁻¹G is the same for all those sites.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stbayes.covariance.kronecker import CORRELATED, SHARED
from stbayes.covariance.total import Covariance
from stbayes.progress import Advance
from stbayes.runtime import in_parallel, serial_blas
from stbayes.solvers.cross import indicators
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.prediction.requests import Moments, Task
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.variance import scale_at
from stbayes.survey.cells import place_of

# A time needs this many cells for each feature, to repay its solves.
WORTHWHILE = 3
_ROWS, _MOST_ENTRIES = 512, 2**25
# Q squares the rounding of a nearly singular Σ. This much of a cell's variance may be lost.
_ROUNDING = 1e-9


class _Form(NamedTuple):
    quadratic: np.ndarray  # Q (F, F)
    linear: np.ndarray  # G′[a, Σ⁻¹XL] (F, 1 + q)


def of_single_cells(
    stratum: Stratum, task: Task, given: Conditional, advance: Advance
) -> tuple[Moments, np.ndarray]:
    """The moments of totals that are each one cell, and which of them are left undone."""
    cells, seen, weights = task.cells, stratum.cells, sparse.csc_array(task.weights)
    covariance = given.covariance.for_target(task.is_expected)
    rows, count = weights.indices, len(task.totals)
    moments, is_left = Moments(*np.zeros((2, count))), np.ones(count, bool)
    width = len(seen.sites) + 1 + sum(seen.loadings[p.loadings].width for p in covariance.weighted)
    has_kernel = not all(part.has_precision for part in covariance.weighted)
    if has_kernel or count < WORTHWHILE * width or len(seen) * width > _MOST_ENTRIES:
        return moments, is_left
    scale = scale_at(task.variance_design, stratum.structure.log_sd, given.params)
    prior = np.asarray(covariance.variances(cells))
    is_new = (place_of(cells.sites, seen.sites) < 0)[cells.site_index[rows]]
    members = [part.within(seen).design(part.within(cells)) for part in covariance.weighted]

    def krige(job: tuple[_Form, np.ndarray]) -> Iterator[None]:
        (quadratic, linear), totals = job
        row, size = rows[totals], weights.data[totals]
        near = covariance.kronecker.space.between(cells.sites[cells.site_index[row]], seen.sites)
        features = np.hstack([near, np.ones((len(row), 1)), *(z[row].toarray() for z in members)])
        projected, design = scale[row, None] * (features @ linear), task.design[row]
        explained = np.einsum("ij,ij->i", features @ quadratic, features)
        drift = np.sum((design @ given.root - projected[:, 1:]) ** 2, axis=1)
        size = size * task.areas[row]
        moments.mean[totals] = size * (
            design @ given.coefficients + task.offset[row] + projected[:, 0]
        )
        moments.spread[totals] = size**2 * (scale[row] ** 2 * (prior[row] - explained) + drift)
        advance(len(row) / count)
        yield

    times = np.where(is_new, cells.time_index[rows], len(cells.times))
    for time in np.flatnonzero(np.bincount(times)[: len(cells.times)] >= WORTHWHILE * width):
        form = _form(stratum, given, covariance, cells.times[[time]])
        totals = np.flatnonzero(times == time)
        if np.finfo(float).eps * abs(form.quadratic).sum() <= _ROUNDING * prior[rows[totals[0]]]:
            with serial_blas():
                in_parallel(
                    krige, [(form, b) for b in np.array_split(totals, 1 + len(totals) // _ROWS)]
                )
            is_left[totals] = False
    return moments, is_left


def _form(stratum: Stratum, given: Conditional, covariance: Covariance, time: np.ndarray) -> _Form:
    seen = stratum.cells
    shared, correlated = (
        np.asarray(covariance.kronecker.between_times(kind, seen.times, time))[seen.time_index]
        for kind in (SHARED, CORRELATED)
    )
    columns = [indicators(seen.site_index, len(seen.sites)).multiply(correlated), shared]
    for part in covariance.weighted:
        own = part.within(seen)
        in_time = part.time.between(seen.times, time)[seen.time_index] if part.time else 1
        columns.append(in_time * part.covary(own, own.design().T.toarray()).T)
    scale = sparse.diags_array(stratum.scale(given.params))
    cross = scale @ sparse.hstack(list(map(sparse.csr_array, columns)))
    linear = cross.T @ np.column_stack([given.weights, given.correction])
    return _Form(cross.T @ given.solve(cross.toarray()), linear)
