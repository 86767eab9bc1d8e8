"""Users' polygons, checked and brought to one plane."""

import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import pyproj
import shapely

from stbayes.errors import InputError, check_positive, unheard, warn
from stbayes.geometry import globe
from stbayes.geometry.projection import (
    AS_FORMAT_2,
    AS_PLANE,
    EqualArea,
    changing,
    distorts,
    is_off_the_globe,
    metres_in_unit,
    read_crs,
    same,
)
from stbayes.tables import checks, foreign
from stbayes.tables.checks import Column, Crs, has_geometry
from stbayes.tables.systems import declared

_Geometries: TypeAlias = Sequence[shapely.Geometry] | Mapping[str, shapely.Geometry] | np.ndarray
Shapes: TypeAlias = pd.DataFrame | pd.Series | shapely.Geometry | _Geometries
Sizes: TypeAlias = Mapping[str, Column | float]  # of plots, such as their "width"

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_HALF_THE_EQUATOR = 2.002e7  # in metres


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
        self._is_format_2 = isinstance(named, str) and named.startswith(AS_FORMAT_2)
        if self._is_format_2:
            named = str(named).removeprefix(AS_FORMAT_2) or None
        is_plane = isinstance(named, str) and named.startswith(AS_PLANE)
        crs = read_crs(str(named).removeprefix(AS_PLANE) or None if is_plane else named)
        stated = [system for system in map(self._stated, layers) if system is not None]
        self._given, self._is_format_1 = crs, is_plane
        self.crs = crs or (stated[0] if stated else None)
        self.projection: EqualArea | None = None
        for layer in layers:
            if stated and crs is None and not self._stated(layer) and layer.table.shape[1] > 1:
                warn(
                    f"No coordinate system is declared for {layer.name}, so it is taken to be "
                    f"'{stated[0].name}' too. Give crs= to settle it."
                )
        systems = [self.system_of(layer) for layer in layers]
        first = systems[0]
        self._first, points = first, shapely.get_coordinates(layers[-1].geometries)
        if first and (any(not same(s, first) for s in systems) or self.distorts(first, points)):
            self.projection = self._centred_on(layers[-1], systems[-1])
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

    @classmethod
    def of(cls, crs: pyproj.CRS | None) -> "Plane":
        """A system's own coordinates, whatever they do to areas."""
        plane = cls([Layer.of("the origin", shapely.Point(0, 0))], None)
        plane.crs = plane._given = plane._target = crs
        return plane

    def distorts(self, crs: pyproj.CRS, points: np.ndarray) -> bool:
        return distorts(crs, points, self._is_format_1, self._is_format_2)

    @property
    def system(self) -> pyproj.CRS | None:
        """Of the coordinates that `place` gives."""
        return pyproj.CRS(self.projection.crs) if self.projection else self._target

    def system_of(self, layer: Layer) -> pyproj.CRS:
        """None where nothing is declared, but then nothing is projected or compared."""
        crs = self._stated(layer) or self.crs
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
        if self.projection is None and (self._target is None or same(source, self._target)):
            return shapes
        shapes, is_wide = self._unwrapped(layer, source)
        # A long edge that is straight in one system is curved in another.
        sizes = np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1).max(axis=1)
        least = 0.01 if source.is_geographic else 1000.0
        steps = np.maximum(sizes / 200, least)
        is_crossed = ~shapely.is_valid(shapes) & (not self._is_format_2)
        shapes[is_crossed] = list(map(globe.densified, shapes[is_crossed], steps[is_crossed]))
        shapes[~is_crossed] = shapely.segmentize(shapes[~is_crossed], steps[~is_crossed])
        change = changing(source, cast(pyproj.CRS, self.system))
        placed = shapely.transform(shapes, change)
        # A narrow shape within the centre's hemisphere cannot hold the point opposite.
        if self.projection and not self._is_format_2 and (is_wide.any() or _reach(placed) > 9000):
            cure = "No plane can hold it all, so take the region in parts"
            is_torn = self.projection.tears(shapes, source)
            layer.refuse(is_torn, "reaches the far side of the globe from the rest", cure)
        placed[is_wide] = [globe.projected(shape, change) for shape in shapes[is_wide]]
        return placed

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
        # Edges that only meet at the date line are no fault of the drawing.
        invalid[invalid] = ~shapely.is_valid(self._drawn(layer, invalid))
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

    def _stated(self, layer: Layer) -> pyproj.CRS | None:
        return layer.crs if self._is_format_2 else declared(layer.crs)

    def _drawn(self, layer: Layer, rows: np.ndarray) -> np.ndarray:
        source = self.system_of(layer)
        is_unwrapped = rows.any() and source and source.is_geographic
        return (self._unwrapped(layer, source)[0] if is_unwrapped else layer.geometries)[rows]

    def _unwrapped(self, layer: Layer, source: pyproj.CRS) -> tuple[np.ndarray, np.ndarray]:
        """A layer's geometries with no jump at the date line, and which of them are wide."""
        shapes = shapely.force_2d(layer.geometries)
        is_wide = np.zeros(len(shapes), bool)
        if not source.is_geographic:
            return shapes, is_wide
        if self._is_format_2:
            return _unwrapped_as_in_format_2(shapes), is_wide
        is_wide = globe.is_wide(shapes)
        is_ambiguous = is_wide.copy()
        is_ambiguous[is_wide] = [globe.is_ambiguous(shape) for shape in shapes[is_wide]]
        cure = (
            "Add vertices along it, as shapely.segmentize(polygon, 1) does. If it crosses the date "
            "line, first write its longitudes from 0 to 360"
        )
        layer.refuse(is_ambiguous, "has an edge that could go either way round the globe", cure)
        shapes[is_wide] = [globe.unwrapped(shape) for shape in shapes[is_wide]]
        return shapes, is_wide

    def _centred_on(self, layer: Layer, source: pyproj.CRS) -> EqualArea:
        points = shapely.get_coordinates(layer.geometries)
        if self._is_format_2 or not shapely.get_dimensions(layer.geometries).any():
            return EqualArea.around(points, source)
        shapes = self._unwrapped(layer, source)[0]
        # The corners of a band do not say where its middle is.
        west, _, east, _ = shapely.bounds(shapes).T
        if (east - west).max() * metres_in_unit(source) > _HALF_THE_EQUATOR:
            step = (east - west).max() / 360
            points = shapely.get_coordinates([globe.densified(shape, step) for shape in shapes])
        return EqualArea.around(points, source).clear_of(points, source)


