"""Every count is in a realised total's frame once, or is plainly outside it.

A count that is neither would be predicted as if it had never been made, so it is an error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from stbayes.errors import InputError, listing, plural
from stbayes.geometry.lattices import Lattice, nearest
from stbayes.survey import footprints, remainders
from stbayes.survey.frame import Frame, Survey
from stbayes.survey.slips.slip import label, number
from stbayes.tables import checks, dates
from stbayes.tables.checks import Column

_OTHERWISE = "To predict every row of the frame, with no counts added, give target='expected'."


class _Loss(NamedTuple):
    rows: np.ndarray  # a mask of the survey's
    why: str  # and the cure


def check(
    survey: Survey, frame: Frame, weights: sparse.csr_array, area: Column, is_of_points: bool
) -> None:
    """`weights` (n, k) are the totals'. With `is_of_points`, rows are samples within cells."""
    own = survey.frame
    _refuse_twice(survey, frame, weights)
    left = remainders.unmatched(frame, own)
    if not left.any():
        return
    wanted = np.diff(weights.indptr) > 0
    losses = list(_at_other_times(survey, frame, left, wanted, area, is_of_points))
    if area is not None:
        holder = remainders.whereabouts(frame, own, area)
        left &= remainders.held(frame, own, area, is_of_points) < 0
        losses += _in_unknown_cells(frame, own, left, wanted, holder, area, is_of_points)
    losses += _repeated(frame, own, left, wanted)
    if area is None and own.lists_population:
        losses += _in_polygons(frame, own, left, wanted)
    if not is_of_points or (area is None and own.lists_population):
        losses += _beside(frame, own, left, wanted)
    for rows, why in losses:
        if rows.any():
            raise InputError(
                f"The total would lose {rows.sum():,} of the {own.surveyed.sum():,} counts, on "
                f"the survey's {checks.name_rows(own.table, rows, 4)}. {why} {_OTHERWISE}"
            )


def _refuse_twice(survey: Survey, frame: Frame, weights: sparse.csr_array) -> None:
    if survey.repeats != "units" or frame.sources is None:
        return
    uses = (frame.sources != 0).T.astype(int) @ (weights != 0).astype(int)
    if (twice := (uses > 1).sum(axis=1) > 0).any():
        rows = frame.sources @ twice.astype(float) > 0
        raise InputError(
            f"The total would add {twice.sum():,} of the counts more than once, because the "
            f"frame's {checks.name_rows(frame.table, rows)} repeat a place where the survey has "
            "one row. Give the survey a row for each unit there, with an empty count for any that "
            f"was not surveyed, or keep the repeats apart with by=. {_OTHERWISE}"
        )


