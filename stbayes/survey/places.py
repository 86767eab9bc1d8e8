"""Tables that declare a coordinate system, brought to the survey's own coordinates and sites."""

import numpy as np
import pandas as pd
import pyproj
import shapely
from scipy.spatial import KDTree

from stbayes.errors import InputError
from stbayes.geometry.projection import changing, is_off_the_globe, same
from stbayes.geometry.shapes import Layer, Plane
from stbayes.geometry.spread import Spread
from stbayes.tables import checks
from stbayes.tables.checks import Column
from stbayes.tables.systems import declared

# Redrawn in another system, a polygon's centre and side move by less than this share of its side.
_REDRAWN = 0.02
# In metres: what a change of datum, or six decimals of a degree, can move a point by.
_MOVED = 0.25


def system_of_columns(table: pd.DataFrame, points: np.ndarray) -> pyproj.CRS | None:
    """A layer's system, if `points` (n, 2) from its columns lie on its geometry."""
    shapes, crs = np.asarray(table.geometry.array), declared(table.crs)
    if crs is None or (crs.is_geographic and is_off_the_globe(points).any()):
        return None
    gaps = shapely.distance(shapes, shapely.points(points))
    return crs if _typical(gaps) <= _extent(points) / 100 else None


def coordinates_in(
    system: pyproj.CRS, table: pd.DataFrame, columns: tuple[Column, Column], sites: np.ndarray
) -> np.ndarray | None:
    """A layer's places (n, 2) in the system of the survey's `sites`, unless its columns hold them.

    The columns may be in that system, in the layer's own, or left over from a third.
    """
    own = table.crs
    if not {*columns} <= {*table.columns}:
        return _centres(table, system)
    points = np.column_stack([checks.numbers(table, name, "a coordinate") for name in columns])
    bounds = table.geometry.bounds.to_numpy()
    middles = (bounds[:, :2] + bounds[:, 2:]) / 2
    # GeoJSON reads as longitude and latitude, whatever it holds.
    if own.is_geographic and is_off_the_globe(middles).any():
        return None
    changing(own, system)  # to refuse a system that is not on the globe
    # Columns that are in another system may come out as infinite here.
    change = pyproj.Transformer.from_crs(own, system, always_xy=True).transform
    middles, moved = (np.column_stack(change(*each.T)) for each in (middles, points))
    as_they_are, as_moved = (_gap(each, middles, system) for each in (points, moved))
    reach = max(_extent(sites) / 10, _gap(np.column_stack(change(*bounds.T[:2])), middles, system))
    if min(as_they_are, as_moved) > reach:
        return _centres(table, system)
    return moved if as_moved < as_they_are and not same(own, system) else None


def check_meets(crs: pyproj.CRS, points: np.ndarray, sites: np.ndarray) -> None:
    """A layer can be taken to share the survey's undeclared system only if it lies near."""
    gap = np.maximum(points.min(axis=0) - sites.max(axis=0), sites.min(axis=0) - points.max(axis=0))
    if gap.max() > 10 * _extent(sites) > 0:
        raise InputError(
            f"The table is in '{crs.name}' and lies around {_middle(points)}, far from the sites "
            f"around {_middle(sites)}, which declare no coordinate system. Give the model crs= to "
            "say what theirs is, such as 'EPSG:4326' for longitude and latitude."
        )


def on_sites(places: np.ndarray, sites: np.ndarray, unit: float) -> np.ndarray:
    """Rows of x, y and area, with those that are one of the `sites` given its very numbers.

    `unit` is the coordinates' length in metres. A point has no area.
    """
    sites = np.unique(sites, axis=0)
    ours, theirs = (np.column_stack([each[:, :2], np.sqrt(each[:, 2])]) for each in (sites, places))
    gaps, nearest = KDTree(ours).query(theirs)
    of_points = min(_MOVED / unit, Spread.of(sites[:, :2]).spacing / 1000)
    size = ours[nearest, 2]
    is_same = gaps <= np.where(size > 0, _REDRAWN * size, of_points)
    return np.where(is_same[:, None], sites[nearest], places)


def _centres(table: pd.DataFrame, system: pyproj.CRS) -> np.ndarray:
    layer = Layer.of("the table", table)
    plane = Plane([layer], system)
    centres = shapely.get_coordinates(shapely.centroid(plane.place(layer)))
    return changing(plane.system or system, system)(centres)


def _gap(points: np.ndarray, others: np.ndarray, system: pyproj.CRS) -> float:
    with np.errstate(invalid="ignore"):
        apart = points - others
        if system.is_geographic:
            apart[:, 0] = (apart[:, 0] + 180) % 360 - 180
        return _typical(np.hypot(*apart.T))


def _typical(gaps: np.ndarray) -> float:
    known = gaps[np.isfinite(gaps)]
    return float(np.median(known)) if len(known) else np.inf


def _extent(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max())


def _middle(points: np.ndarray) -> str:
    return "({:.6g}, {:.6g})".format(*np.median(points, axis=0))
