"""A mesh of triangles, and the piecewise linear functions on it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stbayes.errors import InputError, listing, plural
from stbayes.tables.arithmetic import quiet_arithmetic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About how many pairs of a point and a triangle are compared at once.
_PAIRS_AT_ONCE = 200_000


class Projection(NamedTuple):
    """A function's value at each point is `(weights * values[corners]).sum(axis=1)`."""

    corners: np.ndarray  # (n, 3), and 0 outside the mesh
    weights: np.ndarray  # (n, 3), and 0 outside the mesh
    is_inside: np.ndarray  # (n,)


class Mesh:
    """Triangles that carry a spatial field. `make_mesh` builds them from a survey.

    Args:
        vertices: An array or a table with the x and y of each vertex.
        triangles: An array or a table with the three corners of each triangle, in either
            orientation. Corners are rows of `vertices`, counted from 0.
        barrier: True or False for each triangle: whether it is land, which correlation goes round.
    """

    @quiet_arithmetic
    def __init__(
        self, vertices: ArrayLike, triangles: ArrayLike, barrier: ArrayLike | None = None
    ) -> None:
        self._vertices = as_points(vertices, "vertices")
        self._triangles = _as_triangles(triangles, len(self._vertices))
        self._barrier = _as_flags(barrier, len(self._triangles))
        for each in (self._vertices, self._triangles, self._barrier):
            each.flags.writeable = False
        self._check_shapes()

    def __repr__(self) -> str:
        land = f", {self._barrier.sum():,} of them land" if self._barrier.any() else ""
        return f"Mesh({len(self._vertices):,} vertices, {len(self._triangles):,} triangles{land})"

    def __reduce__(self) -> tuple[type["Mesh"], tuple[np.ndarray, ...]]:
        return Mesh, (self._vertices, self._triangles, self._barrier)

    @property
    @quiet_arithmetic
    def vertices(self) -> np.ndarray:
        """Coordinates (m, 2), read-only."""
        return self._vertices

    @property
    @quiet_arithmetic
    def triangles(self) -> np.ndarray:
        """Corners (t, 3), read-only."""
        return self._triangles

    @property
    @quiet_arithmetic
    def barrier(self) -> np.ndarray:
        """Whether each triangle (t,) is land, read-only."""
        return self._barrier

    @property
    @quiet_arithmetic
    def mass(self) -> np.ndarray:
        """The diagonal (m,) of the lumped mass matrix C: a third of each triangle's area."""
        return self.mass_with(1.0)

    @property
    @quiet_arithmetic
    def stiffness(self) -> sparse.csr_array:
        """The matrix G (m, m), for which f′Gf is the integral of f's squared gradient."""
        return self.stiffness_with(1.0, np.eye(2))

    @quiet_arithmetic
    def mass_with(self, shares: np.ndarray | float) -> np.ndarray:
        """`mass`, with each triangle counted for its share (t,)."""
        thirds = shares * abs(self._signed_areas()) / 3
        return np.bincount(self._triangles.ravel(), np.repeat(thirds, 3))

    @quiet_arithmetic
    def stiffness_with(self, shares: np.ndarray | float, tensor: np.ndarray) -> sparse.csr_array:
        """The same for `stiffness`, with ∇f′ H ∇f for a tensor H (2, 2) as the squared gradient."""
        normals = self._edges()[..., ::-1] * [1, -1]
        entries = np.einsum("tik,tjk->tij", normals @ tensor, normals)
        entries *= (shares / (4 * abs(self._signed_areas())))[:, None, None]
        rows, columns = np.repeat(self._triangles, 3, axis=1), np.tile(self._triangles, 3)
        shape = (len(self._vertices),) * 2
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    @quiet_arithmetic
    def project(self, points: ArrayLike) -> Projection:
        """The corners around each point (n, 2), and its barycentric weights on them.

        A point on the mesh's boundary, to within rounding, is inside.
        """
        import shapely

        points = as_points(points, "points")
        found = Projection(
            np.zeros((len(points), 3), int), np.zeros((len(points), 3)), np.zeros(len(points), bool)
        )
        places, areas = self._vertices[self._triangles], self._signed_areas()
        heights = 2 * abs(areas[:, None]) / np.linalg.norm(self._edges(), axis=2)
        slack = 1e-10 * np.ptp(self._vertices, axis=0).max() + 16 * self._rounding()
        low, high = places.min(axis=1) - slack, places.max(axis=1) + slack
        boxes = shapely.STRtree(shapely.box(*low.T, *high.T))
        overlap = (high - low).prod(axis=1).sum() / abs(areas).sum()
        step = max(100, int(_PAIRS_AT_ONCE / overlap))
        for start in range(0, len(points), step):
            point, triangle = boxes.query(shapely.points(points[start : start + step]))
            point = point + start
            # Differences come first, so that large coordinates cost no digits.
            spokes = places[triangle] - points[point, None]
            weights = _cross(spokes[:, [1, 2, 0]], spokes[:, [2, 0, 1]]) / 2 / areas[triangle, None]
            depth = (weights * heights[triangle]).min(axis=1)
            near = np.flatnonzero(depth >= -slack)
            near = near[np.lexsort((triangle[near], -depth[near], point[near]))]
            held, first = np.unique(point[near], return_index=True)
            weights = weights[near[first]].clip(min=0)
            found.corners[held] = self._triangles[triangle[near[first]]]
            found.weights[held] = weights / weights.sum(axis=1, keepdims=True)
            found.is_inside[held] = True
        return found

    @quiet_arithmetic
    def edge_near(self, points: ArrayLike) -> float:
        """The median, over the points inside the mesh, of their triangles' mean edge length."""
        found = self.project(points)
        if not found.is_inside.any():
            raise InputError(
                "None of the points is inside the mesh. Give both in the same coordinates."
            )
        places = self._vertices[found.corners[found.is_inside]]
        return float(np.median(np.linalg.norm(places - places[:, [1, 2, 0]], axis=2).mean(axis=1)))

    @quiet_arithmetic
    def plot(self, ax: "Axes | None" = None, points: ArrayLike | None = None) -> "Axes":
        """Draw the edges, the land, and any points (n, 2) in the mesh's coordinates."""
        marked = None if points is None else as_points(points, "points")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        if self._barrier.any():
            from matplotlib.collections import PolyCollection

            land = self._vertices[self._triangles[self._barrier]]
            ax.add_collection(PolyCollection(list(land), color="#D9B77E", linewidth=0.8))
        ax.triplot(*self._vertices.T, self._triangles, color="0.6", linewidth=0.4)
        if marked is not None:
            size = np.clip(4000 / max(len(marked), 1), 0.3, 10)
            ax.scatter(marked[:, 0], marked[:, 1], s=size, color="#0072B2", linewidths=0, zorder=3)
        ax.set_aspect("equal")
        return ax

    def _edges(self) -> np.ndarray:
        """The vector (t, 3, 2) along the edge opposite each corner."""
        places = self._vertices[self._triangles]
        return places[:, [2, 0, 1]] - places[:, [1, 2, 0]]

    def _signed_areas(self) -> np.ndarray:
        edges = self._edges()
        return _cross(edges[:, 0], edges[:, 1]) / 2

    def _rounding(self) -> float:
        return float(np.spacing(abs(self._vertices).max()))

    def _check_shapes(self) -> None:
        areas, longest = self._signed_areas(), np.linalg.norm(self._edges(), axis=2).max(axis=1)
        is_flat = abs(areas) <= longest * (1e-12 * longest + self._rounding())
        _refuse(is_flat, "triangles has corners on one line, and so no area,", "Remove those rows")
        is_repeat = np.ones(len(areas), bool)
        is_repeat[np.unique(np.sort(self._triangles), axis=0, return_index=True)[1]] = False
        _refuse(is_repeat, "triangles repeats an earlier triangle", "Remove those rows")
        # Neighbours that both turn left run along their shared edge in opposite directions.
        turned = np.where(areas[:, None] > 0, self._triangles, self._triangles[:, ::-1])
        edges = (turned * len(self._vertices) + turned[:, [1, 2, 0]]).ravel()
        _, edge, uses = np.unique(edges, return_inverse=True, return_counts=True)
        _refuse(
            (uses[edge] > 1).reshape(-1, 3).any(axis=1),
            "triangles has triangles that overlap",
            "Check that vertices is in the order that triangles refers to",
        )
        _refuse(
            np.bincount(self._triangles.ravel(), minlength=len(self._vertices)) == 0,
            "vertices has a vertex that no triangle uses",
            "Remove those rows, and renumber the corners",
        )


