"""Draws of totals from draws of the cells' surface. Each piece is added in, and then dropped.

Where a fit's totals are of first order, they have the bias correction of Thorson and Kristensen
(2016), and the delta method's standard error. docs/points.md gives the reasons.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from stbayes.progress import progress
from stbayes.runtime import in_parallel, serial_blas
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import Responder, row_means
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws

# The scatter of a total of this many cells is drawn as one sum.
_MANY_CELLS = 500


class Sums(NamedTuple):
    """One stratum's share of k totals."""

    draws: np.ndarray  # (k, draws)
    means: np.ndarray  # of each cell (n_u,)
    linearised: np.ndarray | None = None  # (k, draws): their spread is the delta method's
    shortfall: np.ndarray | None = None  # (k,): the posterior's mean, less that of the draws


class Piece(NamedTuple):
    """Draws (rows, draws) of the surface at some of a task's rows, without the offset."""

    rows: np.ndarray
    known: np.ndarray
    fresh: np.ndarray | None = None  # any further errors, which no count says anything of
    first: np.ndarray | None = None  # of two linear predictors, whose sum the others are


class Source(NamedTuple):
    """The draws for one part of a family. Those of every part give the same rows in turn."""

    thetas: ParameterDraws
    task: Task
    coefficients: np.ndarray  # (draws, p)
    batches: Iterable[list[Callable[[], Piece]]]  # a batch's pieces may be drawn side by side


Added: TypeAlias = tuple[np.ndarray, dict[str, np.ndarray], int]


