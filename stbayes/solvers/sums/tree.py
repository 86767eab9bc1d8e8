"""R_s W for scattered sites, by interpolating the correlation between boxes that lie well apart.

The sites are halved again and again into boxes. Neighbouring boxes of the last level are summed
exactly. Any other pair is taken at the first level at which it is well apart, through a few
Chebyshev nodes in each box (Fong and Darve 2009).
"""

from collections.abc import Callable

import numpy as np

from stbayes.geometry.boxes import equal_boxes
from stbayes.progress import Advance
from stbayes.runtime import Array

Kernel = Callable[[np.ndarray], Array]  # of distance

_LEAF = 80
# Two boxes are well apart if the gap is this share of the longer diagonal.
_APART = 0.5
# Work arrays of this many entries stay in the processor's cache.
_ENTRIES = 2**16


def correlate(
    kernel: Kernel, sites: np.ndarray, weights: np.ndarray, order: int, advance: Advance
) -> np.ndarray:
    """R_s W (n, k), with `order` nodes along each side of a box."""
    # The copies that fill the boxes have no weight.
    leaves = equal_boxes(sites, _LEAF)
    count, depth, places = len(sites), len(leaves).bit_length() - 1, leaves.ravel()
    points, loads = sites[places % count], weights[places % count] * (places < count)[:, None]
    sums, pairs = np.zeros_like(loads), np.zeros((2, 1), int)
    for level in range(depth + 1):
        boxes, own, out = (a.reshape(2**level, -1, a.shape[1]) for a in (points, loads, sums))
        low, high = boxes.min(axis=1), boxes.max(axis=1)
        gaps = np.maximum(low[pairs] - high[pairs[::-1]], 0).sum(axis=0)
        is_apart = np.hypot(*gaps.T) > _APART * np.hypot(*(high - low).T)[pairs].max(axis=0)
        if is_apart.any():
            nodes, basis = _interpolation(boxes, low, high, order)
            at_nodes = _between(kernel, nodes, np.swapaxes(basis, 1, 2) @ own, pairs[:, is_apart])
            out += basis @ at_nodes
        pairs = pairs[:, ~is_apart]
        if level < depth:
            halves = (2 * pairs[:, :, None] + [[[0, 0, 1, 1]], [[0, 1, 0, 1]]]).reshape(2, -1)
            pairs = halves[:, halves[0] <= halves[1]]
        else:
            out += _between(kernel, boxes, own, pairs)
        advance(2**level / (2 ** (depth + 1) - 1))
    return sums[np.argsort(places)[:count]]


def _interpolation(
    boxes: np.ndarray, low: np.ndarray, high: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each box's nodes (boxes, order², 2), and their weights at its sites (boxes, m, order²)."""
    chebyshev = np.polynomial.chebyshev
    roots, centre, half = chebyshev.chebpts1(order), (high + low) / 2, (high - low) / 2
    within = (boxes - centre[:, None]) / np.where(half > 0, half, 1)[:, None]
    lagrange = np.linalg.inv(chebyshev.chebvander(roots, order - 1))
    x, y = (chebyshev.chebvander(within[..., axis], order - 1) @ lagrange for axis in (0, 1))
    grid = np.column_stack([np.repeat(roots, order), np.tile(roots, order)])
    basis = (x[..., None] * y[..., None, :]).reshape(*x.shape[:2], -1)
    return centre[:, None] + half[:, None] * grid, basis


def _between(kernel: Kernel, boxes: np.ndarray, loads: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """What each box's points get from those of the boxes that it is paired with."""
    sums, step = np.zeros_like(loads), max(_ENTRIES // boxes.shape[1] ** 2, 1)
    x, y = np.moveaxis(boxes, 2, 0).copy()
    for first in range(0, pairs.shape[1], step):
        a, b = pairs[:, first : first + step]
        squares = (x[a, :, None] - x[b, None]) ** 2
        squares += (y[a, :, None] - y[b, None]) ** 2
        matrices = kernel(np.sqrt(squares, out=squares))
        np.add.at(sums, a, matrices @ loads[b])
        np.add.at(sums, b, np.swapaxes(matrices, 1, 2) @ (loads[a] * (a != b)[:, None, None]))
    return sums
