"""--sites and --forecast."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests.cli.agency import COUNTS, JOIN, SITES, WHOLE, assert_same, fit, merged

YEARS = (2018, 2019, 2020, 2021, 2022)
BY_YEAR = merged()[[*SITES.columns, "year"]]
BY_YEAR.loc[(BY_YEAR["year"] == 2021) & (BY_YEAR["x"] == 0), "stratum"] = "low"


def changed(table, row, **values):
    table = table.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table


def test_two_files_give_the_totals_of_one_in_the_released_shape(agency):
    records, err = agency("--json")
    assert_same(records, fit().total())
    released = ["year", "estimate", "se", "lower", "upper", "observed"]
    assert list(records[0]) == [*released, "own_level", "own_level_se"]
    assert "Warning" not in err


def test_a_layer_of_polygons_keeps_its_areas(agency):
    centres = geopandas.GeoSeries.from_xy(SITES["x"], SITES["y"] + 1.5e6, crs=3338)
    shapes = centres.buffer(400 + 3 * np.arange(30), cap_style="square")
    layer = geopandas.GeoDataFrame(SITES[["unit", "stratum"]], geometry=shapes)
    layer.rename(columns={"unit": "UNIT"}).to_file("units.shp")
    records, _ = agency("--sites units.shp --time year --forecast 2022 --json", JOIN)
    whole = merged(SITES.assign(size=layer.area), years=(2018, 2019, 2021, 2022))
    assert_same(records, fit(whole, area="size").total())


def test_two_sheets_whose_sites_are_named_like_decimals(agency):
    pytest.importorskip("openpyxl")
    codes = dict(zip(SITES["unit"], (f"1.{number}" for number in range(1, 31)), strict=True))
    with pd.ExcelWriter("book.xlsx") as book:
        for name, table in {"units": SITES, "flown": COUNTS}.items():
            table.replace(codes).to_excel(book, sheet_name=name, index=False)
    start = JOIN.replace("counts.csv", "book.xlsx:flown").replace("sites.csv", "book.xlsx:units")
    assert_same(agency("--x x --y y --time year --json", start)[0], fit().total())


def test_a_single_survey(agency):
    records, _ = agency("--x x --y y --json", JOIN, counts=COUNTS[:14].drop(columns="year"))
    assert_same(records, fit(merged(years=[2018])).total())


def test_a_flag_and_notes_in_both_files(agency):
    counts = COUNTS.assign(flown=np.where(COUNTS.index == 3, "no", "yes"), notes="fog")
    options = "--surveyed flown --forecast 2022 --json"
    records, err = agency(options, counts=counts, sites=SITES.assign(notes="burn"))
    assert_same(records, fit(merged(counts=COUNTS.drop(3), years=(2018, 2019, 2021, 2022))).total())
    assert "Warning" not in err


def test_visits(agency):
    counts = pd.concat([COUNTS, COUNTS[-3:].assign(count=9)])
    records, _ = agency("--repeats visits --forecast 2022 --compare --json", counts=counts)
    whole = merged(counts=counts, years=(2018, 2019, 2021, 2022))
    assert_same(records, fit(whole, repeats="visits").total())
    means = counts.groupby(["unit", "year"], as_index=False).mean()
    design = stb.design_total(merged(counts=means), "count", strata="stratum", time="year")
    assert_same([each["design"] for each in records[:3]], design)


@pytest.mark.parametrize(
    ("options", "tables", "parts"),
    [
        (
            "",
            {"counts": changed(changed(COUNTS, 40, unit="Z9"), [0, 20], unit="u 01")},
            [
                "'u 01' on lines 2 and 22 of 'counts.csv': probably 'U01' on line 3 of 'sites.csv'",
                "'Z9' on line 42 of 'counts.csv': nothing like it",
            ],
        ),
        ("", {"sites": pd.concat([SITES, SITES[4:5]])}, ["'U04' on lines 6 and 32 of 'sites.csv'"]),
        ("", {"sites": changed(SITES, 4, unit="")}, ["missing on line 6 of 'sites.csv'"]),
        ("", {"sites": changed(SITES, 4, x="")}, ["'x'", "missing on line 6 of 'sites.csv'."]),
        ("", {"counts": changed(COUNTS, 5, count="3?")}, ["'3?' on line 7 of 'counts.csv'"]),
        ("", {"counts": COUNTS.rename(columns={"unit": "su"})}, ["'unit'", "of 'counts.csv'"]),
        ("", {"sites": changed(SITES, 29, unit="Total")}, ["line 31 of 'sites.csv'", "a sum"]),
        ("", {"sites": changed(SITES, 0, stratum="")}, ["missing on line 2 of 'sites.csv'."]),
        ("", {"sites": SITES.assign(Count=0)}, ["'sites.csv', has the column 'count'"]),
        ("", {"counts": COUNTS.assign(Stratum="high")}, ["disagree", "is 'low' on line"]),
        ("", {"sites": SITES.assign(year=2018)}, ["no rows for '2019' and '2021'"]),
        ("--formula 'count ~ cover'", {}, ["Move it from 'counts.csv' to the list of sites"]),
        ("--repeats visits", {"sites": changed(SITES, 1, x=0)}, ["lines 2 and 3 of 'sites.csv'"]),
        ("--forecast 2022,2023", {}, ["a number like 2021", "once for each"]),
        ("--forecast 2022 --formula 'count ~ factor(year)'", {}, ["a mean of its own"]),
        ("--forecast 2022 --by stratum", {}, ["--by year"]),
        (
            "--forecast 2022 --formula 'count ~ snow'",
            {"sites": BY_YEAR.assign(snow=BY_YEAR["year"] % 7)},
            ["'snow' has one value for each year"],
        ),
    ],
)
def test_refusals_name_the_right_file(agency, options, tables, parts):
    _, err = agency(options, status=2, **tables)
    assert all(part in err for part in parts), err


def test_a_slip_names_the_line_of_the_counts(agency):
    _, err = agency("--forecast 2022", counts=changed(COUNTS, 30, count=9999), status=2)
    site = int(COUNTS["unit"][30][1:]) + 2
    assert f"9999 on line 32 of 'counts.csv' (joined to line {site} of 'sites.csv')" in err


def test_a_blank_among_the_flown_sites_may_be_a_zero(agency):
    assert "blank on line 7 of 'counts.csv'" in agency(counts=changed(COUNTS, 5, count=""))[1]


def test_strata_that_only_the_counts_give_for_every_site(agency):
    counts = BY_YEAR.merge(COUNTS, how="left")
    records, err = agency("--json", counts=counts, sites=SITES.drop(columns="stratum"))
    assert_same(records, fit(counts).total())
    assert "Warning" not in err


@pytest.mark.parametrize("how", ["sites", "whole", "frame"])
def test_forecasts(agency, how):
    options = "--forecast 2022 --forecast 2020 --forecast 2021 --json"
    options += " --frame sites.csv" * (how == "frame")
    records, err = agency(options) if how == "sites" else agency(options, WHOLE, whole=merged())
    assert [each["year"] for each in records] == list(YEARS) and records[-1]["observed"] == 0
    assert_same(records, fit(merged(years=YEARS)).total())
    assert "year 2021 was surveyed" in err and "Warning" not in err


def test_a_forecast_keeps_the_last_strata_and_says_so(agency):
    records, err = agency("--forecast 2022 --json", sites=BY_YEAR)
    sites = pd.concat([BY_YEAR, BY_YEAR[-30:].assign(year=2022)])
    assert_same(records, fit(sites.merge(COUNTS, how="left")).total())
    assert "as it was in '2021'" in err and "'stratum' changes" in records[-1]["warning"]


def test_a_forecast_of_a_date(agency):
    counts = COUNTS.assign(year="15/11/" + COUNTS["year"].astype(str))
    assert "a date like" in agency("--forecast 2022", status=2, counts=counts)[1]
    records, _ = agency("--forecast 2022-11-15 --json", counts=counts)
    assert records[-1]["year"] == "2022-11-15"
    whole = merged(years=(2018, 2019, 2021, 2022))
    assert_same(records, fit(whole.assign(year=whole["year"].astype(str) + "-11-15")).total())


def test_a_forecast_hides_no_slip(agency):
    _, err = agency("--forecast 2032", WHOLE, whole=merged().dropna())
    assert "taken as a census" in err and "'2032' is further from the surveys" in err
    assert "(--accept times)" in agency("--forecast 2202", status=2)[1]
    assert "'2202', so far from the surveys" in agency("--forecast 2202 --accept times")[1]
