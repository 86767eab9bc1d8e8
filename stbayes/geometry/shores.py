"""Land as a mesh can follow it: a simpler shore, and triangles that do not cross it."""

from collections.abc import Callable

import numpy as np
import shapely
from scipy.spatial import KDTree

from stbayes.geometry.mesh import Mesh

# A shore moves by at most the first of these shares of the mesh's edge, and the second is as good
# as no move.
_LOOSEST, SLACK = 1 / 4, 1 / 50
_MOST_SPLITS = 10


def simplified(land: shapely.Geometry, sites: KDTree, edge: float, most: int) -> shapely.Geometry:
    """Without detail that edges of this length cannot hold.

    While over `most` corners are left, narrow waters that hold no site are filled.
    """
    land = shapely.simplify(_polygons(land), SLACK * edge / 4)
    found, points = _straightened(land, sites, edge), shapely.STRtree(shapely.points(sites.data))
    for width in (edge / 8, edge / 4, edge / 2):
        if shapely.count_coordinates(found) <= most:
            break
        closed = land.buffer(width / 2, quad_segs=2).buffer(-width / 2, quad_segs=2)
        inlets = shapely.get_parts(closed - land)
        inlets = np.delete(inlets, points.query(inlets, "intersects")[0])
        # With an overlap, or rounding would leave cracks between them and the land.
        inlets = shapely.buffer(inlets, SLACK * edge / 20, join_style="bevel")
        found = _straightened(shapely.union_all([land, *inlets]), sites, edge)
    return found


def _straightened(land: shapely.Geometry, sites: KDTree, edge: float) -> shapely.Geometry:
    """A shore stays close where it passes a site, or another shore, as along a spit."""
    rings, owners = shapely.get_rings(shapely.get_parts(land), return_index=True)
    is_hole = np.append(False, np.diff(owners) == 0)[: len(rings)]
    # A rock or a pond that is shorter than half an edge parts nothing.
    is_kept = shapely.minimum_bounding_radius(rings) > edge / 4
    rings, owners, is_hole = rings[is_kept], owners[is_kept], is_hole[is_kept]
    if not len(rings):
        return shapely.Polygon()
    points, ring = shapely.get_coordinates(shapely.segmentize(rings, edge / 8), return_index=True)
    room = np.minimum(_width(points, ring, edge) / 4, sites.query(points)[0] / 2)
    room = room.clip(SLACK * edge / 2, _LOOSEST * edge)
    ends, is_corner = np.searchsorted(ring, np.arange(len(rings) + 1)), np.zeros(len(ring), bool)
    for own in map(slice, ends, ends[1:]):
        is_corner[own] = _corners(points[own], room[own])
    shapes: dict[int, list[np.ndarray]] = {}
    for number, own in enumerate(map(slice, ends, ends[1:])):
        if is_corner[own].sum() > 3 and (owners[number] in shapes or not is_hole[number]):
            shapes.setdefault(owners[number], []).append(points[own][is_corner[own]])
    found = [shapely.Polygon(shell, holes) for shell, *holes in shapes.values()]
    return shapely.union_all(shapely.make_valid(found, method="structure", keep_collapsed=False))


def _polygons(shape: shapely.Geometry) -> shapely.Geometry:
    """Clipping may also leave points and lines."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon([each for each in parts if each.area > 0])


def _width(points: np.ndarray, ring: np.ndarray, edge: float) -> np.ndarray:
    """From each point of a shore to the nearest that is far from it along the shore."""
    walked = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    lengths = walked[np.searchsorted(ring, ring, "right") - 1] - walked[np.searchsorted(ring, ring)]
    a, b = KDTree(points).query_pairs(edge, output_type="ndarray").T
    across, along = np.linalg.norm(points[a] - points[b], axis=1), abs(walked[a] - walked[b])
    along = np.minimum(along, lengths[a] - along)
    is_far = (ring[a] != ring[b]) | (along > np.maximum(3 * across, edge / 2))
    widths = np.full(len(points), np.inf)
    for each in (a, b):
        np.minimum.at(widths, each[is_far], across[is_far])
    return widths


def _corners(points: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Douglas and Peucker's, with a tolerance for each point."""
    is_kept, spans = np.zeros(len(points), bool), [(0, len(points) - 1)]
    while spans:
        first, last = spans.pop()
        is_kept[[first, last]] = True
        spokes, chord = points[first:last] - points[first], points[last] - points[first]
        along = (spokes @ chord / (chord @ chord or 1)).clip(0, 1)
        misses = np.linalg.norm(spokes - along[:, None] * chord, axis=1)
        if (misses > room[first:last]).any():
            middle = first + int(misses.argmax())
            spans += [(first, middle), (middle, last)]
    return is_kept


def along_shore(
    land: shapely.Geometry,
    vertices: np.ndarray,
    rim: np.ndarray,
    lengths: Callable[[np.ndarray], np.ndarray],
    delaunay: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The inner `vertices` and the `rim`, with more such that the shore is made of Delaunay edges.

    Were a triangle to cross a thin spit, its corners would join the two shores.
    """
    shore = shapely.intersection(land.boundary, shapely.Polygon(rim))
    points, line = shapely.get_coordinates(shapely.get_parts(shore), return_index=True)
    pieces = np.stack([points[:-1], points[1:]], axis=1)[np.diff(line) == 0]
    if not len(pieces):
        return np.vstack([vertices, rim])
    while (is_long := _length(pieces) > 1.3 * lengths(pieces.mean(axis=1))).any():
        pieces = _halved(pieces, is_long)
    lines = shapely.STRtree(shapely.linestrings(pieces))
    gaps = lines.query_nearest(shapely.points(vertices), return_distance=True, all_matches=False)[1]
    is_apart = KDTree(points).query(rim)[0] > 0.2 * _length(np.stack([rim, np.roll(rim, 1, 0)], 1))
    others = np.vstack([vertices[gaps > 0.5 * lengths(vertices)], rim[is_apart]])
    for _ in range(_MOST_SPLITS):
        ends, pairs = np.unique(pieces.reshape(-1, 2).round(9), axis=0, return_inverse=True)
        found = np.vstack([ends, others])
        corners, key = np.sort(delaunay(found)), [len(found), 1]
        edges, pairs = corners[:, [[0, 1], [0, 2], [1, 2]]], np.sort(pairs.reshape(-1, 2))
        is_crossed = ~np.isin(pairs @ key, edges @ key)
        is_crossed &= _length(pieces) > SLACK * lengths(pieces.mean(axis=1))
        if not is_crossed.any():
            break
        pieces = _halved(pieces, is_crossed)
    return found[np.unique(corners)]


def _length(pieces: np.ndarray) -> np.ndarray:
    return np.linalg.norm(pieces[:, 1] - pieces[:, 0], axis=1)


def _halved(pieces: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    (start, end), middle = pieces[chosen].swapaxes(0, 1), pieces[chosen].mean(axis=1)
    return np.vstack([pieces[~chosen], np.stack([start, middle], 1), np.stack([middle, end], 1)])


def distance_inland(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """From each point (n, 2) in a barrier's triangle to the nearest water, and 0 for the others."""
    triangles, places = shapely.polygons(mesh.vertices[mesh.triangles]), shapely.points(points)
    land, water = (shapely.STRtree(triangles[each]) for each in (mesh.barrier, ~mesh.barrier))
    dry, distances = np.unique(land.query(places, "intersects")[0]), np.zeros(len(points))
    distances[dry] = water.query_nearest(places[dry], return_distance=True, all_matches=False)[1]
    return distances
