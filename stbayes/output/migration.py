"""The format of saved files and pickles, and what earlier ones need to open as they were."""

from collections.abc import Mapping

import pandas as pd

from stbayes.tables.checks import has_geometry

FORMAT = 2


def migrated(arguments: Mapping[str, object], saved_as: int) -> Mapping[str, object]:
    """A model's arguments, such that they mean now what they meant in that format."""
    table, crs = arguments.get("data", arguments.get("plots")), arguments.get("crs")
    if saved_as > 1 or crs is None or str(crs) == "planar":
        return arguments
    if not isinstance(table, pd.DataFrame) or not has_geometry(table) or table.crs is None:
        return arguments
    import pyproj

    from stbayes.geometry.projection import AS_PLANE

    # Format 1 took a projected layer to the degrees that crs= named, and estimated ranges there.
    system = pyproj.CRS.from_user_input(crs)
    if system.is_geographic and not table.crs.is_geographic:
        return {**arguments, "crs": AS_PLANE + system.to_wkt()}
    return arguments
