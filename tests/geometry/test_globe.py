import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from shapely import box

import stbayes as stb
from stbayes.geometry.projection import distorts
from stbayes.geometry.shapes import Layer, Plane, crs_as_in_format_2

pytestmark = pytest.mark.filterwarnings("ignore:Coordinates were projected")


def true_area(width, south, north):
    """In km², from a strip of one degree, whose edges are nearly geodesics."""
    strip = shapely.segmentize(box(0, south, 1, north), 0.05)
    return width * pyproj.Geod(ellps="WGS84").geometry_area_perimeter(strip)[0] / 1e6


def ring(latitude, start=-180, end=180):
    return [(east, latitude) for east in range(start, end, 10)]


def layer(*shapes, crs=4326, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def wrapped(shape):
    return shapely.transform(shape, lambda xy: np.c_[(xy[:, 0] + 180) % 360 - 180, xy[:, 1]])


WIDE = {
    "200 degrees": (shapely.segmentize(box(-100, -70, 100, -60), 1), true_area(200, -70, -60)),
    "band": (box(-180, -70, 180, -60), true_area(360, -70, -60)),
    "band from 0": (shapely.segmentize(box(0, 50, 360, 60), 5), true_area(360, 50, 60)),
    "tropics": (box(-180, -20, 180, 20), true_area(360, -20, 20)),
    "cap": (box(-180, 80, 180, 90), true_area(360, 80, 90)),
    "cap as a ring": (shapely.Polygon(ring(-75)), true_area(360, -90, -75)),
    "cap to 180": (shapely.Polygon(ring(75, end=181)), true_area(360, 75, 90)),
    "two rings": (shapely.Polygon(ring(-60), [ring(-70, 0, 360)]), true_area(360, -70, -60)),
    "sector": (
        shapely.Polygon([*ring(70, -100, 101), (100, 90), (-100, 90)]),
        true_area(200, 70, 90),
    ),
    "date line": (box(170, 50, -170, 60), true_area(20, 50, 60)),
    "cut at the date line": (
        shapely.MultiPolygon([box(170, 50, 180, 60), box(-180, 50, -170, 60)]),
        true_area(20, 50, 60),
    ),
    "holed": (
        wrapped(box(170, 50, 190, 60) - box(182, 52, 184, 54)),
        true_area(20, 50, 60) - true_area(2, 52, 54),
    ),
    "Pacific": (wrapped(shapely.segmentize(box(90, 0, 300, 30), 7)), true_area(210, 0, 30)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("shape", "area"), WIDE.values(), ids=WIDE)
def test_a_grid_has_the_true_area(shape, area):
    assert stb.make_grid(layer(shape), 500)["area"].sum() == pytest.approx(area, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_band_in_mercator():
    band = layer(box(-180, -70, 180, -60)).to_crs(3857)
    with pytest.warns(stb.StbayesWarning, match="distorts areas"):
        grid = stb.make_grid(band, 500)
    assert grid["area"].sum() == pytest.approx(true_area(360, -70, -60), rel=1e-3)


def test_sites_all_round_the_equator():
    west = np.arange(-180, 180, 30)
    sites = layer(*box(west, -10, west + 30, 10), count=[3, None, 5, 1, None, 8] * 2)
    areas = stb.SpaceTimeModel("count ~ 1", sites).spec.survey.frame.table["polygon_area"]
    np.testing.assert_allclose(areas, true_area(30, -10, 10), rtol=1e-4)


@pytest.mark.parametrize("crs", [4326, 3031])
def test_the_region_of_an_intensity_model(crs):
    centres = shapely.points(ring(-65, -175))
    plots = layer(*centres, count=np.arange(36) % 5).to_crs(crs)
    model = stb.IntensityModel("count ~ 1", plots, layer(WIDE["band"][0]), width=1e3, knots=(0, 0))
    assert model.spec.survey.region.area == pytest.approx(WIDE["band"][1], rel=1e-4)
    half = layer(WIDE["200 degrees"][0], WIDE["band"][0])
    totals = model.design_total(half)["estimate"].values
    assert totals[0] / totals[1] == pytest.approx(200 / 360, rel=0.1)


@pytest.mark.parametrize(
    "shape",
    [box(-100, -70, 100, -60), shapely.Polygon([*ring(-70, -160, 161), (160, -60), (-160, -60)])],
)
def test_an_edge_that_could_go_either_way(shape):
    with pytest.raises(stb.InputError, match=r"either way round the globe.*segmentize"):
        stb.make_grid(layer(shape), 500)
    grid = stb.make_grid(layer(shapely.segmentize(shape, 1)), 500)
    width = shape.bounds[2] - shape.bounds[0]
    assert grid["area"].sum() == pytest.approx(true_area(width, -70, -60), rel=1e-4)


def test_the_whole_globe_is_refused():
    with pytest.raises(stb.InputError, match=r"far side of the globe|outside the coordinate"):
        stb.make_grid(layer(box(-180, -90, 180, 90)), 500)


@pytest.mark.parametrize(("west", "east"), [(179, -179), (10, 12)])
def test_a_polygon_in_degrees_that_crosses_itself_keeps_both_loops(west, east):
    bow = shapely.Polygon([(west, 50), (east, 51), (east, 50), (west, 51)])
    with pytest.warns(stb.StbayesWarning, match="crosses itself"):
        grid = stb.make_grid(layer(bow), 20)
    assert grid["area"].sum() == pytest.approx(true_area(1, 50, 51), rel=1e-3)


@pytest.mark.parametrize(
    ("crs", "east", "north", "expected"),
    [
        (31281, 10.5, 47, False),
        (31251, 10.5, 47, False),
        (27572, 2, 47, False),
        (20790, -8, 39, False),
        (31281, 35, 47, True),
    ],
)
def test_other_meridians_than_greenwich(crs, east, north, expected):
    region = layer(box(east, north, east + 0.2, north + 0.2)).to_crs(crs)
    assert distorts(region.crs, region.get_coordinates().to_numpy()) == expected


def test_results_of_format_2_keep_their_plane():
    tyrol = [Layer.of("sites", layer(box(10, 47, 10.2, 47.2)).to_crs(31281))]
    assert Plane(tyrol, None).projection is None
    assert Plane(tyrol, crs_as_in_format_2(tyrol, None)).projection is not None
    assert crs_as_in_format_2([Layer.of("sites", layer(box(10, 47, 11, 48)))], None) is None


def test_a_plain_table_of_vertices_round_a_pole():
    vertices = pd.DataFrame(ring(80), columns=["lon", "lat"])
    grid = stb.make_grid(vertices, 500, x="lon", y="lat")
    assert grid["area"].sum() == pytest.approx(true_area(360, 80, 90), rel=1e-4)
