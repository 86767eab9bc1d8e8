"""The order of elimination: nested dissection, as a tree of dense supernodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stbayes.solvers.sparse.separators import Graph, best_separator

_LEAF = 100
# What a supernode costs besides its arithmetic, in flops: its calls from Python, and passing on
# each entry of its update.
_CALLS, _PASSING = 3e6, 30.0


@dataclass(frozen=True)
class Supernode:
    """Unknowns eliminated together after `children`, and the later ones that they then touch."""

    own: np.ndarray
    boundary: np.ndarray
    children: list["Supernode"]


def flops(own: int, boundary: int) -> float:
    """The arithmetic of eliminating one supernode."""
    return own**3 / 3 + own * boundary * (own + boundary)


def dissect(pattern: sparse.csr_array, places: np.ndarray) -> tuple[list[Supernode], np.ndarray]:
    """The roots of the supernodes' forest, and the unknowns in their order of elimination."""
    size = pattern.shape[0]
    rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
    upper = rows < pattern.indices
    graph = Graph(np.arange(size), rows[upper], pattern.indices[upper].astype(np.intp))
    roots = _Dissection(pattern, places).forest(graph) if size else []
    return roots, _order(roots, size)


class _Dissection:
    def __init__(self, pattern: sparse.csr_array, places: np.ndarray) -> None:
        self._links = sparse.csr_array(
            (np.ones(len(pattern.indices)), pattern.indices, pattern.indptr), pattern.shape
        )
        self._places = _completed(places, self._links)
        self._eliminated = np.zeros(len(places), bool)

    def forest(self, graph: Graph) -> list[Supernode]:
        """A tree for each large component of the graph, and leaves that share out the rest."""
        if len(graph) <= _LEAF:
            return [self._eliminate(graph.unknowns, [])]
        component = graph.components()
        sizes = np.bincount(component)
        trees = [self._tree(graph.within(component == c)) for c in np.flatnonzero(sizes > _LEAF)]
        small = np.where(sizes > _LEAF, 0, sizes)
        leaf = np.where(small, (np.cumsum(small) - (small + 1) // 2) // _LEAF, -1)[component]
        leaves = [graph.unknowns[leaf == number] for number in np.unique(leaf[leaf >= 0])]
        return trees + [self._eliminate(own, []) for own in leaves]

    def _tree(self, graph: Graph) -> Supernode:
        separator = best_separator(graph, self._places, crumb=_LEAF // 4)
        if separator is None:
            return self._eliminate(graph.unknowns, [])
        return self._eliminate(graph.unknowns[separator], self.forest(graph.within(~separator)))

    def _eliminate(self, own: np.ndarray, children: list[Supernode]) -> Supernode:
        """The supernode of these unknowns, which absorbs any child that costs more apart."""
        self._eliminated[own] = True
        touched = np.zeros(len(self._eliminated), bool)
        touched[self._links[own].indices] = True
        for child in children:
            touched[child.boundary] = True
        boundary = np.flatnonzero(touched & ~self._eliminated)
        kept, whole = [], len(own) + len(boundary)
        for child in sorted(children, key=lambda child: -len(child.boundary)):
            added = flops(len(own) + len(child.own), len(boundary)) - flops(len(own), len(boundary))
            apart = flops(len(child.own), len(child.boundary))
            # A child that touches the whole front mostly updates it in place.
            passed = len(child.boundary) ** 2 if len(child.boundary) < whole else 0
            if added < apart + _CALLS + _PASSING * passed:
                own = np.append(child.own, own)
                kept += child.children
            else:
                kept.append(child)
        return Supernode(own, boundary, kept)


def _completed(places: np.ndarray, links: sparse.csr_array) -> np.ndarray:
    """Put an unknown with no place, or no time, amid its neighbours that have one."""
    known = np.isfinite(places)
    amid = links @ np.where(known, places, 0.0) / np.maximum(links @ known.astype(float), 1)
    return np.where(known, places, amid)


def _order(roots: list[Supernode], size: int) -> np.ndarray:
    """Children before parents; and within a supernode, each child's boundary in few runs.

    The order within is free of cost in flops, and decides whether updates move as whole blocks.
    It comes from refining a partition by each boundary in turn, from the roots down. An unknown's
    `cell` is the first position of the range in which it is still free to move.
    """
    cell = np.empty(size, np.intp)

    def place(nodes: list[Supernode], start: int) -> int:
        for node in nodes:
            start = place(node.children, start)
            cell[node.own] = start
            start += len(node.own)
        return start

    place(roots, 0)
    level = roots
    while level:
        for node in level:
            front = np.append(node.own, node.boundary)
            for child in node.children:
                _refine(cell, front, child.boundary)
        level = [child for node in level for child in node.children]
    return np.argsort(cell, kind="stable")


def _refine(cell: np.ndarray, front: np.ndarray, members: np.ndarray) -> None:
    """Split each cell of a front into members and others, so that like adjoins like."""
    starts, which, sizes = np.unique(cell[front], return_inverse=True, return_counts=True)
    inside = np.isin(front, members, kind="table")
    counts = np.bincount(which[inside], minlength=len(starts))
    members_lead, after_member = [], False
    for count, size in zip(counts.tolist(), sizes.tolist(), strict=True):
        members_lead.append(after_member)
        after_member = count == size or (count > 0 and not after_member)
    lead = np.array(members_lead)
    cell[front] += (inside != lead[which]) * np.where(lead, counts, sizes - counts)[which]
