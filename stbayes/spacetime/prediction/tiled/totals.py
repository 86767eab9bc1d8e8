"""Draws of totals over a tiled frame. Each tile's responses are added in, and then dropped."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from stbayes.progress import progress
from stbayes.runtime import in_parallel, serial_blas
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import Responder, Sums
from stbayes.spacetime.prediction.scatter import Scatter, variance_of, weights_of
from stbayes.spacetime.prediction.tiled.anchors import SINGLE, Anchors
from stbayes.spacetime.prediction.tiled.field import Piece, TiledField, runs_of
from stbayes.spacetime.sampling.limits import MOST_VALUES
from stbayes.spacetime.setup.variance import scale_at
from stbayes.survey.cells import Cells

# Some totals, what some rows add to their draws and to their scatter's variance, and how many rows.
_Added = tuple[np.ndarray, np.ndarray, np.ndarray | None, int]


class TiledTotals:
    """The totals of the product of a family's parts, whose rows are these `places` in `cells`."""

    def __init__(
        self, parts: Sequence[Anchors], tasks: Sequence[Task], cells: Cells, places: np.ndarray
    ) -> None:
        self._parts, self._tasks, self._places, ensemble = parts, tasks, places, parts[0].ensemble
        self._fields = [first := TiledField(parts[0], cells)]
        self._fields += [TiledField(part, cells, first) for part in parts[1:]]
        self._coefficients = [part.coefficients for part in parts]
        ensembles = (part.ensemble for part in parts)
        self._responders = list(map(Responder, ensembles, tasks, self._coefficients))
        self._by_place = np.argsort(places, kind="stable")
        self._starts = np.searchsorted(places[self._by_place], np.arange(len(cells) + 1))
        self._scatter = Scatter(ensemble, tasks[0], ensemble.size * len(cells) > MOST_VALUES)
        self._means = np.zeros(len(places))

    def __call__(self) -> Sums:
        draws = np.zeros((len(self._tasks[0].totals), self._parts[0].ensemble.size))
        with progress("Drawing the cells", len(self._places)) as advance, serial_blas():
            for batches in zip(*(field.batches() for field in self._fields), strict=True):
                added = in_parallel(self._add_up, zip(*batches, strict=True))
                for used, values, variances, count in itertools.chain(*added):
                    draws[used] += values
                    if variances is not None:
                        self._scatter.variances[used] += variances
                    advance(count)
        self._scatter.added_to(draws)
        return Sums(draws, self._means)

    def _add_up(self, pieces: Sequence[Piece]) -> Iterator[_Added]:
        every, surfaces = zip(*map(self._surfaces, range(len(pieces)), pieces), strict=True)
        is_summed = self._scatter.exists & ~self._scatter.is_drawn[every[0]]
        for chosen in filter(np.any, (is_summed, ~is_summed)):
            rows, variances = every[0][chosen], None
            drawn = surfaces if chosen.all() else [each[chosen] for each in surfaces]
            pairs = zip(self._responders, drawn, strict=True)
            if chosen is is_summed:
                factors = [r.mean(r.surface(each.astype(SINGLE), rows), rows) for r, each in pairs]
            else:
                factors = [r.values(each, rows, self._places[rows]) for r, each in pairs]
            values = math.prod(factors[1:], start=factors[0])
            used, weights = weights_of(self._tasks[0], rows, values.dtype)
            if chosen is is_summed:
                variances = weights.power(2) @ variance_of(self._responders, factors, rows)
            self._means[rows] = values.mean(axis=1)
            yield used, weights @ values, variances, len(rows)

    def _surfaces(self, index: int, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """The task's rows in a piece, and one part's draws of Xβ plus the errors there."""
        (drawn, errors), task, ensemble = piece(), self._tasks[index], self._parts[index].ensemble
        rows, counts = runs_of(self._by_place, self._starts, drawn)
        errors = errors if (counts == 1).all() else np.repeat(errors, counts, axis=0)
        if slopes := ensemble.stratum.structure.log_sd:
            errors *= scale_at(task.variance_design[rows], slopes, ensemble.own_params)
        surfaces = task.design[rows] @ self._coefficients[index].T
        return rows, np.add(surfaces, errors, out=surfaces)
