"""Cells of a frame that a surveyed plot does not match in area."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from stbayes.geometry.lattices import Lattice
from stbayes.geometry.spread import Spread
from stbayes.survey import footprints
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame, picking
from stbayes.tables import checks
from stbayes.tables.checks import Column

# Areas this close, relative to their size, differ only by rounding.
_SAME = 0.01


def areas_of(frame: Frame, own: Frame, area: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each row's area as the frame gives it, and as the survey does. Either may be NaN."""
    match = _match(frame, own)
    if area is None:
        return np.ones(len(match)), np.ones(len(match))
    theirs = np.append(checks.numbers(own.table, area, "area", may_be_missing=True), np.nan)[match]
    if area not in frame.table.columns:
        return theirs, theirs
    return checks.numbers(frame.table, area, "area", may_be_missing=True), theirs


def split(
    frame: Frame, own: Frame, area: Column, needed: Sequence[Column], efforts: Sequence[Column]
) -> tuple[Frame, np.ndarray]:
    """A frame in which a plot counts for its own area alone, and the source of each of its rows.

    What a smaller plot leaves of its cell becomes a further, unsurveyed row. A cell within a larger
    plot has an unknown share of the count, so all of it is predicted, as is one whose `efforts`
    are not the plot's. All lie just beside the plot, to share its field but not its nugget.
    """
    cell, plot = areas_of(frame, own, area)
    source = np.arange(len(cell))
    is_other = (cell > 0) & (cell < (1 - _SAME) * plot)
    for given, used in (areas_of(frame, own, name) for name in efforts):
        is_other |= abs(given - used) > _SAME * abs(used)
    rest = np.flatnonzero(frame.surveyed & ~is_other & (cell > (1 + _SAME) * plot))
    within = np.flatnonzero(frame.surveyed & is_other)
    if not len(rest) and not len(within):
        return frame, source
    source, moved = np.append(source, rest), np.append(within, len(cell) + np.arange(len(rest)))
    table = frame.table.iloc[source].copy()
    counts, points = frame.counts[source], frame.cells.points[source]
    areas = np.append(cell, (cell - plot)[rest])
    areas[rest] = plot[rest]
    if area is not None:
        table[area] = areas
    counts[moved] = np.nan
    points[moved, 0] += 1e-3 * min(Spread.of(each.cells.sites).closest for each in (frame, own))
    _fill_in(table, own, _match(frame, own)[source], needed)
    sources = picking(source, ~np.isnan(counts), len(cell)) @ frame.sources
    cells = Cells.from_points(*points.T)
    return Frame(table, cells, counts, sources, columns=frame.columns), source


def with_points(
    frame: Frame,
    source: np.ndarray,
    holder: np.ndarray,
    own: Frame,
    area: Column,
    shares: np.ndarray,
) -> tuple[Frame, np.ndarray]:
    """As `split`, and after it, for surveyed rows that lie within a cell but not at its centre.

    Each becomes a further row of its cell, and its area is no longer to be predicted. `holder` is
    from `held`, and `shares` is what each of the survey's rows counts for.
    """
    if not len(loose := np.flatnonzero(holder >= 0)):
        return frame, source
    # The part of a cell that is still to be predicted is its last row.
    last = np.zeros(source.max() + 1, dtype=int)
    np.maximum.at(last, source, np.arange(len(source)))
    holder, rows = last[holder[loose]], np.arange(len(source))
    cell = checks.numbers(frame.table, area, "area", may_be_missing=True)
    plot = checks.numbers(own.table, area, "area", may_be_missing=True)[loose] * shares[loose]
    swept = np.bincount(holder, plot, len(cell))
    # Tows that cover more than their cell count for no more than it.
    kept = np.minimum(cell[holder] / swept[holder], 1)
    rows = np.append(rows, holder)
    table = frame.table.iloc[rows].copy()
    table[area] = np.append(np.maximum(cell - swept, 1e-9 * cell), kept * plot)
    counts = np.append(frame.counts, kept * shares[loose] * own.counts[loose])
    added = picking(loose, kept * shares[loose], len(own.table))
    sources = sparse.vstack([frame.sources, added], format="csr")
    cells = frame.cells.take(rows)
    return Frame(table, cells, counts, sources, columns=frame.columns), source[rows]


def holders(frame: Frame, own: Frame, area: Column = None) -> np.ndarray:
    """The frame's row that is, or whose cell holds, each surveyed row, or −1."""
    return np.maximum(whereabouts(frame, own, area), -1)


def whereabouts(frame: Frame, own: Frame, area: Column) -> np.ndarray:
    """As `holders`, but a row that may or may not be in a cell is `footprints.UNSURE`."""
    if area in frame.found:
        return frame.found[area]
    cell, plot = areas_of(frame, own, area)
    holder = footprints.holders(frame, own, None if area is None else cell)
    # A row of the survey's own is one unit, and no cell around others, unless it has grown.
    is_unit = (_match(frame, own) >= 0) & ~(cell > (1 + _SAME) * plot) & (area is not None)
    holder[(holder >= 0) & is_unit[np.maximum(holder, 0)]] = footprints.OUTSIDE
    if is_unit.all():
        holder[:] = footprints.OUTSIDE
    if frame.sources is not None:
        rows, sources = frame.sources.nonzero()
        holder[sources] = rows
    frame.found[area] = holder
    return holder


def held(frame: Frame, own: Frame, area: Column, is_of_points: bool) -> np.ndarray:
    """As `holders`, for the counts that `with_points` adds: those that are no row of the frame."""
    is_loose = unmatched(frame, own)
    if not is_loose.any() or not (is_of_points or has_cells(frame)):
        return np.full(len(own.table), -1)
    holder = holders(frame, own, area)
    if not is_of_points:
        is_loose &= ~exceed_cells(frame, own, area)
    return np.where(is_loose & (holder >= 0), holder, -1)


def exceed_cells(frame: Frame, own: Frame, area: Column) -> np.ndarray:
    """The survey's rows (n_own,) that are larger than any of the frame's."""
    plots = checks.numbers(own.table, area, "area", may_be_missing=True)
    return plots > (1 + _SAME) * np.fmax.reduce(areas_of(frame, own, area)[0])


def unmatched(frame: Frame, own: Frame) -> np.ndarray:
    """The survey's rows (n_own,) whose counts are on no row of the frame."""
    if frame.sources is None:
        return np.zeros(len(own.table), dtype=bool)
    return own.surveyed & (abs(frame.sources).sum(axis=0) == 0)


def has_cells(frame: Frame) -> bool:
    """Whether a frame's rows are plainly cells, where they could be scattered sites."""
    return frame.polygons is not None or Lattice.of(frame.cells.sites @ [1, 1j]) is not None


def _match(frame: Frame, own: Frame) -> np.ndarray:
    return own.cells.locate(frame.cells) if frame.match is None else frame.match


def _fill_in(table: pd.DataFrame, own: Frame, match: np.ndarray, needed: Sequence[Column]) -> None:
    """A frame need not repeat the covariates of the rows that were surveyed."""
    for name in (name for name in needed if name in own.table.columns):
        given = table[name] if name in table.columns else pd.Series(np.nan, table.index)
        if (gaps := given.isna().to_numpy() & (match >= 0)).any():
            values = np.where(gaps, own.table[name].to_numpy(object)[match], given.to_numpy(object))
            table[name] = pd.Series(values).infer_objects().to_numpy()
