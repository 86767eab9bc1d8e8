"""Draws of the terms' weights, and of the surface that they give any cells."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Self, cast

import numpy as np
import scipy.linalg
from scipy import sparse

from stbayes.covariance.weights import Weights
from stbayes.progress import progress
from stbayes.runtime import float64, in_parallel, serial_blas
from stbayes.solvers.sparse.extension import Bridge, new_levels
from stbayes.solvers.sparse.system import Block
from stbayes.spacetime.estimation.unknowns import Unknowns, system_of
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.scores import quick_scores
from stbayes.spacetime.prediction.sums import Adder, Piece, Source, Sums
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.variance import scale_at
from stbayes.survey.loadings import NO_LEVEL, Loadings, by_covariate

# Its rounding is far below the draws' own error, and it makes exp() four times as fast.
_SINGLE = np.float32
# Work arrays of this many entries stay in the processor's cache.
_ENTRIES, _BATCH = 2**20, 32


class SparseDraws:
    """One stratum's β and weights, which serve every frame."""

    @float64
    def __init__(self, thetas: ParameterDraws, unsurveyed: np.ndarray) -> None:
        self._thetas, stratum, nodes = thetas, thetas.stratum, thetas.draws.nodes
        self._system = system_of(thetas.declaration.solver)
        self._covariance = stratum.structure.covariance(thetas.params)
        self._fresh: dict[tuple[int, float], np.ndarray] = {}
        if "weights" in nodes:  # NUTS drew them.
            self._unknowns = np.ascontiguousarray(nodes["weights"].T, _SINGLE)
            self.coefficients = thetas.mean.coefficients(nodes["solved"], nodes)
        else:
            self._draw_at_nodes()

    def _draw_at_nodes(self) -> None:
        thetas, stratum, count = self._thetas, self._thetas.stratum, self._thetas.draws.count
        self.coefficients = np.empty((thetas.size, stratum.matrix.shape[1]))
        self._unknowns = np.empty((self._system.pattern.order, thetas.size), _SINGLE)
        with (
            progress("Drawing the fields", count) as advance,
            serial_blas(not stratum.cost.threaded),
        ):

            def draw(node: int) -> Iterator[None]:
                given, rng = thetas.conditional(node), self._rng("unknowns", node)
                found, size = Unknowns.of(stratum, given), len(range(node, thetas.size, count))
                scores = rng.normal(size=(given.root.shape[1], size))
                drawn = found.precision.cholesky.draw(rng.standard_normal((len(found.mean), size)))
                drawn -= found.slopes @ scores
                drawn += found.mean[:, None]
                np.multiply(drawn, found.sd[:, None], out=self._unknowns[:, node::count])
                self.coefficients[node::count] = given.coefficients + (given.root @ scores).T
                yield advance(1)

            in_parallel(draw, range(count), stratum.cost.suits_parallel_chains)

    def is_large(self, task: Task) -> bool:
        return True

    def sums(
        self, parts: Sequence[Self], tasks: Sequence[Task], joint: bool, whole: Task | None
    ) -> Sums:
        sources = [part.source(task) for part, task in zip(parts, tasks, strict=True)]
        return Adder(sources, joint, None, True)()

    def source(self, task: Task) -> Source:
        batches = self._batches(task)
        if self._thetas.stratum.family.predictors > 1 and not task.is_expected:
            batches = map(_with_first, batches, self._batches(task, of_first=True))
        return Source(self._thetas, task, self.coefficients, batches)

    def _batches(self, task: Task, of_first: bool = False) -> Iterator[list[Callable[[], Piece]]]:
        """For each of the task's times in turn."""
        stratum, cells, size = self._thetas.stratum, task.cells, self._thetas.size
        if of_first:
            task = task._replace(design=stratum.by_predictor(task.design)[: len(cells)])
        mean, covariance = self._mean(task), self._covariance.for_target(task.is_expected)
        blocks = [b for b in self._system.blocks if np.any(covariance.parts[b.number].typical)]
        if of_first:
            blocks = [block for block in blocks if not block.predictor]
            covariance = covariance.of_each_predictor()[0]
        designs = {block.name: _design(block, cells.loadings[block.name]) for block in blocks}
        unseen = [(block, new) for block in blocks if (new := new_levels(block, cells))]
        bridges = {block: self._bridge(block, cells.times) for block in blocks if block.in_time}
        points, params = cells.points, self._thetas.own_params

        def at(
            weights: dict[str, np.ndarray], added: dict[str, np.ndarray], rows: np.ndarray
        ) -> Piece:
            known, fresh = ([designs[n][rows] @ w for n, w in x.items()] for x in (weights, added))
            for block, new in unseen:
                if (new.labels[rows] != NO_LEVEL).any():
                    fresh.append(self._new_levels(block, new.take(rows)))
            if np.any(rough := covariance.diagonal):
                rng = self._rng("rough", points[rows[0]], rows[0])
                fresh.append(np.sqrt(rough, dtype=_SINGLE) * quick_scores(rng, (len(rows), size)))
            if slopes := stratum.structure.log_sd:
                for errors in (*known, *fresh):
                    errors *= scale_at(task.variance_design[rows], slopes, params)
            surface = mean(rows)
            for errors in known:
                surface += errors
            return Piece(rows, surface, sum(fresh[1:], fresh[0]) if fresh else None)

        for time in range(len(cells.times)):
            rows, step = np.flatnonzero(cells.time_index == time), max(_ENTRIES // size, 1)
            now = functools.partial(at, *self._weights_at(blocks, bridges, time))
            for first in range(0, len(rows), step * _BATCH):
                some = rows[first : first + step * _BATCH]
                yield [
                    functools.partial(now, some[i : i + step]) for i in range(0, len(some), step)
                ]

    def _mean(self, task: Task) -> Callable[[np.ndarray], np.ndarray]:
        """From rows to their draws of Xβ. In orthogonal columns, no large terms of it cancel."""
        stratum = self._thetas.stratum
        kind, others = float if stratum.family.is_linear else _SINGLE, stratum.mean.penalised
        triangle = scipy.linalg.block_diag(
            np.linalg.qr(stratum.by_predictor(stratum.design.matrix), "r"), np.eye(others)
        )
        design = np.linalg.solve(triangle.T, task.design.T).T.astype(kind)
        coefficients = (triangle @ self.coefficients.T).astype(kind)

        def at(rows: np.ndarray) -> np.ndarray:
            # One time's rows have few of a factor's columns, and `@` is slow with only one.
            is_used = design[rows].any(axis=0)
            return np.dot(design[rows][:, is_used], coefficients[is_used])

        return at

    def _weights_at(
        self, blocks: Sequence[Block], bridges: dict[Block, Bridge], time: int
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """For each set of loadings, the weights (width, draws) that are known, and the new ones."""
        known, fresh = dict[str, np.ndarray](), dict[str, np.ndarray]()

        def add(sums: dict[str, np.ndarray], block: Block, values: np.ndarray) -> None:
            if mixing := self._drawn(block).mixing:
                values = np.vstack([each * values for each in mixing], dtype=_SINGLE)
            sums[block.name] = sums[block.name] + values if block.name in sums else values

        for block in blocks:
            steps = self._unknowns[block.unknowns].reshape(block.steps, block.width, -1)
            if (bridge := bridges.get(block)) is None:
                add(known, block, steps[0])
                continue
            for weight, step in zip(bridge.carried[time], steps, strict=True):
                if weight.any():
                    add(known, block, weight * step)
            for weight, moment in zip(bridge.root[time], bridge.new_times, strict=True):
                if weight.any():
                    add(fresh, block, weight * self._from_prior(block, float(moment)))
        return known, fresh

    def _drawn(self, block: Block) -> Weights:
        """Its numbers are arrays over the draws."""
        return cast(Weights, self._covariance.parts[block.number])

    def _part(self, block: Block, node: int) -> Weights:
        stratum, values = self._thetas.stratum, self._thetas.values_at(node)
        return cast(
            Weights, stratum.structure.covariance(stratum.fixed | values).parts[block.number]
        )

    def _bridge(self, block: Block, wanted: np.ndarray) -> Bridge:
        """With a last axis over the draws."""
        thetas, surveyed = self._thetas, self._system.cells.times
        count = 1 if np.isin(wanted, surveyed).all() else thetas.draws.count
        series = (self._part(block, node).time for node in range(count))
        bridges = [Bridge.of(each, surveyed, wanted) for each in series if each]
        carried, root = (np.stack([each[i] for each in bridges], -1, dtype=_SINGLE) for i in (0, 1))
        draws = np.arange(thetas.size if count > 1 else 1) % count
        return Bridge(carried[..., draws], root[..., draws], bridges[0].new_times)

    @float64
    def _from_prior(self, block: Block, moment: float) -> np.ndarray:
        """What a time that was not surveyed adds to a block (width, draws)."""
        if (block.first, moment) not in self._fresh:
            count, rng = self._thetas.draws.count, self._rng("time", block.first, moment)
            drawn = rng.normal(size=(block.width, self._thetas.size))
            for node in range(count):
                root = self._part(block, node).root(block.loadings)
                drawn[:, node::count] = root(drawn[:, node::count])
            self._fresh[block.first, moment] = drawn.astype(_SINGLE)
        return self._fresh[block.first, moment]

    def _new_levels(self, block: Block, new: Loadings) -> np.ndarray:
        part, labels = self._drawn(block), new.labels
        values, sd = np.zeros((len(labels), self._thetas.size), _SINGLE), np.sqrt(part.variance)
        for label in np.unique(labels[labels != NO_LEVEL]):
            rng = self._rng("level", block.first, label)
            values[labels == label] = sd * rng.normal(size=self._thetas.size)
        return np.multiply(values, part.mixed(new).values, out=values)

    def _rng(self, purpose: str, *keys: float | np.ndarray) -> np.random.Generator:
        return np.random.default_rng(self._thetas.seed(purpose, np.hstack(keys).astype(float)))


def _with_first(
    sums: list[Callable[[], Piece]], firsts: list[Callable[[], Piece]]
) -> list[Callable[[], Piece]]:
    def both(whole: Callable[[], Piece], first: Callable[[], Piece]) -> Piece:
        _, known, fresh, _ = first()
        return whole()._replace(first=known if fresh is None else known + fresh)

    return [functools.partial(both, *pair) for pair in zip(sums, firsts, strict=True)]


def _design(block: Block, own: Loadings) -> sparse.csr_array:
    return by_covariate(block.loadings.design(own), own.covariates).astype(_SINGLE)
