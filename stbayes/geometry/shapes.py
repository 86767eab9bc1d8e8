"""Users' polygons, checked and brought to one plane."""

import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import pyproj
import shapely

from stbayes.errors import InputError, check_positive, warn
from stbayes.geometry.projection import AS_PLANE, EqualArea, distorts, is_off_the_globe, read_crs
from stbayes.tables import checks, foreign
from stbayes.tables.checks import Column, Crs, has_geometry

_Geometries: TypeAlias = Sequence[shapely.Geometry] | Mapping[str, shapely.Geometry] | np.ndarray
Shapes: TypeAlias = pd.DataFrame | pd.Series | shapely.Geometry | _Geometries
Sizes: TypeAlias = Mapping[str, Column | float]  # of plots, such as their "width"

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


class Layer(NamedTuple):
    """Geometries as the user gave them. `table` has a row for each, to name them by."""

    name: str
    table: pd.DataFrame
    geometries: np.ndarray
    crs: pyproj.CRS | None

    @classmethod
    def of(cls, name: str, given: Shapes) -> "Layer":
        """From GeoPandas, a geometry, or a list or dictionary of geometries."""
        given = foreign.in_pandas(given, name)
        if isinstance(given, pd.DataFrame | pd.Series) and has_geometry(given):
            values = given.geometry
            layer = cls(name, pd.DataFrame(given), np.asarray(values.array), values.crs)
        elif isinstance(given, shapely.Geometry | Mapping | list | tuple | np.ndarray):
            if not isinstance(given, shapely.Geometry | Mapping) and any(map(np.ndim, given)):
                raise InputError(f"{name} must be polygons. From vertices, use shapely.Polygon().")
            series = pd.Series([given] if isinstance(given, shapely.Geometry) else given)
            layer = cls(name, series.to_frame(), series.to_numpy(dtype=object), None)
        else:
            raise InputError(
                f"{name} must be polygons, as a GeoDataFrame or as shapely geometry, not a "
                f"{type(given).__name__}. stb.read_table(path) reads a shapefile."
            )
        if not len(layer.geometries):
            raise InputError(f"{name} has no rows.")
        absent = ~shapely.is_geometry(layer.geometries)
        absent[~absent] = shapely.is_empty(layer.geometries[~absent])
        layer.refuse(absent, "is missing or empty", "Draw it, or remove those rows")
        points, owner = shapely.get_coordinates(layer.geometries, return_index=True)
        broken = np.isin(np.arange(len(absent)), owner[~np.isfinite(points).all(axis=1)])
        layer.refuse(broken, "has coordinates that are not numbers", "Correct them")
        return layer

    def refuse(self, where: np.ndarray, cause: str, cure: str) -> None:
        if where.any():
            raise InputError(
                f"The geometry of {self.name} {cause} on "
                f"{checks.name_rows(self.table, where)}. {cure}."
            )


