"""The coordinate system that a layer declares."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyproj


def declared(crs: "pyproj.CRS | None") -> "pyproj.CRS | None":
    """None for the two systems that stand for "no system" in a GeoPackage, and in its exports."""
    name = crs.name.lower().replace("_", " ") if crs else ""
    return None if name.endswith(("undefined geographic srs", "undefined cartesian srs")) else crs
