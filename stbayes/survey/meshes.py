"""A mesh for a survey's table, in the plane that a model puts that table in."""

import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stbayes.errors import InputError, explaining_memory, warn
from stbayes.files.reading import read_table
from stbayes.geometry.mesh import Mesh, as_points
from stbayes.geometry.meshing import triangulate
from stbayes.survey.grids import Boundary, boundary_layer, check_is_outline, is_vertices
from stbayes.survey.intake import Intake
from stbayes.survey.slips.land import COVERED, CURE
from stbayes.tables import checks
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.checks import Column, Crs, Table

if TYPE_CHECKING:
    import pyproj
    import shapely

    from stbayes.geometry.shapes import Layer


@explaining_memory()
@quiet_arithmetic
def make_mesh(
    data: Table | ArrayLike,
    x: Column | None = None,
    y: Column | None = None,
    *,
    cutoff: float | None = None,
    vertices: int | None = None,
    margin: float | None = None,
    boundary: Boundary | None = None,
    barrier: "Boundary | str | os.PathLike[str] | None" = None,
    crs: Crs | None = None,
) -> Mesh:
    """Triangles that are fine and even where the survey is, and coarser away from it.

    Longitude and latitude are projected as a model projects them, to a plane in km that is
    centred on `data`. So give the model the same table.

    Args:
        data: A table, a GeoDataFrame, or an array (n, 2) of coordinates.
        x, y: The coordinate columns of a table.
        cutoff: The length of the finest edges, and so about the least distance between vertices.
        vertices: About how many vertices to have, instead of `cutoff`. With neither, their
            number follows from the number of sites.
        margin: How far the mesh reaches beyond the convex hull of the sites and the boundary, to
            keep the field's edge effect away. The default is a fifth of their extent. At 0, the
            mesh still reaches most of one edge beyond.
        boundary: A region that the fine triangles must cover too, as `make_grid` takes it. It is
            in the coordinates of `data`, unless it declares its own.
        barrier: Land, which correlation goes round: polygons as for `boundary`, or the path of a
            GIS file. The triangles follow its shore, which adds some vertices.
        crs: The coordinate system, as a model takes it.
    """
    if isinstance(data, np.ndarray | list | tuple):
        x, y = "x" if x is None else x, "y" if y is None else y
        data = pd.DataFrame(as_points(data, "data"), columns=[x, y])
    table = checks.as_table(data, "data", keep_geometry=True)
    intake = Intake(table, x, y, None, None, crs, [])
    placed = intake(table)
    points = np.column_stack(
        [checks.numbers(placed, intake.x, "x"), checks.numbers(placed, intake.y, "y")]
    )
    region = None
    if boundary is not None:
        region = _place(boundary_layer(boundary, x, y), intake, is_vertices(boundary))
        _check_meets(region, points)
    land = None if barrier is None else _land(barrier, intake, placed, points)
    mesh = triangulate(
        points, cutoff=cutoff, vertices=vertices, margin=margin, boundary=region, land=land
    )
    if land is not None and not mesh.barrier.any():
        warn(
            "The barrier has no effect: none of it lies in the mesh, but for rocks that are "
            "shorter than half an edge. Check that it is in the sites' coordinates, or say what "
            "those are with crs=."
        )
    return mesh


def _land(
    barrier: "Boundary | str | os.PathLike[str]",
    intake: Intake,
    table: pd.DataFrame,
    points: np.ndarray,
) -> "shapely.Geometry":
    """In the plane of the table's points."""
    import shapely

    given = read_table(barrier) if isinstance(barrier, str | os.PathLike) else barrier
    if isinstance(given, shapely.Geometry) and given.is_empty:
        return given
    layer = boundary_layer(given, *intake.columns, "barrier")
    if intake.plane:
        layer = _near_side(layer, intake.plane, points)
    land = _place(layer, intake, is_vertices(given))
    shapely.prepare(land)
    is_dry = shapely.contains_xy(land, *points.T)
    if is_dry.mean() > 0.5:
        raise InputError(COVERED.format(f"{is_dry.sum():,}", f"{len(points):,}"))
    if is_dry.any():
        warn(f"data is on land, inside the barrier, on {checks.name_rows(table, is_dry)}. {CURE}")
    return land


def _near_side(layer: "Layer", plane: "pyproj.CRS", points: np.ndarray) -> "Layer":
    """No plane can hold the whole world's land, so keep what lies well about the points."""
    import shapely

    from stbayes.geometry.projection import changing, is_off_the_globe

    if layer.crs is None or not layer.crs.is_geographic:
        return layer
    if is_off_the_globe(shapely.get_coordinates(layer.geometries)).any():
        return layer
    degrees = changing(plane, layer.crs)(points)
    degrees[:, 0] = degrees[0, 0] + (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180
    reach = np.ptp(degrees, axis=0).max() / 2 + 5
    (west, south), (east, north) = degrees.min(axis=0) - reach, degrees.max(axis=0) + reach
    turns = np.array([-360, 0, 360])
    window = shapely.union_all(shapely.box(west + turns, south, east + turns, north))
    shapes, is_far = layer.geometries.copy(), ~shapely.covers(window, layer.geometries)
    shapes[is_far] = shapely.intersection(shapely.make_valid(shapes[is_far]), window)
    parts, rows = shapely.get_parts(shapes, return_index=True)
    if not (has_area := shapely.area(parts) > 0).any():
        return layer
    return layer._replace(table=layer.table.iloc[rows[has_area]], geometries=parts[has_area])


def _place(layer: "Layer", intake: Intake, from_vertices: bool) -> "shapely.Geometry":
    import geopandas
    import shapely

    from stbayes.geometry.shapes import Plane

    table = geopandas.GeoDataFrame(geometry=layer.geometries, crs=layer.crs)
    shapes = intake.shapes(table)
    assert shapes is not None
    if from_vertices:
        check_is_outline(layer, shapes[0])
    layer = layer._replace(geometries=shapes, crs=None)
    return shapely.union_all(Plane([layer], None).polygons(layer))


def _check_meets(region: "shapely.Geometry", points: np.ndarray) -> None:
    low, high = np.reshape(region.bounds, (2, 2))
    size = max((high - low).max(), np.ptp(points, axis=0).max())
    if (points.min(axis=0) > high + size).any() or (points.max(axis=0) < low - size).any():
        raise InputError(
            f"boundary lies around {_middle(low, high)}, far from the sites around "
            f"{_middle(points.min(axis=0), points.max(axis=0))}. Give both in the same "
            "coordinates, or say what the sites' are with crs=."
        )


def _middle(low: np.ndarray, high: np.ndarray) -> str:
    return "({:.6g}, {:.6g})".format(*(low + high) / 2)
