"""Which of a frame's cells holds each surveyed row."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stbayes.geometry.lattices import Lattice, nearest, usual_gap, xy
from stbayes.survey.frame import Frame

OUTSIDE, UNSURE = -1, -2
_DEGREE = 111.2  # km
# Areas' units in the coordinates' squared: the same, then hectares and km² against metres and km.
_UNITS = np.array([1, 1e4, 1e6, 1e-2, 1e-6])


def holders(frame: Frame, own: Frame, areas: np.ndarray | None) -> np.ndarray:
    """The frame's row for each of the survey's, or `OUTSIDE`, or `UNSURE` if no one can tell."""
    holder, (cells, places) = np.full(len(own.table), OUTSIDE), _straightened(frame, own)
    times = own.cells.times[own.cells.time_index]
    ours, theirs = frame.kinds or (np.zeros(len(frame.table)), np.zeros(len(own.table)))
    asked = pd.Series(places).groupby([times, theirs]).indices
    listed = pd.Series(ours).groupby([frame.cells.times[frame.cells.time_index], ours]).indices
    found = {}
    for key in asked.keys() & listed.keys():
        rows = listed[key][np.unique(frame.cells.site_index[listed[key]], return_index=True)[1]]
        sizes = None if areas is None else areas[rows]
        # A grid is mostly the same at every time.
        same = cells[rows].tobytes(), None if sizes is None else sizes.tobytes()
        if same not in found:
            found[same] = (
                _among_points(cells[rows], sizes, places)
                if frame.polygons is None
                else _among_polygons(frame.polygons[rows], places)
            )
        which = found[same][asked[key]]
        holder[asked[key]] = np.where(which >= 0, rows[np.maximum(which, 0)], which)
    return np.where(own.surveyed, holder, OUTSIDE)


def _straightened(frame: Frame, own: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Both tables' places. A grid of meridians and parallels is straight only in degrees."""
    planar = frame.cells.places, own.cells.places
    tables = frame.table, own.table
    if frame.polygons is not None or not own.columns:
        return planar
    if not all({*own.columns} <= {*table.columns} for table in tables):
        return planar
    cells, rows = (table[list(own.columns)].to_numpy(float) @ [1, 1j] for table in tables)
    is_projected = not np.allclose(rows - rows[0], planar[1] - planar[1][0])
    if not is_projected or max(abs(cells.imag).max(), abs(rows.imag).max()) > 90:
        return planar
    sites = np.unique(cells)
    if min(len(np.unique(each.round(6))) for each in (sites.real, sites.imag)) > len(sites) / 2:
        return planar
    # True to scale where the cells are largest.
    east = np.cos(np.radians(abs(cells.imag).min()))
    cells, rows = (
        _DEGREE * (east * ((each.real - sites[0].real + 180) % 360) + 1j * each.imag)
        for each in (cells, rows)
    )
    return cells, rows


def _among_polygons(polygons: np.ndarray, points: np.ndarray) -> np.ndarray:
    import shapely

    which = np.full(len(points), OUTSIDE)
    point, cell = shapely.STRtree(polygons).query(shapely.points(xy(points)), "intersects")
    which[point] = cell
    return which


def _among_points(cells: np.ndarray, areas: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """Cells that are given only by a position each, and perhaps by an area."""
    if areas is not None and not (areas > 0).any():
        areas = None
    if len(cells) == 1:
        return _in_one(cells[0], None if areas is None else areas[0], points)
    if areas is not None and (is_whole := areas >= (1 - 1e-6) * np.nanmax(areas)).sum() > 1:
        # Whole cells show the grid, where those that a boundary cuts would blur it.
        whole, area = cells[is_whole], np.nanmax(areas)
        lattice = _lattice(whole, area)
        if lattice and _fills(lattice, area) and lattice.parts(cells, whole):
            return lattice.holding(cells, points, whole)
    if lattice := _lattice(cells, None if areas is None else np.nanmax(areas)):
        return lattice.holding(cells, points)
    spacing = usual_gap(cells)
    if areas is None:
        return _in_squares(cells, np.full(len(cells), spacing), points)
    areas = np.nan_to_num(areas)
    fills = np.median(areas) * _UNITS / spacing**2
    touching = _UNITS[(fills > 0.5) & (fills < 8)]
    if not len(touching):
        return _in_squares(cells, np.minimum(areas**0.5, spacing), points)
    return _in_patches(cells, areas * touching[0], points)


def _fills(lattice: Lattice, area: float) -> bool:
    return bool((abs(area * _UNITS / lattice.area - 1) < 0.2).any())


def _lattice(cells: np.ndarray, area: float | None) -> Lattice | None:
    """Cells touch, unless their area says that they are only some of a grid's."""
    seen = Lattice.of(cells)
    if area is None or (seen and _fills(seen, area)):
        return seen
    fills = area * _UNITS / usual_gap(cells) ** 2
    # Another unit is likely only if the cells would then be about as wide as they are far apart.
    likely = [i for i in np.argsort(abs(np.log(fills))) if i and 1e-3 < fills[i] < 5]
    for i in [0, *likely] if fills[0] > 1e-3 else [*likely, 0]:
        if (i == 0 or not 1e-3 < fills[0] < 5) and (
            found := Lattice.with_area(cells, area * _UNITS[i])
        ):
            return found
    # Areas may be in square miles, or leave out land.
    return seen if seen and area > 0.25 * seen.area else None


def _in_one(cell: complex, area: float | None, points: np.ndarray) -> np.ndarray:
    """An upright square, unless its area seems to be in another unit than the coordinates."""
    if area is None:
        return np.full(len(points), OUTSIDE)
    side, gaps = area**0.5, abs(points - cell)
    extent = abs(complex(np.ptp(points.real), np.ptp(points.imag)))
    if 0 < 3 * extent < side:
        return np.where(gaps < extent, UNSURE, OUTSIDE)
    which = Lattice(side, 1j * side).holding(np.array([cell]), points)
    if side < extent / 2000:
        which[(which < 0) & (gaps < min(710 * side, extent / 4))] = UNSURE
    return which


def _in_squares(cells: np.ndarray, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
    gaps, which = KDTree(xy(cells)).query(xy(points), p=np.inf)
    return np.where(gaps <= (0.5 + 1e-9) * sides[which], which, OUTSIDE)


def _in_patches(cells: np.ndarray, areas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Irregular cells. A point among them goes to the nearest, but their outer edge is unknown."""
    import shapely

    gaps, which = nearest(cells, points)
    sides = np.maximum(areas[which], np.median(areas)) ** 0.5
    is_near = gaps < 1.5 * sides
    around, within = (shapely.multipoints(xy(each)).convex_hull for each in (points, cells))
    if is_near.all() and areas.sum() >= around.area:
        return which
    is_inside = shapely.contains_xy(within, points.real, points.imag) & (gaps < sides)
    is_sure = is_inside | (gaps < 0.4 * areas[which] ** 0.5)
    return np.where(is_sure, which, np.where(is_near, UNSURE, OUTSIDE))
