"""The geometry columns of the R package sf."""

import contextlib

import geopandas
import numpy as np
import pyproj
import shapely

from stbayes.errors import InputError
from stbayes.files.r.objects import NULL, RObject
from stbayes.files.r.vectors import Vectors

_POLYGONS = ("POLYGON", "TRIANGLE")
_SURFACES = ("MULTIPOLYGON", "POLYHEDRALSURFACE", "TIN")


def geometry_column(vectors: Vectors, name: str, column: RObject) -> geopandas.GeoSeries:
    shapes = []
    for row, (_, feature) in enumerate(vectors.members(column), 1):
        try:
            shapes.append(None if feature is NULL else _shape(vectors, feature))
        except (ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"The geometry in column '{name}' cannot be read on row {row} ({error}). In R, "
                "mend it with sf::st_make_valid(), or turn curves into lines with sf::st_cast()."
            ) from error
    return geopandas.GeoSeries(shapes, crs=_system(vectors, name, column["crs"]))


def _shape(vectors: Vectors, feature: RObject) -> shapely.Geometry:
    axes, kind = vectors.texts(feature["class"])[-3:-1]
    # A measure, M, is no coordinate.
    width = 3 if axes in ("XYZ", "XYZM") else 2

    def points(matrix: RObject) -> np.ndarray:
        return vectors.numbers(matrix).reshape(len(str(axes)), -1).T[:, :width]

    def parts(whole: RObject) -> list[RObject]:
        return [each for _, each in vectors.members(whole)]

    def polygon(rings: RObject) -> shapely.Polygon:
        outlines = list(map(points, parts(rings)))
        return shapely.Polygon(outlines[0], outlines[1:]) if outlines else shapely.Polygon()

    if kind == "POINT":
        (point,) = points(feature)
        return shapely.Point() if np.isnan(point[:2]).all() else shapely.points(point)
    if kind == "MULTIPOINT":
        return shapely.MultiPoint(points(feature))
    if kind == "LINESTRING":
        return shapely.LineString(points(feature))
    if kind == "MULTILINESTRING":
        return shapely.MultiLineString([p for p in map(points, parts(feature)) if len(p)])
    if kind in _POLYGONS:
        return polygon(feature)
    if kind in _SURFACES:
        return shapely.MultiPolygon(list(map(polygon, parts(feature))))
    if kind == "GEOMETRYCOLLECTION":
        return shapely.GeometryCollection([_shape(vectors, each) for each in parts(feature)])
    raise ValueError(f"it is a {kind}")


def _system(vectors: Vectors, name: str, crs: RObject) -> pyproj.CRS | None:
    """sf keeps `wkt` and `input`. Before its version 0.9, it kept `epsg` and `proj4string`."""
    found = {key: next(iter(vectors.texts(each)), None) for key, each in vectors.members(crs)}
    if found.get("epsg"):
        found["epsg"] = f"EPSG:{found['epsg']}"
    given = [text for key in ("wkt", "epsg", "proj4string", "input") if (text := found.get(key))]
    for text in given:
        with contextlib.suppress(pyproj.exceptions.CRSError):
            return pyproj.CRS.from_user_input(text)
    if given:
        raise InputError(
            f"The coordinate system of column '{name}', '{given[-1][:80]}', is not known. In R, "
            "set it again with sf::st_set_crs()."
        )
    return None
