"""The error of the routes for very large frames: python benchmarks/tiles.py

Nothing here is timed or drawn: each error is worked out against the exact sums.
"""

import common
import numpy as np

from stbayes.covariance.correlations import Correlation
from stbayes.solvers.sums import tree
from stbayes.solvers.sums.lattice import Lattice
from stbayes.spacetime.prediction.tiled import accuracy, tiling
from stbayes.spacetime.sampling.limits import KNOTS

SURVEYED, RANGES = 300, (1, 4, 15, 60)  # in a region about 100 across
NAMES = ("exponential", "spherical", "matern52", "gaussian", "rational_quadratic", "wave")


def of_tree(space: Correlation, sites: np.ndarray) -> float:
    """The relative error of a total's standard error, on a lattice that it is not told of."""
    ones = np.ones((len(sites), 1))
    exact = Lattice.of(sites).correlate(space, ones)[:, 0]
    found = tree.correlate(space, sites, ones, 6, lambda _: None)
    data = space.between(sites[:SURVEYED], sites[:SURVEYED]) + 0.2 * np.eye(SURVEYED)
    known = exact[:SURVEYED] @ np.linalg.solve(data, exact[:SURVEYED]) - 0.2 * len(sites)
    return ((found.sum() - known) / (exact.sum() - known)) ** 0.5 - 1


if __name__ == "__main__":
    sites = common.region(30_000).sort_values("count")[["x", "y"]].to_numpy()
    anchors = np.append(np.arange(SURVEYED), SURVEYED + tiling.spread_out(sites[SURVEYED:], KNOTS))
    sites = np.vstack([sites[anchors], np.delete(sites, anchors, axis=0)])
    tiles = tiling.tiles_of(sites, len(anchors))
    common.heading("correlation", "tiles: estimate, in se", "tiles: se", "tree: se")
    for name in NAMES:
        spaces = [Correlation(name, each) for each in RANGES]
        errors = [
            [*accuracy.errors_of(s, sites, tiles, SURVEYED), of_tree(s, sites)] for s in spaces
        ]
        shift, se, summed = np.abs(errors).max(axis=0)
        common.row(name, f"{shift:.3f}", f"{se:.1%}", f"{summed:.4%}")
