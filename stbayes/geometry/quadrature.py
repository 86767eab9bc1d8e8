"""Integration over polygons: a grid whose cells have their exact area and centroid.

Testing grid points against the plots would alias with the plots' own spacing. Here each edge adds
its share to the cells at and below it (Green's theorem), so cut cells cost no more than whole ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from stbayes.geometry.overlay import SLIVER, polygon_parts

_MOST_LINES = 1024
# A basis function is below 1e-4 of its peak this many ranges from its knot.
_REACH = 3.0

Grid = tuple[np.ndarray, np.ndarray]  # the lines in x and in y


class Nodes(NamedTuple):
    points: np.ndarray  # (m, 2)
    areas: np.ndarray  # (m,)


def grid_over(
    region: shapely.Geometry,
    cells: float,
    knots: Sequence[tuple[np.ndarray, float]] = (),
    per: float = 1,
) -> Grid:
    """About `cells` cells in the region, and at least `per` to a range around each set of knots."""
    bounds, lines = np.reshape(region.bounds, (2, 2)).T, []
    for axis, (low, high) in enumerate(bounds):
        count = min(_whole((high - low) * math.sqrt(cells / region.area)), _MOST_LINES)
        edges = np.linspace(low, high, count + 1)
        for points, scale in knots:
            before, after = edges[:-1, None] - points[:, axis], points[:, axis] - edges[1:, None]
            is_near = (np.maximum(before, after) < _REACH * scale).any(axis=1)
            splits = [min(_whole(width * per / scale), _MOST_LINES) for width in np.diff(edges)]
            steps = np.append(0, np.cumsum(np.where(is_near, splits, 1)))
            edges = np.interp(np.linspace(0, steps[-1], min(steps[-1], 2048) + 1), steps, edges)
        lines.append(edges)
    return lines[0], lines[1]


def nodes_of(grid: Grid, region: shapely.Geometry, without: ArrayLike = ()) -> Nodes:
    """A node for each cell's part of a region, less some pieces of it that do not overlap."""
    x, y = (
        lines[max(np.searchsorted(lines, low, "right") - 1, 0) : np.searchsorted(lines, high) + 1]
        for lines, (low, high) in zip(grid, np.reshape(region.bounds, (2, 2)).T, strict=True)
    )
    moments = _moments(x, y, np.array([region])) - _moments(x, y, np.asarray(without, dtype=object))
    widths, heights = np.diff(x), np.diff(y)
    # Rounding in the coordinates leaves slivers between plots that tile the region.
    noise = SLIVER * widths[:, None] * heights
    noise += 16 * np.spacing(max(abs(x).max(), abs(y).max())) * (widths[:, None] + heights)
    column, row = np.nonzero(moments[0] > noise)
    area, in_x, in_y = moments[:, column, row]
    across, up = np.clip(in_x / area, 0, widths[column]), np.clip(in_y / area, 0, heights[row])
    return Nodes(np.column_stack([x[column] + across, y[row] + up]), area)


def _whole(count: float) -> int:
    """Rounded up, but so that a change of units cannot tip a whole number over."""
    return max(math.ceil(count - 1e-3), 1)


def _moments(x: np.ndarray, y: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """∫1, ∫x and ∫y over each cell's part of the shapes (3, columns, rows), from its own corner."""
    shape = (len(x) - 1, len(y) - 1)
    start, end, sign = _edges(shapes)
    if not len(sign):
        return np.zeros((3, *shape))
    start, end, edge = _split(start, end, (x, y))
    middle = (start + end) / 2
    column = np.clip(np.searchsorted(x, middle[:, 0]) - 1, 0, len(x) - 2)
    row = np.clip(np.searchsorted(y, middle[:, 1]) - 1, 0, len(y) - 2)
    corner = np.column_stack([x[column], y[row]])
    (x0, y0), (x1, y1) = (start - corner).T, (end - corner).T
    run = sign[edge] * (x0 - x1)

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(column * shape[1] + row, run * values, math.prod(shape)).reshape(shape)

    def from_above(values: np.ndarray) -> np.ndarray:
        sums = by_cell(values)
        return np.cumsum(sums[:, ::-1], axis=1)[:, ::-1] - sums

    heights, cover = np.diff(y), from_above(np.ones(len(run)))
    area = by_cell((y0 + y1) / 2) + cover * heights
    in_x = by_cell((x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)) / 6)
    in_x += from_above((x0 + x1) / 2) * heights
    in_y = by_cell((y0**2 + y0 * y1 + y1**2) / 6) + cover * heights**2 / 2
    return np.array([area, in_x, in_y])


def _edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's two ends, and +1 or −1 as the polygon lies to its left or its right."""
    rings, polygon = shapely.get_rings(polygon_parts(shapes), return_index=True)
    is_shell = np.diff(polygon, prepend=-1) > 0
    sign = np.where(shapely.is_ccw(rings) == is_shell, 1.0, -1.0)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    first = np.flatnonzero(np.diff(ring) == 0)
    return points[first], points[first + 1], sign[ring[first]]


def _split(start: np.ndarray, end: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """Edges cut at the grid's lines, with the edge that each part came from."""
    every = np.arange(len(start))
    edges, fractions = [every, every], [np.zeros(len(start)), np.ones(len(start))]
    for axis, lines in enumerate(grid):
        a, b = start[:, axis], end[:, axis]
        first = np.searchsorted(lines, np.minimum(a, b), "right")
        counts = np.maximum(np.searchsorted(lines, np.maximum(a, b)) - first, 0)
        edge = np.repeat(every, counts)
        line = first[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        edges.append(edge)
        fractions.append((lines[line] - a[edge]) / (b - a)[edge])
    edge, fraction = np.concatenate(edges), np.concatenate(fractions)
    order = np.lexsort((fraction, edge))
    edge, fraction = edge[order], fraction[order, None]
    points = start[edge] + fraction * (end - start)[edge]
    first = np.flatnonzero(np.diff(edge) == 0)
    return points[first], points[first + 1], edge[first]
