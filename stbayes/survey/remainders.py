"""Cells of a frame that a surveyed plot does not match in area."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from stbayes.geometry.spread import Spread
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame, picking
from stbayes.tables import checks
from stbayes.tables.checks import Column

# Areas this close, relative to their size, differ only by rounding.
_SAME = 0.01
# Areas' units in the coordinates' squared: the same, then hectares and km² against metres and km.
_UNITS = np.array([1, 1e4, 1e6, 1e-2, 1e-6])


def areas_of(frame: Frame, own: Frame, area: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each row's area as the frame gives it, and as the survey does. Either may be NaN."""
    match = own.cells.locate(frame.cells)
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
    table, counts, points = (
        frame.table.iloc[source].copy(),
        frame.counts[source],
        frame.cells.points,
    )
    areas = np.append(cell, (cell - plot)[rest])
    areas[rest] = plot[rest]
    if area is not None:
        table[area] = areas
    counts[moved], points = np.nan, points[source]
    points[moved, 0] += 1e-3 * min(Spread.of(each.cells.sites).closest for each in (frame, own))
    _fill_in(table, own, own.cells.locate(frame.cells)[source], needed)
    sources = picking(source, ~np.isnan(counts), len(cell)) @ frame.sources
    return Frame(table, Cells.from_points(*points.T), counts, sources), source


def with_points(
    frame: Frame, given: Frame, own: Frame, area: Column, shares: np.ndarray
) -> tuple[Frame, np.ndarray]:
    """As `split`, for surveyed rows that lie within an unsurveyed cell but not at its centre.

    Each becomes a further row of its cell, and its area is no longer to be predicted. `given` is
    the frame before `split`, and `shares` is what each of the survey's rows counts for.
    """
    source, holder = np.arange(len(frame.table)), holders(given, own, area)
    loose = np.flatnonzero((holder >= 0) & ~given.surveyed[holder] & ~_at_counts(own, given))
    holder = holder[loose]
    if not len(loose):
        return frame, source
    cell = checks.numbers(frame.table, area, "area", may_be_missing=True)
    plot = checks.numbers(own.table, area, "area", may_be_missing=True)[loose] * shares[loose]
    swept = np.bincount(holder, plot, len(cell))
    # Tows that cover more than their cell count for no more than it.
    kept = np.minimum(cell[holder] / swept[holder], 1)
    source = np.append(source, holder)
    table = frame.table.iloc[source].copy()
    table[area] = np.append(np.maximum(cell - swept, 1e-9 * cell), kept * plot)
    counts = np.append(frame.counts, kept * shares[loose] * own.counts[loose])
    added = picking(loose, kept * shares[loose], len(own.table))
    sources = sparse.vstack([frame.sources, added], format="csr")
    return Frame(table, frame.cells.take(source), counts, sources), source


def holders(frame: Frame, own: Frame, area: Column = None) -> np.ndarray:
    """The frame's row whose cell holds each surveyed row, or −1."""
    sites, points, holder = frame.cells.sites, own.cells.points, np.full(len(own.table), -1)
    if len(sites) < 2:
        return holder
    sides = _spacing(sites)
    if area is not None:
        # Cells touch, unless their areas say that they are only some of a grid's.
        fills = np.fmax.reduce(areas_of(frame, own, area)[0]) * _UNITS / sides.prod()
        sides *= 1 if (abs(fills - 1) < 0.2).any() else np.fmin(fills[0], 1) ** 0.5
    for index, time in enumerate(frame.cells.times):
        if (now := own.surveyed & (points[:, 2] == time)).any():
            rows = np.flatnonzero(frame.cells.time_index == index)
            tree = KDTree(sites[frame.cells.site_index[rows]] / sides)
            gaps, nearest = tree.query(points[now, :2] / sides, p=np.inf)
            holder[now] = np.where(gaps <= 0.5 + 1e-9, rows[nearest], -1)
    return holder


def _spacing(sites: np.ndarray) -> np.ndarray:
    """A lattice's steps (2,), or else the usual distance to the nearest site.

    A cell that a boundary cuts has its centre moved, which shortens a step but by under a half.
    """
    steps = []
    for axis in sites.T:
        values, counts = np.unique(axis.round(9 - int(np.log10(np.ptp(sites)))), return_counts=True)
        gaps = np.diff(values[counts > max(counts.max() // 4, 1)])
        if len(gaps) and counts[counts > 1].sum() > len(sites) / 3:
            steps.append(gaps[gaps < 1.6 * np.median(gaps)].max())
    nearest = np.median(KDTree(sites).query(sites, k=2, p=np.inf)[0][:, 1])
    return np.array(steps if len(steps) == 2 and max(steps) > 0.9 * nearest else [nearest] * 2)


def _at_counts(own: Frame, frame: Frame) -> np.ndarray:
    """The survey's rows that lie on a row of the frame that has a count."""
    counted = frame.cells.take(np.flatnonzero(frame.surveyed))
    keys = (pd.MultiIndex.from_arrays(list(each.points.T[:3])) for each in (own.cells, counted))
    return next(keys).isin(next(keys))


def _fill_in(table: pd.DataFrame, own: Frame, match: np.ndarray, needed: Sequence[Column]) -> None:
    """A frame need not repeat the covariates of the rows that were surveyed."""
    for name in (name for name in needed if name in own.table.columns):
        given = table[name] if name in table.columns else pd.Series(np.nan, table.index)
        if (gaps := given.isna().to_numpy() & (match >= 0)).any():
            values = np.where(gaps, own.table[name].to_numpy(object)[match], given.to_numpy(object))
            table[name] = pd.Series(values).infer_objects().to_numpy()
