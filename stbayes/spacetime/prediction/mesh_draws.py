"""Draws of a mesh's fields, and of totals over any number of cells, a few cells at a time."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from stbayes.progress import Advance, progress
from stbayes.runtime import float64, in_parallel, serial_blas
from stbayes.solvers.mesh.beyond import Bridge, levels_of
from stbayes.solvers.mesh.system import Block, variances_of
from stbayes.spacetime.prediction.mesh_kriging import Unknowns
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import Responder
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.setup.variance import scale_at

# Rounding to single precision is far below the draws' own error, and makes exp() four times as fast.
_SINGLE = np.float32
# Work arrays of this many entries stay in the processor's cache.
_ENTRIES = 2**19
# The scatter of a total of this many cells is drawn as one sum, from its mean and variance.
_MANY_CELLS = 500

Surfaces = Callable[[np.ndarray], np.ndarray]  # from some rows of one time to their draws


class MeshDraws:
    """One stratum's β and unknowns, drawn once so that every total's draws belong together."""

    @float64
    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, stratum, count = ensemble, ensemble.stratum, ensemble.draws.count
        self.coefficients = np.empty((ensemble.size, len(stratum.design.terms)))
        first = Unknowns.of(stratum, ensemble.conditional(0))
        self._system, self._unknowns = (
            first.system,
            np.empty((len(first.mean), ensemble.size), _SINGLE),
        )
        self._covariance = stratum.structure.covariance(ensemble.params)
        self._fresh: dict[tuple[int, float], np.ndarray] = {}
        with (
            progress("Drawing the fields", count) as advance,
            serial_blas(not stratum.cost.threaded),
        ):

            def draw(node: int) -> Iterator[None]:
                given, rng = ensemble.conditional(node), self._rng("unknowns", node)
                found, size = Unknowns.of(stratum, given), len(range(node, ensemble.size, count))
                scores = rng.normal(size=(given.root.shape[1], size))
                drawn = found.precision.cholesky.draw(rng.standard_normal((len(found.mean), size)))
                drawn += found.mean[:, None] - found.slopes @ scores
                self._unknowns[:, node::count] = found.sd[:, None] * drawn
                self.coefficients[node::count] = given.coefficients + (given.root @ scores).T
                yield advance(1)

            in_parallel(draw, range(count), stratum.cost.suits_parallel_chains)

    def surfaces(self, task: Task) -> Iterator[Surfaces]:
        """For each of the task's times in turn: Xβ plus the errors."""
        stratum, cells, blocks = self.ensemble.stratum, task.cells, self._system.blocks
        kind = float if stratum.family.is_linear else _SINGLE
        # In orthogonal columns, no large terms of Xβ cancel.
        triangle = np.linalg.qr(stratum.design.matrix, mode="r")
        design = np.linalg.solve(triangle.T, task.design.T).T.astype(kind)
        coefficients = (triangle @ self.coefficients.T).astype(kind)
        nodes, bridge = self._system.spde.design(cells).astype(_SINGLE), self._bridge(cells.times)
        covariance = self._covariance.smooth if task.is_expected else self._covariance
        variances, params = variances_of(covariance), self.ensemble.own_params
        fields = [block for block in blocks if block.in_space or block.in_time]
        others = [b for b in blocks if b not in fields and np.any(variances[b.term])]
        levels = [(block, *levels_of(block, cells)) for block in others]
        points = cells.points
        rough = sum(variances[self._system.terms[index]] for index in self._system.on_diagonal)
        for time in range(len(cells.times)):
            field = np.zeros((self._system.spde.size, self.ensemble.size), _SINGLE)
            for block in fields:
                field += self._at_time(block, bridge, time)

            def at(rows: np.ndarray, field: np.ndarray = field) -> np.ndarray:
                errors = nodes[rows] @ field
                for block, index, new in levels:
                    errors += self._at_levels(block, index[rows], new)
                if np.any(rough):
                    rng = self._rng("rough", points[rows[0]], rows[0])
                    errors += np.sqrt(rough, dtype=_SINGLE) * rng.standard_normal(
                        errors.shape, _SINGLE
                    )
                if slopes := stratum.structure.log_sd:
                    errors *= scale_at(task.variance_design[rows], slopes, params)
                surface = design[rows] @ coefficients
                surface += errors
                return surface

            yield at

    def _bridge(self, wanted: np.ndarray) -> Bridge:
        """With a last axis over the draws."""
        ensemble, surveyed = self.ensemble, self._system.cells.times
        count, bridges = 1 if np.isin(wanted, surveyed).all() else ensemble.draws.count, []
        for node in range(count):
            params = {**ensemble.stratum.fixed, **ensemble.values_at(node)}
            bridges.append(
                Bridge.of(ensemble.stratum.structure.correlation("time", params), surveyed, wanted)
            )
        carried, root = (np.stack([each[i] for each in bridges], -1, dtype=_SINGLE) for i in (0, 1))
        draws = np.arange(ensemble.size if count > 1 else 1) % count
        return Bridge(carried[..., draws], root[..., draws], bridges[0].new_times)

    def _at_time(self, block: Block, bridge: Bridge, time: int) -> np.ndarray:
        steps = self._unknowns[block.unknowns].reshape(block.steps, block.width, -1)
        if not block.in_time:
            return steps[0]
        total = sum(
            w * step for w, step in zip(bridge.carried[time], steps, strict=True) if w.any()
        )
        for weight, moment in zip(bridge.root[time], bridge.new_times, strict=True):
            if weight.any():
                total = total + weight * self._from_prior(block, float(moment))
        return np.asarray(total)

    def _from_prior(self, block: Block, moment: float) -> np.ndarray:
        """What a time that was not surveyed adds to a block (width, draws)."""
        if (block.first, moment) not in self._fresh:
            count, ranges = self.ensemble.draws.count, self._covariance.space.parameter
            drawn = self._rng("time", block.first, moment).normal(
                size=(block.width, self.ensemble.size)
            )
            for node in range(count) if block.in_space else ():
                scale = float(np.asarray(ranges)[node])
                drawn[:, node::count] = self._system.spde.colour(scale, drawn[:, node::count])
            self._fresh[block.first, moment] = (self._sd(block) * drawn).astype(_SINGLE)
        return self._fresh[block.first, moment]

    def _at_levels(self, block: Block, index: np.ndarray, new: np.ndarray) -> np.ndarray:
        values = np.zeros((len(index), self.ensemble.size), _SINGLE)
        is_known = (index >= 0) & (index < block.width)
        values[is_known] = self._unknowns[block.first + index[is_known]]
        for level in np.unique(index[index >= block.width]):
            rng = self._rng("level", block.first, new[level - block.width])
            values[index == level] = self._sd(block) * rng.normal(size=self.ensemble.size)
        return values

    def _sd(self, block: Block) -> np.ndarray:
        return np.sqrt(variances_of(self._covariance)[block.term])

    def _rng(self, purpose: str, *keys: float | np.ndarray) -> np.random.Generator:
        return np.random.default_rng(self.ensemble.seed(purpose, np.hstack(keys).astype(float)))


