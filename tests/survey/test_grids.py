import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import stbayes as stb

RING = shapely.Point(10, 10).buffer(9) - shapely.Point(11, 9).buffer(4)
ISLANDS = (
    RING | shapely.box(22, 1, 25, 4) | shapely.Point(23.5, 9.5).buffer(0.3).boundary.buffer(0.1)
)


@pytest.mark.parametrize("cell", [1, (2.5, 0.7), 100])
def test_cells_match_those_cut_one_by_one(cell):
    grid, sides = stb.make_grid(ISLANDS, cell), np.broadcast_to(cell, 2)
    low = 1 + np.indices((30, 30)).reshape(2, -1).T[:, ::-1] * sides
    pieces = shapely.intersection(ISLANDS, shapely.box(*low.T, *(low + sides).T))
    pieces = pieces[shapely.area(pieces) > 0]
    np.testing.assert_allclose(grid["area"], shapely.area(pieces))
    assert shapely.intersects_xy(pieces, grid["x"], grid["y"]).all()
    assert grid["area"].sum() == pytest.approx(ISLANDS.area, rel=1e-12)


def test_vertices_give_whole_cells_without_hairlines():
    corners = [(0, 0), (0.9, 0), (0.9, 0.3), (0, 0.3)]
    expected = pd.DataFrame({"e": [0.15, 0.45, 0.75], "n": 0.15, "km2": 0.09})
    for boundary in (corners, np.array(corners), pd.DataFrame(corners)):
        grid = stb.make_grid(boundary, 0.3, x="e", y="n", area="km2")
        pd.testing.assert_frame_equal(grid, expected)


def test_overlaps_count_once_and_empty_space_costs_nothing():
    boxes = [
        shapely.box(0, 0, 2, 2),
        shapely.box(1, 0, 3, 2),
        shapely.box(1e5, 1e5, 1e5 + 1, 1e5 + 1),
    ]
    assert stb.make_grid(boxes, 1)["area"].tolist() == [1] * 7


def test_degrees_give_square_kilometres_and_come_back_as_degrees():
    region = shapely.box(-131, 51, -129, 52)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(region.segmentize(0.01))[0]) / 1e6
    grid = stb.make_grid(geopandas.GeoSeries([region], crs=4326), 5)
    assert grid.crs == 4326 and grid.within(region).all() and grid["x"].equals(grid.geometry.x)
    assert grid["area"].max() == 25 and grid["area"].sum() == pytest.approx(area, rel=1e-5)
    for other in (
        stb.make_grid(region, 5, crs="EPSG:4326"),
        stb.make_grid(region, 5, x="lon", y="lat"),
        stb.make_grid(pd.DataFrame(region.exterior.coords, columns=["lon", "lat"]), 5),
    ):
        np.testing.assert_allclose(other, grid[["x", "y", "area"]])
    assert stb.make_grid(region, 1, x="lon", y="lat", crs="planar")["area"].tolist() == [1, 1]


def test_a_projected_boundary_keeps_its_units_unless_they_distort():
    region = geopandas.GeoDataFrame(geometry=[shapely.box(4e5, 57e5, 4.1e5, 57.1e5)], crs=32609)
    grid = stb.make_grid(region, 2000)
    assert grid.crs == 32609 and grid["area"].tolist() == [4e6] * 25
    with pytest.warns(stb.StbayesWarning, match="cell is in km"):
        grid = stb.make_grid(region.to_crs(3857), 2)
    assert grid.crs == 3857 and grid["area"].sum() == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("boundary", "cell", "message"),
    [
        (RING, 1e-5, "larger cell"),
        (RING, -1, "above zero"),
        (RING, "2", "above zero"),
        (RING, (1, 2, 3), "width and a height"),
        (RING.exterior, 1, "not a polygon"),
        ([(0, 0), (1, 1)], 1, "three vertices"),
        ([(0, 0), (1, 1), (2, 2)], 1, "no area"),
        (pd.DataFrame(np.eye(3)), 1, "Keep only two"),
    ],
)
def test_bad_input_is_refused(boundary, cell, message):
    with pytest.raises(stb.InputError, match=message):
        stb.make_grid(boundary, cell)
