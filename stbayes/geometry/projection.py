"""Bringing coordinate systems to one plane in which areas and distances can be measured."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyproj
import shapely

from stbayes.errors import InputError
from stbayes.tables.checks import Crs

# Put before a system's name, or alone, this keeps the plane that a file of format 1 had: even
# degrees, or a system that distorts areas away from the middle of the survey.
AS_PLANE = "plane:"
# Likewise for the plane, and the reading of wide polygons, that a file of format 2 had.
AS_FORMAT_2 = "format 2:"
_RADIUS = 6_371_000


def read_crs(crs: Crs | None) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"crs={crs!r} is not a known coordinate system. Give one such as 'EPSG:4326', which "
            "is longitude and latitude."
        ) from error


def same(a: pyproj.CRS, b: pyproj.CRS) -> bool:
    return a.equals(b, ignore_axis_order=True)


def metres_in_unit(crs: pyproj.CRS) -> float:
    return crs.axis_info[0].unit_conversion_factor * (_RADIUS if crs.is_geographic else 1)


def is_off_the_globe(points: np.ndarray) -> np.ndarray:
    """Which points (n, 2) cannot be a longitude and a latitude."""
    return (abs(points[:, 0]) > 360) | (abs(points[:, 1]) > 90)


def distorts(
    crs: pyproj.CRS, points: np.ndarray, only_middle: bool = False, as_greenwich: bool = False
) -> bool:
    """Whether areas are off by more than 3% anywhere among these points, as in Web Mercator.

    Saved results of format 1 were judged with `only_middle`, and of format 2 `as_greenwich`.
    """
    if not crs.is_projected:
        return crs.is_geographic
    places = middle = np.median(points, axis=0, keepdims=True)
    if not only_middle:
        # The worst place may be at the edge or, between two true parallels, inside.
        angles = np.arange(32) * np.pi / 16
        edge = points[[np.argmax(points @ [np.cos(a), np.sin(a)]) for a in angles]]
        places = (middle + np.linspace(0, 1, 9)[:, None, None] * (edge - middle)).reshape(-1, 2)
    projection = pyproj.Proj(crs)
    longitude, latitude = projection(places[:, 0], places[:, 1], inverse=True)
    if (meridian := crs.prime_meridian) and not (only_middle or as_greenwich):
        # PROJ gives longitudes from Greenwich, but takes them here from the system's meridian.
        radians = float(meridian.unit_conversion_factor)
        longitude = longitude - np.degrees(meridian.longitude * radians)
    error = abs(projection.get_factors(longitude, latitude).areal_scale - 1)
    return bool(((error > 0.03) & np.isfinite(error)).any())


@dataclass(frozen=True)
class EqualArea:
    """Lambert's azimuthal equal-area projection about a centre, in km."""

    longitude: float
    latitude: float

    @classmethod
    def around(cls, points: np.ndarray, crs: pyproj.CRS) -> "EqualArea":
        """The centre is a mean on the sphere, so the date line and the poles do no harm."""
        longitude, latitude = np.radians(changing(crs, "EPSG:4326")(np.unique(points, axis=0)).T)
        across = np.mean(np.cos(latitude) * np.exp(1j * longitude))
        centre = np.degrees([np.angle(across), np.arctan2(np.sin(latitude).mean(), abs(across))])
        return cls(*centre.round(2).tolist())

    def clear_of(self, points: np.ndarray, crs: pyproj.CRS) -> "EqualArea":
        """The plane tears opposite its centre, so points all round the globe take a pole's."""
        longitude, latitude = np.radians(changing(crs, "EPSG:4326")(points).T)
        east, north = np.radians([self.longitude, self.latitude])
        across = np.cos(latitude) * np.cos(north) * np.cos(longitude - east)
        cosine = (np.sin(latitude) * np.sin(north) + across).min()
        pole = 1 if latitude.min() + latitude.max() >= 0 else -1
        is_better = cosine < min(-0.5, np.sin(pole * latitude).min())
        return EqualArea(0.0, 90.0 * pole) if is_better else self

    @property
    def crs(self) -> str:
        return f"+proj=laea +lon_0={self.longitude} +lat_0={self.latitude} +datum=WGS84 +units=km"

    @property
    def notice(self) -> str:
        return (
            f"Coordinates were projected to an equal-area plane in km ('{self.crs}'). Ranges, "
            "areas and maps are in those units."
        )

    def tears(self, shapes: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
        """Which shapes hold the point opposite the centre, and so would be turned inside out."""
        change = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
        x, y = change(self.longitude % 360 - 180, -self.latitude)
        turns = np.arange(-720, 721, 360) if crs.is_geographic else np.zeros(1)
        return shapely.intersects_xy(shapes[:, None], x + turns, y).any(axis=1)

    def undo(self, points: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
        return changing(pyproj.CRS(self.crs), crs)(points)


def changing(source: pyproj.CRS, target: Crs) -> Callable[[np.ndarray], np.ndarray]:
    """The function that takes points (n, 2) from one system to another."""
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"Coordinates in '{source.name}' cannot be placed on the globe. Give every layer the "
            "same coordinate system."
        ) from error

    def change(points: np.ndarray) -> np.ndarray:
        moved = np.column_stack(transformer.transform(points[:, 0], points[:, 1]))
        if not np.isfinite(moved).all():
            raise InputError(
                f"Some coordinates lie outside the coordinate system '{source.name}'. Check that "
                "it is the right one, and that x is the easting or the longitude."
            )
        return moved

    return change
