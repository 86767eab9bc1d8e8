"""From the user's table to one with planar coordinates, real dates and the asked names."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stbayes.errors import InputError, warn
from stbayes.tables import checks, dates, names
from stbayes.tables.checks import Column, Crs

if TYPE_CHECKING:
    from stbayes.geometry.shapes import Layer, Plane

_LONGITUDE = re.compile(r"(?i:(.*[\W_]|decimal|centr[a-z]*)?(lon|long|lng|longitude)([\W_].*|dd)?)")
_LATITUDE = re.compile(r"(?i:(.*[\W_]|decimal|centr[a-z]*)?(lat|latitude)([\W_].*|dd)?)")
_AREA = "polygon_area"


class Intake:
    """It learns from the survey's own table, and then treats every other table alike.

    Attributes:
        x, y, area: The columns of the prepared table that hold these.
        notice: What was done to the coordinates, if anything.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        x: Column | None,
        y: Column | None,
        time: Column | None,
        area: Column | None,
        crs: Crs | None,
        wanted: Sequence[Column],
    ) -> None:
        self._columns, self._time, self._wanted = (x, y), time, [x, y, time, area, *wanted]
        self.x, self.y, self.area = x, y, None if area is False else area
        self.notice: str | None = None
        self._plane: Plane | None = None
        self._has_polygons, self._is_planar = False, isinstance(crs, str) and crs == "planar"
        table = names.as_asked(table, self._wanted)
        if time is not None:
            dates.warn_of_packed_dates(table, time)
            self._dayfirst = dates.day_comes_first(checks.column(table, time, "time"))
        if x is None or y is None:
            if x is not None or y is not None or not checks.has_geometry(table):
                raise InputError(
                    "Name the coordinate columns with x= and y=, or pass a GeoDataFrame."
                )
        elif crs is None and self._looks_geographic(table):
            crs = "EPSG:4326"
        elif crs is None or self._is_planar:
            return
        self._learn_plane(table, crs, wants_area=area is None)

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        table = names.as_asked(table, self._wanted)
        plain = pd.DataFrame(table).copy()
        if self._time is not None:
            plain[self._time] = dates.as_times(table, self._time, self._dayfirst)
        if self._plane is None:
            return plain
        import shapely

        layer = self._layer(table)
        shapes = self._plane.polygons(layer) if self._has_polygons else self._plane.place(layer)
        plain[[self.x, self.y]] = shapely.get_coordinates(shapely.centroid(shapes))
        if self.area == _AREA:
            plain[_AREA] = shapely.area(shapes)
        return plain

    def shapes(self, table: pd.DataFrame) -> np.ndarray | None:
        """A table's geometries in the plane of the sites, unless its columns place it."""
        from stbayes.geometry.shapes import Layer

        if all(names.match(name, table.columns) in table.columns for name in self._columns):
            return None
        layer = Layer.of("the table", table)
        if self._plane is None:
            return layer.geometries
        return self._plane.place(layer._replace(crs=None) if self._is_planar else layer)

    def _learn_plane(self, table: pd.DataFrame, crs: Crs | None, wants_area: bool) -> None:
        import shapely

        from stbayes.geometry.shapes import Plane

        layer = self._layer(table)
        plane = Plane([layer], None if self._is_planar else crs)
        if plane.projection is None and self.x is not None:
            return
        self._plane = plane
        self.x, self.y = ("km_east", "km_north") if plane.projection else ("easting", "northing")
        self._has_polygons = wants_area and (shapely.get_dimensions(layer.geometries) == 2).any()
        if self._has_polygons:
            self.area = _AREA
        if plane.projection:
            self.notice = f"{plane.projection.notice} To use them as they are, give crs='planar'."
            warn(self.notice)

    def _layer(self, table: pd.DataFrame) -> "Layer":
        from stbayes.geometry.shapes import Layer, located

        if self._columns[0] is not None:
            return located("the table", pd.DataFrame(table), *self._columns)
        if not checks.has_geometry(table):
            raise InputError("This model places sites by their geometry, so pass a GeoDataFrame.")
        layer = Layer.of("the table", table)
        return layer._replace(crs=None) if self._is_planar else layer

    def _looks_geographic(self, table: pd.DataFrame) -> bool:
        """Both names and values must say so, since projected columns often keep the names."""
        x, y = map(str, self._columns)
        is_swapped = _LATITUDE.fullmatch(x) and _LONGITUDE.fullmatch(y)
        if not is_swapped and not (_LONGITUDE.fullmatch(x) and _LATITUDE.fullmatch(y)):
            return False
        values = [checks.numbers(table, self._columns[i], role) for i, role in enumerate("xy")]
        longitude, latitude = values[::-1] if is_swapped else values
        is_possible = (abs(longitude) <= 360) & (abs(latitude) <= 90)
        # A few impossible values among degrees are slips, which projecting will name.
        share = is_possible.mean()
        if share < 1 and (share < 0.9 or np.ptp(latitude[is_possible]) > 30):
            return False
        if is_swapped:
            raise InputError(f"x is the longitude and y the latitude, so give x='{y}' and y='{x}'.")
        return True