class Plane:
    """The coordinates that a survey is measured in.

    They are the user's own if the layers share one system that keeps areas, or declare none.
    """

    def __init__(self, layers: Sequence[Layer], named: Crs | None) -> None:
        is_plane = isinstance(named, str) and named.startswith(AS_PLANE)
        crs = read_crs(str(named).removeprefix(AS_PLANE) or None if is_plane else named)
        declared = [layer.crs for layer in layers if layer.crs is not None]
        self._given, self._is_format_1 = crs, is_plane
        self.crs = crs or (declared[0] if declared else None)
        self.projection: EqualArea | None = None
        for layer in layers:
            if declared and crs is None and layer.crs is None and layer.table.shape[1] > 1:
                warn(
                    f"No coordinate system is declared for {layer.name}, so it is taken to be "
                    f"'{declared[0].name}' too. Give crs= to settle it."
                )
        systems = [self.system_of(layer) for layer in layers]
        first = systems[0]
        self._first, points = first, shapely.get_coordinates(layers[-1].geometries)
        if first and (any(not _same(s, first) for s in systems) or self.distorts(first, points)):
            self.projection = EqualArea.around(points, systems[-1])
        # crs= says what undeclared coordinates are. Degrees are no plane to take the others to.
        in_degrees = self.projection is None and crs is not None and crs.is_geographic
        self._target = first if in_degrees and not is_plane else self.crs
        if is_plane and first and not (in_degrees or self.projection) and distorts(first, points):
            warn(
                f"This model was saved by an earlier stbayes, which missed that '{first.name}' "
                "distorts areas by over 3% in parts of the region. It opens as it was. For true "
                "areas, build the model again from your data."
            )
        if in_degrees and is_plane:
            warn(
                "This model was saved by an earlier stbayes, in which crs= turned a projected "
                "layer into degrees and used those as a plane. It opens as it was, with ranges and "
                "areas in degrees, but its distances are distorted. For the right total, build the "
                "model again from your data, without crs=."
            )

    def distorts(self, crs: pyproj.CRS, points: np.ndarray) -> bool:
        return distorts(crs, points, only_middle=self._is_format_1)

    def system_of(self, layer: Layer) -> pyproj.CRS:
        """None where nothing is declared, but then nothing is projected or compared."""
        crs = layer.crs or self.crs
        if crs and crs.is_geographic:
            points, owner = shapely.get_coordinates(layer.geometries, return_index=True)
            impossible = np.isin(np.arange(len(layer.table)), owner[is_off_the_globe(points)])
            # GeoJSON reads as longitude and latitude, whatever it holds.
            if impossible.any() and self._given and not self._given.is_geographic:
                return self._given
            cure = "Check that x is the longitude, or give the true coordinate system with crs="
            layer.refuse(impossible, "cannot be longitude and latitude", cure)
        return cast(pyproj.CRS, crs)

    def place(self, layer: Layer) -> np.ndarray:
        """A layer's geometries in this plane."""
        source, shapes = self.system_of(layer), layer.geometries
        if self.projection is None and (self._target is None or _same(source, self._target)):
            return shapes
        if source.is_geographic:
            shapes = _unwrap(shapes)
        # A long edge that is straight in one system is curved in another.
        sizes = np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1).max(axis=1)
        least = 0.01 if source.is_geographic else 1000.0
        shapes = shapely.segmentize(shapes, np.maximum(sizes / 200, least))
        if self.projection is None:
            change = pyproj.Transformer.from_crs(source, self._target, always_xy=True).transform
            return shapely.transform(shapes, lambda xy: np.column_stack(change(*xy.T)))
        projection = self.projection
        return shapely.transform(shapes, lambda points: projection(points, source))

    def restore(self, points: np.ndarray) -> np.ndarray:
        """Points (n, 2) of this plane in the coordinates of the first layer."""
        return points if self.projection is None else self.projection.undo(points, self._first)

    def polygons(self, layer: Layer) -> np.ndarray:
        """Valid polygons with an area. One that crosses itself is mended, with a warning."""
        is_polygon = np.isin(shapely.get_type_id(layer.geometries), _POLYGONAL)
        cure = "Give polygons or, for plots, their centres with width= and height="
        layer.refuse(~is_polygon, "is not a polygon", cure)
        shapes = shapely.force_2d(self.place(layer))
        if (invalid := ~shapely.is_valid(shapes)).any():
            mended = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
            shapes[invalid] = mended
        flat = ~(shapely.area(shapes) > 1e-12 * shapely.length(shapes) ** 2)
        layer.refuse(flat, "has no area, and cannot be mended,", "Redraw it, or remove those rows")
        if invalid.any():
            warn(
                f"The geometry of {layer.name} crosses itself on "
                f"{checks.name_rows(layer.table, invalid)}, and was mended to the area that it "
                "encloses. Check it in a GIS."
            )
        return shapes

    def points(self, name: str, table: pd.DataFrame, x: Column, y: Column) -> np.ndarray:
        """Each row's centre (n, 2) in this plane, from its geometry or from two columns."""
        return shapely.get_coordinates(shapely.centroid(self.place(located(name, table, x, y))))


def crs_as_in_format_1(layers: Sequence[Layer], named: Crs | None) -> Crs | None:
    """Format 1 judged distortion at the middle alone, and its ranges are in the units that gave."""
    given = read_crs(named)
    for layer in layers:
        points = shapely.get_coordinates(layer.geometries)
        for crs in filter(None, [given, *(each.crs for each in layers)]):
            if distorts(crs, points) != distorts(crs, points, only_middle=True):
                return AS_PLANE + (given.to_wkt() if given else "")
    return named


def located(name: str, table: pd.DataFrame, x: Column, y: Column) -> Layer:
    """A table's own geometry if it has any, and otherwise the points in two of its columns."""
    if has_geometry(table):
        return Layer.of(name, table)
    centres = [checks.numbers(table, column, f"the centres of {name}") for column in (x, y)]
    return Layer(name, table, shapely.points(*centres), None)


def around(centres: np.ndarray, table: pd.DataFrame, sizes: Sizes) -> np.ndarray:
    """Rectangles from `width` and `height`, circles from `radius`, or squares from `area`."""
    values = {name: _size(table, name, size) for name, size in sizes.items()}
    if values.keys() == {"radius"}:
        angles = np.arange(32) * np.pi / 16
        # Slightly larger than the circle, so that the polygon has the circle's area.
        outline = np.column_stack([np.cos(angles), np.sin(angles)]) / np.sinc(1 / 16) ** 0.5
        return shapely.polygons(centres[:, None] + values["radius"][:, None, None] * outline)
    if values.keys() == {"area"}:
        half = np.sqrt(values["area"])[:, None] / 2
    elif "width" in values and values.keys() <= {"width", "height"}:
        half = np.column_stack([values["width"], values.get("height", values["width"])]) / 2
    else:
        raise InputError(
            "Plots given by their centres need one size: width= and height=, or radius=, or "
            "area=. Each is a column or a number."
        )
    return shapely.box(*(centres - half).T, *(centres + half).T)


def _size(table: pd.DataFrame, name: str, size: Column | float) -> np.ndarray:
    if isinstance(size, numbers.Real):
        check_positive(name, size)
        return np.full(len(table), float(size))
    return checks.positive(table, size, name)


def _same(a: pyproj.CRS, b: pyproj.CRS) -> bool:
    return a.equals(b, ignore_axis_order=True)


def _unwrap(shapes: np.ndarray) -> np.ndarray:
    """Keep each shape's longitudes within 180° of its first, so that it may cross the date line."""
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    first = points[np.searchsorted(owner, owner), 0]
    points[:, 0] -= 360 * np.round((points[:, 0] - first) / 360)
    return shapely.set_coordinates(shapely.force_2d(shapes), points)
