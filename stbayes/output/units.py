"""The units of length and area, where a coordinate system or a column's name tells them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from stbayes.tables.checks import Column, has_geometry

_SYMBOLS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}
# How a column's name ends, with the unit and its size in km².
_ENDINGS = {
    r"km[2²]|sq_?km|km_?sq": ("km²", 1.0),
    r"mi[2²]|sq_?mi(les?)?|mi_?sq": ("mi²", 2.589988),
    r"m[2²]|sq_?m": ("m²", 1e-6),
    r"ha|hectares?": ("ha", 0.01),
    r"acres?": ("acre", 0.004046856),
}


class Unit(NamedTuple):
    """Of area. `length` is that of the coordinates, if the areas were measured in those."""

    name: str
    km2: float | None = None  # its size, if it is known
    length: str = ""

    def for_region(self, area: float) -> tuple[str, float]:
        """The unit in which to show a region this large, and what to multiply areas by."""
        if self.km2 is None or self.km2 > 1e-5 or area * self.km2 < 0.01:
            return self.name, 1.0
        return ("km²", self.km2) if area * self.km2 >= 1 else ("ha", 100 * self.km2)

    def axis(self, name: object) -> str:
        return f"{name} ({self.length})" if self.length else str(name)


KILOMETRES = Unit("km²", 1.0, "km")
UNKNOWN = Unit("square unit of the coordinates")


def of_coordinates(arguments: Mapping[str, Any], *layers: object) -> Unit:
    """For coordinates that a model used as they were: from its `crs`, or its layers' own."""
    if isinstance(crs := arguments.get("crs"), str):
        crs = crs.removeprefix("format 2:")
    if str(crs).startswith(("planar", "plane:")):
        return UNKNOWN
    tables = (each for each in layers if isinstance(each, pd.DataFrame) and has_geometry(each))
    for each in filter(None, [crs, *(table.crs for table in tables)]):
        import pyproj

        if (system := pyproj.CRS.from_user_input(each)).is_projected:
            axis = system.axis_info[0]
            length = _SYMBOLS.get(axis.unit_name, axis.unit_name)
            return Unit(f"{length}²", (axis.unit_conversion_factor / 1000) ** 2, length)
    return UNKNOWN


def of_column(name: Column) -> Unit:
    """Such as km² for 'area_km2' or 'Area (sq km)'. Failing that, the column names its unit."""
    words = re.sub(r"[\W_]+", "_", str(name).casefold().replace("^", "")).strip("_")
    for ending, unit in _ENDINGS.items():
        if re.search(rf"(^|_|area)({ending})$", words) and not re.search(r"(^|_)(per|\d+)_", words):
            return Unit(*unit)
    return Unit(f"unit of '{name}'")


def names_an_area(name: object) -> bool:
    """Whether weights of this name are areas, as those of a grid are."""
    pattern = r"(?i)((cell|site|unit|grid)[\W_]*)?area"
    if re.fullmatch(pattern, str(name)):
        return True
    return bool(re.match(pattern, str(name)) and of_column(name).km2)