def _keys(frame: Frame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(list(frame.cells.points.T[:3]))


def _repeated(frame: Frame, own: Frame, left: np.ndarray, wanted: np.ndarray) -> Iterator[_Loss]:
    """Units that share a place and time with rows of the frame, but are none of them."""
    ours, theirs = _keys(frame), _keys(own)
    lost = left & theirs.isin(ours[wanted])
    if frame.kinds is not None:
        # A season that the frame does not have is outside it.
        lost &= np.isin(frame.kinds[1], frame.kinds[0])
    if lost.any():
        first = theirs[lost][:1]
        rows, count = ours.isin(first), theirs.isin(first).sum()
        yield _Loss(
            lost,
            f"The survey has {count} {plural('unit', count)} at the place and time of the "
            f"frame's {checks.name_rows(frame.table, rows)}, and the frame does not list the "
            "same ones. Give it a row for each unit, as in the survey, and pick among them with "
            "weights=; or, if they are counts of one site, fit with repeats='visits'.",
        )


def _in_unknown_cells(
    frame: Frame,
    own: Frame,
    left: np.ndarray,
    wanted: np.ndarray,
    holder: np.ndarray,
    area: Column,
    is_of_points: bool,
) -> Iterator[_Loss]:
    """Rows with an area, which their cell cannot take."""
    if is_of_points:
        yield _Loss(
            left & (holder == footprints.UNSURE),
            "They may or may not lie in the frame's cells, whose edges cannot be told from their "
            f"positions and their '{area}'. Give the frame as a GeoDataFrame of polygons, or give "
            "the whole region's cells and pick among them with weights=.",
        )
    elif not frame.surveyed.any() and remainders.has_cells(frame):
        yield _Loss(
            left
            & (holder >= 0)
            & wanted[np.maximum(holder, 0)]
            & remainders.exceed_cells(frame, own, area),
            f"Their '{area}' is larger than that of the frame's cells that they lie in, so no cell "
            "can take the count. Check that both tables have one unit of area, and use cells no "
            "smaller than the plots.",
        )


def _in_polygons(frame: Frame, own: Frame, left: np.ndarray, wanted: np.ndarray) -> Iterator[_Loss]:
    """Sites given as points, and then as the polygons around them, in a model without areas."""
    if frame.polygons is not None and len(frame.cells.sites) <= 1.5 * len(own.cells.sites):
        holder = remainders.holders(frame, own)
        yield _Loss(
            left & (holder >= 0) & wanted[np.maximum(holder, 0)],
            "They lie within the frame's polygons, but not at their centres, and the model has no "
            "areas by which to add them. Give the model area=, or the frame the survey's points.",
        )


def _beside(frame: Frame, own: Frame, left: np.ndarray, wanted: np.ndarray) -> Iterator[_Loss]:
    """Sites that the frame seems to list, but at slightly other coordinates."""
    cells, places, known = frame.cells.places, own.cells.places, own.cells.sites @ [1, 1j]
    is_new, times = ~np.isin(cells, known), own.cells.times[own.cells.time_index]
    if not is_new.any() or not left.any() or len(known) < 2:
        return
    gaps, cell = np.full((2, len(left)), np.inf)
    row = np.zeros(len(left), int)
    for index in np.flatnonzero(np.isin(frame.cells.times, times[left])):
        rows = np.flatnonzero(frame.cells.time_index == index)
        now = left & (times == frame.cells.times[index])
        sites, first = np.unique(cells[rows], return_index=True)
        if len(new := rows[first][is_new[rows[first]]]):
            gaps[now], which = nearest(cells[new], places[now])
            row[now] = new[which]
            cell[now] = nearest(sites, cells[row[now]], 2)[0]
    apart = _apart(own, left)
    lost = _on_a_grid(own, cells[row] - places, cell) & np.isfinite(gaps)
    lost |= _too_close(gaps / np.minimum(apart, cell), places, left)
    if (lost := lost & left & wanted[row]).any():
        yield _Loss(
            lost,
            f"The frame has cells beside those sites but not on them, typically "
            f"{number(float(np.median(gaps[lost])))} away, on its "
            f"{checks.name_rows(frame.table, np.unique(row[lost]), 4)}: its coordinates seem "
            "rounded or shifted. Copy them from the survey's table.",
        )


def _apart(own: Frame, left: np.ndarray) -> np.ndarray:
    """The distance from each of these rows to the next site that the survey lists at its time."""
    apart, places = np.ones(len(left)), own.cells.places
    for index in np.unique(own.cells.time_index[left]):
        now = own.cells.time_index == index
        apart[now & left] = nearest(np.unique(places[now]), places[now & left], 2)[0]
    return np.where(np.isfinite(apart), apart, 1e-9)


def _on_a_grid(own: Frame, offsets: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Sites of a grid whose own cell holds a row of the frame. A finer grid is a surface."""
    if not (lattice := Lattice.of(own.cells.sites @ [1, 1j])):
        return np.zeros(len(offsets), dtype=bool)
    # A corner given for a centre is on the very edge.
    is_within = lattice.node(0.98 * offsets) == 0
    return is_within & (cell > 0.75 * lattice.spacing)


def _too_close(ratios: np.ndarray, places: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Rows nearer to the frame's than chance allows. `ratios` are gaps over the local spacing."""
    ratios = np.where(left, np.nan_to_num(ratios, nan=np.inf), np.inf)
    for reach in (0.25, 0.05):
        near, close = (len(np.unique(places[ratios < each])) for each in (1, reach))
        # At worst the frame is a grid, of whose area this share is so close to a centre.
        if close and special.bdtrc(close - 1, near, 4 * reach**2) < 1e-5:
            return ratios < 0.5
    return np.zeros(len(left), dtype=bool)


def _at_other_times(
    survey: Survey,
    frame: Frame,
    left: np.ndarray,
    wanted: np.ndarray,
    area: Column,
    is_of_points: bool,
) -> Iterator[_Loss]:
    """Surveys that the frame seems to have, but under another date."""
    own, name = survey.frame, survey.time
    if name is None:
        return
    lost, pairs = np.zeros(len(left), dtype=bool), []
    ours, theirs = (_labels(each, name) for each in (own, frame))
    for i, j in _meant(ours, theirs, own.cells.times, frame.cells.times):
        now, rows = left & (own.cells.time_index == i), wanted & (frame.cells.time_index == j)
        if not now.any() or not rows.any():
            continue
        cells = np.unique(frame.cells.places[rows])
        gaps, which = nearest(cells, own.cells.places)
        is_in = gaps == 0
        if is_of_points and area is not None:
            is_in |= (gaps < nearest(cells, cells[which], 2)[0]) & (len(cells) > 1)
        if (now & is_in).any():
            lost |= now & is_in
            pairs.append(f"{label(theirs.iloc[j])} for {label(ours.iloc[i])}")
    if pairs:
        zones = [str(each.dt.tz or "no zone") for each in (theirs, ours) if survey.has_dates]
        said = f" The frame has {zones[0]}, and the survey {zones[1]}." if len({*zones}) > 1 else ""
        yield _Loss(
            lost,
            f"The frame's '{name}' is near the survey's but not the same: it has "
            f"{listing(pairs, 3)}.{said} Copy the survey's times, or leave '{name}' out of the "
            "frame. If other times are meant, list the survey's as well.",
        )


def _labels(frame: Frame, name: Column) -> pd.Series:
    """The distinct times, as the table has them."""
    first = np.unique(frame.cells.time_index, return_index=True)[1]
    return dates.as_times(frame.table.iloc[first], name)


def _meant(
    ours: pd.Series, theirs: pd.Series, known: np.ndarray, times: np.ndarray
) -> list[tuple[int, int]]:
    """Pairs of a survey's time that the frame lacks, and a new one that seems to stand for it."""
    has_dates = ours.dtype.kind == "M"
    lacking, is_new = ~np.isin(known, times), ~np.isin(times, known)
    if not has_dates and (np.append(known, times) % 1 == 0).all():
        return []
    gaps, which = nearest(times, known)
    spacing = np.minimum(nearest(known, known, 2)[0], nearest(times, times[which], 2)[0])
    ratios = gaps / np.minimum(spacing, 365 if has_dates else np.inf if len(known) > 1 else 1)
    ratios[~lacking | ~is_new[which]] = np.inf
    # One time somewhat off may be a forecast. Several are a habit, such as the first of the year.
    periods = (lambda t: t.dt.year, lambda t: 12 * t.dt.year + t.dt.month)
    for period in periods if has_dates else (lambda t: t.astype(float) // 1,):
        mine, yours = (pd.Index(period(each)) for each in (ours, theirs))
        if mine.is_unique and yours.is_unique:
            same = yours.get_indexer(mine)
            found = np.flatnonzero(lacking & (same >= 0) & is_new[same])
            if len(found) > 1:
                return list(zip(found, same[found], strict=True))
    found = np.flatnonzero(ratios < (0.45 if np.sum(ratios < 0.45) > 1 else 0.1))
    return list(zip(found, which[found], strict=True))
