"""Meshes that are fine and even where the points are, and coarser with the distance from them.

Vertices come from nested triangular lattices, each twice as coarse as the last, inside a convex
rim. Smoothing then evens out the steps between the lattices.
"""

import functools
import math
import numbers
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from stbayes.errors import InputError, check_count, check_positive
from stbayes.geometry.lattices import tree_of
from stbayes.geometry.mesh import Mesh, as_points

if TYPE_CHECKING:
    import shapely

MOST_VERTICES = 200_000
_FEWEST_VERTICES = 10
# These two are shares of the extent. Delaunay's tests run out of digits below the second.
_MARGIN = 0.2
_FINEST_EDGE = 1e-5
# How much longer edges get with each unit of distance from the fine zone.
_GROWTH = 0.45
_LATTICE = np.array([[1, 0], [0.5, math.sqrt(0.75)]])
_NEIGHBOURS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1]])


def triangulate(
    points: ArrayLike,
    *,
    cutoff: float | None = None,
    vertices: int | None = None,
    margin: float | None = None,
    boundary: "shapely.Geometry | None" = None,
    land: "shapely.Geometry | None" = None,
) -> Mesh:
    """A mesh over planar points (n, 2) and any polygon `boundary`. `make_mesh` has the details."""
    points = as_points(points, "points")
    _check_settings(cutoff, vertices, margin)
    region = _Region(points, np.empty((0, 2)), boundary, margin, cutoff)
    if cutoff is None:
        count = vertices or default_size(region.sites, times=10)
        return region.mesh(_edge_for(region, count), land)
    if cutoff > region.diameter:
        raise InputError(
            f"cutoff={cutoff:g} is longer than the survey, which is {region.diameter:.4g} across. "
            "Give it in the coordinates' units (km for longitude and latitude), or give vertices=."
        )
    edge = region.scaled(cutoff)
    if edge < _FINEST_EDGE or region.count(edge) > MOST_VERTICES:
        raise InputError(
            f"cutoff={cutoff:g} is too fine for a survey that is {region.diameter:.4g} across: a "
            f"mesh has at most {MOST_VERTICES:,} vertices. Give a longer one, in the coordinates' "
            "units (km for longitude and latitude), or give vertices=."
        )
    return region.mesh(edge, land)


def default_mesh(surveyed_points: ArrayLike, other_points: ArrayLike, times: int) -> Mesh:
    """A mesh as fine as the surveyed points can inform, and half as fine at the other points."""
    others = as_points(other_points, "points") if np.size(other_points) else np.empty((0, 2))
    region = _Region(as_points(surveyed_points, "points"), others)
    return region.mesh(_edge_for(region, default_size(region.sites, times)))


def default_size(sites: int, times: int) -> int:
    """How many vertices suit this many distinct sites, if a fit is to stay quick."""
    return round(max(150, min(15 * math.sqrt(sites), 20_000 / max(times, 1), 5000)))


def _check_settings(cutoff: float | None, vertices: int | None, margin: float | None) -> None:
    if cutoff is not None and vertices is not None:
        raise InputError("cutoff= and vertices= both set the size of the mesh. Give only one.")
    if cutoff is not None:
        check_positive("cutoff", cutoff)
    if vertices is not None:
        check_count("vertices", vertices, _FEWEST_VERTICES)
        if vertices > MOST_VERTICES:
            raise InputError(f"vertices can be at most {MOST_VERTICES:,}, not {vertices:,}.")
    if margin is not None and not (isinstance(margin, numbers.Real) and 0 <= margin < math.inf):
        raise InputError(f"margin must be a finite distance, zero or more, not {margin!r}.")


def _edge_for(region: "_Region", vertices: int) -> float:
    """The fine edge that gives nearest this many vertices. Their number is a ragged staircase."""
    edge, low, high = 1 / math.sqrt(vertices), 0.0, math.inf
    misses: dict[float, float] = {}
    while len(misses) < 25 and edge not in misses:
        ratio = region.count(edge) / vertices
        misses[edge] = abs(ratio - 1)
        if misses[edge] < 0.02:
            break
        low, high = (edge, high) if ratio > 1 else (low, edge)
        # A thin survey's count goes with the edge, not with its square, and needs bolder steps.
        guess = edge * ratio ** (0.4 + 0.15 * len(misses))
        edge = guess if low < guess < high else math.sqrt(low * high)
        edge = min(max(edge, _FINEST_EDGE), 2)
    return min(misses, key=misses.__getitem__)


