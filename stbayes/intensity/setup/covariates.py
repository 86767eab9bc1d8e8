"""Covariates anywhere in the region, from a table of points, polygons, a raster or a function."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, KDTree

from stbayes.errors import InputError, quoted, warn
from stbayes.geometry.overlay import Overlay
from stbayes.geometry.shapes import located
from stbayes.intensity.setup import rasters
from stbayes.survey.plots import PlotSurvey
from stbayes.tables import checks
from stbayes.tables.names import as_asked

Source: TypeAlias = checks.Table | Callable[..., Mapping[str, ArrayLike]] | None


class Covariates:
    """A place takes the values of the nearest point or cell, or of the polygon that holds it."""

    def __init__(self, source: Source, names: list[str], survey: PlotSurvey) -> None:
        self._names, self.source, self._plane = names, source, survey.plane
        self.disputed: list[str] = []  # those for which the plots have other values
        if not names or callable(source):
            return
        if source is None:
            raise InputError(
                f"The formula uses {quoted(names)}, which the total needs over the whole region. "
                "Pass covariates=: a table of grid points, polygons, or an xarray Dataset."
            )
        table = checks.as_table(source, "covariates", keep_geometry=True)
        table = as_asked(table, names)
        if isinstance(source, xr.Dataset | xr.DataArray):
            table = rasters.as_declared(source, table, names, survey.columns)
        # A raster is missing outside the region. Gaps inside it are caught as places too far away.
        is_known = np.all([checks.column(table, n, "covariates").notna() for n in names], axis=0)
        if not is_known.any():
            raise InputError(f"No row of covariates has a value for each of {quoted(names)}.")
        self.source = table = table[is_known]
        self._values = pd.DataFrame(table[names])
        shapes = survey.plane.place(located("covariates", table, *survey.columns))
        self._centres = shapely.get_coordinates(shapely.point_on_surface(shapes))
        self._points: KDTree | None = None
        if (shapely.get_dimensions(shapes) == 2).all():
            # Nodes are centroids, which can fall just outside an edge that curves.
            self._tree, self._reach = shapely.STRtree(shapes), survey.region.area**0.5 / 100
            if Overlay.of(shapely.make_valid(shapes)).overlapping_pairs:
                warn("Polygons of covariates overlap, and either may count there.")
        else:
            self._points = KDTree(shapely.get_coordinates(shapely.centroid(shapes)))
            if len(np.unique(self._points.data, axis=0)) < len(table):
                raise InputError("covariates has several rows for one place. Keep one for each.")
            self._reach = 2 * _spacing(self._points.data)

    def compare_with(self, plots: pd.DataFrame, centres: np.ndarray) -> None:
        """The plots' own values must mean what the region's do."""
        shared = [name for name in self._names if name in plots.columns]
        found = self.at(centres) if shared and len(plots) else pd.DataFrame()
        for name in (name for name in shared if name in found):
            ours, theirs = plots[name].to_numpy(), found[name].to_numpy()
            if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
                misfit = np.mean((ours - theirs.astype(float)) ** 2)
                differs = misfit > min(ours.var(), theirs.var())
            else:
                differs = np.mean(ours != theirs) > 0.3
            if differs:
                self.disputed.append(name)
                warn(
                    f"The plots' own '{name}' disagrees with covariates at the same places, "
                    "which biases the total. Check its unit and sign, or drop the plots' column."
                )

    def within(self, region: shapely.Geometry) -> pd.DataFrame:
        """The source's rows that lie in a region or, of a function, its values on a grid there."""
        if not callable(self.source):
            return self._values[shapely.intersects_xy(region, *self._centres.T)]
        west, south, east, north = region.bounds
        grid = np.meshgrid(np.linspace(west, east, 60), np.linspace(south, north, 60))
        points = np.column_stack([axis.ravel() for axis in grid])
        return self.at(points[shapely.contains_xy(region, *points.T)])

    def at(self, points: np.ndarray, is_checked: bool = True) -> pd.DataFrame:
        if not self._names:
            return pd.DataFrame(index=pd.RangeIndex(len(points)))
        if callable(self.source):
            values = self.source(*self._plane.restore(points).T)
            return pd.DataFrame(values, pd.RangeIndex(len(points)))
        if self._points is not None:
            gap, row = self._points.query(points)
        else:
            (_, row), gap = self._tree.query_nearest(
                shapely.points(points), return_distance=True, all_matches=False
            )
        if (lost := gap > self._reach).any() and is_checked:
            x, y = points[gap.argmax()]
            raise InputError(
                f"covariates does not cover the region: it has no {quoted(self._names)} near "
                f"({x:.7g}, {y:.7g}), nor at {lost.mean():.0%} of the places needed. Extend it, "
                "or check its coordinates."
            )
        return self._values.iloc[row].reset_index(drop=True)


def _spacing(points: np.ndarray) -> float:
    """Half the diagonal of a typical cell, which may be far from square."""
    hull = shapely.convex_hull(shapely.multipoints(points))
    if not hull.area or len(points) < 4:
        return hull.length / len(points)
    # The points nearest the middle are enough to show a grid's cells.
    points = points - np.median(points, axis=0)
    points = points[np.argsort(np.linalg.norm(points, axis=1))[:20_000]]
    triangles = points[Delaunay(points, qhull_options="QJ").simplices]
    return float(np.median(np.linalg.norm(triangles - np.roll(triangles, 1, 1), axis=2).max(1))) / 2


def with_names_of(covariates: Source, table: pd.DataFrame, x: str, y: str) -> pd.DataFrame:
    """An empty table with every column that the formula may use."""
    if isinstance(covariates, xr.DataArray):
        if covariates.name is None:
            raise InputError("covariates needs a name. Use .rename('depth'), as in the formula.")
        names = [covariates.name, *covariates.coords]
    elif isinstance(covariates, xr.Dataset):
        names = list(covariates.variables)
    elif callable(covariates):
        centres = shapely.centroid(located("plots", table, x, y).geometries)
        names = list(covariates(*shapely.get_coordinates(centres).T))
    else:
        names = list(getattr(covariates, "columns", []))
    return pd.DataFrame(columns=[*table.columns, *(n for n in names if n not in table.columns)])
