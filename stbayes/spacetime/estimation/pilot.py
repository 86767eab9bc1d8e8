"""A subsample of a large survey, on which the starts of its fit are screened."""

from dataclasses import replace
from typing import Any

import numpy as np

from stbayes.geometry.boxes import boxes_of
from stbayes.runtime import pad
from stbayes.solvers.choice import size_of
from stbayes.solvers.scaled import ScaledSolver
from stbayes.spacetime.marginal import Marginal
from stbayes.spacetime.setup.stratum import Stratum

# A likelihood that takes less than this is not worth compiling a second time.
WORTHWHILE_SECONDS = 0.15
_CHEAPER, _FEWEST_SITES, _FEWEST_TIMES = 20, 64, 48
# Sites are kept in clusters, and times in runs, so that short lags are seen as well as long ones.
_CLUSTER, _RUN = 16, 12


def pilot_of(stratum: Stratum, declaration: Marginal) -> Marginal | None:
    """The same model of some of the rows. None if that would save little."""
    if stratum.solver.is_sparse or stratum.cost.seconds < WORTHWHILE_SECONDS:
        return None
    rows = _subsample(stratum)
    if len(rows) > len(stratum.rows) / 2:
        return None
    solver = stratum.solver.build(stratum.cells.take(rows), True)
    if stratum.variance:
        solver = ScaledSolver(solver.cells, solver.size, solver)

    def kept(array: object) -> np.ndarray:
        return pad(np.asarray(array)[rows], len(solver.cells))

    # A level of a factor may be lost, and its column with it.
    vectors, sizes, _ = np.linalg.svd(
        np.asarray(declaration.flat_design)[rows], full_matrices=False
    )
    basis = vectors[:, sizes > 1e-6 * sizes.max(initial=0)]
    names = {"observed", "log_areas", "offset", "design", "variance_design", "start"}
    by_row: dict[str, Any] = {n: kept(each) for n, each in vars(declaration).items() if n in names}
    return replace(declaration, rows=solver, flat_design=pad(basis, len(solver.cells)), **by_row)


def _subsample(stratum: Stratum) -> np.ndarray:
    cells, (sites, times) = stratum.cells, stratum.cells.shape
    clusters = np.argsort(np.concatenate(boxes_of(cells.sites, _CLUSTER))) // _CLUSTER
    runs = np.arange(times) // _RUN
    for share in 0.85 ** np.arange(1, 30):
        in_space = _evenly(clusters, max(share, _FEWEST_SITES / sites))
        in_time = _evenly(runs, max(share, _FEWEST_TIMES / times))
        rows = np.flatnonzero(in_space[cells.site_index] & in_time[cells.time_index])
        if not len(rows):
            return np.arange(len(cells))
        if _CHEAPER * stratum.solver.cost(size_of(cells.take(rows))).seconds < stratum.cost.seconds:
            break
    return rows


def _evenly(groups: np.ndarray, share: float) -> np.ndarray:
    """Whether each group is among this share of them."""
    return np.floor((groups + 1) * share + 0.5) > np.floor(groups * share + 0.5)
