"""Draws of a mesh's fields, and of the surface that they give any cells."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from stbayes.progress import progress
from stbayes.runtime import Params, float64, in_parallel, serial_blas
from stbayes.solvers.mesh.beyond import Bridge, levels_of
from stbayes.solvers.mesh.system import Block, variances_of
from stbayes.spacetime.prediction.mesh.kriging import Unknowns
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.setup.variance import scale_at

# Its rounding is far below the draws' own error, and it makes exp() four times as fast.
_SINGLE = np.float32

# From some rows of one time to their draws (rows, draws): Xβ with the errors that the counts say
# something of, and any others.
Surfaces = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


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
        """For each of the task's times in turn."""
        stratum, cells, blocks = self.ensemble.stratum, task.cells, self._system.blocks
        kind = float if stratum.family.is_linear else _SINGLE
        # In orthogonal columns, no large terms of Xβ cancel.
        triangle = np.asarray(np.linalg.qr(stratum.design.matrix, mode="r"))
        design = np.linalg.solve(triangle.T, task.design.T).T.astype(kind)
        coefficients = (triangle @ self.coefficients.T).astype(kind)
        nodes, bridge = self._system.spde.design(cells).astype(_SINGLE), self._bridge(cells.times)
        covariance = self._covariance.smooth if task.is_expected else self._covariance
        variances, params = variances_of(covariance), self.ensemble.own_params
        smooth = [block for block in blocks if block.in_space or block.in_time]
        others = [b for b in blocks if b not in smooth and np.any(variances[b.term])]
        levels = [(block, *levels_of(block, cells)) for block in others]
        points = cells.points
        rough = sum(variances[self._system.terms[index]] for index in self._system.on_diagonal)

        def at(fields: list[np.ndarray], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            known, *fresh = (nodes[rows] @ field for field in fields)
            for block, index, new in levels:
                is_known = (index[rows] >= 0) & (index[rows] < block.width)
                known[is_known] += self._unknowns[block.first + index[rows][is_known]]
                if (index[rows] >= block.width).any():
                    fresh.append(self._new_levels(block, index[rows] - block.width, new))
            if np.any(rough):
                scores = self._rng("rough", points[rows[0]], rows[0]).standard_normal(
                    known.shape, _SINGLE
                )
                fresh.append(np.sqrt(rough, dtype=_SINGLE) * scores)
            if slopes := stratum.structure.log_sd:
                for errors in (known, *fresh):
                    errors *= scale_at(task.variance_design[rows], slopes, params)
            surface = design[rows] @ coefficients
            surface += known
            return surface, sum(fresh[1:], fresh[0]) if fresh else None

        for time, is_new in enumerate(~np.isin(cells.times, self._system.cells.times)):
            both = np.zeros((1 + is_new, self._system.spde.size, self.ensemble.size), _SINGLE)
            for block in smooth:
                self._add_at_time(both, block, bridge, time)
            yield functools.partial(at, list(both))

    def _bridge(self, wanted: np.ndarray) -> Bridge:
        """With a last axis over the draws."""
        ensemble, surveyed = self.ensemble, self._system.cells.times
        count, bridges = 1 if np.isin(wanted, surveyed).all() else ensemble.draws.count, []
        for node in range(count):
            params: Params = {**ensemble.stratum.fixed, **ensemble.values_at(node)}
            bridges.append(
                Bridge.of(ensemble.stratum.structure.correlation("time", params), surveyed, wanted)
            )
        carried, root = (np.stack([each[i] for each in bridges], -1, dtype=_SINGLE) for i in (0, 1))
        draws = np.arange(ensemble.size if count > 1 else 1) % count
        return Bridge(carried[..., draws], root[..., draws], bridges[0].new_times)

    def _add_at_time(self, fields: np.ndarray, block: Block, bridge: Bridge, time: int) -> None:
        """To the known field at the vertices and, for a new time, to the fresh one."""
        steps = self._unknowns[block.unknowns].reshape(block.steps, block.width, -1)
        if not block.in_time:
            fields[0] += steps[0]
            return
        for weight, step in zip(bridge.carried[time], steps, strict=True):
            if weight.any():
                fields[0] += weight * step
        for weight, moment in zip(bridge.root[time], bridge.new_times, strict=True):
            if weight.any():
                fields[1] += weight * self._from_prior(block, float(moment))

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

    def _new_levels(self, block: Block, index: np.ndarray, labels: np.ndarray) -> np.ndarray:
        values = np.zeros((len(index), self.ensemble.size), _SINGLE)
        for level in np.unique(index[index >= 0]):
            rng = self._rng("level", block.first, labels[level])
            values[index == level] = self._sd(block) * rng.normal(size=self.ensemble.size)
        return values

    def _sd(self, block: Block) -> np.ndarray:
        return np.sqrt(variances_of(self._covariance)[block.term])

    def _rng(self, purpose: str, *keys: float | np.ndarray) -> np.random.Generator:
        return np.random.default_rng(self.ensemble.seed(purpose, np.hstack(keys).astype(float)))
