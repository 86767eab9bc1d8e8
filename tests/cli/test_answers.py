"""--compare, --trend, --composition, detection and the report."""

import errno
import hashlib
import html
import os
from pathlib import Path

import geopandas
import pytest

import stbayes as stb
from stbayes.totals.results import SOURCES
from tests import photos
from tests.cli.agency import PLACE, PLAIN, SITES, TRIALS, WHOLE, assert_same, fit, merged

BY_TRIALS = "--detection-trials trials.csv --detection-formula 'seen ~ cover'"


def part(records, name):
    return [each[name] for each in records]


def test_the_design_based_total_is_beside_the_models(agency):
    out, err = agency("--compare --forecast 2022")
    by_stratum = merged().query("year == 2018").groupby("stratum")["count"]
    header, first, *_, last = out.splitlines()
    assert "design-based ± se" in header and last.split()[-2:] == ["-", "-"]
    assert float(first.split()[-6]) == pytest.approx(15 * by_stratum.mean().sum(), abs=0.5)
    assert "stratified by 'stratum', the formula's one factor" in err and "Warning" not in err


@pytest.mark.parametrize(
    ("options", "strata", "words"),
    [
        ("--formula 'count ~ 1' --strata stratum", "stratum", "from --strata"),
        ("--formula 'count ~ 1'", None, "the formula has no factor"),
        ("--compare-strata bank", "bank", "from --compare-strata"),
        ("--frame sites.csv", "stratum", "one factor"),
    ],
)
def test_it_says_which_strata_it_used(agency, options, strata, words):
    sites = SITES.assign(bank=["north"] * 15 + ["south"] * 15)
    records, err = agency(f"--compare --json {options}", sites=sites)
    design = stb.design_total(merged(sites), "count", strata=strata, time="year")
    assert_same(part(records, "design"), design)
    assert words in err and records[0]["design"].get("strata") == strata


def test_every_answer_has_the_same_groups_weights_level_and_detection(agency):
    sites = SITES.assign(share=0.5 + SITES["x"] / 1e4)
    options = "--by stratum --by year --weights share --level 0.8 --group-size 2 --json"
    more = "--compare --trend-years 2019 2021 --composition bulls cows"
    records, _ = agency(f"{options} {more} {BY_TRIALS}", sites=sites)
    table, detection = (
        merged(sites),
        stb.Detection.from_trials("seen ~ cover", TRIALS, group_size=2),
    )
    asked = {"by": ["stratum", "year"], "weights": "share", "level": 0.8}
    totals = fit(table, detection=detection).total(**asked)
    assert_same(records, totals, ["estimate", "lower", *SOURCES])
    asked["detection"] = detection
    design = stb.design_total(table, "count", strata="stratum", time="year", **asked)
    assert_same(part(records, "design"), design)
    ratios = stb.composition(table, "bulls", "cows", formula="~ stratum", **PLACE, **asked)
    assert_same(part(records, "composition"), ratios)
    trends = part(records, "trend")
    assert_same(trends[::3], stb.trend(totals, 2019, 2021), ["se", "probability_of_decline"])
    assert trends[0] == trends[2] and (trends[0]["start"], trends[0]["end"]) == (2019, 2021)


def test_the_text_of_a_trend_a_ratio_and_the_sources_of_variance(agency):
    options = "--trend --forecast 2022 --composition bulls cows --detection 0.8 --detection-se 0.05"
    out, err = agency(options)
    _, shares, trend, ratios = (each.splitlines() for each in out.split("\n\n"))
    totals = fit(detection=stb.Detection(0.8, 0.05)).total()
    expected = [f"{totals[name].values[0] / totals['se'].values[0] ** 2:.0%}" for name in SOURCES]
    assert shares[2].split() == ["2018", *expected]
    rate = float(stb.trend(totals)["estimate"])
    assert trend[2].split()[:4] == ["2018", "to", "2021", f"{rate:+.1%}"]
    assert ratios[0] == "Composition, bulls to cows" and len(ratios) == 5 and "Warning" not in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--detection 0.8", "--detection-se"),
        ("--detection 84 --detection-se 0", "Divide a percentage"),
        ("--group-size 3", "--detection P"),
        ("--detection-trials trials.csv", "go together"),
        (f"--detection 0.8 {BY_TRIALS}", "not both"),
        (BY_TRIALS.replace("seen ~ cover", "cover ~ 1"), "of 'trials.csv'"),
        ("--trend --by stratum", "--by year"),
        ("--trend-years 2021 2030", "two or more times"),
        ("--composition bulls cows --frame sites.csv", "without those"),
        ("--composition bulls calves", "'calves'"),
        ("--compare --frame some.csv", "not all cells of it"),
        ("--title Moose", "--out DIR"),
        ("--sites absent.csv --out counts.csv/filed", "is not a folder"),
    ],
)
def test_refusals_come_before_the_fit(agency, monkeypatch, options, message):
    monkeypatch.setattr(stb.SpaceTimeModel, "fit", None)
    assert message in agency(options, status=2, some=SITES[:9])[1]


def test_a_trend_over_a_grid_leaves_the_forecast_out(agency):
    options = "--frame grid.csv --forecast 2023 --trend --json"
    records, _ = agency(options, grid=SITES)
    assert (records[-1]["year"], records[-1]["trend"]["end"]) == (2023, 2021)


def test_a_site_column_needs_a_list(agency):
    assert "go together" in agency("--site unit", WHOLE, status=2)[1]


def test_a_report_names_its_inputs_and_is_whole_or_absent(agency, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # It is slow.
    options = f"{BY_TRIALS} --compare --composition bulls cows --title 'Unit 20 & more' --out filed"
    agency(options)
    page = html.unescape(Path("filed/report.html").read_text("utf-8"))
    assert f"stbayes {PLAIN} {options}" in page and "<title>Unit 20 & more" in page
    for name in ("counts.csv", "sites.csv", "trials.csv"):
        assert hashlib.sha256(Path(name).read_bytes()).hexdigest() in page
    before = {path: path.read_bytes() for path in Path("filed").iterdir()}
    assert Path("filed/composition.csv") in before

    synced = []

    def fill_up(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", fill_up)
    out, err = agency("--out filed", status=2)
    assert "2021" in out and "No space left" in err
    assert {path: path.read_bytes() for path in Path("filed").iterdir()} == before


def test_area_total_with_detection_and_a_comparison(agency):
    plots = photos.simulate().set_crs(3338)
    plots.to_file("plots.gpkg")
    geopandas.GeoSeries([photos.REGION], crs=3338).to_file("outline.gpkg")
    start = "area-total plots.gpkg --boundary outline.gpkg --formula 'count ~ 1' --knots 2 4"
    records, _ = agency("--detection 0.8 --detection-se 0.05 --compare --json", start)
    model = photos.model(plots, knots=(2, 4), fixed=None, detection=stb.Detection(0.8, 0.05))
    assert_same(records, model.fit().total(), ["estimate", "se", *SOURCES])
    assert_same(part(records, "design"), model.design_total())
