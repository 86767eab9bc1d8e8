"""A table as people really have it gives the same totals as a clean one."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import stbayes as stb
from stbayes.geometry.shapes import Plane
from stbayes.survey.intake import Intake
from tests import photos
from tests.survey.slips import cases
from tests.surveys import PRODUCT_SUM, fixed_fit, near, simulate

TABLE = simulate()
DATES = pd.Timestamp("2020-01-09") + pd.to_timedelta(TABLE["t"], "D")


@pytest.fixture(scope="module")
def same():
    expected = fixed_fit(TABLE).total()

    def same(totals, rel=1e-9):
        return all(
            totals[name].values == near(expected[name], rel=rel) for name in ("estimate", "se")
        )

    return same


def test_names_in_another_case_or_with_spaces_and_accents(same):
    table = TABLE.rename(columns={"count": "Élan Count", "cover": "COVER", "x": "X", "t": "T"})
    for formula in ("elan_count ~ cover", "Élan Count ~ I(Cover + 1)"):
        fit = fixed_fit(table, formula)
        assert same(fit.total()) and same(fit.total(by="T", frame=table))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d-%b-%Y", "%B %d, %Y"],
)
def test_dates_in_the_usual_spellings(same, spelling):
    totals = fixed_fit(TABLE.assign(t=DATES.dt.strftime(spelling))).total()
    assert (
        same(totals)
        and totals["t"].values.tolist() == np.unique(DATES.to_numpy(totals["t"].dtype)).tolist()
    )


def test_the_order_of_day_and_month_is_not_guessed(same, tmp_path):
    table = TABLE.assign(t=(DATES - pd.Timedelta(days=8)).dt.strftime("%d/%m/%Y"))
    with pytest.raises(stb.InputError, match=r"its day or its month first.*dayfirst="):
        fixed_fit(table)
    table.to_csv(path := tmp_path / "survey.csv", index=False)
    assert same(fixed_fit(stb.read_table(path, dayfirst=True)).total())
    assert stb.read_table(path, dayfirst=False)["t"].max() == pd.Timestamp("2020-09-01")
    with pytest.warns(stb.StbayesWarning, match="looks like dates"):
        fixed_fit(TABLE.assign(t=TABLE["t"] + 20200101))


def test_strata_spelt_two_ways(tmp_path):
    TABLE.assign(zone=TABLE["zone"].where(TABLE.index > 0, TABLE["zone"].str.upper() + " ")).to_csv(
        path := tmp_path / "survey.csv"
    )
    with pytest.warns(stb.StbayesWarning, match="'zone', 'WEST' as 'west'"):
        assert stb.read_table(path)["zone"].tolist() == TABLE["zone"].tolist()
    with pytest.raises(stb.InputError, match=r"row 0.*merge_spellings"):
        fixed_fit(TABLE.assign(zone=["A", *"a" * (len(TABLE) - 1)]), strata="zone")
    assert stb.read_table(path, merge_spellings=True)["zone"].tolist() == TABLE["zone"].tolist()


@pytest.mark.parametrize("longitude", [-141, 180])
def test_longitude_and_latitude_are_projected(same, longitude):
    plane = pyproj.Proj(f"+proj=laea +lat_0=63 +lon_0={longitude} +units=km +datum=WGS84")
    lon, lat = plane(TABLE["x"].values - 5, TABLE["y"].values - 5, inverse=True)
    table = TABLE.drop(columns=["x", "y"]).assign(Lon=lon, Lat=lat, a=lon, b=lat)
    points = geopandas.GeoDataFrame(table, geometry=shapely.points(lon, lat), crs=4326)
    for data, settings in (
        (table, {"x": "Lon", "y": "Lat"}),
        (table, {"x": "a", "y": "b", "crs": "EPSG:4326"}),
        (points, {"x": None, "y": None}),
    ):
        with pytest.warns(stb.StbayesWarning, match="projected to an equal-area plane in km"):
            fit = fixed_fit(data, **settings)
        assert same(fit.total(), 1e-4) and same(fit.total(frame=data[::-1]), 1e-4)
    with pytest.raises(stb.InputError, match="x is the longitude"):
        fixed_fit(table, x="Lat", y="Lon")
    with pytest.raises(stb.InputError, match="cannot be longitude and latitude on row 0"):
        fixed_fit(table.assign(Lat=table["Lat"].where(table.index > 0, 630)), x="Lon", y="Lat")


def test_columns_that_only_bear_those_names_are_left_alone(same):
    columns = {"x": "LONGITUDE", "y": "LATITUDE"}
    table = TABLE.rename(columns=columns)
    assert same(fixed_fit(table.assign(LATITUDE=TABLE["y"] + 85), **columns).total())
    assert same(fixed_fit(table, **columns, crs="planar").total())


def test_polygons_bring_their_areas():
    half = np.sqrt(TABLE["size"].groupby(TABLE["site"]).transform("first")) / 2
    squares = shapely.box(
        TABLE["x"] - half, TABLE["y"] - half, TABLE["x"] + half, TABLE["y"] + half
    )
    fit = fixed_fit(geopandas.GeoDataFrame(TABLE, geometry=squares), x=None, y=None)
    expected = fixed_fit(TABLE.assign(size=4 * half**2), area="size").total()
    assert fit.total()["estimate"].values == near(expected["estimate"])


def test_xarray(same):
    cube = TABLE.set_index(["site", "t"])[["count", "cover"]].to_xarray()
    cube = cube.assign_coords(TABLE.groupby("site")[["x", "y"]].first().to_xarray())
    assert same(fixed_fit(cube).total())


def test_too_many_design_columns():
    many = TABLE.sample(3000, replace=True, random_state=0).assign(x=np.arange(3000), count=1.0)
    with pytest.raises(stb.InputError, match=r"3,000 design columns.*'factor\(x\)'"):
        stb.SpaceTimeModel("count ~ factor(x)", many, x="x", y="y", time="t", fixed=PRODUCT_SUM)


def test_crs_never_turns_a_projected_layer_into_degrees():
    table = cases.survey()
    layer, settings = cases.layer(table), {"x": None, "y": None, "crs": "EPSG:4326"}
    survey = cases.model(layer, **settings).spec.survey
    assert survey.positions == pytest.approx(layer.get_coordinates().to_numpy())
    plots = photos.simulate()
    plots = plots.set_geometry(plots.translate(4e5, 77e5)).set_crs(32606)
    region = geopandas.GeoSeries([plots.union_all().envelope], crs=32606)
    assert photos.model(plots, region, crs=4326, knots=(0, 0), fixed=None).plots[
        "area"
    ].values == pytest.approx(0.16)


@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
@pytest.mark.parametrize("has_geometry", [False, True])
def test_a_grid_that_is_repeated_is_projected_once(has_geometry, monkeypatch):
    grid = pd.DataFrame({"lon": [-150.0, -150.1, -150.3], "lat": [61.0, 61.2, 61.1]})
    columns = (None, None) if has_geometry else ("lon", "lat")
    if has_geometry:
        squares = shapely.box(*grid.values.T, *(grid.values + 0.05).T)
        grid = geopandas.GeoDataFrame(geometry=squares, crs=4326)
    intake, sizes, place = Intake(grid, *columns, None, None, None, []), [], Plane.place
    order, once = [1, 1, 0, 2, 0, 2], intake(grid)

    def counted(plane, layer):
        sizes.append(len(layer.geometries))
        return place(plane, layer)

    monkeypatch.setattr(Plane, "place", counted)
    repeated = intake(grid.iloc[order].reset_index(drop=True))
    pd.testing.assert_frame_equal(repeated, once.iloc[order].reset_index(drop=True))
    assert sizes == [3]
