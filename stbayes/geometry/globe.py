"""Shapes in longitude and latitude that cross the date line, or go round the globe or a pole."""

from collections.abc import Callable

import numpy as np
import shapely

from stbayes.geometry.overlay import polygon_parts

_ROUNDING = 1e-6  # in degrees


def is_wide(shapes: np.ndarray) -> np.ndarray:
    """Which shapes' longitudes, as they are written, span more than half the globe."""
    west, _, east, _ = shapely.bounds(shapes).T
    return (east - west > 180) & (shapely.get_dimensions(shapes) > 0)


def is_ambiguous(shape: shapely.Geometry) -> bool:
    """Whether a polygon has an edge that may well be meant to go the long way round."""
    for ring in shapely.get_rings(shapely.get_parts(shape)):
        points = _vertices(ring)
        turns = _turns(points)
        steps = abs(np.diff(points[:, 0]) + 360 * turns)
        jump = steps[(turns != 0) & (abs(points[1:, 1]) < 90 - _ROUNDING)].max(initial=0)
        # A lone long edge may close a band, where a run of like edges would circle the pole.
        is_lone = turns.sum() != 0 and jump > 2 * steps[turns == 0].max(initial=0)
        if jump > 90 or (is_lone and shapely.Polygon(points).is_valid):
            return True
    return False


def unwrapped(shape: shapely.Geometry) -> shapely.Geometry:
    """The same ground, with longitudes that run on past ±180° and close vertices."""
    if isinstance(shape, shapely.Polygon | shapely.MultiPolygon):
        shape = shapely.MultiPolygon([_polygon(part) for part in shapely.get_parts(shape) if part])
    else:
        shape = shapely.transform(shape, lambda xy: np.unwrap(xy, period=360, axis=0))
    size = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    return densified(shape, np.clip(size / 200, 0.01, 0.25))


def densified(shape: shapely.Geometry, step: float) -> shapely.Geometry:
    """Ring by ring, since `segmentize` silently drops loops of a polygon that crosses itself."""
    if not isinstance(shape, shapely.Polygon | shapely.MultiPolygon):
        return shapely.segmentize(shape, step)
    parts = [shapely.segmentize(shapely.get_rings(part), step) for part in shapely.get_parts(shape)]
    return shapely.MultiPolygon(
        [shapely.Polygon(rings[0], rings[1:]) for rings in parts if len(rings)]
    )


def projected(
    shape: shapely.Geometry, change: Callable[[np.ndarray], np.ndarray]
) -> shapely.Geometry:
    """An unwrapped shape in a plane, where edges that met at the date line or a pole close up."""
    if not isinstance(shape, shapely.MultiPolygon):
        return shapely.transform(shape, change)
    parts = []
    for polygon in shape.geoms:
        rings = shapely.polygons(shapely.get_rings(polygon))
        if not shapely.is_valid(rings).all():
            # Left crossed, for the caller to mend and report.
            return shapely.transform(shape, change)
        rings = shapely.transform(rings, change)
        shell, *holes = shapely.make_valid(rings, method="structure", keep_collapsed=False)
        parts.append(shapely.difference(shell, shapely.union_all(holes)) if holes else shell)
    return shapely.multipolygons(polygon_parts(shapely.union_all(parts)))


def _polygon(polygon: shapely.Polygon) -> shapely.Polygon:
    shell, *holes = map(_ring, shapely.get_rings(polygon))
    for hole in holes:
        hole[:, 0] -= 360 * np.floor((hole[:, 0].mean() - shell[:, 0].min()) / 360)
    return shapely.Polygon(shell, holes)


def _ring(ring: shapely.LinearRing) -> np.ndarray:
    points = _vertices(ring)
    if len(points) < 4:
        return shapely.get_coordinates(ring)
    turns = _turns(points)
    points[1:, 0] += 360 * np.cumsum(turns)
    if not turns.sum():
        return points
    # The ring circles a pole, and is closed through it from its vertex that lies nearest.
    pole = np.copysign(90, points[:, 1].mean())
    first = np.argmax(points[:-1, 1] * pole)
    points = np.vstack([points[first:-1], np.add(points[: first + 1], [360 * turns.sum(), 0])])
    return np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])


def _vertices(ring: shapely.LinearRing) -> np.ndarray:
    points = shapely.get_coordinates(ring)
    return points[np.append(True, np.diff(points, axis=0).any(axis=1))]


def _turns(points: np.ndarray) -> np.ndarray:
    """How many times 360° to add to each edge of a ring, for it to take the short way."""
    east = np.diff(points[:, 0])
    turns = np.where(abs(east) > 180, -np.round(east / 360), 0)
    # An edge from one side of the world map to the other, between two that run along those sides,
    # is the edge of a band.
    is_side = abs(east) < _ROUNDING
    is_across = (abs(abs(east) - 360) < _ROUNDING) & np.roll(is_side, 1) & np.roll(is_side, -1)
    turns[is_across] = 0
    # An edge along a pole has no length, so it goes whichever way closes the ring.
    is_polar = abs(points[:, 1]) > 90 - _ROUNDING
    along = np.flatnonzero(is_polar[1:] & is_polar[:-1])
    if len(along):
        turns[along[np.argmax(abs(east[along]))]] -= turns.sum()
    return turns
