"""Cells of a frame that a surveyed plot does not match in area."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stbayes.geometry.spread import Spread
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.tables import checks
from stbayes.tables.checks import Column

# Areas this close, relative to their size, differ only by rounding.
_SAME = 0.01


def areas_of(frame: Frame, own: Frame, area: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each row's area as the frame gives it, and as the survey does. Either may be NaN."""
    match = own.cells.locate(frame.cells)
    theirs = np.append(checks.numbers(own.table, area, "area", may_be_missing=True), np.nan)[match]
    if area not in frame.table.columns:
        return theirs, theirs
    return checks.numbers(frame.table, area, "area", may_be_missing=True), theirs


def split(
    frame: Frame, own: Frame, area: Column, needed: Sequence[Column]
) -> tuple[Frame, np.ndarray]:
    """A frame in which a plot counts for its own area alone, and the source of each of its rows.

    What a smaller plot leaves of its cell becomes a further, unsurveyed row. A cell within a larger
    plot has an unknown share of the count, so all of it is predicted. Both lie just beside the
    plot, so that they share its field but not its nugget.
    """
    cell, plot = areas_of(frame, own, area)
    source = np.arange(len(cell))
    rest = np.flatnonzero(frame.surveyed & (cell > (1 + _SAME) * plot))
    within = np.flatnonzero(frame.surveyed & (cell > 0) & (cell < (1 - _SAME) * plot))
    if not len(rest) and not len(within):
        return frame, source
    source, moved = np.append(source, rest), np.append(within, len(cell) + np.arange(len(rest)))
    table, counts, points = (
        frame.table.iloc[source].copy(),
        frame.counts[source],
        frame.cells.points,
    )
    areas = np.append(cell, (cell - plot)[rest])
    areas[rest] = plot[rest]
    table[area], counts[moved], points = areas, np.nan, points[source]
    points[moved, 0] += 1e-3 * min(Spread.of(each.cells.sites).closest for each in (frame, own))
    _fill_in(table, own, own.cells.locate(frame.cells)[source], needed)
    return Frame(table, Cells.from_points(*points.T), counts), source


def _fill_in(table: pd.DataFrame, own: Frame, match: np.ndarray, needed: Sequence[Column]) -> None:
    """A frame need not repeat the covariates of the rows that were surveyed."""
    for name in (name for name in needed if name in own.table.columns):
        given = table[name] if name in table.columns else pd.Series(np.nan, table.index)
        if (gaps := given.isna().to_numpy() & (match >= 0)).any():
            values = np.where(gaps, own.table[name].to_numpy(object)[match], given.to_numpy(object))
            table[name] = pd.Series(values).infer_objects().to_numpy()
