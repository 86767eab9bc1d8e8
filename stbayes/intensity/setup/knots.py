"""Where the basis functions stand: Ver Hoef and Jansen (2015), section 2.4."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.cluster.vq import vq
from scipy.spatial.distance import pdist

from stbayes.errors import InputError, check_count
from stbayes.geometry.quadrature import grid_over, nodes_of
from stbayes.geometry.shapes import Layer
from stbayes.survey.plots import PlotSurvey
from stbayes.tables.checks import has_geometry

SCALES = ("coarse", "fine")
MOST_KNOTS = 400
# With fewer plots than this that hold anything, there is no pattern to fit.
LEAST_OCCUPIED = 3
Knots: TypeAlias = Sequence[ArrayLike] | np.ndarray | dict[str, np.ndarray]


def place_knots(knots: Knots, survey: PlotSurvey, seed: int) -> dict[str, np.ndarray]:
    """The knots (k, 2) of each scale that has any, from the user's numbers or coordinates.

    A dictionary by scale holds knots that have been placed already.
    """
    if isinstance(knots, dict) and {*knots} <= {*SCALES}:
        return {scale: np.array(knots[scale], dtype=float) for scale in SCALES if scale in knots}
    check_count("seed", seed, 0)
    if not isinstance(knots, tuple | list | np.ndarray) or len(knots) != 2:
        raise InputError(
            "knots must be a pair, coarse and fine: two numbers such as (4, 15), or two arrays of "
            "x and y."
        )
    placed, rng = {}, np.random.default_rng(seed)
    occupied = (survey.counts > 0) & (survey.inside > 0)
    for scale, given in zip(SCALES, knots, strict=True):
        if np.ndim(given) == 0:
            check_count(f"The number of {scale} knots", given, 0)
        count = np.shape(given)[0] if np.ndim(given) else int(np.asarray(given))
        if count > MOST_KNOTS:
            raise InputError(f"{count:,} {scale} knots are too many. Use {MOST_KNOTS} at most.")
        if count and np.ndim(given):
            placed[scale] = _own_knots(scale, given, survey)
        elif count and occupied.sum() >= LEAST_OCCUPIED:
            within = survey.region if scale == "coarse" else _hull(survey, occupied, count)
            placed[scale] = k_means(within, count, rng)
    return placed if occupied.sum() >= LEAST_OCCUPIED else {}


def k_means(region: shapely.Geometry, count: int, rng: np.random.Generator) -> np.ndarray:
    """Centres that fill a region evenly, by Lloyd's algorithm on a grid weighted by area."""
    points, areas = nodes_of(grid_over(region, 40 * count + 400), region)
    origin, unit = points.mean(axis=0), math.sqrt(region.area)
    points = (points - origin) / unit
    # Starts are drawn by position, not by index, so that one cell more or less moves little.
    shares = np.cumsum(areas) / areas.sum()
    starts = np.searchsorted(shares, (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count)
    centres = points[starts] + rng.normal(0, 1e-3, (count, 2))  # The noise breaks ties.
    for _ in range(100):
        nearest = vq(points, centres, check_finite=False)[0]
        weight = np.bincount(nearest, areas, count)[:, None]
        sums = np.column_stack([np.bincount(nearest, areas * axis, count) for axis in points.T])
        before, centres = centres, np.divide(sums, weight, out=centres.copy(), where=weight > 0)
        if np.array_equal(before, centres):
            break
    return origin + unit * centres


def spacing(knots: np.ndarray, region: shapely.Geometry) -> float:
    """The least distance between two knots, which bounds their range."""
    return float(pdist(knots).min()) if len(knots) > 1 else math.sqrt(region.area) / 2


def _hull(survey: PlotSurvey, occupied: np.ndarray, count: int) -> shapely.Geometry:
    """The convex hull of the non-zero counts, within the region.

    It is widened if it is so small or thin that knots would stand closer than plots do.
    """
    hull = shapely.convex_hull(shapely.multipoints(survey.centres[occupied]))
    each = survey.region.area / (survey.inside > 0).sum()
    within, margin = shapely.intersection(hull, survey.region), math.sqrt(each) / 4
    while within.area < min(count * each, 0.5 * survey.region.area):
        within, margin = shapely.intersection(hull.buffer(margin), survey.region), 1.3 * margin
    return within


def _own_knots(scale: str, given: ArrayLike, survey: PlotSurvey) -> np.ndarray:
    name = f"the {scale} knots"
    if hasattr(given, "crs") and has_geometry(given):
        layer = Layer.of(name, given)
    else:
        try:
            points = np.array(given, dtype=float)
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.shape[1:] != (2,) or not np.isfinite(points).all():
            raise InputError(
                f"Give {name} as an array of finite numbers with two columns, x and y."
            )
        layer = Layer.of(name, shapely.points(points))
    placed = shapely.centroid(survey.plane.place(layer))
    is_far = shapely.distance(placed, survey.region) > survey.region.length / 4
    layer.refuse(is_far, "lies far from the region", "Give them in the coordinates of the plots")
    points = shapely.get_coordinates(placed)
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError(f"Two of {name} are the same point. Remove one.")
    return points
