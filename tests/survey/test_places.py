import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import stbayes as stb

pytestmark = pytest.mark.filterwarnings("ignore:Coordinates were projected")
BOX = geopandas.GeoDataFrame(geometry=[shapely.box(-152, 57, -150, 58)], crs=4326)
NAMES = {"x": "lon", "y": "lat"}


def tows():
    rng = np.random.default_rng(0)
    places = {"lon": rng.uniform(-152, -150, 30), "lat": rng.uniform(57, 58, 30)}
    return pd.DataFrame({**places, "d": rng.gamma(8, 0.5, 30)})


def as_layer(table, crs=4326):
    points = geopandas.points_from_xy(table["lon"], table["lat"], crs=4326)
    layer = geopandas.GeoDataFrame(table, geometry=points).to_crs(crs)
    return layer.assign(east=layer.geometry.x, north=layer.geometry.y)


def placed(model, frame):
    survey = model.spec.survey
    return model.spec.locate(frame, "frame").table[[survey.x, survey.y]].to_numpy()


@pytest.mark.parametrize("crs", [3338, 32606, 4326])
@pytest.mark.parametrize(
    ("survey", "options"),
    [
        (tows(), NAMES),
        (as_layer(tows(), 3338), NAMES),
        (as_layer(tows(), 32605), {"x": "east", "y": "north"}),
        (pd.DataFrame(as_layer(tows(), 32605)), {"x": "east", "y": "north", "crs": 32605}),
    ],
)
def test_a_frame_is_taken_in_the_system_that_it_declares(survey, options, crs):
    model = stb.SpaceTimeModel("d ~ 1", survey, **options)
    columns, own = [options["x"], options["y"]], placed(model, None)
    layer = as_layer(tows(), crs)[["geometry"]]
    frames = [
        layer,
        layer.assign(**dict(zip(columns, layer.get_coordinates().to_numpy().T, strict=True))),
        layer.assign(**survey[columns]),
        layer.assign(**dict(zip(columns, (layer.to_crs(3857).geometry.x, 8e6), strict=True))),
    ]
    for frame in frames:
        np.testing.assert_array_equal(placed(model, frame), own)
        np.testing.assert_array_equal(placed(model, frame[3:4]), own[3:4])


def test_every_question_takes_a_grid_in_another_system():
    fit = stb.SpaceTimeModel("d ~ 1", tows(), **NAMES, covariance="independent").fit()
    grid = stb.make_grid(BOX.to_crs(3338), 3e4, **NAMES)
    plain = pd.DataFrame(grid.to_crs(4326).get_coordinates().to_numpy(), columns=["lon", "lat"])
    total = fit.total(frame=grid, weights=grid["area"] / 1e6)["estimate"]
    assert total.item() == pytest.approx(13_340 * tows()["d"].mean(), rel=0.01)
    assert fit.mean(frame=grid)["estimate"].item() == pytest.approx(tows()["d"].mean())
    np.testing.assert_allclose(fit.predict(grid)["se"], fit.predict(plain)["se"])
    np.testing.assert_allclose(placed(fit.model, grid), placed(fit.model, plain), atol=1e-6)


def test_geometry_of_something_else_leaves_the_columns_in_charge():
    ports = geopandas.points_from_xy([-140] * 30, [59] * 30, crs=4326)
    survey = geopandas.GeoDataFrame(tows(), geometry=ports)
    model = stb.SpaceTimeModel("d ~ 1", survey, **NAMES)
    assert model.spec.locate(survey[:9], "frame").surveyed.all()


def test_a_far_frame_asks_for_the_system_of_the_survey():
    survey = tows().rename(columns={"lon": "x", "lat": "y"})
    frame = as_layer(tows(), 3338).rename(columns={"east": "x", "north": "y"})
    with pytest.raises(stb.InputError, match=r"Alaska Albers.*crs="):
        placed(stb.SpaceTimeModel("d ~ 1", survey, x="x", y="y"), frame)
    model = stb.SpaceTimeModel("d ~ 1", survey, x="x", y="y", crs=4326)
    assert model.spec.locate(frame, "frame").surveyed.all()


@pytest.mark.parametrize("area", [None, False])
@pytest.mark.parametrize(
    ("own", "other"), [(3338, 4326), (4326, 3338), (32605, 4267), (4326, 4326)]
)
def test_the_surveys_own_polygons_match_their_counts(own, other, area):
    x, y = np.indices((4, 4)).reshape(2, -1) / 2 + [[-152], [57]]
    counts = np.where(np.arange(16) % 3, np.arange(16), np.nan)
    cells = geopandas.GeoSeries(shapely.box(x, y, x + 0.5, y + 0.5), crs=4326).to_crs(own)
    sites = geopandas.GeoDataFrame({"count": counts}, geometry=cells)
    model = stb.SpaceTimeModel("count ~ 1", sites, area=area)
    frame = sites.to_crs(3857).to_crs(other).drop(columns="count")
    np.testing.assert_array_equal(model.spec.locate(frame, "frame").counts, counts)
    np.testing.assert_array_equal(model.spec.locate(frame[::-5], "frame").counts, counts[::-5])
    shifted = sites.set_geometry(cells.translate(np.ptp(cells.total_bounds[::2]) / 40))
    assert not model.spec.locate(shifted.to_crs(other), "frame").surveyed.any()


def test_a_mesh_covers_a_boundary_in_another_system():
    survey = as_layer(tows(), 32605)
    mesh = stb.make_mesh(survey, "east", "north", vertices=40, margin=0, boundary=BOX)
    covered = shapely.MultiPoint(mesh.vertices).convex_hull
    assert covered.contains(BOX.to_crs(32605).geometry[0])


@pytest.mark.parametrize("cell", [10, 1.5, (0.5, 5)])
def test_cells_that_do_not_fit_ask_for_the_system(cell):
    corners = pd.DataFrame({"x": [-152, -150, -150, -152], "y": [57, 57, 58, 58]})
    with pytest.raises(stb.InputError, match=r"do not fit a region of 2 by 1.*crs="):
        stb.make_grid(corners, cell)
    assert stb.make_grid(corners, 10, crs=4326)["area"].sum() == pytest.approx(13_340, rel=0.01)
    assert stb.make_grid(corners, cell, crs="planar")["area"].sum() == pytest.approx(2)


@pytest.mark.parametrize("side", [2, 3, 8, 9, 30])
@pytest.mark.parametrize("seed", [None, 3])
def test_a_grid_is_no_boundary(side, seed):
    points = np.indices((side, side)).reshape(2, -1).T * 100.0 / (side - 1)
    if seed and side > 2:
        points = np.random.default_rng(seed).permutation(points)
    with pytest.raises(stb.InputError, match="in order"):
        stb.make_grid(points, 10)
    with pytest.raises(stb.InputError, match="convex_hull"):
        stb.make_mesh(points, vertices=40, boundary=pd.DataFrame(points))
    hull = shapely.MultiPoint(points).convex_hull
    assert stb.make_grid(hull, 10)["area"].sum() == pytest.approx(1e4)


def test_a_grid_in_degrees_is_no_boundary():
    with pytest.raises(stb.InputError, match="in order"):
        stb.make_mesh(tows(), **NAMES, vertices=40, boundary=tows())
