"""Covariates anywhere in the region, from a table of points, polygons, a raster or a function."""

from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, KDTree

from stbayes.errors import InputError, quoted, warn
from stbayes.files.rasters import RasterLike, bands_of, is_path, name_of
from stbayes.formulas.formula import TAKES_ANY_NAME
from stbayes.geometry.overlay import SLIVER, Overlay
from stbayes.geometry.quadrature import Nodes, grid_over, nodes_of
from stbayes.geometry.shapes import located
from stbayes.intensity.setup import rasters
from stbayes.survey.plots import PlotSurvey
from stbayes.survey.rasters import extent
from stbayes.tables import checks
from stbayes.tables.names import as_asked, holds_levels, match, merged

Source: TypeAlias = (
    checks.Table
    | RasterLike
    | Mapping[str, RasterLike | pd.DataFrame]
    | Callable[..., Mapping[str, ArrayLike]]
    | None
)
# As many places as a total usually needs.
_PLACES = 40_000


class Covariates:
    """A place takes the values of the nearest point, or of the cell or polygon that holds it.

    For rasters, `source` is a dictionary of each one's `Raster.table`.
    """

    def __init__(self, source: Source, names: list[str], survey: PlotSurvey) -> None:
        self._names, self.source, self._plane = names, source, survey.plane
        self.disputed: list[str] = []  # those for which the plots have other values
        self._region, self._axes = survey.region, survey.columns
        self._rasters = rasters.rasters_of(source, names, survey) if names else None
        if self._rasters is not None:
            self.source = {name: each.table for name, each in self._rasters.items()}
        if not names or callable(source) or self._rasters is not None:
            return
        if source is None:
            raise InputError(
                f"The formula uses {quoted(names)}, which the total needs over the whole region. "
                "Pass covariates=: a GeoTIFF, a table of grid points, polygons, or xarray data."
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

    @property
    def bare(self) -> Source:
        """The source with nothing but its places and the columns that are used."""
        if not isinstance(table := self.source, pd.DataFrame):
            return self.source
        place = [table.active_geometry_name] if checks.has_geometry(table) else self._axes
        kept = {match(name, table.columns) for name in (*self._names, *place)}
        return table.loc[:, table.columns.isin(kept)].reset_index(drop=True)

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

    def check_levels(
        self, plots: pd.DataFrame, factors: Collection[str], fixed: Collection[str]
    ) -> None:
        """Refuse a class that the region has and no plot does, whose density is unknown.

        `plots` has the covariates at the plots. Text is a factor, whether or not `factors` says so.
        Only the `fixed` effects need their classes seen.
        """
        for name in (name for name in self._names if name in fixed):
            if name not in factors and plots[name].dtype.kind != "O":
                continue
            classes, parts = self._unseen(name, plots[name])
            if len(classes):
                noun, it = ("class", "it") if len(classes) == 1 else ("classes", "each")
                raise InputError(
                    f"No plot is in the {noun} {quoted(classes)} of '{name}', so the density there "
                    f"is unknown. That is {extent(parts, self._plane, self._region)}. In "
                    f"covariates, merge {it} with a class that has plots, or cut {it} out of "
                    "boundary."
                )

    def _unseen(self, name: str, seen: pd.Series) -> tuple[list[object], Nodes]:
        """The classes that are not among those seen, and the parts of the region that they hold."""
        if self._rasters and name in self._rasters:
            distinct = pd.Series(self._rasters[name].distinct)
            found, parts = self._rasters[name].where(distinct[_is_new(distinct, seen)].to_numpy())
            return np.unique(found).tolist(), parts
        is_table = self._rasters is None and not callable(self.source)
        if is_table and self._points is None:
            is_new = _is_new(values := self._values[name], seen)
            shapes = shapely.make_valid(self._tree.geometries[is_new])
            pieces = shapely.intersection(shapes, self._region)
            is_inside = shapely.area(pieces) > SLIVER * np.minimum(
                shapely.area(shapes), self._region.area
            )
            values, pieces = values[is_new][is_inside], pieces[is_inside]
            places = shapely.get_coordinates(shapely.point_on_surface(pieces))
            return list(values.unique()), Nodes(places, shapely.area(pieces))
        places, areas = nodes_of(grid_over(self._region, _PLACES), self._region)
        if is_table:  # A row may hold less ground than lies between those places.
            own = self._centres[shapely.intersects_xy(self._region, *self._centres.T)]
            own_areas = np.full(len(own), self._region.area / max(len(own), 1))
            share = len(own) / (len(own) + len(places))
            places = np.vstack([places, own])
            areas = np.append((1 - share) * areas, share * own_areas)
        is_new = _is_new(values := self.at(places, is_checked=False)[name], seen)
        return list(values[is_new].unique()), Nodes(places[is_new], areas[is_new])

    def within(self, region: shapely.Geometry) -> pd.DataFrame:
        """The source's rows that lie in a region or else its values on a grid there."""
        if self._rasters is not None:
            return self.at(nodes_of(grid_over(region, _PLACES), region).points, is_checked=False)
        if not callable(self.source):
            return self._values[shapely.intersects_xy(region, *self._centres.T)]
        west, south, east, north = region.bounds
        grid = np.meshgrid(np.linspace(west, east, 60), np.linspace(south, north, 60))
        points = np.column_stack([axis.ravel() for axis in grid])
        return self.at(points[shapely.contains_xy(region, *points.T)])

    def at(self, points: np.ndarray, is_checked: bool = True) -> pd.DataFrame:
        if not self._names:
            return pd.DataFrame(index=pd.RangeIndex(len(points)))
        if self._rasters is not None:
            found = {name: each.at(points, is_checked) for name, each in self._rasters.items()}
            if len(found) < len(self._names):
                found = (
                    dict(zip(map(str, self._axes), self._plane.restore(points).T, strict=True))
                    | found
                )
            return pd.DataFrame(found)[self._names]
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


def _is_new(values: pd.Series, seen: pd.Series) -> np.ndarray:
    """As the formula compares levels: whatever their spelling, and whether numbers or text."""
    values = merged(values, like=seen)
    known = {*seen.unique()}
    if holds_levels(seen) != holds_levels(values):
        known |= {*map(str, known), *pd.to_numeric(pd.Series([*known]), errors="coerce")}
    new = [level for level in values.dropna().unique() if level not in known]
    return values.isin(new).to_numpy()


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
    names: list[checks.Column]
    is_open = False
    if is_path(covariates):
        names = list(bands_of(covariates, (x, y)))
        is_open = len(names) == 1
    elif isinstance(covariates, Mapping):
        names = list(covariates)
    elif isinstance(covariates, xr.DataArray):
        if (is_open := covariates.name is None) and not bands_of(covariates, (x, y)):
            raise InputError(
                "covariates needs a name, and one value for each place. Select one band with "
                ".sel(), and use .rename('depth'), as in the formula."
            )
        names = [*filter(None, [name_of(covariates)]), *covariates.coords]
    elif isinstance(covariates, xr.Dataset):
        names = list(covariates.variables)
    elif callable(covariates):
        centres = shapely.centroid(located("plots", table, x, y).geometries)
        names = list(covariates(*shapely.get_coordinates(centres).T))
    else:
        names = list(getattr(covariates, "columns", []))
    header = pd.DataFrame(columns=[*table.columns, *(n for n in names if n not in table.columns)])
    header.attrs[TAKES_ANY_NAME] = is_open
    return header
