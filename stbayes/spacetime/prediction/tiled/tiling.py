"""The order in which sites are drawn, and the earlier sites that each tile is conditioned on."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stbayes.geometry.boxes import boxes_of

_TILE = 64
# Each level has this many times the sites of the one before.
FINER = 16
# A tile takes each member's nearest sites: in its own level, in each coarser one, and of anchors.
_OWN, _COARSER, _ANCHORS = 16, 8, 12
# On the diagonal, this keeps a smooth correlation's weights within what single precision can bear.
JITTER = 1e-6


class Tile(NamedTuple):
    """Sites are numbered through the anchors, and then through the rest."""

    members: np.ndarray
    given: np.ndarray


def spread_out(sites: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the sites, which cover the others about evenly."""
    if len(sites) <= count:
        return np.arange(len(sites))
    order = np.concatenate(boxes_of(sites, max(len(sites) // (2 * count), 2)))
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


def tiles_of(sites: np.ndarray, anchors: int) -> list[Tile]:
    """For all but the first `anchors` of the sites, from the coarsest level to the finest."""
    levels = [np.arange(anchors, len(sites))]
    while len(levels[0]) > FINER * max(anchors, _TILE):
        coarse = spread_out(sites[levels[0]], len(levels[0]) // FINER)
        levels[:1] = levels[0][coarse], np.delete(levels[0], coarse)
    tiles, before = [], [(np.arange(anchors), _ANCHORS)]
    for level in filter(len, levels):
        boxes = boxes_of(sites[level], _TILE)
        level = level[np.concatenate(boxes)]
        earlier = np.hstack([each[_nearest(sites[each], sites[level], k)] for each, k in before])
        own, first = _nearest(sites[level], sites[level], _OWN + 1), 0
        for box in boxes:
            near = own[rows := slice(first, first + len(box))]
            tiles.append(Tile(level[rows], np.union1d(earlier[rows], level[near[near < first]])))
            first += len(box)
        before.append((level, _COARSER))
    return tiles


def _nearest(among: np.ndarray, sites: np.ndarray, count: int) -> np.ndarray:
    return KDTree(among).query(sites, range(1, min(count, len(among)) + 1))[1]
