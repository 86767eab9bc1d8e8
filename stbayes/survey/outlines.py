"""A region's outline, given where its cells are wanted."""

from typing import NoReturn

import numpy as np
import pandas as pd

from stbayes.errors import InputError
from stbayes.tables.checks import name_rows

# More shapes than this are taken to be cells, however many sites each holds.
MOST_OUTLINES = 25


def refuse_outlines(table: pd.DataFrame, shapes: np.ndarray, sites: np.ndarray) -> None:
    """`shapes` are the frame's geometries, in the plane of the survey's distinct `sites`."""
    import shapely

    if shapely.get_dimensions(shapes).max() < 1 or len({*shapely.to_wkb(shapes)}) > MOST_OUTLINES:
        return
    is_line = shapely.get_dimensions(shapes) == 1
    shapes = np.where(is_line & shapely.is_closed(shapes), shapely.convex_hull(shapes), shapes)
    inside = shapely.STRtree(shapely.points(sites)).query(shapes, "contains")[0]
    held = np.bincount(inside, minlength=len(shapes))
    if held.max() >= 4 and held.mean() >= 2:
        refuse(f"holds up to {held.max():,} of the survey's sites on {name_rows(table, held >= 4)}")


def refuse(finding: str) -> NoReturn:
    raise InputError(
        f"The frame is an outline: its geometry {finding}. A frame has one row for each cell, and "
        "an outline would count as a single one. Cut it into cells the size of a site, or keep the "
        "cells inside it, as in frame=cells.clip(outline); docs/input.md shows how."
    )
