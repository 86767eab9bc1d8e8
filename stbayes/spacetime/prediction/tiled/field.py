"""From the anchors to every cell, by Vecchia's (1988) approximation in blocks.

Each tile of sites is drawn given the nearest sites that have been drawn already, and is dropped
once no later tile needs it. So time grows only in step with the cells, and memory more slowly.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT
from stbayes.runtime import in_parallel
from stbayes.solvers import lapack
from stbayes.spacetime.prediction.scores import quick_scores
from stbayes.spacetime.prediction.tiled.accuracy import check
from stbayes.spacetime.prediction.tiled.anchors import (
    SINGLE,
    Anchors,
    factorised,
    square_root,
)
from stbayes.spacetime.prediction.tiled.tiling import JITTER, Tile, tiles_of
from stbayes.spacetime.sampling.limits import is_screening
from stbayes.survey.cells import Cells, place_of

# Sets of parameters whose spatial correlations are alike share a factorisation of each tile.
MOST_BUNCHES = 12
# Draws of about this many values are made at once.
_VALUES = 2**23

# It gives some rows of the cells, and their errors y − Xβ (rows, draws) before any scale.
Errors = Callable[[], tuple[np.ndarray, np.ndarray]]


class TiledField:
    def __init__(self, anchors: Anchors, cells: Cells, like: "TiledField | None" = None) -> None:
        """With `like`, whose anchors are the same sites, the pieces have the same rows."""
        self._anchors, self._cells, thetas = anchors, cells, anchors.thetas
        self.thetas, self.coefficients = thetas, anchors.coefficients
        wholes = [anchors.covariance(node) for node in range(thetas.draws.count)]
        covariances = [each.kronecker for each in wholes]
        self._designs = [each.design(cells) for each in anchors.others]
        known = place_of(cells.sites, anchors.sites)
        self._sites = np.vstack([anchors.sites, cells.sites[known < 0]])
        known[known < 0] = np.arange(len(anchors.sites), len(self._sites))
        bunches = _bunches([each.space for each in covariances], self._sites)
        self._spaces = [covariances[bunch[len(bunch) // 2]].space for bunch in bunches]
        typical = self._spaces[int(np.argmax(list(map(len, bunches))))].stretched(self._sites)
        self.tiles: list[Tile] = like.tiles if like else tiles_of(typical, len(anchors.sites))
        if self.tiles and anchors.has_field and not is_screening(thetas.stratum):
            shortest = min(self._spaces, key=lambda space: float(space.parameter))
            check(shortest, self._sites, self.tiles, len(thetas.stratum.cells.sites))

        # Here the nodes run bunch by bunch.
        self._nodes, self._times = (
            np.concatenate(bunches),
            np.searchsorted(anchors.times, cells.times),
        )
        self._shape = len(self._nodes), len(cells.times), anchors.shared.shape[2]
        self._ends = np.cumsum([0, *map(len, bunches)]) * self._shape[1] * self._shape[2]
        repeat, node = np.divmod(np.arange(thetas.size), len(self._nodes))
        self._order = np.argsort(self._nodes)[node] * self._shape[2] + repeat
        self._roots = {
            kind: square_root(
                np.array(
                    [
                        covariances[n].between_times(kind, cells.times, cells.times)
                        for n in self._nodes
                    ]
                )
            ).astype(SINGLE)
            for kind in (CORRELATED, INDEPENDENT)
        }
        self._own = np.sqrt([[float(wholes[n].diagonal)] for n in self._nodes], dtype=SINGLE)
        self._revisited = place_of(self._sites, anchors.revisited)
        self._site = known[cells.site_index]
        self._by_site = np.argsort(self._site, kind="stable")
        self._starts = np.searchsorted(self._site[self._by_site], np.arange(len(self._sites) + 1))
        self._seed = thetas.seed("tiles", cells.points).generate_state(4).tolist()

    def batches(self) -> Iterator[list[Errors]]:
        """A batch's pieces may be called side by side."""
        anchors, count = self._anchors, len(self._anchors.sites)
        step = max(_VALUES // (64 * int(np.prod(self._shape))), 2)
        drawn = dict(enumerate(self._arranged(anchors.field)))
        groups = np.array_split(np.arange(count), 1 + count // 64)
        for first in range(0, len(groups), step):
            yield [
                partial(self._piece, g, [drawn[s] for s in g if drawn])
                for g in groups[first : first + step]
            ]
        last_use = np.full(len(self._sites), -1)
        for number, tile in enumerate(self.tiles):
            last_use[tile.given] = number
        for first in range(0, len(self.tiles), step):
            tiles = self.tiles[first : first + step]
            if not anchors.has_field:
                yield [partial(self._piece, tile.members, []) for tile in tiles]
                continue
            batch: list[Errors] = []
            for number, ((weights, values),) in enumerate(in_parallel(self._fresh, tiles), first):
                members, given = self.tiles[number]
                near = np.array([drawn[site] for site in given]).reshape(len(given), -1)
                flat = values.reshape(len(members), -1)
                for each, start, end in zip(weights, self._ends, self._ends[1:], strict=False):
                    flat[:, start:end] += each @ near[:, start:end]
                for site in given[last_use[given] == number]:
                    del drawn[site]
                needed = np.flatnonzero(last_use[members] > number)
                drawn |= {members[row]: values[row].copy() for row in needed}
                batch.append(partial(self._piece, members, values))
            yield batch

    def _fresh(self, tile: Tile) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """Each bunch's kriging weights for the given sites, and that kriging's errors."""
        sites, split = self._sites[np.concatenate([tile.given, tile.members])], len(tile.given)
        scores = self._in_time(CORRELATED, tile.members).reshape(len(tile.members), -1)
        values, weights, distances = np.empty_like(scores), [], None
        factor, is_upper = np.zeros((len(sites),) * 2), ~np.tri(len(sites), k=-1, dtype=bool)
        for space, start, end in zip(self._spaces, self._ends, self._ends[1:], strict=False):
            if distances is None or space.anisotropy is not None:
                distances = space.distances(sites, sites)[is_upper]
            factor[is_upper] = space(distances)
            factorised(factor, JITTER)
            lapack.solve_triangle(factor[:split, :split], factor[:split, split:])
            weights.append(factor[:split, split:].T.astype(SINGLE))
            root = factor[split:, split:].T.astype(SINGLE)
            np.matmul(root, scores[:, start:end], out=values[:, start:end])
        yield weights, values.reshape(-1, *self._shape)

    def _piece(self, sites: np.ndarray, field: np.ndarray | list) -> tuple[np.ndarray, np.ndarray]:
        anchors, cells = self._anchors, self._cells
        rows, counts = runs_of(self._by_site, self._starts, sites)
        errors = self._in_time(INDEPENDENT, sites)
        is_revisited = (revisited := self._revisited[sites]) >= 0
        errors[is_revisited] = self._arranged(anchors.at_revisited[revisited[is_revisited]])
        errors += self._arranged(anchors.shared[None])
        if len(field):
            errors += field
        errors = errors[np.repeat(np.arange(len(sites)), counts), :, cells.time_index[rows]]
        for design, weights in zip(self._designs, anchors.weights, strict=True):
            effects = design[rows] @ weights.reshape(len(weights), -1)
            errors += effects.reshape(errors.shape)[:, self._nodes]
        if self._own.any():
            errors += self._own * quick_scores(self._rng(2, sites), errors.shape)
        return rows, errors.reshape(len(rows), self._shape[0] * self._shape[2]).take(
            self._order, axis=1
        )

    def _in_time(self, kind: str, sites: np.ndarray) -> np.ndarray:
        """Independent from site to site, with the covariance in time that this kind of term has."""
        root, shape = self._roots[kind], (len(sites), *self._shape)
        if not root.any():
            return np.zeros(shape, SINGLE)
        scores = quick_scores(self._rng(int(kind == CORRELATED), sites), shape)
        return root @ scores if len(self._times) > 1 else np.multiply(root, scores, out=scores)

    def _arranged(self, draws: np.ndarray) -> np.ndarray:
        return draws[:, self._nodes[:, None], self._times]

    def _rng(self, purpose: int, sites: np.ndarray) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([*self._seed, purpose, int(sites[0])]))


def runs_of(
    items: np.ndarray, starts: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """items[starts[k] : starts[k + 1]] for each key in turn, and the length of each such run."""
    counts = starts[keys + 1] - starts[keys]
    firsts = np.repeat(starts[keys] - np.cumsum(counts) + counts, counts)
    return items[firsts + np.arange(counts.sum())], counts


def _bunches(spaces: list[Correlation], sites: np.ndarray) -> list[np.ndarray]:
    """The nodes, split again and again where they differ most in the semivariance at short lags."""
    spacing = np.hypot(*np.ptp(sites, axis=0)) / len(sites) ** 0.5
    lags = np.kron([[1], [4], [16]], [[1, 0], [0.5, 0.87], [-0.5, 0.87]]) * spacing
    traits = np.log([1 + 1e-6 - each.between(np.zeros((1, 2)), lags)[0] for each in spaces])

    def in_order(nodes: np.ndarray) -> np.ndarray:
        return nodes[np.argsort(traits[nodes, traits[nodes].var(axis=0).argmax()], kind="stable")]

    bunches = [in_order(np.arange(len(spaces)))]
    while len(bunches) < MOST_BUNCHES:
        spreads = [len(each) * traits[each].var(axis=0).max() for each in bunches]
        if max(spreads) < 1e-12:
            break
        nodes = bunches.pop(int(np.argmax(spreads)))
        along = traits[nodes, traits[nodes].var(axis=0).argmax()]
        bunches += map(in_order, np.split(nodes, [np.searchsorted(along, along.mean())]))
    return bunches
