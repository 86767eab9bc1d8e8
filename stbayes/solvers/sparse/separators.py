"""Small sets of unknowns whose removal splits a graph, found from where the unknowns lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# A large graph repays a wider search, since its separator's cost grows as the cube of its size.
_LARGE = 600


@dataclass(frozen=True)
class Graph:
    """Some of the unknowns, and each edge among them once, as positions in `unknowns`.

    The edges are sorted by their tails.
    """

    unknowns: np.ndarray
    tails: np.ndarray
    heads: np.ndarray

    def __len__(self) -> int:
        return len(self.unknowns)

    def within(self, kept: np.ndarray) -> "Graph":
        position = np.cumsum(kept) - 1
        edges = np.flatnonzero(kept[self.tails] & kept[self.heads])
        return Graph(self.unknowns[kept], position[self.tails[edges]], position[self.heads[edges]])

    def adjacency(self) -> sparse.csr_array:
        return _adjacency(self.tails, self.heads, len(self), len(self))

    def components(self) -> np.ndarray:
        """The number of each unknown's connected component."""
        return csgraph.connected_components(self.adjacency(), directed=False)[1]


def best_separator(graph: Graph, places: np.ndarray, crumb: int) -> np.ndarray | None:
    """A mask of the separator that is smallest for how finely it divides a connected graph.

    Pieces of fewer than `crumb` unknowns count together as one. None if no cut leaves two sides.
    """
    x, y, time = places[graph.unknowns].T
    large = len(graph) > _LARGE
    directions = (x, y, x + y, x - y) if large else (x, y)
    shares = (0.5, 0.42, 0.58) if large else (0.5,)
    found = [
        (_price(separator, sides), separator)
        for along in directions
        for separator, sides in _cuts(graph, along, shares)
    ]
    for separator, sides in _cuts(graph, time, (0.5,)):
        # Without the lasting field, independent years all fall apart at once.
        pieces = np.bincount(graph.within(~separator).components())
        pieces = np.append(pieces[pieces >= crumb], pieces[pieces < crumb].sum())
        found.append((min(_price(separator, pieces), _price(separator, sides)), separator))
    if all(price > len(graph) / 2 for price, _ in found):
        # The places say little about this graph, so cut across a breadth-first order.
        rank = np.argsort(csgraph.reverse_cuthill_mckee(graph.adjacency()))
        found += [(_price(cut, sides), cut) for cut, sides in _cuts(graph, rank, (0.5,))]
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _price(separator: np.ndarray, pieces: np.ndarray) -> float:
    """The separator's size for each halving of the rest that it achieves."""
    shares = pieces[pieces > 0] / pieces.sum()
    halvings = -shares @ np.log2(shares)
    return np.count_nonzero(separator) / halvings if halvings > 0 else np.inf


def _cuts(
    graph: Graph, along: np.ndarray, shares: tuple[float, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A separator near each quantile of a coordinate, and the sizes of its two sides."""
    ordered = np.sort(along)
    steps = np.flatnonzero(ordered[1:] > ordered[:-1]) + 1
    if not len(steps):
        return
    for step in sorted({steps[np.abs(steps - share * len(graph)).argmin()] for share in shares}):
        beyond = along >= ordered[step]
        separator = _cover(graph, beyond)
        sides = np.bincount(beyond[~separator], minlength=2)
        if sides.all():
            yield separator, sides


def _cover(graph: Graph, beyond: np.ndarray) -> np.ndarray:
    """A mask of the fewest unknowns that touch every edge across a cut, by König's theorem."""
    size = len(graph)
    crossing = np.flatnonzero(beyond[graph.tails] != beyond[graph.heads])
    tails, heads = graph.tails[crossing], graph.heads[crossing]
    near = np.where(beyond[tails], heads, tails)
    order = np.argsort(near, kind="stable")
    near, far = near[order], (tails + heads - near)[order]
    partner = _matching(near, far, size)
    matched = np.zeros(size, bool)
    matched[partner[partner >= 0]] = True

    # Follow alternating paths from the unmatched near ends, which one extra vertex leads to.
    onward = partner[far] >= 0
    starts = np.flatnonzero(~matched & ~beyond)
    paths = _adjacency(
        np.append(near[onward], np.full(len(starts), size)),
        np.append(partner[far[onward]], starts),
        size + 1,
        size + 1,
    )
    reached = np.zeros(size + 1, bool)
    reached[csgraph.breadth_first_order(paths, size, return_predecessors=False)] = True
    cover = matched & ~reached[:size]
    cover[far[reached[near]]] = True
    return cover


def _matching(near: np.ndarray, far: np.ndarray, size: int) -> np.ndarray:
    """Each far end's partner, or −1, in a largest matching of edges sorted by their near ends.

    This is a maximum flow, because SciPy's own matching can take hours on a space-time lattice.
    """
    source, sink, starts, ends = size, size + 1, np.unique(near), np.unique(far)
    tails = np.concatenate([near, np.full(len(starts), source), ends]).astype(np.int32)
    heads = np.concatenate([far, starts, np.full(len(ends), sink)]).astype(np.int32)
    network = sparse.csr_array((np.ones(len(tails), np.int32), (tails, heads)), (size + 2,) * 2)
    flow = csgraph.maximum_flow(network, source, sink, method="dinic").flow.tocoo()
    used, partner = (flow.data > 0) & (flow.row < size) & (flow.col < size), np.full(size, -1)
    partner[flow.col[used]] = flow.row[used]
    return partner


def _adjacency(tails: np.ndarray, heads: np.ndarray, rows: int, columns: int) -> sparse.csr_array:
    """From edges sorted by their tails, with the 32-bit indices that csgraph needs."""
    starts = np.searchsorted(tails, np.arange(rows + 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(heads)), heads.astype(np.int32), starts), (rows, columns))