class Adder:
    """The totals of the product of a family's parts.

    With `places`, each cell has a generator, and so the same draws whichever others are asked for.
    """

    def __init__(
        self, sources: Sequence[Source], joint: bool, places: np.ndarray | None, may_sum: bool
    ) -> None:
        self._sources, self._places = sources, places
        self._thetas, self._task = thetas, task = sources[0][:2]
        self._responders = [Responder(*each[:3]) for each in sources]
        self._linearises = joint and thetas.is_first_order
        self._has_scatter = thetas.stratum.family.is_latent and not task.is_expected
        self._is_large = may_sum & (np.bincount(task.weights.indices) >= _MANY_CELLS)
        # The cells whose responses are drawn one by one.
        self._is_drawn = self._has_scatter & (abs(task.weights) @ ~self._is_large > 0)
        # For each cell: its mean; its value at the surface's mean, if linearised; its shortfall.
        self._means, self._centres, self._short = np.zeros((3, len(task.cells)))

    def __call__(self) -> Sums:
        task, sums = self._task, dict[str, np.ndarray]()
        with progress("Drawing the cells", len(task.cells)) as advance, serial_blas():
            for batches in zip(*(each.batches for each in self._sources), strict=True):
                added = in_parallel(self._add_up, zip(*batches, strict=True))
                for used, found, count in itertools.chain(*added):
                    for name in found.keys() - sums.keys():
                        sums[name] = np.zeros((len(task.totals), found[name].shape[1]))
                    for name, values in found.items():
                        sums[name][used] += values
                    advance(count)
        draws = sums["values"]
        if "variances" in sums:
            draws[self._is_large] = self._scattered(draws[self._is_large], sums["variances"])
        if not self._linearises:
            return Sums(draws, self._means)
        # The linear part is taken about the surface's mean, and scaled up to the corrected total.
        sizes = np.array([self._means * (self._centres > 0), self._centres])
        level, base = sizes @ abs(task.weights)
        flat = sums.get("flat", 0) * (level / np.where(base > 0, base, 1))[:, None]
        linearised = draws - sums.get("curved", 0) + flat
        return Sums(draws, self._means, linearised, self._short @ task.weights)

    def _add_up(self, draws: Sequence[Callable[[], Piece]]) -> Iterator[Added]:
        pieces = [draw() for draw in draws]
        is_drawn = self._is_drawn[pieces[0].rows]
        for chosen in filter(np.any, (is_drawn, ~is_drawn)):
            some = (Piece(*(x if x is None else x[chosen] for x in each)) for each in pieces)  # type: ignore[arg-type]
            yield self._sums_of(pieces if chosen.all() else list(some))

    def _sums_of(self, pieces: Sequence[Piece]) -> Added:
        """The totals that these rows are in, and what the rows add to each of the sums."""
        rows, surfaces, found = pieces[0].rows, [], {}
        damped, is_drawn = np.zeros(len(rows)), self._is_drawn[rows[0]]
        knowns = [
            r.held(each.known, rows) for r, each in zip(self._responders, pieces, strict=True)
        ]
        # What no count says anything of, such as a forecast's field, is too wide to linearise.
        if self._linearises and all(each.fresh is None for each in pieces):
            found["flat"] = self._linear_part(knowns, rows)
        for responder, known, piece in zip(self._responders, knowns, pieces, strict=True):
            fresh, damping = piece.fresh, responder.damping(known)
            whole = known if fresh is None else known + fresh
            if self._has_scatter and not is_drawn:
                whole = whole.astype(np.float32, copy=False)  # exp() is then four times as fast.
            surfaces.append(responder.surface(whole, rows, damping))
            damped += damping
        pairs = list(zip(self._responders, surfaces, strict=True))
        factors = [responder.mean(surface, rows) for responder, surface in pairs]
        means = values = math.prod(factors[1:], start=factors[0])
        if is_drawn:
            drawn = [r.draw(surface, rows, self._places, pieces[0].first) for r, surface in pairs]
            values = math.prod(drawn[1:], start=drawn[0])
        used, weights = _weights_of(self._task, rows, means.dtype)
        found["values"] = weights @ values
        if self._has_scatter and not is_drawn:
            found["variances"] = weights.power(2) @ self._variance(factors, pieces[0])
        self._means[rows] = row_means(means)
        self._short[rows] = self._means[rows] * np.expm1(np.minimum(damped, 200))
        if "flat" in found:
            found["curved"] = weights @ means if is_drawn else found["values"]
        return used, found, len(rows)

    def _linear_part(self, surfaces: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """The totals' tangents at the surfaces' means, less their values there."""
        pairs = zip(self._responders, surfaces, strict=True)
        values, slopes = zip(*(r.tangent(row_means(each), rows) for r, each in pairs), strict=True)
        self._centres[rows] = centres = math.prod(values)
        flat = sum(
            _weights_of(self._task, rows, each.dtype, centres * slope)[1] @ each
            for each, slope in zip(surfaces, slopes, strict=True)
        )
        return flat - np.mean(flat, axis=1, keepdims=True, dtype=float)

    def _variance(self, means: Sequence[np.ndarray], piece: Piece) -> np.ndarray:
        """Of a product of independent responses with these means."""
        variance, mean = self._responders[0].variance(means[0], piece.rows, piece.first), means[0]
        for responder, other in zip(self._responders[1:], means[1:], strict=True):
            own = responder.variance(other, piece.rows, None)
            variance, mean = variance * (own + other**2) + mean**2 * own, mean * other
        return variance

    def _scattered(self, mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Sums with the exact mean and variance, and the shape of a gamma distribution."""
        task, variance = self._task, variances[self._is_large]
        request = np.append(task.cells.points, task.weights.data)
        rng = np.random.default_rng(self._thetas.seed("sums", request))
        if task.weights.data.min() < 0:
            return rng.normal(mean, np.sqrt(variance))
        shape = np.clip(mean**2 / np.maximum(variance, 1e-300), 1e-10, 1e15)
        return mean * rng.standard_gamma(shape) / shape


def _weights_of(
    task: Task, rows: np.ndarray, kind: np.dtype, factors: np.ndarray | float = 1
) -> tuple[np.ndarray, sparse.csc_array]:
    """The totals that these rows are in, and their weights (totals, rows) times the factors."""
    own = task.weights[rows]
    used, places = np.unique(own.indices, return_inverse=True)
    data = own.data * np.repeat(np.broadcast_to(factors, rows.shape), np.diff(own.indptr))
    entries = data.astype(kind), places, own.indptr
    return used, sparse.csc_array(entries, shape=(len(used), len(rows)))
