"""From the user's table to one with planar coordinates, real dates and the asked names."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stbayes.errors import InputError, unheard, warn
from stbayes.tables import checks, dates, names
from stbayes.tables.checks import Column, Crs
from stbayes.tables.systems import declared

if TYPE_CHECKING:
    import pyproj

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
        factors: Sequence[Column] = (),
    ) -> None:
        self.columns, self._time, self._wanted = (x, y), time, [x, y, time, area, *wanted]
        self.x, self.y, self.area = x, y, None if area is False else area
        self.notice: str | None = None
        self._plane: Plane | None = None
        self._has_polygons, self._is_planar = False, isinstance(crs, str) and crs == "planar"
        self._crs: pyproj.CRS | None = None  # of the coordinate columns, where it is known
        self._sites: np.ndarray | None = None  # x, y and area (n, 3) in the plane
        self._given = table
        self._own = table = names.as_asked(table, self._wanted)
        texts = names.text_columns(table, [name for name in factors if name != time])
        self._spelt = pd.DataFrame({n: names.merged(table[n]) for n in texts}).drop_duplicates()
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
        is_own, table = table is self._given, names.as_asked(table, self._wanted)
        plain = names.with_levels_merged(pd.DataFrame(table).copy(), self._spelt, self._spelt)
        if self._time is not None:
            plain[self._time] = dates.as_times(table, self._time, self._dayfirst)
        moved = None if is_own else self._columns_from_geometry(table)
        if moved is not None:
            plain[list(self.columns)] = moved
        if self._plane is None and moved is None:
            return plain
        places = (self._places if is_own else self._places_once)(table if moved is None else plain)
        if is_own:
            self._sites = places
        elif moved is not None or self.columns[0] is None:
            places = self._on_sites(table, places)
        plain[[self.x, self.y]] = places[:, :2]
        if self.area == _AREA:
            plain[_AREA] = places[:, 2]
        return plain

    def shapes(self, table: pd.DataFrame) -> np.ndarray | None:
        """A table's geometries in the plane of the sites, unless its columns place it."""
        from stbayes.geometry.shapes import Layer, Plane

        if all(names.match(name, table.columns) in table.columns for name in self.columns):
            return None
        layer = Layer.of("the table", table)
        if self._is_planar:
            layer = layer._replace(crs=None)
        if self._plane is not None:
            return self._plane.place(layer)
        return Plane.of(self._system).place(layer)

    @property
    def plane(self) -> "pyproj.CRS | None":
        """The system of the prepared table's coordinates, if it is known."""
        return self._system if self._plane is None else self._plane.system

    @cached_property
    def _system(self) -> "pyproj.CRS | None":
        """Of the survey's coordinates: as it was told, or as its own geometry shows."""
        from stbayes.survey.places import system_of_columns

        if self._crs is not None or self._is_planar or not checks.has_geometry(self._own):
            return self._crs
        return system_of_columns(self._own, self._points(self._own))

    @cached_property
    def _geometry_disagrees(self) -> bool:
        """Whether the survey's own geometry is of something other than its columns' places."""
        from stbayes.survey.places import coordinates_in

        own, system = self._own, self._system
        if system is None or not self._declared(own):
            return bool(self._declared(own))
        try:
            return coordinates_in(system, own, self.columns, self._points(own)) is not None
        except InputError:
            return True

    def _declared(self, table: pd.DataFrame) -> "pyproj.CRS | None":
        if self._is_planar or not checks.has_geometry(table):
            return None
        return declared(table.crs)

    def _columns_from_geometry(self, table: pd.DataFrame) -> np.ndarray | None:
        """What the coordinate columns should hold (n, 2), if a layer's do not already."""
        if self.columns[0] is None or not (crs := self._declared(table)):
            return None
        from stbayes.survey import places

        has_columns = {*self.columns} <= {*table.columns}
        if has_columns and self._geometry_disagrees and crs == self._own.crs:
            return None
        sites = self._points(self._own)
        if self._system is not None:
            return places.coordinates_in(self._system, table, self.columns, sites)
        if has_columns:
            places.check_meets(crs, self._points(table), sites)
        return None

    def _points(self, table: pd.DataFrame) -> np.ndarray:
        roles = zip(self.columns, "xy", strict=True)
        return np.column_stack([checks.numbers(table, name, role) for name, role in roles])

    def _places(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's x, y and area (n, 3) in the plane."""
        import shapely

        if self._plane is None:
            return np.column_stack([self._points(table), np.zeros(len(table))])
        layer = self._layer(table)
        shapes = self._plane.polygons(layer) if self._has_polygons else self._plane.place(layer)
        centres = shapely.get_coordinates(shapely.centroid(shapes))
        return np.column_stack([centres, shapely.area(shapes)])

    def _places_once(self, table: pd.DataFrame) -> np.ndarray:
        """As `_places`, for a frame that may list one grid again for each time."""
        if self.columns[0] is not None:
            keys = self._points(table) @ np.array([1, 1j])
        else:
            keys = np.fromiter(map(id, self._layer(table).geometries), np.uint64)
        codes = pd.factorize(keys, use_na_sentinel=False)[0]
        first = np.unique(codes, return_index=True)[1]
        # Messages name rows by their positions if their labels repeat.
        if not len(first) or not (table.index.is_unique or first[-1] < len(first)):
            return self._places(table)
        return self._places(table.iloc[first])[codes]

    def _on_sites(self, table: pd.DataFrame, found: np.ndarray) -> np.ndarray:
        """A site that comes back through another system must still find its count."""
        from stbayes.geometry.projection import metres_in_unit
        from stbayes.survey import places

        if not (crs := self._declared(table)):
            return found
        if self._sites is None:
            with unheard():
                self._sites = self._places(self._own)
        if (system := self._plane.system if self._plane else self._system) is None:
            places.check_meets(crs, found[:, :2], self._sites[:, :2])
            return found
        return places.on_sites(found, self._sites, metres_in_unit(system))

    def _learn_plane(self, table: pd.DataFrame, crs: Crs | None, wants_area: bool) -> None:
        import shapely

        from stbayes.geometry.shapes import Plane

        layer = self._layer(table)
        plane = Plane([layer], None if self._is_planar else crs)
        self._crs = plane.system_of(layer)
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

        if self.columns[0] is not None:
            return located("the table", pd.DataFrame(table), *self.columns)
        if not checks.has_geometry(table):
            raise InputError("This model places sites by their geometry, so pass a GeoDataFrame.")
        layer = Layer.of("the table", table)
        return layer._replace(crs=None) if self._is_planar else layer

    def _looks_geographic(self, table: pd.DataFrame) -> bool:
        """Both names and values must say so, since projected columns often keep the names."""
        x, y = map(str, self.columns)
        is_swapped = _LATITUDE.fullmatch(x) and _LONGITUDE.fullmatch(y)
        if not is_swapped and not (_LONGITUDE.fullmatch(x) and _LATITUDE.fullmatch(y)):
            return False
        values = self._points(table).T
        longitude, latitude = values[::-1] if is_swapped else values
        is_possible = (abs(longitude) <= 360) & (abs(latitude) <= 90)
        # A few impossible values among degrees are slips, which projecting will name.
        share = is_possible.mean()
        if share < 1 and (share < 0.9 or np.ptp(latitude[is_possible]) > 30):
            return False
        if is_swapped:
            raise InputError(f"x is the longitude and y the latitude, so give x='{y}' and y='{x}'.")
        return True