class _Region:
    """What a mesh must cover, in coordinates that span one unit about the origin.

    Those are rounded and sorted, so that the unit, the origin and the rows' order leave no trace.

    Attributes:
        sites: The number of distinct points.
        diameter: The extent, in the user's units.
    """

    def __init__(
        self,
        points: np.ndarray,
        others: np.ndarray,
        boundary: "shapely.Geometry | None" = None,
        margin: float | None = None,
        cutoff: float | None = None,
    ) -> None:
        import shapely

        if not len(points):
            raise InputError("A mesh needs at least one point.")
        every = np.vstack([points, others, shapely.get_coordinates(boundary)])
        self._origin = (every.min(axis=0) + every.max(axis=0)) / 2
        self._unit = (
            float(np.ptp(every, axis=0).max()) or max(4 * (cutoff or 0), margin or 0) or 1.0
        )
        every, points, others = (_distinct(self._placed(each)) for each in (every, points, others))
        self._hull = _hull(every)
        diameter = 2 * float(shapely.minimum_bounding_radius(self._hull)) or 1.0
        self.sites, self.diameter = len(points), diameter * self._unit
        if margin is not None and margin > 100 * self.diameter:
            raise InputError(
                f"margin={margin:g} is far wider than the survey, which is {self.diameter:.4g} "
                "across. Give it in the coordinates' units (km for longitude and latitude)."
            )
        self._margin = _MARGIN * diameter if margin is None else self.scaled(margin)
        if len(every) == 1:
            self._margin = self._margin or _MARGIN  # or there would be nothing to fill
        self._points, self._points_hull = tree_of(points), _hull(points).simplify(1e-4)
        self._others = tree_of(others) if len(others) else None
        self._reach = _usual_gap(self._points)
        self._boundary = None
        if boundary is not None:
            self._boundary = shapely.transform(boundary, self._placed)
            outline = shapely.get_coordinates(shapely.segmentize(self._boundary, 1e-3))
            self._outline = tree_of(outline)
            shapely.prepare(self._boundary)

    def scaled(self, length: float) -> float:
        return float(f"{length / self._unit:.7g}")

    def count(self, edge: float) -> int:
        """The vertices of the mesh with this fine edge, or a lower bound if they are too many."""
        rim = self._rim(edge)
        inner = self._inner(edge, rim)
        return 2 * MOST_VERTICES if inner is None else len(rim) + len(inner)

    def mesh(self, edge: float, land: "shapely.Geometry | None" = None) -> Mesh:
        rim = self._rim(edge)
        inner = self._inner(edge, rim)
        assert inner is not None
        is_free = (self._lengths(inner, edge) > edge) | (tree_of(rim).query(inner)[0] < 2.5 * edge)
        vertices = _smooth(np.vstack([inner, rim]), np.flatnonzero(is_free))
        if land is None:
            return self._through(vertices)
        import shapely

        from stbayes.geometry.shores import along_shore, simplified

        # Only the land in and about the mesh matters, however long its coast.
        land = shapely.transform(land, lambda points: (points - self._origin) / self._unit)
        near = land & shapely.Polygon(rim).buffer(edge)
        land = simplified(near, self._points, edge, most=len(vertices))
        if not land.is_empty:
            lengths = functools.partial(self._lengths, edge=edge)
            vertices = along_shore(land, vertices[: len(inner)], rim, lengths, _delaunay)
        return self._through(vertices, land)

    def _through(self, vertices: np.ndarray, land: "shapely.Geometry | None" = None) -> Mesh:
        import shapely

        # Neighbours get nearby numbers, which keeps the matrices' bands narrow.
        along = np.ptp(vertices, axis=0).argmax()
        vertices = vertices[np.lexsort((vertices[:, 1 - along], vertices[:, along]))]
        triangles = _delaunay(vertices)
        shapely.prepare(land)
        is_land = shapely.contains_xy(land, *vertices[triangles].mean(axis=1).T)
        return Mesh(self._origin + self._unit * vertices, triangles, is_land)

    def _placed(self, points: np.ndarray) -> np.ndarray:
        return np.round((points - self._origin) / self._unit * 2**21) / 2**21 + 0.0

    def _lengths(self, places: np.ndarray, edge: float) -> np.ndarray:
        """How long edges should be at these places."""
        # The fine zone bridges the usual gaps between points, but stays close to their hull.
        gap = np.maximum(
            self._points.query(places)[0] - self._reach,
            _distance(self._points_hull, places) - min(self._reach / 4, _MARGIN / 4),
        )
        if self._boundary is not None:
            gap = np.minimum(gap, _distance(self._boundary, places, self._outline))
        lengths = edge + _GROWTH * gap.clip(min=0)
        if self._others is None:
            return lengths
        return np.minimum(lengths, 2 * edge + _GROWTH * self._others.query(places)[0])

    def _rim(self, edge: float) -> np.ndarray:
        """The outermost vertices, in order. Their chords must clear the hull, even at margin=0."""
        import shapely

        width = max(self._margin, 0.7 * edge)
        ring = self._hull.buffer(width).exterior
        path = shapely.get_coordinates(shapely.segmentize(ring, max(width / 4, ring.length / 2e4)))
        lengths = self._lengths(path, edge)
        # Steps are shorter round the hull's corners, or a chord would cut them off.
        corners = KDTree(shapely.get_coordinates(self._hull))
        lengths = np.minimum(lengths, width + 0.6 * corners.query(path)[0])
        steps = np.linalg.norm(np.diff(path, axis=0), axis=1) * 2 / (lengths[1:] + lengths[:-1])
        walked = np.concatenate([[0], steps.cumsum()])
        stops = np.linspace(0, walked[-1], max(6, round(walked[-1])), endpoint=False)
        return np.column_stack([np.interp(stops, walked, values) for values in path.T])

    def _inner(self, edge: float, rim: np.ndarray) -> np.ndarray | None:
        """The vertices within the rim, or None if they are too many.

        Each lattice is searched only around the last one's points, so empty space costs nothing.
        """
        import shapely

        outline, sides = shapely.Polygon(rim), np.roll(rim, -1, axis=0) - rim
        along = tree_of((rim[:, None] + np.arange(8)[:, None] / 8 * sides[:, None]).reshape(-1, 2))
        spacing = edge * 2.0 ** math.ceil(math.log2(2 * abs(rim).max() / edge))
        nodes = _NEIGHBOURS
        found: list[np.ndarray] = []
        while True:
            places = spacing * nodes @ _LATTICE
            lengths, outside = self._lengths(places, edge), _distance(outline, places, along)
            is_new = (nodes % 2).any(axis=1) | (not found)
            is_kept = is_new & (outside == 0) & (lengths < math.sqrt(2) * spacing)
            found.append(np.column_stack([places, lengths])[is_kept])
            if spacing <= edge:
                break
            if 4 * np.sum((outside == 0) & (lengths < spacing / 2)) > 1.5 * MOST_VERTICES:
                return None
            is_parent = (outside < 1.2 * spacing) & (lengths < (0.71 + _GROWTH) * spacing)
            nodes = _distinct((2 * nodes[is_parent, None] + _NEIGHBOURS).reshape(-1, 2))
            spacing /= 2
        places, lengths = np.vstack(found)[:, :2], np.vstack(found)[:, 2]
        # No vertex may crowd the rim, by its own measure or by the rim's.
        clearance, nearest = along.query(places)
        return places[clearance > 0.5 * np.linalg.norm(sides, axis=1)[nearest // 8]]


def _distinct(points: np.ndarray) -> np.ndarray:
    """The sorted distinct rows, several times sooner than `np.unique` finds them."""
    points = points[np.lexsort(points.T)]
    return np.vstack([points[:1], points[1:][np.diff(points, axis=0).any(axis=1)]])


def _hull(points: np.ndarray) -> "shapely.Geometry":
    import shapely

    # One line through the points is much quicker to build than a geometry for each.
    return shapely.linestrings(np.vstack([points, points[:1]])).convex_hull


def _usual_gap(tree: KDTree) -> float:
    """A distance within which nearly all of a randomly surveyed area has a point."""
    if tree.n == 1:
        return 0.25
    return float(np.median(tree.query(tree.data, k=[min(6, tree.n)])[0]))


def _distance(
    shape: "shapely.Geometry", places: np.ndarray, outline: KDTree | None = None
) -> np.ndarray:
    """Zero inside the shape. An intricate one is measured by points along its `outline`."""
    import shapely

    shapely.prepare(shape)
    distance, is_out = np.zeros(len(places)), ~shapely.intersects_xy(shape, *places.T)
    if outline is None:
        distance[is_out] = shapely.distance(shape, shapely.points(places[is_out]))
    else:
        distance[is_out] = outline.query(places[is_out])[0]
    return distance


def _delaunay(vertices: np.ndarray) -> np.ndarray:
    """Four far points keep slivers from forming along the straight parts of the rim."""
    far = 3 * abs(vertices).max() * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])
    triangles = Delaunay(np.vstack([vertices, far])).simplices
    return triangles[(triangles < len(vertices)).all(axis=1)]


def _smooth(vertices: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Draw the free vertices toward the mean of their neighbours."""
    vertices, shape = vertices.copy(), (len(vertices),) * 2
    for _ in range(3):
        triangles = _delaunay(vertices)
        pairs = (triangles.ravel(), triangles[:, [1, 2, 0]].ravel())
        neighbours = sparse.csr_array((np.ones(triangles.size), pairs), shape=shape)[free]
        for _ in range(3):
            means = neighbours @ vertices / neighbours.sum(axis=1)[:, None]
            vertices[free] += 0.6 * (means - vertices[free])
    return vertices
