"""A region cut into the cells over which a total is predicted."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError, check_positive, explaining_memory, unheard, warn
from stbayes.geometry.mesh import as_points
from stbayes.survey.intake import Intake
from stbayes.tables import checks, foreign, limits, names
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.checks import Column, Crs
from stbayes.tables.systems import declared

if TYPE_CHECKING:
    import shapely

    from stbayes.files.rasters import Band, RasterLike
    from stbayes.geometry.shapes import Layer, Shapes

Boundary: TypeAlias = Union["Shapes", ArrayLike]
Rasters: TypeAlias = Union["RasterLike", Mapping[str, "RasterLike"]]


@explaining_memory()
@quiet_arithmetic
def make_grid(
    boundary: Boundary,
    cell: float | tuple[float, float],
    *,
    x: Column = "x",
    y: Column = "y",
    area: Column = "area",
    crs: Crs | None = None,
    covariates: Rasters | None = None,
) -> pd.DataFrame:
    """Cut a region into square cells, to predict over.

    Args:
        boundary: Shapely polygons, a GeoDataFrame or GeoSeries of them, or one polygon's vertices
            in order, as an array or a table. Holes are left out, and overlaps count once.
        cell: A cell's side, or its width and height. It is in the boundary's units, or in km if
            those are longitude and latitude.
        x, y, area: The names of the columns to return.
        crs: The coordinate system of a boundary that declares none. As in a model, columns named
            like longitude and latitude are taken to be those, unless this is "planar". Under
            other names, give "EPSG:4326".
        covariates: A raster, as the path of a GeoTIFF or as xarray data, or a dictionary of them by
            name. Each gives a column of its means over the cells' parts inside. A raster that has
            only whole numbers in the region, and at most 30 different ones, is taken to hold
            classes, and gives each cell's commonest.

    Returns:
        One row for each cell that meets the region, with the area of its part inside (km² for
        longitude and latitude) and a position in that part, in the boundary's coordinates. A
        GeoDataFrame or GeoSeries gives a GeoDataFrame of those points.
    """
    import shapely

    from stbayes.geometry.shapes import Plane

    sides = _sides(cell)
    if len({x, y, area}) < 3:
        raise InputError(f"x, y and area must be three different names, not {(x, y, area)}.")
    boundary = foreign.in_pandas(boundary, "boundary")
    given = boundary_layer(boundary, x, y)
    given = given._replace(crs=declared(given.crs))
    if isinstance(crs, str) and crs == "planar":
        layer = given._replace(crs=None)
    else:
        if crs is None and given.crs is None and _is_in_degrees(boundary, given, x, y):
            crs = "EPSG:4326"
        layer = given._replace(crs=Plane([given], crs).system_of(given))
    plane = Plane([layer], None)
    if plane.projection and layer.crs and not layer.crs.is_geographic:
        warn(
            f"'{layer.crs.name}' distorts areas here, so the cells were cut in an equal-area "
            "plane: cell is in km, and areas are in km². To avoid that, give crs='planar'."
        )
    if is_vertices(boundary):
        check_is_outline(layer, plane.place(layer)[0])
    region = shapely.union_all(plane.polygons(layer))
    if crs is None and layer.crs is None:
        _check_cells_fit(region, sides)
    places, areas = _cut(region, sides)
    columns: dict[Column, np.ndarray] = {}
    if covariates is not None:
        from stbayes.survey.rasters import Raster, check_systems

        # Coordinates that are used as a plane still say where the rasters lie.
        ground = plane if layer.crs else Plane.of(given.crs)
        bands = _bands(covariates, x, y, area)
        rasters = [Raster.read(n, band, ground, region, places[:0]) for n, band in bands.items()]
        if crs is None:
            check_systems((each.placing.crs for each in rasters), ground)
        columns = {each.name: each.over_cells(sides, places) for each in rasters}
    places = plane.restore(places)
    grid = pd.DataFrame({x: places[:, 0], y: places[:, 1], area: areas, **columns})
    if not (isinstance(boundary, pd.DataFrame | pd.Series) and checks.has_geometry(boundary)):
        return grid
    import geopandas

    return geopandas.GeoDataFrame(grid, geometry=shapely.points(places), crs=layer.crs or given.crs)


def _bands(covariates: Rasters, x: Column, y: Column, area: Column) -> dict[str, "Band"]:
    from stbayes.files.rasters import band_for, bands_of, refuse_layout

    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        bands = {name: band_for(name, bands_of(each, (x, y))) for name, each in covariates.items()}
    else:
        bands = bands_of(covariates, (x, y))
        layers = covariates.data_vars if isinstance(covariates, xr.Dataset) else {}
        for name in (n for n, each in layers.items() if each.ndim > 1 and n not in bands):
            refuse_layout(name)
        if not bands:
            refuse_layout("covariates")
    if any(name in ("", x, y, area, "geometry") for name in bands):
        raise InputError(
            "Each raster needs a name that no other column of the grid has. Give one, as in "
            "covariates={'ice': raster}."
        )
    return bands


def boundary_layer(
    boundary: Boundary, x: Column | None, y: Column | None, name: str = "boundary"
) -> "Layer":
    """A boundary's geometries. A table of vertices has the columns `x` and `y`, or only two."""
    import shapely

    from stbayes.geometry.shapes import Layer

    boundary = foreign.in_pandas(boundary, name)
    if isinstance(boundary, pd.DataFrame) and not checks.has_geometry(boundary):
        columns = _vertex_columns(boundary, x, y, name)
        boundary = np.column_stack([checks.numbers(boundary, n, f"the {name}") for n in columns])
    if is_vertices(boundary):
        vertices = as_points(boundary, name)
        if len(vertices) < 3:
            raise InputError(f"{name} needs at least three vertices, but has {len(vertices)}.")
        boundary = shapely.Polygon(vertices)
    return Layer.of(name, boundary)


