"""Nodes for averaging a value's tail chances over a normal η, however sharply they change."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from stbayes.families.base import Surface

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# In standard deviations: how far out the peak may lie, and how far the nodes reach from it.
_FURTHEST, _REACH = 38.0, 6.0


def nodes_and_weights(
    surface: Surface, misfit: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Values of η and their weights, each (nodes, n). `misfit` is minus the log likelihood of η.

    The nodes span the η that are plausible given the value. Beyond them either the normal has no
    mass or the chances have stopped changing, so the outermost nodes stand for all the rest.
    """
    sd = np.sqrt(surface.variance)

    def depth(scores: np.ndarray) -> np.ndarray:
        return misfit(surface.mean + sd * scores) + scores**2 / 2

    furthest = np.full(len(surface.mean), _FURTHEST)
    peak = _bisect(lambda at: depth(at + 1e-5) < depth(at - 1e-5), -furthest, furthest)
    edge = depth(peak) + _REACH**2 / 2
    low, high = (_bisect(lambda at: depth(at) <= edge, peak, peak + s * _REACH) for s in (-1, 1))
    scores = (high + low) / 2 + (high - low) / 2 * _NODES[:, None]
    weights = (high - low) / 2 * _WEIGHTS[:, None] * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    weights[0] += ndtr(low)
    weights[-1] += ndtr(-high)
    # An outlier's nodes lie all on one side, and the rest of the mass is then about the centre.
    scores[0], scores[-1] = np.minimum(scores[0], 0), np.maximum(scores[-1], 0)
    return surface.mean + sd * scores, weights / weights.sum(axis=0)


def _bisect(
    holds: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Where, on the way from `start` to `end`, something stops holding."""
    for _ in range(24):
        middle = (start + end) / 2
        is_short = holds(middle)
        start, end = np.where(is_short, middle, start), np.where(is_short, end, middle)
    return end
