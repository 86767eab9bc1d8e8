"""A slope on how far apart the plots lie, for surveys that look harder where the animals are.

Crowded plots over a colony that the basis cannot follow would raise the surface all round it. The
effort itself shows where such places are.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from stbayes.parameters import Parameter
from stbayes.runtime import Array, Params
from stbayes.terms.basis_surface import WeightSd
from stbayes.terms.dense import DenseTerm

_NEIGHBOURS = 8
# The standard deviation of the feature is seldom above this for plots that are scattered at random.
_EVEN = 0.48


@dataclass(frozen=True)
class Spacing(DenseTerm):
    """Its feature is the log of the area that holds a place's nearest plots."""

    trees: list[KDTree] = field(compare=False)  # of each flight's plots
    limits: np.ndarray = field(compare=False)  # (T, 3): the least, the mean and the most at them

    name, size = "spacing", 1

    @classmethod
    def where_uneven(cls, centres: np.ndarray, flights: np.ndarray, side: float) -> list[Self]:
        """`side` is a plot's, below which a distance means nothing."""
        each = [centres[flights == flight] for flight in np.unique(flights)]
        trees = list(map(KDTree, each))
        logs = [_log_area(*both).clip(2 * np.log(side)) for both in zip(trees, each, strict=True)]
        if np.concatenate([own - own.mean() for own in logs]).std() < _EVEN:
            return []
        return [cls(trees, np.array([[own.min(), own.mean(), own.max()] for own in logs]))]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (WeightSd("spacing_sd"),)

    def features(self, points: np.ndarray, flights: np.ndarray | int) -> np.ndarray:
        found, flights = np.empty((len(points), 1)), np.broadcast_to(flights, len(points))
        for flight in np.unique(flights):
            rows, (least, mean, most) = flights == flight, self.limits[flight]
            found[rows, 0] = _log_area(self.trees[flight], points[rows]).clip(least, most) - mean
        return found

    def design(self, features: Array, params: Params) -> Array:
        return features * params["spacing_sd"]


def _log_area(tree: KDTree, points: np.ndarray) -> np.ndarray:
    return 2 * np.log(tree.query(points, [min(_NEIGHBOURS, tree.n)])[0][:, 0] + 1e-300)
