"""A small simulated plot survey, and a plain Poisson regression to check fits against."""

import geopandas
import numpy as np
import shapely
from scipy.spatial.distance import cdist

import stbayes as stb

REGION = shapely.box(0, 0, 10, 10)
KNOTS = (np.array([[3.0, 5], [7, 5]]), np.array([[3.0, 3], [3, 7], [7, 3], [7, 7]]))
RANGES = {"coarse_range": 5.0, "fine_range": 2.5}


def intensity(x, y):
    return 4 + 40 * np.exp(-((x - 7) ** 2 + (y - 6.5) ** 2) / 6)


def simulate(seed=0, side=0.4, herd=1):
    """A 12 × 12 grid of square plots."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[(np.arange(12) + 0.5) * 10 / 12] * 2))
    counts = herd * np.random.default_rng(seed).poisson(side**2 * intensity(x, y) / herd)
    shapes = shapely.box(x - side / 2, y - side / 2, x + side / 2, y + side / 2)
    return geopandas.GeoDataFrame({"x": x, "y": y, "count": counts}, geometry=shapes)


def model(plots, boundary=REGION, formula="count ~ 1", **settings):
    """With the knots and ranges fixed, unless the settings say otherwise."""
    return stb.IntensityModel(
        formula, plots, boundary, **{"knots": KNOTS, "fixed": RANGES, **settings}
    )


def published(plots, boundary=REGION, formula="count ~ 1", **settings):
    return model(plots, boundary, formula, published=True, **settings)


def matrix(points, ranges=RANGES):
    bases = (
        np.exp(-((cdist(points, k) / r) ** 2)) for k, r in zip(KNOTS, ranges.values(), strict=True)
    )
    return np.column_stack([np.ones(len(points)), *bases])


def regression(plots, precision=0.0, ranges=RANGES):
    """Iteratively reweighted least squares: the effects, their covariance and the fitted counts."""
    x, y, area = matrix(plots[["x", "y"]], ranges), plots["count"].to_numpy(), plots.area.to_numpy()
    penalty, mean = np.diag([0] + [precision] * 6), y + 0.5
    for _ in range(50):
        information = x.T * mean @ x + penalty
        effects = np.linalg.solve(information, x.T @ (mean * np.log(mean / area) + y - mean))
        mean = area * np.exp(x @ effects)
    return effects, np.linalg.inv(information), mean


def over_unsampled(plots, effects, box=(0, 0, 10, 10)):
    """μ(U) and c for a box that cuts no plot, by Gauss-Legendre over the box less each plot."""
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def integral(left, bottom, right, top):
        x, y = np.meshgrid(*(np.interp(nodes, [-1, 1], e) for e in ((left, right), (bottom, top))))
        rows = matrix(np.column_stack([x.ravel(), y.ravel()]))
        areas = np.outer(weights, weights).ravel() * (right - left) * (top - bottom) / 4
        return (areas * np.exp(rows @ effects)) @ rows

    within = plots[plots.within(shapely.box(*box))]
    slopes = integral(*box) - sum(integral(*bounds) for bounds in within.bounds.to_numpy())
    return slopes[0], slopes
