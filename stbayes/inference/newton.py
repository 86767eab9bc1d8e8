"""Damped Newton minimisation within bounds, from several starts that race each other."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from stbayes.progress import Advance
from stbayes.runtime import at_each

# A search has converged once a full Newton step promises less than this.
TOLERANCE = 1e-7
MAX_EVALUATIONS = 200


class Point(NamedTuple):
    """An objective's value, its gradient, and a semi-definite approximation to its Hessian."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)

    def is_below(self, other: "Point") -> bool:
        return self.is_finite and self.value < other.value


class Box(NamedTuple):
    """The bounds of each coordinate, and the longest step that it may take at once."""

    lower: np.ndarray
    upper: np.ndarray
    stride: np.ndarray


Objective = Callable[[np.ndarray], Point]


class Search:
    """One descent, taken a step at a time."""

    def __init__(
        self, objective: Objective, start: Point, box: Box, tolerance: float = TOLERANCE
    ) -> None:
        self._objective, self._box, self._tolerance = objective, box, tolerance
        self.point = start
        self.evaluations = 1
        self._damping = 0.0
        self._secants: list[tuple[np.ndarray, np.ndarray]] = []
        self._plan()

    @property
    def converged(self) -> bool:
        # When no step helps any more, the floor is the objective's own rounding error.
        floor = 1e-3 if self._damping > 1e4 else self._tolerance
        return self.promise < max(floor, 1e-13 * abs(self.point.value))

    @property
    def finished(self) -> bool:
        return self.converged or self._damping > 1e8 or self.evaluations >= MAX_EVALUATIONS

    def step(self) -> None:
        here = self.point
        there = self._evaluate(self.target(self._damping) if self._damping else self.destination)
        move = there.position - here.position
        if there.is_below(here):
            achieved = (here.value - there.value) / max(self._decrease(move), 1e-300)
            if achieved > 0.5:
                self._damping = self._damping / 8 if self._damping > 1e-3 else 0.0
            elif achieved < 0.2:
                self._damping = max(2 * self._damping, 0.01)
            # Only short moves say anything about the curvature where the search now stands.
            is_short = move @ there.curvature @ move < 2
            secant = (move, there.gradient - here.gradient)
            self.point, self._secants = there, [*self._secants[-3:], secant] if is_short else []
        elif (rescued := self._rescue(there)).is_below(here):
            self.point, self._secants = rescued, []
        else:
            self._damping = max(6 * self._damping, 0.05)
        self._plan()

    def _evaluate(self, position: np.ndarray) -> Point:
        self.evaluations += 1
        return self._objective(position)

    def _rescue(self, missed: Point) -> Point:
        """A step along a curved valley lands on its side. One more may reach the floor again."""
        if missed.is_finite:
            detour = Search(self._objective, missed, self._box)
            if missed.value - detour.promise < self.point.value:
                return self._evaluate(detour.target(1e-3))
        return missed

    def _plan(self) -> None:
        """Correct the approximate Hessian by recent gradients (BFGS), and find the full step."""
        hessian = self.point.curvature + np.diag(1e-9 * np.diagonal(self.point.curvature) + 1e-9)
        for move, change in self._secants:
            expected = hessian @ move
            bend, found = move @ expected, move @ change
            if bend <= 0:
                continue
            # Powell's damping keeps the matrix positive definite.
            share = 0.8 * bend / (bend - found) if found < 0.2 * bend else 1.0
            change = share * change + (1 - share) * expected
            hessian += np.outer(change, change) / (move @ change)
            hessian -= np.outer(expected, expected) / bend
        self._hessian = hessian
        self.destination = self.target(0.0)
        self.promise = self._decrease(self.destination - self.point.position)

    def _decrease(self, move: np.ndarray) -> float:
        return float(-self.point.gradient @ move - move @ self._hessian @ move / 2)

    def target(self, damping: float) -> np.ndarray:
        """The minimum of the damped quadratic model within the box."""
        position, box = self.point.position, self._box
        lower = np.maximum(box.lower, position - box.stride / (1 + 4 * damping))
        upper = np.minimum(box.upper, position + box.stride / (1 + 4 * damping))
        scale = np.sqrt(np.maximum(np.diagonal(self._hessian), 1e-12))
        values, vectors = np.linalg.eigh(self._hessian / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, 1e-10) + damping)
        result = lsq_linear(
            (vectors * roots).T,
            -(self.point.gradient / scale) @ vectors / roots,
            bounds=((lower - position) * scale, (upper - position) * scale + 1e-300),
            method="bvls",
        )
        # Assigning the bound itself is what makes a variance exactly zero.
        free = np.clip(position + result.x / scale, lower, upper)
        return np.select([result.active_mask < 0, result.active_mask > 0], [lower, upper], free)


def race(searches: Sequence[Search], advance: Advance, parallel: bool = False) -> Search:
    """Advance the searches in turn, and return the best. `advance` hears of each fraction done.

    One drops out when it has no hope of the lead, or is bound for the same place as the leader.
    """
    remaining = 1.0
    while running := [search for search in searches if not search.finished]:
        at_each(Search.step, running, parallel and len(running) > 1)
        leader = min(searches, key=lambda search: search.point.value)
        searches = [s for s in searches if s is leader or _may_overtake(s, leader)]
        # The number of rounds is not known beforehand; it is typically about ten.
        advance(0.2 * remaining)
        remaining *= 0.8
    advance(remaining)
    return min(searches, key=lambda search: search.point.value)


def _may_overtake(search: Search, leader: Search) -> bool:
    if search.finished or search.point.value - leader.point.value > 4 * search.promise + 0.1:
        return False
    apart = search.destination - leader.destination
    return max(apart @ each.point.curvature @ apart for each in (search, leader)) > 0.1
