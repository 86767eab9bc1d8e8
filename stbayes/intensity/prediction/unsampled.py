"""The ground outside the plots, as nodes that a surface is integrated over."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stbayes.effects.model import Effects
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.places import Anchors, Places
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.setup.specification import Specification


class Ground(NamedTuple):
    """One flight's m nodes."""

    points: np.ndarray  # (m, 2)
    areas: sparse.csr_array  # (m, a), by atom
    places: Places


def grounds(
    spec: Specification, declaration: Effects, values: Mapping[str, float], parts: Parts
) -> Iterator[Ground]:
    grid, anchors = integration_grid(spec, values), Anchors(spec)
    for flight in range(spec.flights.size):
        nodes, areas = parts.nodes(grid, flight)
        yield Ground(nodes.points, areas, Places(spec, declaration, anchors, nodes.points, flight))


class Unsampled:
    """A fitted surface over it. Lists are by flight, and have an entry for each node."""

    def __init__(self, optimum: Optimum, parts: Parts) -> None:
        spec, at = optimum.spec, (optimum.values, optimum.effects)
        self.parts, self.points, self.areas = parts, [], []
        self.intensity: list[np.ndarray] = []
        self.without_surface: list[np.ndarray] = []
        # c (k, q) of equation 13, and what carrying the surface leaves out of it.
        self.slopes, self.gaps = np.zeros((2, parts.groups.count, spec.size))
        for points, areas, places in grounds(spec, optimum.declaration, optimum.values, parts):
            self.points.append(points)
            self.areas.append(areas)
            self.intensity.append(places.intensity(*at))
            self.without_surface.append(places.without_surface(*at))
            slopes, gaps = places.slopes(*at, areas @ parts.groups.weights)
            self.slopes, self.gaps = self.slopes + slopes, self.gaps + gaps

    def integral(self, values: list[np.ndarray]) -> np.ndarray:
        """Over each atom."""
        return np.sum([each @ areas for each, areas in zip(values, self.areas, strict=True)], 0)

    def over_totals(self, by_atom: np.ndarray) -> np.ndarray:
        """The covariance (k, k) of totals whose atoms are independent, with these variances."""
        weights = self.parts.groups.weights
        return (weights.T @ (by_atom[:, None] * weights)).toarray()
