"""The distances that characterise a set of points."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree


class Spread(NamedTuple):
    """How sites, or times, are spread out."""

    closest: float  # the least distance between two
    spacing: float  # the median distance to the nearest neighbour
    extent: float  # twice the greatest distance from their centre

    @classmethod
    def of(cls, points: np.ndarray) -> "Spread":
        if len(points) < 2:
            return cls(1.0, 1.0, 1.0)
        points = points.reshape(len(points), -1)
        nearest = KDTree(points).query(points, k=2)[0][:, 1]
        radius = np.linalg.norm(points - points.mean(axis=0), axis=1).max()
        return cls(float(nearest.min()), float(np.median(nearest)), float(2 * radius))
