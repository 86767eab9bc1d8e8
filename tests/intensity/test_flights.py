"""Several flights in one model."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import linalg
from typer.testing import CliRunner

import stbayes as stb
from stbayes.cli import app
from stbayes.effects.model import in_chunks
from tests import photos
from tests.surveys import near

YEARS = [2019, 2020, 2022]
PLOTS = pd.concat(
    [photos.simulate(seed, herd=3)[seed::2].assign(year=year) for seed, year in enumerate(YEARS)]
).sample(frac=1, random_state=0, ignore_index=True)
SDS = {"coarse_sd": 0.8, "fine_sd": 0.8, "coarse_departure_sd": 0.3, "fine_departure_sd": 0.3}
SOUTH = shapely.box(0, 0, 10, 5)


def model(plots=PLOTS, boundary=photos.REGION, formula="count ~ 1", **settings):
    return photos.model(plots, boundary, formula, **{"time": "year", "resolution": 0.5, **settings})


def plain(plots=PLOTS, boundary=photos.REGION, formula="count ~ 1", **settings):
    return model(plots, boundary, formula, knots=(0, 0), fixed=None, **settings)


@pytest.fixture(scope="module")
def fit():
    return model().fit()


def test_against_one_regression_on_all_the_columns():
    fit = model(fixed={**photos.RANGES, **SDS, "overdispersion": 3}).fit()
    levels, basis = (
        pd.get_dummies(PLOTS["year"]).to_numpy(float),
        photos.matrix(PLOTS[["x", "y"]])[:, 1:],
    )
    design = np.hstack([levels, basis, *(basis * each[:, None] for each in levels.T)])
    prior, counts = (
        linalg.block_diag(np.zeros((3, 3)), np.eye(6) / 0.64, np.eye(18) / 0.09),
        PLOTS["count"].to_numpy(),
    )
    mean = counts + 0.5
    for _ in range(40):
        information = design.T * mean @ design / 3 + prior
        effects = np.linalg.solve(
            information, design.T @ (mean * np.log(mean / 0.16) + counts - mean) / 3
        )
        mean = 0.16 * np.exp(design @ effects)
    assert_allclose(fit.fitted(), mean, rtol=1e-7)
    assert list(fit.coefficients["term"]) == [f"year[{year}]" for year in YEARS]
    assert_allclose(fit.coefficients["se"], np.sqrt(np.diagonal(np.linalg.inv(information))[:3]))
    assert_allclose(fit.weights["fine_departure_weights"].sel(year=2020), effects[17:21], rtol=1e-5)


def test_chunks_hold_each_row_once():
    kinds = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [500, 3, 40]))
    rows, is_real = in_chunks(kinds)
    assert sorted(rows[is_real]) == list(range(543)) and rows.size < 800
    assert (kinds[rows] == kinds[rows[:, :1]]).all()


def test_totals_by_time_answer_the_questions_of_change(fit):
    totals, design = fit.total(), fit.model.design_total()
    assert list(totals["year"]) == YEARS and totals["covariance"].shape == (3, 3)
    assert_allclose(totals["observed"], PLOTS.groupby("year")["count"].sum())
    assert (abs(totals["estimate"] - design["estimate"]) < design["se"]).all()
    assert stb.trend(totals)["lower"] < 0 < stb.trend(totals)["upper"]
    assert stb.ratio(totals, 2022, 2019)["estimate"] == near(
        totals["estimate"][2] / totals["estimate"][0]
    )
    halves = fit.total({"south": SOUTH, "north": photos.REGION - SOUTH})
    assert_allclose(halves["estimate"].sum("region"), totals["estimate"], rtol=1e-3)
    assert_allclose(
        halves["covariance"].sum(["region", "region_other"]),
        totals["covariance"],
        atol=0.2 * totals["se"].min() ** 2,
    )


def test_predictions_and_maps_name_their_flight(fit):
    assert_allclose(fit.predict()["estimate"] * 0.16, fit.fitted(), rtol=1e-6)
    assert_allclose(
        fit.surface(10)["estimate"].sel(year=2020), fit.surface(10, time=2020)["estimate"]
    )
    with pytest.raises(stb.InputError, match="needs the column 'year'"):
        fit.predict(PLOTS.drop(columns="year"))
    with pytest.raises(stb.InputError, match="No flight is of 2021"):
        fit.plot_map(time=2021)


def test_each_flight_may_have_its_own_region():
    plots = PLOTS.query("year > 2019 or y < 5")
    regions = {2019: SOUTH, "2020": photos.REGION, 2022.0: photos.REGION}
    layer = geopandas.GeoDataFrame({"year": YEARS}, geometry=list(regions.values()))
    expected = plots.groupby("year")["count"].mean() / 0.16 * [50, 100, 100]
    for boundary in (regions, layer):
        totals = plain(plots, boundary).fit().total()
        assert_allclose(totals["estimate"], expected)
        assert np.isfinite(stb.trend(totals)["se"])
    with pytest.raises(stb.InputError, match="boundary has nothing for year 2022"):
        plain(plots, layer[:2])


@pytest.mark.long
def test_each_flight_may_have_its_own_covariates():
    def ice(x, y, time):
        return {"ice": np.sin(x / 2 + time) + 0 * y}

    grid = pd.DataFrame(
        np.mgrid[:24, :24].reshape(2, -1).T * 10 / 24 + 5 / 24 - 0.01, columns=["x", "y"]
    )
    by_year = {year: grid.assign(**ice(grid["x"], grid["y"], year)) for year in YEARS}
    table = pd.concat(by_year, names=["year"]).reset_index("year")
    sources = by_year, table, table.set_index(["year", "x", "y"]).to_xarray()
    first, *others = (plain(formula="count ~ ice", covariates=each) for each in sources)
    assert_allclose(first.spec.matrix[:, 3], ice(PLOTS["x"], 0, PLOTS["year"])["ice"], atol=0.11)
    for other in (*others, first.with_changes()):
        assert_allclose(other.spec.matrix, first.spec.matrix)
    exact = plain(formula="count ~ ice", covariates=ice).fit().total()
    assert_allclose(first.fit().total()["estimate"], exact["estimate"], rtol=0.03)


@pytest.mark.long
def test_a_flight_that_saw_nothing():
    with pytest.warns(stb.StbayesWarning, match="Every count is zero for year 2020"):
        totals = plain(PLOTS.assign(count=PLOTS["count"] * (PLOTS["year"] != 2020))).fit().total()
    empty = totals.sel(year=2020)
    assert empty["estimate"] == 0 and empty["upper"] > 3 * (100 / (72 * 0.16) - 1)
    with pytest.raises(stb.InputError, match="2020"):
        stb.trend(totals)


def test_refusals():
    for message, settings in {
        "has its own level already": {"formula": "count ~ year"},
        "effort already": {"formula": "count ~ offset(log(x))"},
        "name that results use": {"time": "x"},
        "limit is 100 flights": {"plots": PLOTS.assign(year=PLOTS.index)},
        "is missing on row": {"plots": PLOTS.assign(year=PLOTS["year"].mask(PLOTS.index == 3))},
    }.items():
        with pytest.raises(stb.InputError, match=message):
            plain(**settings)


@pytest.mark.long
def test_dates_are_saved_and_reported(tmp_path):
    dated = PLOTS.assign(year=PLOTS["year"].astype(str) + "-06-15", notes="private")
    fit = model(dated, dict.fromkeys(dated["year"].unique(), photos.REGION)).fit()
    page = fit.report(tmp_path, compare=fit.model.design_total()).read_text("utf-8")
    assert "3 flights share" in page and "2022-06-15" in page and "a year" in page
    again = stb.load(tmp_path / "result.nc")
    assert "notes" not in again.model.arguments["plots"]
    assert_allclose(again.total()["covariance"], fit.total()["covariance"])
    zoned = dated.assign(year=pd.to_datetime(dated["year"]).dt.tz_localize("America/Anchorage"))
    assert "2022-06-15" in plain(zoned).fit().report(tmp_path / "zoned").read_text("utf-8")
    assert "2020-06-15" in again.plot_map(time="2020-06-15").figure.axes[1].get_ylabel()


@pytest.mark.long
def test_the_posterior_agrees_with_the_fit(fit, tmp_path):
    posterior = fit.model.sample("laplace")
    ours, theirs = posterior.total(), fit.total()
    assert_allclose(ours["se"], theirs["se"], rtol=0.15)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.3 * theirs["se"]).all()
    assert posterior.draws["fine_departure_weights"].dims == ("chain", "draw", "year", "fine_knot")
    posterior.save(tmp_path / "drawn.nc")
    assert_allclose(stb.load(tmp_path / "drawn.nc").total()["se"], ours["se"])


def test_a_geotiff_for_each_flight(tmp_path):
    import rasterio

    files, x = {}, np.arange(0.25, 10, 0.5)
    for year in YEARS:
        files[year] = tmp_path / f"scene_{year}.tif"
        grid = {"transform": rasterio.Affine(0.5, 0, 0, 0, -0.5, 10), "width": 20, "height": 20}
        with rasterio.open(files[year], "w", "GTiff", count=1, dtype="float64", **grid) as file:
            file.write(np.tile(np.sin(x + year), (20, 1)), 1)
    for covariates in (files, {"ice": files}):
        declared = plain(formula="count ~ ice", covariates=covariates)
        assert_allclose(declared.spec.matrix[:, 3], np.sin(PLOTS["x"] + PLOTS["year"]), atol=0.26)
    (fit := declared.fit()).save(tmp_path / "fit.nc")
    assert_allclose(stb.load(tmp_path / "fit.nc").total()["se"], fit.total()["se"])


def test_the_command_gives_a_trend(tmp_path):
    PLOTS.drop(columns="geometry").to_csv(tmp_path / "plots.csv", index=False)
    geopandas.GeoSeries([photos.REGION], crs=32607).to_file(tmp_path / "region.gpkg")
    words = "--formula count~1 --width 0.4 --knots 0 0 --time year --trend --json --crs 32607"
    files = [str(tmp_path / "plots.csv"), "--boundary", str(tmp_path / "region.gpkg")]
    shown = json.loads(CliRunner().invoke(app, ["area-total", *files, *words.split()]).stdout)
    assert [each["year"] for each in shown] == YEARS
    old = CliRunner().invoke(app, ["area-total", *files, *words.split(), "--published"]).stdout
    assert json.loads(old)[0]["se"] == near(plain(published=True).fit().total()["se"][0], rel=1e-3)
    assert shown[0]["trend"]["se"] == near(stb.trend(plain().fit().total())["se"], rel=1e-3)