def is_vertices(boundary: Boundary) -> bool:
    boundary = foreign.in_pandas(boundary, "boundary")
    if isinstance(boundary, pd.DataFrame):
        return not checks.has_geometry(boundary)
    return isinstance(boundary, list | tuple | np.ndarray) and any(map(np.ndim, boundary))


def check_is_outline(given: "Layer", polygon: "shapely.Geometry") -> None:
    """A small loop in a coast can be mended, but points in no order enclose nothing."""
    import shapely

    if polygon.is_valid or not polygon.convex_hull.area:
        return
    # No tour of n points need be this long, and mending such a tangle would take minutes.
    count = shapely.count_coordinates(given.geometries)
    if polygon.length < math.sqrt(count) * polygon.convex_hull.length / 2:
        mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
        # As they are drawn, loops count against the area or count twice.
        if abs(polygon.area - mended.area) < 0.01 * mended.area:
            return
    raise InputError(
        f"The rows of {given.name} do not go round a region in order: the line through them "
        "crosses itself. Put the vertices in order or, for the region that a set of points covers, "
        "give shapely.MultiPoint(points).convex_hull."
    )


def _check_cells_fit(region: "shapely.Geometry", sides: np.ndarray) -> None:
    """Cells that are larger than the region were meant in another unit."""
    from stbayes.geometry.projection import is_off_the_globe

    corners = np.reshape(region.bounds, (2, 2))
    width, height = size = corners[1] - corners[0]
    across = size / sides
    # A plot that is measured from a point in or beside it is not in degrees.
    is_local = (abs(corners.mean(axis=0)) < size.max()).all()
    may_be_degrees = not (is_local or is_off_the_globe(corners).any())
    if may_be_degrees and across.min() < 1 - 1e-9 and across.max() < 5:
        raise InputError(
            f"Cells of {sides[0]:g} by {sides[1]:g} do not fit a region of {width:.3g} by "
            f"{height:.3g}. If it is in longitude and latitude, give crs='EPSG:4326', here and to "
            "the model, and cell is then in km. If not, give a smaller cell, or crs='planar'."
        )


