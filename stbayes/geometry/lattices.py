"""The square, oblong or hexagonal lattice that some points lie on, at any angle.

Points and steps are complex numbers, x + iy.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

_MOST_POINTS = 300
# Steps this close, relative to their length, differ by rounding or by a projection's curve.
_ALIKE = 0.06


def xy(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag])


def tree_of(points: np.ndarray) -> KDTree:
    """Of points (n, 2). Searches from afar crawl in the default tree, if they lie along curves."""
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def nearest(among: np.ndarray, points: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The distance to each point's kth nearest `among` others, or infinity, and which that is."""
    gaps, which = tree_of(xy(among)).query(xy(points), [k])
    return gaps[:, 0], which[:, 0]


class Lattice(NamedTuple):
    """Its two shortest steps that are not in line."""

    along: complex
    across: complex

    @classmethod
    def of(cls, points: np.ndarray) -> Self | None:
        steps = usual_steps(points)
        others = [step for step in steps if abs(np.sin(np.angle(step / steps[0]))) > 0.5]
        return cls(steps[0], others[0]) if others else None

    @classmethod
    def with_area(cls, points: np.ndarray, area: float) -> Self | None:
        """For a row of cells, or cells that do not touch: those of this area that fit them all."""
        fitting = (each for each in cls._guesses(points, area) if each.fits(points))
        return next(fitting, None)

    @classmethod
    def _guesses(cls, points: np.ndarray, area: float) -> Iterator[Self]:
        yield cls(area**0.5, 1j * area**0.5)
        gaps, which = nearest(points, some := _sample(points), 2)
        step = points[which[gaps.argmin()]] - some[gaps.argmin()]
        # The shortest step may pass over squares of a turned grid, as a knight's move does.
        for move in (complex(a, b) for a in range(1, 6) for b in range(6)):
            if abs(abs(step / move) ** 2 / area - 1) < 0.02:
                yield cls(step / move, 1j * step / move)
        if abs(abs(step) ** 2 * 0.75**0.5 / area - 1) < 0.02:
            yield cls(step, step * np.exp(1j * np.pi / 3))
        if 0.2 < (ratio := area / abs(step) ** 2) < 5:
            yield cls(step, 1j * ratio * step)

    @property
    def area(self) -> float:
        return abs((self.along.conjugate() * self.across).imag)

    @property
    def spacing(self) -> float:
        return min(abs(self.along), abs(self.across))

    def node(self, offsets: np.ndarray) -> np.ndarray:
        """The nearest whole number of steps to each offset."""
        a, b = self.along, self.across
        i, j = (offsets / b).imag / (a / b).imag, (offsets / a).imag / (b / a).imag
        corners = np.floor(i) * a + np.floor(j) * b + np.array([[0], [a], [b], [a + b]])
        return corners[abs(corners - offsets).argmin(axis=0), np.arange(len(offsets))]

    def fits(self, points: np.ndarray) -> bool:
        """Whether most points are whole steps from their neighbours. Cut cells need not be."""
        some = _sample(points)
        ranks = range(2, min(len(points), 4) + 1)
        steps = np.concatenate([points[nearest(points, some, k)[1]] - some for k in ranks])
        return bool(np.mean(self._are_whole(steps)) >= 0.6)

    def parts(self, points: np.ndarray, centres: np.ndarray) -> bool:
        """Whether the lattice through these centres has a cell of its own for each point."""
        moved = self._centres(points, centres)
        return bool(nearest(moved, _sample(moved), 2)[0].min() > self.spacing / 2)

    def holding(
        self, cells: np.ndarray, points: np.ndarray, whole: np.ndarray | None = None
    ) -> np.ndarray:
        """Which of the cells holds each point, or −1.

        A cell that a boundary cuts has its position off centre, so the `whole` ones set the edges.
        """
        # Of a fine grid, only the cells about the points matter.
        about = np.unique(tree_of(xy(cells)).query(xy(points), min(len(cells), 30))[1])
        centres = self._centres(
            cells[about], self._in_step(cells[about]) if whole is None else whole
        )
        # A point on an edge goes one way, whichever cells are listed.
        points = points + 1e-7 * self.spacing * (1 + 0.618j)
        which = nearest(centres, points)[1]
        home = centres[which] + self.node(points - centres[which])
        is_listed = nearest(centres, home)[0] < 0.45 * self.spacing
        # The rim of a grid is closed on every side.
        is_on_rim = abs(points - centres[which]) < abs(points - home) + 1e-6 * self.spacing
        return np.where(is_listed | is_on_rim, about[which], -1)

    def _in_step(self, points: np.ndarray) -> np.ndarray:
        """The points that have a neighbour exactly one step away in both directions."""
        gaps = [
            np.minimum(nearest(points, points + step)[0], nearest(points, points - step)[0])
            for step in self
        ]
        return points[np.maximum(*gaps) < 1e-3 * self.spacing]

    def _centres(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        if not len(known):
            return points
        gaps, which = nearest(known, points)
        # Further off, a grid may have curved.
        is_near = gaps < 4 * max(map(abs, self))
        return np.where(is_near, known[which] + self.node(points - known[which]), points)

    def _are_whole(self, steps: np.ndarray) -> np.ndarray:
        nodes = self.node(steps)
        return (nodes != 0) & (abs(steps - nodes) < _ALIKE * self.spacing)


def usual_steps(points: np.ndarray) -> list[complex]:
    """The steps to a neighbour that many of the points share, shortest first."""
    if len(points) < 4:
        return []
    some = _sample(points)
    which = tree_of(xy(points)).query(xy(some), min(len(points), 13))[1]
    steps = (points[which[:, 1:]] - some[:, None]).ravel()
    steps = np.concatenate([steps, -steps])
    found: list[complex] = []
    # Each step counts twice, once from each end.
    least = max(4, 0.7 * len(some))
    shared = tree_of(xy(steps)).query_ball_point(xy(steps), _ALIKE * abs(steps), return_length=True)
    left = steps[shared >= least]
    while len(left):
        usual = left[abs(left).argmin()]
        for _ in range(2):
            alike = steps[abs(steps - usual) <= 2 * _ALIKE * abs(usual)]
            usual = complex(np.median(alike.real), np.median(alike.imag))
        # Among a few scattered points, some steps are roughly alike by chance.
        if len(some) >= 30 or np.sum(abs(alike - usual) < 0.01 * abs(usual)) >= least:
            found.append(usual)
        left = np.delete(left, abs(left).argmin())
        left = left[np.minimum(abs(left - usual), abs(left + usual)) > 2 * _ALIKE * abs(usual)]
    return found


def usual_gap(points: np.ndarray) -> float:
    """The median distance from one of several distinct points to the next."""
    return float(np.median(nearest(points, _sample(points), 2)[0]))


def _sample(points: np.ndarray) -> np.ndarray:
    """Spread through the list by the golden ratio, which keeps in step with no row of a grid."""
    if len(points) <= _MOST_POINTS:
        return points
    return points[np.unique((np.arange(_MOST_POINTS) * 0.6180339887 % 1 * len(points)).astype(int))]
