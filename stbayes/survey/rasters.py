"""A raster laid over a region: its value at any place, its gaps, and its means over cells."""

import json
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
import pyproj
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from stbayes.errors import InputError, warn
from stbayes.files.rasters import Band
from stbayes.geometry.projection import changing, read_crs, same
from stbayes.geometry.quadrature import Nodes, nodes_of
from stbayes.geometry.shapes import Plane
from stbayes.tables import limits
from stbayes.tables.systems import declared

MOST_CELLS = 1_000_000
MOST_CLASSES = 30
# A place this many cells from the centre of one with a value is beside it.
_BESIDE = 1.6
# The shares of a region that may borrow a value: slivers along its edge, and other specks.
_MOST_SLIVERS, _MOST_SPECKS = 0.25, 0.005
_GRID = "cell of "


class Placing:
    """Takes points of a survey's plane to a grid's columns and rows, and back."""

    def __init__(self, transform: np.ndarray, crs: str | None, plane: Plane) -> None:
        self.transform, self.crs = transform, _system(crs)
        own, theirs = self.crs or plane.crs, plane.system
        self._changes = None
        if own and theirs and not same(own, theirs):
            self._changes = changing(theirs, own), changing(own, theirs)
        self.is_in_degrees = bool(self._changes and own and own.is_geographic)
        self.is_aligned = not (self._changes or transform[0, 1] or transform[1, 0])
        self.meridian = 0.0  # Longitudes are written within 180° of this.

    def in_system(self, points: np.ndarray) -> np.ndarray:
        if self._changes:
            points = self._changes[0](points)
        if self.is_in_degrees:
            points[:, 0] -= 360 * np.round((points[:, 0] - self.meridian) / 360)
        return points

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        return (self.in_system(points) - self.transform[:, 2]) @ np.linalg.inv(
            self.transform[:, :2]
        ).T

    def in_plane(self, cells: np.ndarray) -> np.ndarray:
        points = cells @ self.transform[:, :2].T + self.transform[:, 2]
        return self._changes[1](points) if self._changes else points

    def outline(self, region: shapely.Geometry) -> shapely.Geometry:
        # An edge that is straight in one system is curved in another.
        dense = shapely.segmentize(region, region.length / 2000) if self._changes else region
        return shapely.transform(dense, self.in_cells)