def crs_as_in_format_2(layers: Sequence[Layer], named: Crs | None) -> Crs | None:
    """Format 2 misjudged other meridians than Greenwich, undefined systems, and polygons
    that are wide or cross themselves."""
    text = named if named is None or isinstance(named, str) else pyproj.CRS(named).to_wkt()
    marked = AS_FORMAT_2 + (text or "")
    if text and text.startswith(AS_FORMAT_2):
        return named
    with unheard():
        then = Plane(layers, marked)
        try:
            now = Plane(layers, named)
            is_alike = now.projection == then.projection and now.crs == then.crs
        except InputError:
            return marked
    for layer in layers:
        if then.system and not same(source := then.system_of(layer), then.system):
            is_wide = source.is_geographic and globe.is_wide(layer.geometries).any()
            is_alike = is_alike and not is_wide and shapely.is_valid(layer.geometries).all()
    return named if is_alike else marked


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


def _reach(shapes: np.ndarray) -> float:
    return float(np.hypot(*shapely.get_coordinates(shapes).T).max())


def _unwrapped_as_in_format_2(shapes: np.ndarray) -> np.ndarray:
    """Keep each shape's longitudes within 180° of its first, so that it may cross the date line."""
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    first = points[np.searchsorted(owner, owner), 0]
    points[:, 0] -= 360 * np.round((points[:, 0] - first) / 360)
    return shapely.set_coordinates(shapely.force_2d(shapes), points)