def sums(
    parts: Sequence[MeshDraws], tasks: Sequence[Task], advance: Advance
) -> tuple[np.ndarray, np.ndarray]:
    """Draws (k, draws) of the totals of the parts' product, and each cell's mean (n_u,)."""
    task, ensemble = tasks[0], parts[0].ensemble
    pairs = list(zip(parts, tasks, strict=True))
    responders = [Responder(part.ensemble, each, part.coefficients) for part, each in pairs]
    scatters = ensemble.stratum.family.is_latent and not task.is_expected
    is_large = np.bincount(task.weights.indices, minlength=len(task.totals)) >= _MANY_CELLS
    is_exact = scatters & (abs(task.weights) @ ~is_large > 0)
    totals, means = np.zeros((len(task.totals), ensemble.size)), np.zeros(len(task.cells))
    spreads, request = np.zeros((is_large.sum(), ensemble.size)), task.cells.points

    def work(rows: np.ndarray, at: Sequence[Surfaces]) -> tuple[np.ndarray, ...]:
        drawn = [(r, r.surface(each(rows), rows)) for r, each in zip(responders, at, strict=True)]
        variance = None
        if is_exact[rows[0]]:
            rng = np.random.default_rng(ensemble.seed("scatter", np.append(request[rows], rows)))
            factors = [responder.draw(rng, surface, rows) for responder, surface in drawn]
        else:
            factors = [responder.mean(surface, rows) for responder, surface in drawn]
            variance = _scatter(responders, factors, rows) if scatters else None
        values, weights = math.prod(factors[1:], start=factors[0]), task.weights[rows]
        means[rows], used = values.mean(axis=1), np.unique(weights.indices)
        weights = sparse.csr_array(weights[:, used].T.astype(values.dtype))
        advance(len(rows) / len(means))
        return used, weights @ values, *([] if variance is None else [weights.power(2) @ variance])

    step, places = max(_ENTRIES // ensemble.size, 1), np.cumsum(is_large) - 1
    with serial_blas(), np.errstate(over="ignore"):
        for time, at in enumerate(zip(*(part.surfaces(each) for part, each in pairs), strict=True)):
            now = [
                np.flatnonzero((task.cells.time_index == time) & (is_exact == e)) for e in (0, 1)
            ]
            chunks = [rows[i : i + step] for rows in now for i in range(0, len(rows), step)]
            for first in range(0, len(chunks), 64):
                done = in_parallel(lambda r, at=at: iter([work(r, at)]), chunks[first : first + 64])  # type: ignore[misc]
                for ((used, added, *spread),) in done:
                    totals[used] += added
                    if spread:
                        spreads[places[used]] += spread[0]
    if scatters and is_large.any():
        rng = np.random.default_rng(ensemble.seed("sums", np.append(request, task.weights.data)))
        totals[is_large] = _about(rng, totals[is_large], spreads, task.weights.data.min() >= 0)
    return totals, means


def _scatter(
    responders: Sequence[Responder], means: list[np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """The variance of a product of independent responses."""
    variance, mean = responders[0].variance(means[0], rows), means[0]
    for responder, other in zip(responders[1:], means[1:], strict=True):
        own = responder.variance(other, rows)
        variance, mean = variance * (own + other**2) + mean**2 * own, mean * other
    return variance


def _about(
    rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray, is_positive: bool
) -> np.ndarray:
    if not is_positive:
        return rng.normal(mean, np.sqrt(variance))
    shape = np.clip(mean**2 / np.maximum(variance, 1e-300), 1e-10, 1e15)
    return mean * rng.standard_gamma(shape) / shape
