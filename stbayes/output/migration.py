"""The format of saved files and pickles, and what earlier ones need to open as they were."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stbayes.errors import InputError
from stbayes.formulas.format_1 import MARK
from stbayes.formulas.formula import Design, Formula
from stbayes.tables.checks import has_geometry
from stbayes.tables.names import match

FORMAT = 2
# Columns that are added and crossed, with an intercept, mean the same in every format.
_NAME = r"\s*(?:1|[^\W\d][\w.]*|`[^`]+`)\s*"
_PLAIN = re.compile(rf"{_NAME}~(?:\s*1\s*|(?:(?!\s*1){_NAME}[+*])*(?!\s*1){_NAME})")


def migrated(arguments: Mapping[str, object], saved_as: int) -> Mapping[str, object]:
    """A model's arguments, such that they mean now what they meant in that format."""
    if saved_as > 1:
        return arguments
    text = str(arguments["formula"])
    return {**_with_plane(arguments), "formula": text if _PLAIN.fullmatch(text) else text + MARK}


def needs_mark(
    formula: Formula, designs: Iterable[Design], arguments: Mapping[str, object]
) -> bool:
    """Whether a formula of format 1 would mean anything else as it is read today."""
    table = _table(arguments)
    columns = {name: table.get(match(name, table.columns)) for name in formula.columns}
    used = pd.DataFrame(columns, index=table.index)
    try:
        today = Formula(formula.text.removesuffix(MARK), used)
        old, new = formula.response_values(used), today.response_values(used)
        is_same = today.response == formula.response and np.array_equal(old, new, equal_nan=True)
        return not (is_same and all(design.is_like(today) for design in designs))
    except InputError:
        return True


def _table(arguments: Mapping[str, Any]) -> pd.DataFrame:
    return arguments["data" if "data" in arguments else "plots"]


def _with_plane(arguments: Mapping[str, object]) -> Mapping[str, object]:
    table, crs = _table(arguments), arguments.get("crs")
    if crs is None or str(crs) == "planar":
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
