"""Land in a mesh: how it is read and followed, and what is said of rows on it."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure

import stbayes as stb
from stbayes.survey.slips.land import cells_on_land

SITES = np.random.default_rng(0).uniform(0, 100, (200, 2))
_along = np.linspace(0, 1, 200)
WINDING = shapely.LineString(np.column_stack([50 + 20 * np.sin(6 * _along), 120 * _along - 40]))
MAINLAND = shapely.box(-90, -90, 40, 40)


def at_sea(land):
    return SITES[~shapely.contains_xy(land, *SITES.T)]


def land_of(mesh):
    return shapely.union_all(shapely.polygons(mesh.vertices[mesh.triangles[mesh.barrier]]))


@pytest.mark.parametrize("width", [3, 0.3])
def test_no_water_crosses_a_thin_spit(width):
    land = WINDING.buffer(width / 2)
    mesh = stb.make_mesh(sites := at_sea(land), barrier=land)
    water = shapely.polygons(mesh.vertices[mesh.triangles[~mesh.barrier]])
    spine = shapely.clip_by_rect(WINDING, 0, -20, 100, 70)
    assert not shapely.intersects(water, spine).any()
    assert not shapely.intersects_xy(land_of(mesh), *sites.T).any()
    assert land_of(mesh).area < 1.1 * land.area
    assert len(mesh.vertices) < 1.5 * len(stb.make_mesh(sites).vertices)


def test_an_intricate_shore_adds_few_vertices():
    turns = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    radii = 45 + 2 * np.sin(150 * turns) + 5 * np.sin(5 * turns)
    lake = shapely.Polygon(50 + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]))
    land = shapely.box(-500, -500, 500, 500) - lake
    mesh = stb.make_mesh(sites := at_sea(land), barrier=land)
    assert len(mesh.vertices) < 3 * len(stb.make_mesh(sites).vertices)
    assert not shapely.intersects_xy(land_of(mesh).buffer(-0.1), *sites.T).any()
    assert mesh.mass_with(~mesh.barrier).sum() == pytest.approx(lake.area, rel=0.1)


@pytest.mark.parametrize("land", [shapely.box(900, 0, 999, 9), shapely.Polygon()])
def test_no_land_gives_the_plain_mesh(land):
    with pytest.warns(stb.StbayesWarning, match="no effect"):
        mesh = stb.make_mesh(SITES, barrier=land)
    np.testing.assert_array_equal(mesh.vertices, stb.make_mesh(SITES).vertices)


def test_a_file_of_the_worlds_land_follows_projected_sites(tmp_path):
    spit = shapely.box(-129.52, 40, -129.48, 51.8)
    world = [spit | shapely.box(-170, -60, 170, 45), shapely.box(-180, -90, 180, -70)]
    geopandas.GeoSeries(world, crs=4326).to_file(tmp_path / "land.gpkg")
    degrees = at_sea(shapely.box(47, 0, 53, 100)) / 100 + [-130, 51]
    sites = geopandas.GeoDataFrame(geometry=shapely.points(degrees), crs=4326).to_crs(32609)
    found = land_of(stb.make_mesh(sites, barrier=tmp_path / "land.gpkg"))
    spit = geopandas.GeoSeries([spit.segmentize(0.1)], crs=4326).to_crs(32609)[0]
    expected = spit & shapely.box(0, found.bounds[1], 1e6, 1e7)
    assert (found ^ expected).area < 0.1 * expected.area and expected.area > 2e8


def test_the_plot_fills_the_land():
    mesh = stb.make_mesh(at_sea(MAINLAND), barrier=MAINLAND)
    paths = mesh.plot(Figure().subplots()).collections[0].get_paths()
    assert shapely.union_all([shapely.Polygon(p.vertices) for p in paths]).equals(land_of(mesh))


def test_rows_on_land_are_named():
    table = pd.DataFrame(at_sea(MAINLAND), columns=["x", "y"])
    table["z"], square = np.sin(table["x"]), shapely.box(0, 0, 100, 100)
    mesh = stb.make_mesh(table, "x", "y", boundary=square, barrier=MAINLAND)

    def model(place, **more):
        table.loc[7, ["x", "y"]] = place
        return stb.SpaceTimeModel("z ~ 1", table, x="x", y="y", mesh=mesh, **more)

    spec = model([41, 20]).spec
    with pytest.warns(stb.StbayesWarning, match="on land.* row 7\\."):
        model([39, 20])
    with pytest.raises(stb.InputError, match=r"on land.* row 7\..*coordinates"):
        model([10, 10])
    with pytest.warns(stb.StbayesWarning, match="on land.* row 7\\."):
        model([10, 10], accept="coordinates")
    with pytest.warns(stb.StbayesWarning, match="on land.* row 7\\."):
        stb.make_mesh(table, "x", "y", barrier=MAINLAND)

    def said(region):
        frame = spec.locate(stb.make_grid(region, 10), "frame")
        wanted = np.ones(len(frame.table), bool)
        return [s.message for s in cells_on_land(mesh, frame, spec.survey.sites_of(frame), wanted)]

    assert "16% of its rows" in said(square)[0]
    assert not said(square - MAINLAND)


def test_a_barrier_that_covers_the_survey_is_refused():
    region, plain = shapely.box(-1, -1, 101, 101), stb.make_mesh(SITES)
    with pytest.raises(stb.InputError, match="covers the survey: 200 of its 200"):
        stb.make_mesh(SITES, barrier=region)
    flags = shapely.contains_xy(region, *plain.vertices[plain.triangles].mean(axis=1).T)
    table = pd.DataFrame(SITES, columns=["x", "y"]).assign(z=np.sin(SITES[:, 0]))
    mesh = stb.Mesh(plain.vertices, plain.triangles, barrier=flags)
    with pytest.raises(stb.InputError, match="covers the survey"):
        stb.SpaceTimeModel("z ~ 1", table, x="x", y="y", mesh=mesh)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([1], "each of the 2 triangles"),
        ([0, np.nan], "neither True nor False on row 1"),
        ([True, True], "covers the whole mesh"),
        (MAINLAND, "make_mesh"),
    ],
)
def test_bad_flags(flags, message):
    with pytest.raises(stb.InputError, match=message):
        stb.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]], barrier=flags)
