"""Draws of totals over any number of cells on a mesh, a few cells at a time.

A fit's totals have the bias correction of Thorson and Kristensen (2016), which is of first order in
each cell's variance, and the delta method's standard error. docs/points.md gives the reasons.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from stbayes.progress import Advance
from stbayes.runtime import in_parallel, serial_blas
from stbayes.spacetime.prediction.mesh.draws import MeshDraws, Surfaces
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import Responder, Sums
from stbayes.spacetime.prediction.scatter import Scatter, variance_of, weights_of

# Work arrays of this many entries stay in the processor's cache.
_ENTRIES = 2**18


class MeshTotals:
    """The totals of the product of a family's parts."""

    def __init__(self, parts: Sequence[MeshDraws], tasks: Sequence[Task], joint: bool) -> None:
        self._pairs = list(zip(parts, tasks, strict=True))
        self._task, self._ensemble = task, ensemble = tasks[0], parts[0].ensemble
        self._responders = [Responder(p.ensemble, t, p.coefficients) for p, t in self._pairs]
        self._scatter = Scatter(ensemble, task)
        self._linearises, self._points = joint and ensemble.is_first_order, task.cells.points
        # For each cell: its mean; its value at the surface's mean, if linearised; its shortfall.
        self._means, self._centres, self._short = np.zeros((3, len(task.cells)))

    def __call__(self, advance: Advance) -> Sums:
        task, size = self._task, self._ensemble.size
        names = [
            "values",
            *["curved", "flat"] * self._linearises,
        ]
        sums = {name: np.zeros((len(task.totals), size)) for name in names}
        sums["variances"] = self._scatter.variances
        with serial_blas():
            for at, chunks in self._batches(max(_ENTRIES // size, 1)):
                for ((used, found),) in in_parallel(functools.partial(self._add_up, at), chunks):
                    for name, values in found.items():
                        sums[name][used] += values
                advance(sum(map(len, chunks)) / len(task.cells))
        self._scatter.added_to(draws := sums["values"])
        if not self._linearises:
            return Sums(draws, self._means)
        # The linear part is taken about the surface's mean, and scaled up to the corrected total.
        level, base = np.array([self._means * (self._centres > 0), self._centres]) @ abs(
            task.weights
        )
        flat = sums["flat"] * (level / np.where(base > 0, base, 1))[:, None]
        return Sums(draws, self._means, draws - sums["curved"] + flat, self._short @ task.weights)

    def _batches(self, step: int) -> Iterator[tuple[Sequence[Surfaces], list[np.ndarray]]]:
        by_time = zip(*(part.surfaces(task) for part, task in self._pairs), strict=True)
        for time, at in enumerate(by_time):
            is_now = self._task.cells.time_index == time
            for rows in map(
                np.flatnonzero, (is_now & self._scatter.is_drawn, is_now & ~self._scatter.is_drawn)
            ):
                chunks = [rows[first : first + step] for first in range(0, len(rows), step)]
                yield from ((at, chunks[i : i + 128]) for i in range(0, len(chunks), 128))

    def _add_up(
        self, at: Sequence[Surfaces], rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The totals that these rows are in, and what the rows add to each of the sums."""
        surfaces, slopes, kept = [], [], np.ones(len(rows))
        for responder, draw in zip(self._responders, at, strict=True):
            known, fresh = draw(rows)
            damping = np.zeros(len(rows))
            if self._ensemble.is_first_order:
                centre = known.mean(axis=1)
                damping = responder.damping(deviations := known - centre[:, None])
                slopes += [(*responder.tangent(centre, rows), deviations)] * (fresh is None)
            surfaces.append(
                responder.surface(known if fresh is None else known + fresh, rows, damping)
            )
            kept *= np.exp(-damping)
        pairs = list(zip(self._responders, surfaces, strict=True))
        factors = [responder.mean(surface, rows) for responder, surface in pairs]
        means = values = math.prod(factors[1:], start=factors[0])
        used, weights = weights_of(self._task, rows, means.dtype)
        if self._scatter.is_drawn[rows[0]]:
            seed = self._ensemble.seed("scatter", np.append(self._points[rows], rows))
            rng = np.random.default_rng(seed)
            drawn = [responder.draw(rng, surface, rows) for responder, surface in pairs]
            values = math.prod(drawn[1:], start=drawn[0])
        found = {"values": weights @ values}
        if self._scatter.exists and values is means:
            found["variances"] = weights.power(2) @ variance_of(self._responders, factors, rows)
        self._means[rows] = means.mean(axis=1)
        self._short[rows] = self._means[rows] * (1 / kept - 1)
        # What no count says anything of, such as a forecast's field, is too wide to linearise.
        if self._linearises and len(slopes) == len(pairs):
            self._centres[rows] = centres = math.prod(value for value, _, _ in slopes)
            found["curved"] = found["values"] if values is means else weights @ means
            found["flat"] = sum(_scaled(weights, centres * slope) @ d for _, slope, d in slopes)
        yield used, found


def _scaled(weights: sparse.csc_array, factors: np.ndarray) -> sparse.csc_array:
    data = (weights.data * np.repeat(factors, np.diff(weights.indptr))).astype(weights.dtype)
    return sparse.csc_array((data, weights.indices, weights.indptr), shape=weights.shape)
