"""Kriging through the terms' weights, in memory that grows with the cells and not their square."""

import numpy as np
from scipy import sparse

from stbayes.progress import Advance
from stbayes.solvers.sparse.extension import Extension
from stbayes.solvers.sparse.system import System
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.estimation.unknowns import Unknowns
from stbayes.spacetime.prediction.requests import Moments, Task
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.variance import scale_at


class SparseKriging:
    """As `KernelKriging`. With b = Z_u′B, the field adds b′H⁻¹b to the totals' covariance."""

    def __init__(self, stratum: Stratum, task: Task, joint: bool) -> None:
        self._stratum, self._task, self._joint = stratum, task, joint
        self._weights = sparse.csr_array(task.weights.T @ sparse.diags_array(task.areas))  # B′
        self._design_sums = self._weights @ task.design

    def __call__(self, given: Conditional, advance: Advance) -> Moments:
        unknowns = Unknowns.of(self._stratum, given)
        known, fresh = self._extension(unknowns.system, given)
        mean = self._design_sums @ given.coefficients + self._weights @ self._task.offset
        drift = self._design_sums @ given.root - known @ unknowns.slopes
        spread = drift @ drift.T if self._joint else np.sum(drift**2, axis=1)
        for rows, precision in [(known, unknowns.precision), *fresh]:
            if precision is None:
                spread += (rows @ rows.T).toarray() if self._joint else rows.power(2).sum(axis=1)
            else:
                spread += precision.covariance(rows) if self._joint else precision.variances(rows)
            advance(1 / (1 + len(fresh)))
        return Moments(mean + known @ unknowns.mean, spread)

    def predict(self, given: Conditional, values: np.ndarray) -> np.ndarray:
        coefficients = given.root @ (given.correction.T @ values)
        rest = values - self._stratum.by_predictor(self._stratum.matrix) @ coefficients
        unknowns = Unknowns.of(self._stratum, given, rest)
        known = self._extension(unknowns.system, given).known
        return self._design_sums @ coefficients + known @ unknowns.mean

    def _extension(self, system: System, given: Conditional) -> Extension:
        """That of the totals, in place of the cells."""
        task, covariance, weights = self._task, given.covariance, self._weights
        if slopes := self._stratum.structure.log_sd:
            weights = weights @ sparse.diags_array(
                scale_at(task.variance_design, slopes, given.params)
            )
        known, fresh = Extension.of(system, covariance.for_target(task.is_expected), task.cells)
        summed = [(sparse.csr_array(weights @ rows), precision) for rows, precision in fresh]
        return Extension(sparse.csr_array(weights @ known), summed)
