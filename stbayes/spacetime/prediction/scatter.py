"""The scatter of responses about their means, drawn as one sum for a total of many cells."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import Responder
from stbayes.spacetime.sampling.ensemble import Ensemble

_MANY_CELLS = 500


class Scatter:
    """Such a sum has the exact mean and variance, and the shape of a gamma distribution."""

    def __init__(self, ensemble: Ensemble, task: Task, may_sum: bool = True) -> None:
        self._ensemble, self._task = ensemble, task
        self.exists = ensemble.stratum.family.is_latent and not task.is_expected
        self._is_large = may_sum & (np.bincount(task.weights.indices) >= _MANY_CELLS)
        # The cells whose responses are drawn one by one.
        self.is_drawn = self.exists & (abs(task.weights) @ ~self._is_large > 0)
        # For the caller to add up `variance_of` the other cells in.
        count = len(task.totals) * (self.exists and not self.is_drawn.all())
        self.variances = np.zeros((count, ensemble.size))

    def added_to(self, draws: np.ndarray) -> None:
        """The draws (k, draws) hold the means of the cells that were not drawn."""
        task, large = self._task, self._is_large
        if not len(self.variances):
            return
        request = np.append(task.cells.points, task.weights.data)
        rng = np.random.default_rng(self._ensemble.seed("sums", request))
        mean, variance = draws[large], self.variances[large]
        if task.weights.data.min() < 0:
            draws[large] = rng.normal(mean, np.sqrt(variance))
        else:
            shape = np.clip(mean**2 / np.maximum(variance, 1e-300), 1e-10, 1e15)
            draws[large] = mean * rng.standard_gamma(shape) / shape


def variance_of(
    responders: Sequence[Responder], means: Sequence[np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """Of a product of independent responses with these means."""
    variance, mean = responders[0].variance(means[0], rows), means[0]
    for responder, other in zip(responders[1:], means[1:], strict=True):
        own = responder.variance(other, rows)
        variance, mean = variance * (own + other**2) + mean**2 * own, mean * other
    return variance


def weights_of(task: Task, rows: np.ndarray, kind: np.dtype) -> tuple[np.ndarray, sparse.csc_array]:
    """The totals that these rows are in, and their weights (totals, rows)."""
    own = task.weights[rows]
    used, places = np.unique(own.indices, return_inverse=True)
    entries = own.data.astype(kind), places, own.indptr
    return used, sparse.csc_array(entries, shape=(len(used), len(rows)))