class Raster:
    """One covariate's cells. A place in a cell with no value takes that of the nearest.

    It is built from a `table`, which is all that a saved result needs. That has a row for each cell
    with a value. Its index numbers the cells row by row, and the index's name describes the grid.
    """

    def __init__(
        self, name: str, table: pd.DataFrame, plane: Plane, region: shapely.Geometry
    ) -> None:
        self.name, self.table, self._plane, self._region = name, table, plane, region
        grid = json.loads(str(table.index.name).removeprefix(_GRID))
        height, width = grid["shape"]
        limits.check_size(f"The raster '{name}'", height * width, limits.MOST_ROWS, "cells")
        self.placing = Placing(transform := np.array(grid["transform"]), grid["crs"], plane)
        self.placing.meridian = transform[0] @ [width / 2, height / 2, 1]
        self._values = table.iloc[:, 0].to_numpy()
        self._rows = np.full((height, width), -1, np.int32)
        self._rows.flat[table.index.to_numpy()] = np.arange(len(table))
        shapely.prepare(region)
        self._check_gaps()

    @classmethod
    def read(
        cls, name: str, band: Band, plane: Plane, region: shapely.Geometry, others: np.ndarray
    ) -> "Raster":
        """The window over a region and some other points, thinned if it is very large."""
        placing, (height, width) = Placing(band.transform, band.crs, plane), band.shape
        placing.meridian = band.transform[0] @ [width / 2, height / 2, 1]
        inner = shapely.get_coordinates(region.point_on_surface())
        placing.meridian = placing.in_system(inner)[0, 0]
        cells = shapely.get_coordinates(placing.outline(region))
        if placing.is_in_degrees and np.ptp(cells @ band.transform[0, :2]) > 350:
            raise InputError(
                f"The raster '{name}' is in longitude and latitude, and the region goes round a "
                "pole. Project the raster to a polar system, as terra::project() does."
            )
        cells = np.vstack([cells, placing.in_cells(others)])
        first, last = np.floor(cells.min(axis=0)) - 2, np.ceil(cells.max(axis=0)) + 2
        # The margin does not count, so that a raster of just the largest size is kept whole.
        step = max(math.ceil(math.sqrt(np.prod(last - first - 4) / MOST_CELLS) - 0.01), 1)
        step = max(step, math.ceil((last - first).max() / MOST_CELLS))
        if step > 1:  # Each block of cells takes the value of the one in its middle.
            first, last = first - 2 * step, last + 2 * step
        columns, rows = (
            np.arange(a, b, step) + step // 2 for a, b in zip(first, last, strict=True)
        )
        if placing.is_in_degrees and abs(abs(band.transform[0, 0]) * width - 360) < 1e-3:
            columns %= width
        across = np.flatnonzero((columns >= 0) & (columns < width))
        down = np.flatnonzero((rows >= 0) & (rows < height))
        if not (len(across) and len(down)):
            raise _elsewhere(name, band, placing, region, plane)
        values = band.read(rows[down].astype(int), columns[across].astype(int))
        is_known = ~np.ma.getmaskarray(values)
        transform = band.transform @ [[step, 0, first[0]], [0, step, first[1]], [0, 0, 1]]
        grid = {
            "shape": [len(rows), len(columns)],
            "transform": transform.tolist(),
            "crs": band.crs,
        }
        numbers = (down[:, None] * len(columns) + across)[is_known].astype(np.int32)
        index = pd.Index(numbers, name=_GRID + json.dumps(grid))
        return cls(name, pd.DataFrame({name: values.data[is_known]}, index), plane, region)

    def at(self, points: np.ndarray, is_checked: bool = True) -> np.ndarray:
        values, distances = self._look_up(self.placing.in_cells(points))
        far = points[distances > _BESIDE]
        if is_checked and len(far):
            # The region has been checked, but a centroid may fall just outside an edge that curves.
            reach = self._region.area**0.5 / 100
            lost = far[~shapely.dwithin(self._region, shapely.points(far), reach)]
            if len(lost):
                raise InputError(
                    f"The raster '{self.name}' has no value near {place(lost[0], self._plane)}. "
                    f"Places like that, outside the region: {len(lost):,}. It is read only over "
                    "the region and the plots. Leave those places out, give their table its own "
                    f"column '{self.name}' or, for plots, use a raster that covers them."
                )
        return values

    def where(self, values: np.ndarray) -> tuple[np.ndarray, Nodes]:
        """The parts of the region that have one of these values, and which each has."""
        parts = self._parts() if len(values) else Nodes(np.zeros((0, 2)), np.zeros(0))
        is_among = np.isin(found := self._look_up(parts.points)[0], values)
        return found[is_among], self._in_plane(parts, is_among)

    @property
    def distinct(self) -> np.ndarray:
        return np.unique(self._values)

    def over_cells(self, sides: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The mean, or the commonest class, in the region's part of each cell of a grid.

        The grid starts at the region's lower left, and `places` has a point in each cell wanted.
        """
        origin, far = np.reshape(self._region.bounds, (2, 2))
        counts = np.ceil((far - origin) / sides).astype(int)
        if counts.prod() > limits.MOST_ROWS:
            raise InputError(
                f"With covariates, the rectangle round the region may hold {limits.MOST_ROWS:,} "
                f"cells, not {counts.prod():,}. Give a larger cell, or take the region in parts."
            )
        # Cells are cut along the raster's lines if the two agree, and otherwise finely.
        pieces = int(np.clip(math.sqrt(2 * MOST_CELLS / counts.prod()), 1, 64))
        pieces, lines = 1 if self.placing.is_aligned else pieces, []
        for axis, (low, side, count) in enumerate(zip(origin, sides, counts, strict=True)):
            cuts = low + side * np.arange(count * pieces + 1) / pieces
            if self.placing.is_aligned:
                size, start = self.placing.transform[axis, [axis, 2]]
                cuts = np.union1d(cuts, start + size * np.arange(self._rows.shape[1 - axis] + 1))
            lines.append(cuts)
        nodes = nodes_of((lines[0], lines[1]), self._region)
        # With its own place, at no weight to speak of, even a hairline of a cell has a value.
        points = np.vstack([nodes.points, places])
        areas = np.append(nodes.areas, np.full(len(places), 1e-300))
        cells = np.minimum((points - origin) // sides, counts - 1).astype(int) @ [1, counts[0]]
        values, wanted = self.at(points, is_checked=False), cells[len(nodes.areas) :]
        if len(distinct := np.unique(values)) > MOST_CLASSES or (distinct % 1).any():
            return np.bincount(cells, areas * values)[wanted] / np.bincount(cells, areas)[wanted]
        most, commonest = np.zeros(len(places)), np.zeros(len(places), distinct.dtype)
        for level in distinct:
            area = np.bincount(cells, areas * (values == level))[wanted]
            commonest[area > most * (1 + 1e-9)], most = level, np.maximum(most, area)
        return commonest.astype(int) if abs(distinct).max() < 2**53 else commonest

    def _own_rows(self, cells: np.ndarray) -> np.ndarray:
        """The table's row for the cell that holds each place, or −1."""
        is_within = ((cells >= 0) & (cells < self._rows.shape[::-1])).all(axis=1)
        rows, (column, row) = np.full(len(cells), -1), cells[is_within].astype(int).T
        rows[is_within] = self._rows[row, column]
        return rows

    def _look_up(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and from how many cells away each was borrowed."""
        rows, distances = self._own_rows(cells), np.zeros(len(cells))
        if (is_missing := rows < 0).any():
            distances[is_missing], nearest = self._rim.query(cells[is_missing])
            rows[is_missing] = self._own_rows(self._rim.data[nearest])
        values = self._values[rows]
        return values.astype(float if values.dtype.kind == "f" else int), distances

    @cached_property
    def _rim(self) -> KDTree:
        """The centres of cells that have a value, and a neighbour with none."""
        is_known = self._rows >= 0
        return KDTree(np.argwhere(is_known & ~ndimage.binary_erosion(is_known))[:, ::-1] + 0.5)

    def _parts(self) -> Nodes:
        """The region's part of each cell, in columns and rows."""
        outline = self.placing.outline(self._region)
        first, last = np.reshape(outline.bounds, (2, 2))
        step = math.ceil(math.sqrt(np.prod(last - first) / (4 * MOST_CELLS)))
        x, y = (np.arange(a // 1, b + 2 * step, step) for a, b in zip(first, last, strict=True))
        return nodes_of((x, y), outline)

    def _in_plane(self, parts: Nodes, which: np.ndarray) -> Nodes:
        cells = parts.points[which]
        here, *beside = (self.placing.in_plane(cells + by) for by in (0, [1e-3, 0], [0, 1e-3]))
        sizes = abs(np.linalg.det(np.stack(beside, axis=1) - here[:, None])) / 1e-6
        return Nodes(here, parts.areas[which] * sizes)

    def _check_gaps(self) -> None:
        """Clipping drops cells that the region's edge runs through, and those are no gap."""
        parts = self._parts()
        is_gap = self._own_rows(parts.points) < 0
        if not is_gap.any():
            return
        shares = parts.areas / parts.areas.sum()
        if shares[is_gap].sum() <= _MOST_SLIVERS + _MOST_SPECKS:
            cells, is_beside, is_edge = parts.points[is_gap], is_gap.copy(), is_gap.copy()
            is_beside[is_gap] = self._rim.query(cells, distance_upper_bound=_BESIDE)[0] < np.inf
            shapely.prepare(edge := self.placing.outline(self._region).boundary)
            is_edge[is_gap] = shapely.dwithin(edge, shapely.points(cells), 1)
            is_gap &= ~(is_beside & is_edge)
            if shares[is_gap].sum() <= _MOST_SPECKS and (is_beside | is_edge)[is_gap].all():
                return
        gap = extent(self._in_plane(parts, is_gap), self._plane, self._region)
        raise InputError(
            f"The raster '{self.name}' does not cover the region: it has no value over {gap}. Fill "
            "that gap, as terra::focal() does, use a raster that covers it, or cut it out of "
            "boundary."
        )


def is_raster_table(table: object) -> bool:
    return isinstance(table, pd.DataFrame) and str(table.index.name).startswith(_GRID)


def check_systems(of_rasters: Iterable[pyproj.CRS | None], plane: Plane) -> None:
    """Coordinates that declare no system are taken to be in the rasters'."""
    systems = [] if plane.crs else list(filter(None, of_rasters))
    for other in (each for each in systems if not same(each, systems[0])):
        raise InputError(
            f"The rasters are in '{systems[0].name}' and '{other.name}', and the boundary declares "
            "no coordinate system. Give its system with crs=."
        )
    if systems and systems[0].is_geographic:
        warn(
            "The raster is in longitude and latitude. The boundary declares no coordinate system, "
            "so its areas are measured as on a plane. Give its system with crs=."
        )


def extent(parts: Nodes, plane: Plane, region: shapely.Geometry) -> str:
    """Such as '3.2 km², 4% of the region, as at (5, 60)'."""
    area, system = parts.areas.sum(), plane.system
    name = system.axis_info[0].unit_name if system else ""
    unit = {"metre": "m²", "kilometre": "km²"}.get(name, "square units of the coordinates")
    middle = np.average(parts.points, axis=0, weights=parts.areas + 1e-300)
    typical = parts.points[np.linalg.norm(parts.points - middle, axis=1).argmin()]
    size = f"{area:,.0f}" if area >= 100 else f"{area:.3g}"
    share = 100 * area / region.area
    return f"{size} {unit}, {share:.3g}% of the region, as at {place(typical, plane)}"


def place(point: np.ndarray, plane: Plane) -> str:
    return "({:.7g}, {:.7g})".format(*plane.restore(point[None])[0])


def _system(crs: str | None) -> pyproj.CRS | None:
    """GDAL calls a system that it does not know an engineering one."""
    system = declared(read_crs(crs))
    return None if system is None or system.is_engineering else system


def _elsewhere(
    name: str, band: Band, placing: Placing, region: shapely.Geometry, plane: Plane
) -> InputError:
    height, width = band.shape
    corners = np.array([[0, 0, 1], [width, 0, 1], [0, height, 1], [width, height, 1]])
    raster, ours = (
        "x {:.7g} to {:.7g}, y {:.7g} to {:.7g}".format(*np.sort(xy, axis=0)[[0, -1]].T.ravel())
        for xy in (corners @ band.transform.T, placing.in_system(shapely.get_coordinates(region)))
    )
    cure = "Check that it is the right raster, and that each has the right coordinate system"
    if placing.crs is None:
        cure = "The raster declares no coordinate system, so save it with one"
    elif plane.crs is None:
        cure = f"The raster is in '{placing.crs.name}'. Give the boundary's system with crs="
    return InputError(
        f"The raster '{name}' does not cover the region: it spans {raster}, and the region "
        f"{ours}. {cure}."
    )