def as_points(given: ArrayLike, name: str) -> np.ndarray:
    """A checked copy (n, 2) of coordinates."""
    return _as_numbers(given, name, 2, "x and y")


def _as_numbers(given: ArrayLike, name: str, width: int, meaning: str) -> np.ndarray:
    wanted = f"{name} must be an array or a table of numbers, with {width} columns for {meaning}"
    try:
        values = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, but it holds something else ({error}).") from error
    if values.ndim != 2 or values.shape[1] != width:
        raise InputError(f"{wanted}, but it has the shape {values.shape}.")
    _refuse(~np.isfinite(values).all(axis=1), f"{name} is missing or infinite", "Correct it")
    return values


def _as_triangles(given: ArrayLike, count: int) -> np.ndarray:
    corners = _as_numbers(given, "triangles", 3, "the corners")
    if not len(corners):
        raise InputError("triangles has no rows.")
    cure = "A corner is a row of vertices, counted from 0"
    _refuse((corners % 1 != 0).any(axis=1), "triangles has a fractional corner", cure)
    if corners.min() == 1 and corners.max() == count:
        cure = "The corners seem to count from 1, as in R, so subtract 1"
    is_unknown = ((corners < 0) | (corners >= count)).any(axis=1)
    _refuse(is_unknown, f"triangles has a corner that is none of the {count:,} vertices", cure)
    return corners.astype(int)


def _as_flags(given: ArrayLike | None, count: int) -> np.ndarray:
    if given is None:
        return np.zeros(count, bool)
    wanted = f"barrier must have True or False for each of the {count:,} triangles"
    try:
        flags = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}. For polygons, use stb.make_mesh(..., barrier=).") from error
    if flags.shape not in ((count,), (count, 1)):
        raise InputError(
            f"{wanted}, but it has the shape {flags.shape}. From the land's triangles, counted "
            f"from 0, make them with np.isin(np.arange({count}), numbers)."
        )
    _refuse(~np.isin(flags, (0, 1)).ravel(), "barrier is neither True nor False", "Correct it")
    if flags.all():
        raise InputError(
            "The barrier covers the whole mesh, and so the survey. Give True for the triangles on "
            "land, and False for those in the water."
        )
    return flags.ravel() == 1


def _refuse(where: ArrayLike, finding: str, cure: str) -> None:
    if len(rows := np.flatnonzero(where)):
        raise InputError(f"{finding} on {plural('row', len(rows))} {listing(rows)}. {cure}.")


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
