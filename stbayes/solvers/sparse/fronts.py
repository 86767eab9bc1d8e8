"""Where each supernode's numbers lie in memory, and how they pass to and from its parent's.

A front is the dense symmetric matrix on a supernode's own unknowns and its boundary. It is held as
three row-major parts: the `pivot` (own × own), the `panel` (own × boundary) and the `corner`
(boundary × boundary). Only the upper triangles of the pivot and the corner mean anything.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stbayes.solvers.sparse.ordering import Supernode

PIVOT, PANEL, CORNER = range(3)
# Long runs move in strips of this many rows, which skips most of the lower triangle.
_STRIP = 96
# Moving one more block takes as long as picking this many entries by their indices.
_BLOCK = 400


class Move(NamedTuple):
    """A block of a child's corner, and where it lies in which part of the parent's front."""

    in_child: tuple[slice, slice]
    part: int
    in_parent: tuple[slice, slice | np.ndarray]


@dataclass(frozen=True)
class Front:
    """A supernode, with its unknowns numbered in the order of elimination.

    Its pivot and panel lie one after the other in the factor, at `stored`. If its corner is one
    block of the parent's front then `shared` says which, and nothing needs to move.
    """

    own: slice
    boundary: np.ndarray
    stored: slice
    moves: tuple[Move, ...]
    shared: Move | None
    children: tuple["Front", ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The panel's."""
        return self.own.stop - self.own.start, len(self.boundary)

    def pivot_and_panel(self, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the start of a flat array."""
        own, boundary = self.shape
        pivot, panel = memory[: own * own], memory[own * own : own * (own + boundary)]
        return pivot.reshape(own, own), panel.reshape(own, boundary)

    def corner(
        self, parent: tuple[np.ndarray, ...], spare: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A view of the parent's front or of the spare memory, and what is then still spare."""
        if self.shared:
            return parent[self.shared.part][self.shared.in_parent], spare
        order = len(self.boundary)
        return spare[: order * order].reshape(order, order), spare[order * order :]

    def workspace(self, *, with_panels: bool) -> int:
        """The most memory that the corners take on a path down from here, or the whole fronts."""
        own, boundary = self.shape
        here = (0 if self.shared else boundary**2) + with_panels * own * (own + boundary)
        below = (child.workspace(with_panels=with_panels) for child in self.children)
        return here + max(below, default=0)

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries of the own rows' upper triangle lie, from the start of the pivot."""
        (own, boundary), rows = self.shape, rows - self.own.start
        return np.where(
            columns < self.own.stop,
            rows * own + columns - self.own.start,
            own * own + rows * boundary + np.searchsorted(self.boundary, columns),
        )


def lay_out(roots: list[Supernode], rank: np.ndarray) -> tuple[list[Front], list[Front]]:
    """The roots' fronts, and all the fronts in their order of elimination."""
    fronts: list[Front] = []

    def build(node: Supernode, parent: np.ndarray, parent_own: int) -> Front:
        own, boundary = np.sort(rank[node.own]), np.sort(rank[node.boundary])
        unknowns = np.append(own, boundary)
        children = tuple(build(child, unknowns, len(own)) for child in node.children)
        start = fronts[-1].stored.stop if fronts else 0
        within = np.searchsorted(parent, boundary)
        runs = _runs(within, parent_own)
        shared = _move(within, parent_own, runs[0], runs[0]) if len(runs) == 1 else None
        fronts.append(
            Front(
                own=slice(int(own[0]), int(own[-1]) + 1),
                boundary=boundary,
                stored=slice(start, start + len(own) * len(unknowns)),
                moves=() if shared else _moves(within, parent_own, runs),
                shared=shared,
                children=children,
            )
        )
        return fronts[-1]

    return [build(root, np.empty(0, np.intp), 0) for root in roots], fronts


def _runs(within: np.ndarray, own: int) -> list[slice]:
    """The stretches of a boundary that are consecutive in one part of the parent's front."""
    starts = np.flatnonzero((np.diff(within, prepend=-2) != 1) | (within == own))
    return [slice(*ends) for ends in pairwise([*starts.tolist(), len(within)])]


def _moves(within: np.ndarray, own: int, runs: list[slice]) -> tuple[Move, ...]:
    """Blocks that cover the upper triangle of a child's corner."""
    size, split = len(within), int(np.searchsorted(within, own))
    moves = []
    for number, run in enumerate(runs):
        later = runs[number + 1 :]
        for start in range(run.start, run.stop, _STRIP):
            strip = slice(start, min(start + _STRIP, run.stop))
            moves.append(_move(within, own, strip, slice(start, run.stop)))
        if (run.stop - run.start) * (size - run.stop) < _BLOCK * (len(later) - 4):
            later = [slice(run.stop, split), slice(max(run.stop, split), size)]
        moves += [_move(within, own, run, span) for span in later if span.start < span.stop]
    return tuple(moves)


def _move(within: np.ndarray, own: int, rows: slice, columns: slice) -> Move:
    top, left, right = (int(within[i]) for i in (rows.start, columns.start, columns.stop - 1))
    part = CORNER if top >= own else PANEL if left >= own else PIVOT
    top, shift = top - own * (part == CORNER), own * (part != PIVOT)
    consecutive = right - left == columns.stop - 1 - columns.start
    across = slice(left - shift, right + 1 - shift) if consecutive else within[columns] - shift
    return Move((rows, columns), part, (slice(top, top + rows.stop - rows.start), across))