def _vertex_columns(
    table: pd.DataFrame, x: Column | None, y: Column | None, role: str = "boundary"
) -> list[Column]:
    named = [names.match(name, table.columns) for name in (x, y)]
    if all(name in table.columns for name in named):
        return named
    if table.shape[1] != 2:
        raise InputError(
            f"{role} is a table with {table.shape[1]} columns. Keep only two, with the x and "
            "then the y of its vertices."
        )
    return list(table.columns)


def _is_in_degrees(boundary: Boundary, layer: "Layer", x: Column, y: Column) -> bool:
    """Whether a model would take these coordinates, by either pair of names, to be degrees."""
    import shapely

    pairs = [[x, y]]
    if isinstance(boundary, pd.DataFrame) and not checks.has_geometry(boundary):
        pairs.append(_vertex_columns(boundary, x, y))
    vertices = shapely.get_coordinates(layer.geometries)
    with unheard():
        return any(
            Intake(pd.DataFrame(vertices, columns=[a, b]), a, b, None, False, None, []).notice
            for a, b in pairs
        )


def _sides(cell: float | tuple[float, float]) -> np.ndarray:
    sides = np.atleast_1d(np.asarray(cell, dtype=object))
    if sides.shape not in ((1,), (2,)):
        raise InputError(f"cell must be one length, or a width and a height, not {cell!r}.")
    for side in sides:
        check_positive("cell", side)
    return np.broadcast_to(sides.astype(float), 2)


def _cut(region: "shapely.Geometry", sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's position (n, 2) and area, row by row from the lower left.

    Blocks of cells are quartered only while the region's edge runs through them, and each is cut
    from its parent's piece, so neither a fine grid nor a long coast costs much.
    """
    import shapely

    origin, far = np.reshape(region.bounds, (2, 2))
    width, height = sides.tolist()
    count = max(region.area / width / height, *((far - origin) / sides))
    if count > limits.MOST_ROWS:
        raise InputError(
            f"Cells of {width:g} by {height:g} would number about {count:,.0f}, and a grid has at "
            f"most {limits.MOST_ROWS:,}. Give a larger cell, in the boundary's units (km for "
            "longitude and latitude)."
        )
    # Rounding leaves hairlines where the region's edge follows a cell's.
    hairline = 1e-9 * min(width * height, region.area)
    size = 2 ** max(0, math.ceil(math.log2(((far - origin) / sides).max())))
    blocks, pieces = np.zeros((1, 2), int), np.array([region])
    cells, places, areas = [], [], []
    while True:
        boxes = shapely.box(*(origin + blocks * sides).T, *(origin + (blocks + size) * sides).T)
        pieces = shapely.intersection(pieces, boxes)
        is_mixed = shapely.get_type_id(pieces) == shapely.GeometryType.GEOMETRYCOLLECTION
        pieces[is_mixed] = shapely.buffer(pieces[is_mixed], 0)
        inside = shapely.area(pieces)
        is_full = inside >= shapely.area(boxes) - hairline
        if is_full.any():
            cells.append(_within(blocks[is_full], size, 1))
            places.append(origin + (cells[-1] + 0.5) * sides)
            areas.append(np.full(len(cells[-1]), width * height))
        is_cut = ~is_full & (inside > hairline)
        blocks, pieces = blocks[is_cut], pieces[is_cut]
        if size == 1:
            break
        size //= 2
        blocks, pieces = _within(blocks, 2, size), np.repeat(pieces, 4)
    centres = shapely.centroid(pieces)
    is_astray = ~shapely.contains(pieces, centres)
    centres[is_astray] = shapely.point_on_surface(pieces[is_astray])
    order = np.lexsort(np.vstack([*cells, blocks]).T)
    return (
        np.vstack([*places, shapely.get_coordinates(centres)])[order],
        np.concatenate([*areas, inside[is_cut]])[order],
    )


def _within(blocks: np.ndarray, across: int, step: int) -> np.ndarray:
    """The lower left cells of the `across` × `across` parts of each block."""
    return (blocks[:, None] + step * np.indices((across, across)).reshape(2, -1).T).reshape(-1, 2)
