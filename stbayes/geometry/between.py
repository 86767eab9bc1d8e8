"""Places among surveyed points, about as far from them as the unsurveyed ones are."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

_MOST_PLACES = 1500


class Between(NamedTuple):
    """m places, each of which stands for a share of one of n rows."""

    rows: np.ndarray  # (m,)
    places: np.ndarray  # (m, 2)
    shares: np.ndarray  # (m,), which add up to 1 for each row

    def thinned(self, values: np.ndarray) -> "Between":
        """A systematic sample. It favours rows whose values (n,) are large, to keep sums steady."""
        if len(self.rows) <= _MOST_PLACES:
            return self
        sizes = (values + values.mean())[self.rows]
        order = np.lexsort((*self.places.T, sizes))
        ends = np.cumsum((sizes * self.shares)[order])
        steps = (np.arange(_MOST_PLACES) + 0.5) * ends[-1] / _MOST_PLACES
        chosen, times = np.unique(order[np.searchsorted(ends, steps)], return_counts=True)
        shares = times * ends[-1] / (_MOST_PLACES * sizes[chosen])
        return Between(self.rows[chosen], self.places[chosen], shares)


def halfway(points: np.ndarray) -> Between:
    """Halfway from each point (n, 2) to each of its neighbours in a Delaunay triangulation.

    Those lie on all sides, so they cross the gaps between transects too.
    """
    sites, site_of = np.unique(points, axis=0, return_inverse=True)
    site_of = site_of.ravel()
    if len(sites) < 4:
        starts, neighbours = np.arange(len(sites) + 1), np.roll(np.arange(len(sites)), 1)
    else:
        # Rounding keeps units out of how a lattice's ties are broken.
        scaled = ((sites - sites.mean(axis=0)) / np.ptp(sites, axis=0).max()).round(9)
        starts, neighbours = Delaunay(scaled, qhull_options="QJ").vertex_neighbor_vertices
    counts = np.diff(starts)[site_of]
    rows = np.repeat(np.arange(len(points)), counts)
    ranks = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    others = sites[neighbours[starts[site_of[rows]] + ranks]]
    return Between(rows, (points[rows] + others) / 2, 1 / counts[rows])
