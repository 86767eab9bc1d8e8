"""What the report says, against figures worked out from the table."""

import hashlib
import pickle
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import stbayes as stb
from stbayes.output import units
from stbayes.output.text import totals_table
from tests import photos
from tests.surveys import fixed_fit, near, simulate

YEARS = dict(zip((0, 1, 2, 4, 5, 8), (2015, 2016, 2017, 2019, 2020, 2023), strict=True))
# 2019 was not flown, and 2023 is a forecast.
TABLE = simulate(missing=12).assign(
    t=lambda d: d["t"].map(YEARS),
    count=lambda d: d["count"].round().where(~d["t"].isin([2019, 2023])),
    area_km2=2.0,
    inside=lambda d: 1 * (d["site"] < 12),
    share=lambda d: np.where(d["site"] < 8, 0.5, 1),
)
LAST = TABLE[TABLE["t"] == 2020]


@pytest.fixture(scope="module")
def fit():
    return fixed_fit(TABLE, "count ~ cover + zone")


def out_of(rows):
    return f"{rows['count'].count()} of {len(rows)}"


def test_the_top_of_the_page(fit, written, tmp_path):
    (file := tmp_path / "counts.csv").write_text("abc")
    page = written(fit, title="Elk <2020>", files=[file], command="stbayes total 'a b.csv'")
    assert page.text.startswith("Elk <2020> Estimated total of count.")
    assert f"stbayes {stb.__version__}" in page.text and page.code == "stbayes total 'a b.csv'"
    assert f"{file.name} , 3 bytes {hashlib.sha256(b'abc').hexdigest()}" in page.text

    totals = fit.total()
    last, change, trend = totals.sel(t=2020), stb.difference(totals, 2020, 2017), stb.trend(totals)
    shown = page.text.replace("−", "-")
    assert f"t 2020 {last['estimate']:.1f} " in shown
    assert f"CV {last['se'] / last['estimate']:.0%}." in shown
    assert f"Change since 2017 {change['estimate']:+.1f} (" in shown
    assert f"Trend, 2015 to 2020 {trend['estimate']:+.1%} a year" in shown
    assert not page.failed and page.verdicts["No survey"] == "note"


def test_the_trend_can_be_over_a_span(fit, written):
    rate = float(stb.trend(fit.total(), 2016, 2020)["estimate"])
    text = written(fit, trend_years=(2016, 2020)).text.replace("−", "-")
    assert f"Trend, 2016 to 2020 {rate:+.1%} a year" in text


def test_a_year_without_a_survey_has_no_count(fit, written):
    totals, page = fit.total(), written(fit)
    for rows in (page.table("Estimates"), page.table("Effort"), totals_table(totals).rows):
        assert [row[0] for row in rows if row[-1] == "no survey"] == ["2019", "2023"]
        assert rows[5][-1] == f"{LAST['count'].sum():.0f}"
    table = pd.read_csv(page.folder / "totals.csv")
    assert list(table)[:6] == ["t", "estimate", "se", "lower", "upper", "observed"]
    assert list(table["t"][table["surveyed"] == 0]) == [2019, 2023]
    assert table["cv"].values == near(totals["se"] / totals["estimate"])


def test_effort_and_counts_follow_the_weights(fit, written):
    inside, counted = LAST[LAST["inside"] == 1], LAST["count"].sum()
    page = written(fit, fit.total(weights=TABLE["inside"].to_numpy()))
    header, *rows = page.table("Effort")
    assert header[:4] == ["t", "zone east", "zone west", "all"]
    assert rows[4][1:4] == [*(out_of(each) for _, each in inside.groupby("zone")), out_of(inside)]
    assert f"Counted {inside['count'].sum():.0f}." in page.text

    page = written(fit, totals := fit.total(weights="share"))
    weighted = (LAST["count"] * LAST["share"]).sum()
    assert f"Counted {counted:.0f}, which the weights make {weighted:g}." in page.text
    assert page.table("Estimates")[0][-1] == totals_table(totals).rows[0][-1] == "weighted count"

    # A mean's `observed` is the count over all the sites, and an expected total's is zero.
    for totals in (fit.mean(), fit.total(target="expected")):
        assert totals_table(totals).rows[5][-1] == str(LAST["count"].count())
    assert f"Counted {counted:.0f}." in written(fit, fit.mean()).text


def test_weights_that_a_loaded_result_lacks(fit, written):
    loaded = pickle.loads(pickle.dumps(fit))
    assert written(loaded, fit.total(weights="inside")).table("Effort")[5][3].endswith("of 12")
    assert "This is the whole survey" in written(loaded, fit.total(weights=TABLE["inside"])).text


