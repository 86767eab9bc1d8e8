"""Predictions of very many single cells. Each one's draws are summarised as soon as they exist."""

from collections.abc import Sequence

import numpy as np

from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import row_means
from stbayes.spacetime.prediction.sparse.draws import SparseDraws
from stbayes.spacetime.prediction.sums import Added, Adder, Piece

NAMES = ("estimate", "se", "lower", "upper", "median")


class Summariser(Adder):
    """For totals of one cell each. In place of its draws, each gets the figures in `NAMES`."""

    def __init__(self, parts: Sequence[SparseDraws], tasks: Sequence[Task], level: float) -> None:
        sources = [part.source(task) for part, task in zip(parts, tasks, strict=True)]
        super().__init__(sources, False, None, False)
        self._chances = np.array([(1 - level) / 2, (1 + level) / 2, 0.5])

    def _sums_of(self, pieces: Sequence[Piece]) -> Added:
        used, found, count = super()._sums_of(pieces)
        (draws := found["values"]).sort()  # In single precision, that is quicker than `quantile`.
        last = draws.shape[1] - 1
        share, rank = np.modf(self._chances * last)
        low, high = (draws[:, np.minimum(rank.astype(int) + step, last)] for step in (0, 1))
        widths = np.maximum(draws[:, -1] - draws[:, 0], 1e-30)
        draws -= (mean := row_means(draws))[:, None]
        draws *= 1 / widths[:, None]  # or their squares might overflow
        se = widths * np.sqrt(np.vecdot(draws, draws) / last)
        return used, {"values": np.column_stack([mean, se, low + share * (high - low)])}, count
