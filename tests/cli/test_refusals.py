"""A flag that would be ignored, a total that is no use and strata in doubt are errors."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests import photos
from tests.cli.agency import JOIN, PLAIN, SITES

AREA = "area-total plots.gpkg --boundary outline.gpkg --formula 'count ~ 1'"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"{PLAIN} --anisotropy", "--anisotropy has no effect with --covariance independent,"),
        (f"{PLAIN} --space-corr exponential", "--space-corr has no effect"),
        (f"{JOIN} --covariance sum", "--covariance has no effect without --time,"),
        ("total a.csv --formula a~1 --time-corr ar1", "--time-corr has no effect without --time"),
        (f"{PLAIN} --draws 4000", "--draws has no effect"),
        (f"{PLAIN} --seed 1 --method map", "--seed has no effect"),
        (f"{PLAIN} --fixed nugget=1 --fixed 'nugget = 2'", "'nugget' more than once"),
        (f"{PLAIN} --mesh-files a b --boundary c", "--boundary has no effect"),
        ("total counts.csv:a --formula a~1 --sheet b", "--sheet has no effect"),
        (f"{PLAIN} --sheet counts", "one table of text, on which sheet="),
        (f"{PLAIN} --sites sites.csv:units", "would have no effect"),
        (f"{AREA} --draws 1000", "--draws has no effect"),
        (f"{AREA} --knots 0 0 --seed 1", "--seed has no effect"),
        (f"{AREA} --overdispersion classic --trim 0.5", "--trim has no effect"),
        (f"{AREA} --fixed dispersion=1 --fixed dispersion=2", "more than once"),
        ("study higham --list --json", "--json has no effect with --list"),
        ("study higham --replicates 1000000000", "the limit is 100,000"),
    ],
)
def test_an_idle_flag_is_an_error(agency, command, words):
    out, err = agency(start=command, status=2)
    assert words in err and not out


@pytest.mark.parametrize("options", ["--x east", "--covariates plots.gpkg"])
def test_a_flag_that_the_files_make_idle_is_an_error(agency, options):
    photos.simulate().set_crs(3338).to_file("plots.gpkg")
    geopandas.GeoSeries([photos.REGION], crs=3338).to_file("outline.gpkg")
    assert f"{options.split()[0]} has no effect" in agency(options, AREA, status=2)[1]


def test_a_way_of_reading_must_suit_some_file(agency):
    SITES.assign(count=1).to_excel("sites.xlsx", index=False)
    command = "total sites.xlsx --formula count~1 --encoding cp1252"
    assert "on which encoding=" in agency(start=command, status=2)[1]
    SITES.to_excel("sites.xlsx", index=False)
    assert agency("--sites sites.xlsx --encoding cp1252") == agency()


def spoil(monkeypatch, change):
    total = stb.SpaceTimeFit.total
    monkeypatch.setattr(stb.SpaceTimeFit, "total", lambda *a, **k: change(total(*a, **k)))


@pytest.mark.parametrize("options", ["", "--json --out report"])
@pytest.mark.parametrize(
    "change",
    [
        lambda t: (0 * t).assign(lower=np.nan * t["lower"], upper=np.nan * t["upper"]),
        lambda t: t.assign(se=t["se"].where(t["year"] > 2018, np.inf)),
        lambda t: np.nan * t,
    ],
)
def test_no_usable_total_is_an_error(agency, monkeypatch, tmp_path, change, options):
    spoil(monkeypatch, change)
    out, err = agency(options, status=2)
    assert "no usable total" in err and not out and not (tmp_path / "report").exists()


def test_weights_of_zero_leave_no_total(agency):
    assert "no usable total" in agency("--weights none", status=2, sites=SITES.assign(none=0))[1]


def test_a_fit_that_failed_is_shown_and_is_an_error(agency, monkeypatch):
    monkeypatch.setattr(stb.SpaceTimeFit, "converged", False)
    out, err = agency(status=2)
    assert "2018" in out and "Error: The fit did not converge" in err


def test_numpys_warnings_are_not_shown(agency, monkeypatch):
    spoil(monkeypatch, lambda totals: totals.assign_attrs(large=np.exp(1e4)))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert agency()[1] == ""


def test_a_study_in_which_all_fails_is_an_error(agency, monkeypatch):
    failing = {"one": lambda rng: (0, 1.0)}, {"none": lambda data: 1 / data}
    monkeypatch.setattr(stb, "published_study", lambda name: failing)
    _, err = agency(start="study higham --replicates 2 --workers 1 --json", status=2)
    assert "Every estimate failed" in err


def flown_by(high, north):
    """200 sites, flown at rates that are multiplied so in the high stratum and in the north."""
    rng, number = np.random.default_rng(0), np.arange(200)
    table = pd.DataFrame({"x": number % 20, "y": number // 20, "code": number % 2})
    table["stratum"] = np.where(table["code"], "high", "low")
    table["bank"] = np.where(number < 100, "north", "south")
    flown = 5 * high ** table["code"] * north ** (number < 100)
    is_flown = number % 100 // 2 < flown
    return table.assign(count=np.where(is_flown, rng.poisson(2 + 6 * table["code"]), np.nan))


COMPARE = "total all.csv --x x --y y --covariance independent --compare"


@pytest.mark.parametrize(
    "options",
    [
        "count~bank+stratum",
        "count~code",
        "count~1 --accept strata",
        "count~bank --accept strata",
        "count~bank+code",
        "count~stratum --strata bank",
    ],
)
def test_the_strata_are_what_was_flown_unevenly(agency, options):
    table = flown_by(8, 1)
    table["flown"] = np.where(table["count"].isna(), "no", "yes")
    (record,), err = agency(f"--json --formula {options}", COMPARE, all=table)
    expected = 100 * table.groupby("stratum")["count"].mean().sum()
    assert record["design"]["estimate"] == pytest.approx(expected) and "unevenly" in err


@pytest.mark.parametrize("rates", [(3, 3), (1, 1)])
def test_strata_in_doubt_are_refused_with_a_cure(agency, rates):
    table, formula = flown_by(*rates), "--json --formula count~bank+stratum"
    assert "joins those" in agency(formula, COMPARE, status=2, all=table)[1]
    table["both"] = table["bank"] + table["stratum"]
    (record,), _ = agency(f"{formula} --compare-strata both", COMPARE, all=table)
    expected = 50 * table.groupby("both")["count"].mean().sum()
    assert record["design"]["estimate"] == pytest.approx(expected)