def test_totals_by_two_columns(fit, written):
    zones = TABLE.assign(
        zone=TABLE["zone"].mask((TABLE["t"] == 2020) & (TABLE["site"] < 4), "east")
    )
    totals = fit.total(["t", "zone"], frame=zones)
    page, change = written(fit, totals), stb.difference(totals, {"t": 2020}, {"t": 2017})
    rows = page.table("Change and trend")[1:]
    assert [row[:2] for row in rows] == [["east", "2017 to 2020"], ["west", "2017 to 2020"]]
    assert [float(r[2].replace("−", "-")) for r in rows] == near(change["estimate"], abs=0.05)
    assert "do not cover the same sites" in page.text and "Sample size" in page.failed


def test_totals_over_other_places_keep_their_change(fit, written):
    page = written(fit, fit.total(frame=TABLE.assign(x=TABLE["x"] + 0.3, count=np.nan)))
    assert "t 2020 " in page.text.partition("Checks")[0] and "Change since 2017" in page.text


def test_the_python_repeats_the_analysis(fit, written, monkeypatch):
    totals = fit.mean(["t", "zone"], "share", level=0.8, interval="normal")
    page, found = written(fit, totals), {}
    monkeypatch.chdir(page.folder)
    exec(page.code, found)
    assert found["totals"]["upper"].values == near(totals["upper"])
    checksum = page.text.partition("columns ")[2][:64]
    assert checksum in written(stb.load("result.nc")).text
    other = fixed_fit(TABLE.assign(count=TABLE["count"] + 1), "count ~ cover + zone")
    assert checksum not in written(other).text


def test_density_detection_and_the_design(written):
    detection = stb.Detection(0.8, 0.05)
    fit = fixed_fit(TABLE, "count ~ cover + zone", area="area_km2", detection=detection)
    with pytest.warns(stb.StbayesWarning, match="NaN"):
        design = stb.design_total(TABLE, "count", time="t")
    page, last = written(fit, compare=design), fit.total().sel(t=2020)
    assert f"Density {last['estimate'] / 32:.2f} per km²" in page.text
    shares = [
        last[f"{name}_variance"] / last["se"] ** 2 for name in ("survey", "missed", "detection")
    ]
    assert page.table("Detection")[5][1:] == [f"{share:.0%}" for share in shares]
    assert "taken as exact" not in page.text and "0.8 ± 0.05" in fit.summary()
    assert "animals that would be seen" in page.text and "total is NaN for" in page.text
    table = pd.read_csv(page.folder / "totals.csv")
    assert table["design_estimate"][4] == near(16 * LAST["count"].mean())


def test_plots_in_metres(written):
    def in_metres(shapes):
        return shapely.transform(shapes, lambda xy: 1000 * xy + [5e5, 7e6])

    plots = photos.simulate(herd=4)
    plots = geopandas.GeoDataFrame(
        plots[["count"]], geometry=in_metres(plots.geometry.values), crs=32606
    )
    fit = stb.IntensityModel("count ~ 1", plots, in_metres(photos.REGION), knots=(0, 0)).fit()
    regions = {"west": shapely.box(0, 0, 5, 10), "corner": shapely.box(0, 0, 0.2, 0.2)}
    totals = fit.total({name: in_metres(each) for name, each in regions.items()}, "none")
    page, west = written(fit, totals), photos.simulate(herd=4).query("x < 5")["count"]
    assert page.table("Effort")[1][:4] == ["west", "72", str((west > 0).sum()), str(west.sum())]
    assert page.table("Effort")[1][-1] == "23.0%" and page.table("Estimates")[2][-1] == "no survey"
    assert (
        f"{totals['estimate'].sel(region='west') / 50:.2f}" in page.table("Area and density")[1][2]
    )
    assert "per km²" in page.text and page.failed == {"Overdispersion"}


def test_a_posterior_of_format_1(written):
    page = written(stb.load(Path(__file__).parents[1] / "formats" / "1-plot-posterior.nc"))
    assert page.verdicts["Approximation"] == "note" and "method='laplace'" in page.code


@pytest.mark.parametrize(
    ("column", "unit"),
    [
        ("Area (sq km)", "km²"),
        ("AREAKM2", "km²"),
        ("area_ha", "ha"),
        ("size_m2", "m²"),
        ("sq_mi", "mi²"),
        ("alpha", "unit of 'alpha'"),
        ("area_100_m2", "unit of 'area_100_m2'"),
    ],
)
def test_units_from_a_name(column, unit):
    assert units.of_column(column).name == unit


@pytest.mark.parametrize(
    ("crs", "length"), [("format 2:", ""), ("format 2:EPSG:32607", "m"), ("format 2:plane:", "")]
)
def test_units_of_a_result_that_keeps_the_plane_of_format_2(crs, length):
    assert units.of_coordinates({"crs": crs}).length == length


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"title": 2020}, "title must be text"),
        ({"files": ["absent.csv"]}, "no such file"),
        ({"files": [TABLE]}, "files must be paths"),
        ({"compare": TABLE}, "'compare' must be"),
        ({"composition": TABLE}, "stb.composition"),
    ],
)
def test_bad_arguments(fit, tmp_path, given, words):
    with pytest.raises(stb.InputError, match=words):
        fit.report(tmp_path / "out", **given)
    assert not any(tmp_path.iterdir())
