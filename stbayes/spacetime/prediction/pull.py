"""How far other times pull each total, when the formula has no term for the time."""

import numpy as np

from stbayes.runtime import float64, serial_blas
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.prediction.kriging import kriging_for
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells


def is_pulled(stratum: Stratum) -> bool:
    """Not if the formula has the trend already, or if the user fixed the whole covariance."""
    if len(stratum.cells.times) < 2 or not stratum.free:
        return False
    seen = _centred_times(stratum, stratum.cells)
    basis = np.linalg.qr(stratum.design.matrix)[0]
    left = seen - basis @ (basis.T @ seen)
    return bool(left @ left > 1e-9 * seen @ seen)


@float64
def pull_on(stratum: Stratum, given: Conditional, task: Task) -> np.ndarray:
    """How much larger each total is than it would be with a linear trend in the formula.

    With z the time, the trend is z′Py / z′Pz, and kriging misses B′z_u − λ′z_o of each unit of it.
    Under a link, the task's `areas` must be the slopes of the cells' means: see `linearised`.
    """
    seen, rest = _centred_times(stratum, stratum.cells), _centred_times(stratum, task.cells)
    span = np.ptp(seen)
    rest = np.clip(rest, seen.min() - span, seen.max() + span)  # No trend goes on for ever.
    with serial_blas(not stratum.cost.threaded):
        information = seen @ given.project(seen[:, None])[:, 0]
        if information <= 1e-9 * seen @ given.solve(seen[:, None])[:, 0]:
            return np.zeros(len(task.totals))  # The rows that count say nothing of a trend.
        kriged = kriging_for(stratum, task, False).predict(given, seen[:, None])[:, 0]
    missed = (task.areas * rest) @ task.weights - kriged
    return -missed * (seen @ given.weights) / information


def linearised(stratum: Stratum, given: Conditional, task: Task, means: np.ndarray) -> Task:
    """The task whose totals move with the surface as these cells' means do, to first order."""
    if stratum.family.is_linear:
        return task
    if stratum.family.link_name == "logit":
        # The surveyed rows' slopes np(1 − p), over their successes, stand for each cell's ratio.
        assert given.solution.working is not None
        slopes = 1 / np.asarray(given.solution.working[1])[: len(stratum.rows)]
        means = means * slopes.sum() / stratum.observed.sum()
    return task._replace(areas=means)


def _centred_times(stratum: Stratum, cells: Cells) -> np.ndarray:
    """z, about the mean of the stratum's times."""
    return cells.points[:, 2] - stratum.cells.times.mean()
