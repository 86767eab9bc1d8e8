"""Draws from a Gaussian that is cut off at bounds, by Gibbs sampling."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp


def truncated_normal(
    gradient: np.ndarray,
    precision: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    count: int,
    rng: np.random.Generator,
    sweeps: int = 30,
) -> np.ndarray:
    """Draws (count, d) with the density exp(−g′x − ½ x′Hx), in a box that holds the origin.

    Each draw ends a chain of its own. Moves along the coordinates get a chain out of a corner, and
    moves along H's principal axes take it down a ridge.
    """
    scale = np.diagonal(precision) ** -0.5
    axes = np.linalg.eigh(precision * np.outer(scale, scale))[1]
    # Fixing the axes' signs keeps the draws the same when only the units differ.
    # Two coordinates that are tied only to each other have equal sizes, so the first one decides.
    largest = (abs(axes) > abs(axes).max(axis=0) - 1e-6).argmax(axis=0)
    axes *= np.sign(axes[largest, np.arange(len(axes))])
    directions, draws = np.vstack([np.eye(len(axes)), axes.T]) * scale, np.zeros((count, len(axes)))
    for direction in np.tile(directions, (sweeps, 1)):
        sd = (direction @ precision @ direction) ** -0.5
        centre = -(gradient + draws @ precision) @ direction * sd**2
        moves = abs(direction) > 1e-12 * scale
        ends = np.array([lower - draws, upper - draws])[..., moves] / direction[moves]
        least, most = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
        scores = _quantiles((least - centre) / sd, (most - centre) / sd, rng.uniform(size=count))
        draws = np.clip(draws + np.outer(centre + sd * scores, direction), lower, upper)
    return draws


def _quantiles(low: np.ndarray, high: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Of a standard normal between two ends, which may both lie far out in a tail."""
    side = np.where(low > 0, -1, 1)
    below, above = log_ndtr(side * low), log_ndtr(side * high)
    mixed = np.logaddexp(below + np.log1p(-probabilities), above + np.log(probabilities))
    return np.clip(side * ndtri_exp(mixed), low, high)
