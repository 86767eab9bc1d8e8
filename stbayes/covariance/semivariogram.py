"""The empirical semivariogram, counted a block of pairs at a time."""

import math
import numbers
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from stbayes.errors import InputError
from stbayes.geometry.spread import Spread
from stbayes.parameters import as_number
from stbayes.progress import progress
from stbayes.runtime import in_parallel
from stbayes.survey.cells import Cells

# Work arrays of this shape stay in the processor's cache.
_ROWS, _COLUMNS = 64, 1024
_MOST_CLASSES = 500
# A distance that only rounding takes past an edge stays below it.
_LEEWAY = 1 + 1e-10


class Classes(NamedTuple):
    """Upper edges, each starting with 0. A class holds its upper edge but not its lower one."""

    distances: np.ndarray
    lags: np.ndarray
    angle: float | None = None

    @classmethod
    def of(
        cls,
        cells: Cells,
        distances: ArrayLike = 15,
        lags: ArrayLike | None = None,
        angle: float | None = None,
        swings: bool = False,
    ) -> "Classes":
        """A correlation that `swings` between signs over time gets a class for each lag."""
        if angle is not None and not math.isfinite(as_number(angle)):
            raise InputError(f"angle must be a number of degrees, not {angle!r}.")
        in_space = _edges("distances", distances, Spread.of(cells.sites).extent / 2)
        if len(cells.times) == 1:
            return cls(in_space, np.zeros(1), angle)
        step, span = Spread.of(cells.times).spacing, np.ptp(cells.times)
        steps = max(math.ceil(span / step / 2 - 1e-9), 1)
        if lags is None and swings:
            lags = step * np.arange(1, min(steps, 20) + 1)
        elif lags is None:
            # Short lags say most of the dependence, so each gets a class of its own.
            lags = step * np.unique(np.geomspace(1, steps, 12).round())
        return cls(in_space, _edges("lags", lags, step * steps), angle)


class Semivariogram(NamedTuple):
    """Each (lags, distances). All but `pairs` are NaN for a class with none."""

    semivariance: np.ndarray
    pairs: np.ndarray
    mean_distance: np.ndarray
    mean_lag: np.ndarray


def empirical(cells: Cells, values: np.ndarray, classes: Classes, robust: bool) -> Semivariogram:
    """Σ d² / 2N over a class's N differences d, or (Σ √|d| / N)⁴ / 2(0.457 + 0.494 / N)."""
    pairs, total, distance, lag = _sums(cells, values, classes, robust)
    count = np.where(pairs > 0, pairs, np.nan)
    mean = (total / count) ** 4 / (0.457 + 0.494 / count) if robust else total / count
    return Semivariogram(mean / 2, pairs.astype(np.int64), distance / count, lag / count)


def _edges(argument: str, given: ArrayLike, reach: float) -> np.ndarray:
    if isinstance(given, numbers.Integral) and 0 < int(given) <= _MOST_CLASSES:
        return np.linspace(0, reach, int(given) + 1)
    edges = np.asarray(given)
    if edges.ndim == 1 and edges.dtype.kind in "iuf" and 0 < len(edges) <= _MOST_CLASSES:
        edges = np.append(0.0, edges[1:] if edges[0] == 0 else edges)
        if np.isfinite(edges).all() and (np.diff(edges) > 0).all():
            return edges
    raise InputError(
        f"{argument} must be a number of classes up to {_MOST_CLASSES}, or their upper edges in "
        f"increasing order, not {given!r}."
    )


def _classifier(edges: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`searchsorted`, by a table that leaves one comparison to make. That is five times as fast."""
    edges = edges * _LEEWAY
    size = 2 * edges[-1] / np.diff(edges).min() if len(edges) > 1 else math.inf
    if size > 10**5:
        return edges.searchsorted
    scale, beyond = size / edges[-1], np.append(edges, np.inf)
    table = edges.searchsorted(np.arange(math.ceil(size) + 3) / scale * (1 - 1e-12))
    next_edge = beyond[table]

    def classify(values: np.ndarray) -> np.ndarray:
        slot = (values * scale).astype(np.intp)
        return table.take(slot, mode="clip") + (values > next_edge.take(slot, mode="clip"))

    return classify


def _sums(cells: Cells, values: np.ndarray, classes: Classes, robust: bool) -> np.ndarray:
    """The count, and the sums of the terms, distances and lags (4, lags, distances)."""
    # In order along one axis, each row's partners within reach come soon after it.
    points, is_timed = cells.points, len(cells.times) > 1
    axis, reach = (2, classes.lags[-1]) if is_timed else (0, classes.distances[-1])
    order = np.argsort(points[:, axis], kind="stable")
    xy, time, values = points[order, :2], points[order, 2], values[order]
    ends = np.searchsorted(points[order, axis], points[order, axis] + 1.001 * reach, "right")
    in_space, in_time = _classifier(classes.distances), _classifier(classes.lags)
    shape = (len(classes.lags) + 1, len(classes.distances) + 1)  # The last are out of reach.
    size = math.prod(shape)

    def block(rows: slice, columns: slice) -> np.ndarray:
        distance, terms = cdist(xy[rows], xy[columns]), values[rows, None] - values[columns]
        terms = np.sqrt(abs(terms), out=terms) if robust else np.square(terms, out=terms)
        index, sums = in_space(distance), [None, terms.ravel(), distance.ravel()]
        if is_timed:
            times, of_row = np.unique(time[rows], return_inverse=True)
            lag = abs(time[columns] - times[:, None])
            index += (shape[1] * in_time(lag))[of_row]
            sums.append(lag[of_row].ravel())
        if classes.angle is not None:
            along = np.array([np.cos(np.radians(classes.angle)), np.sin(np.radians(classes.angle))])
            projected = abs((xy[rows] @ along)[:, None] - xy[columns] @ along)
            index[projected < math.cos(math.pi / 8) * distance] = size - 1
        if rows.start == columns.start:
            index[np.tril_indices(len(index))] = size - 1
        counted = [np.bincount(index.ravel(), weights, size) for weights in sums]
        return np.array(counted + ([] if is_timed else [np.zeros(size)]))

    with progress("Counting pairs", len(values)) as advance:

        def share(offset: int) -> Iterator[np.ndarray | None]:
            total = np.zeros((4, size))
            for first in range(offset * _ROWS, len(values), 8 * _ROWS):
                rows = slice(first, min(first + _ROWS, len(values)))
                for start in range(first, last := ends[rows.stop - 1], _COLUMNS):
                    total += block(rows, slice(start, min(start + _COLUMNS, last)))
                advance(_ROWS)
                yield None
            yield total

        totals = [run[-1] for run in in_parallel(share, range(8), len(values) > 2000)]
    return np.sum(np.array(totals), axis=0).reshape(4, *shape)[:, :-1, :-1]
