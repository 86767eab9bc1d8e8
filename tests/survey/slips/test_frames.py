"""Stray or missing times and sites, and frames that do not fit the survey."""

from functools import partial

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import stbayes as stb
from stbayes.survey.forecasts import mistyped
from tests.survey.slips.cases import layer, model, refusal, says, spoil, survey, total

TABLE, YEARS = survey(), survey((2022, 2023, 2024))
CELLS = pd.DataFrame([(i, j) for i in range(60) for j in range(30)], columns=["x", "y"])


def tows(count=70):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 59, count), "y": rng.uniform(0, 29, count)})
    return table.assign(count=rng.poisson(5, count))


def both_say(table, **options):
    by_design = says(stb.design_total, table, "count", time="year", **options)
    return says(total, table, **options), by_design


def test_a_year_with_only_its_flown_rows():
    table = YEARS[(YEARS.year != 2023) | YEARS["count"].notna()]
    by_design = refusal("sites", stb.design_total, table, "count", time="year")
    by_frame = refusal("sites", total, YEARS, frame=table)
    for text in (refusal("sites", total, table), by_design, by_frame):
        assert "fewer sites than the 225 of year 2022: 2023 has 67" in text and "70%" in text
    assert "2023 has 67" in says(model(table).fit().total, [], table.year == 2024)


def test_a_year_that_lacks_part_of_the_region():
    table = YEARS.query("year != 2023 or x < 420")
    assert all("2023 lacks 75" in text for text in both_say(table))
    assert "2023 has 150" in says(stb.design_total, table[["year", "count"]], "count", time="year")
    assert "warning" not in total(YEARS, frame=table).attrs


@pytest.mark.parametrize("year", [2042, 224, 2025])
def test_a_mistyped_year(year):
    table = YEARS.copy()
    table.loc[671, "year"] = year
    for text in both_say(table, accept="times"):
        assert f"year {year} has only one site, on row 671" in text and "2024 lacks 1" in text


@pytest.mark.parametrize(
    ("surveyed", "near", "far"),
    [
        ([2022, 2024], [2010, 2060], [24, 2204, 20230]),
        ([1980, 2024], [2100], [2925]),
        ([2024], [2030], [2204]),
        ([21, 23], [40], [2023]),
        (pd.to_datetime(["2024-06-01", "2024-06-03"]), ["2030-06-01"], ["2204-06-01"]),
    ],
)
def test_a_time_far_from_the_surveys(surveyed, near, far):
    surveyed = pd.Series(surveyed, name="year")
    assert not list(mistyped(pd.Index(near).astype(surveyed.dtype), surveyed))
    for time in far:
        (slip,) = mistyped(pd.Index([time]).astype(surveyed.dtype), surveyed)
        assert slip.check == "times" and f"year '{time}'" in slip.message


def test_a_far_year_in_a_frame():
    frame = TABLE[["x", "y"]].assign(year=20230)
    assert "year '20230', so far" in refusal("times", model(YEARS).fit().total, frame=frame)


def test_a_far_year_in_the_survey_s_own_table():
    table = pd.concat([YEARS, TABLE.assign(year=20250, count=np.nan)], ignore_index=True)
    assert "year '20250', so far from the surveys" in refusal("times", total, table)


def test_a_mistyped_date_among_tows():
    table = tows().assign(day=pd.Timestamp("2020-06-01") + pd.to_timedelta(np.arange(70) // 2, "D"))
    assert not model(table, time="day").notes
    table.loc[9, "day"] = pd.Timestamp("2002-06-05")
    assert "day 2002-06-05 has only one site, on row 9" in says(model, table, time="day")


@pytest.mark.parametrize(("axis", "value"), [("x", 4020), ("y", 500.8), ("x", 0), ("y", 5080)])
def test_a_stray_coordinate(axis, value):
    table = spoil(TABLE, axis, value)
    assert "The coordinates on row 4 lie" in says(total, table)
    assert "frame's coordinates on row 4" in says(total, TABLE, frame=table[["x", "y"]])


def test_a_coordinate_that_is_mistyped_in_one_year():
    text = says(total, spoil(YEARS, "x", 400.7))
    assert "2022 lacks 1" in text and "may be mistyped" in text


@pytest.mark.parametrize("origin", [0, 400])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda cells: cells * 1000, "1,000 times too large"),
        (lambda cells: cells / 1000, "1,000 times too small"),
        (lambda cells: cells * 3.28084, "3.28084 times too large"),
        (lambda cells: cells.rename(columns={"x": "y", "y": "x"}), "swapped"),
        (lambda cells: cells + 300, "far from the surveyed sites"),
    ],
)
def test_a_misplaced_frame(origin, change, words):
    table, cells = (each.assign(x=each["x"] + origin) for each in (tows(), CELLS))
    fit = model(table).fit()
    # One that is merely far away, or is a larger region around the survey, may be meant.
    ask = (
        says
        if "far" in words or ("3.28" in words and not origin)
        else partial(refusal, "coordinates")
    )
    assert words in ask(total, table, frame=change(cells))
    assert words in says(fit.predict, change(cells))


@pytest.mark.parametrize("part", ["x < 36 and y < 18", "x < 6 and y < 3", "x > 50", "x == y == 3"])
def test_part_of_the_region_is_a_frame(part):
    assert "warning" not in total(tows(), frame=CELLS.query(part)).attrs


def test_a_region_around_the_survey_is_a_frame():
    assert "warning" not in total(tows().query("x < 45"), frame=CELLS).attrs


def test_a_tow_near_a_cell_by_chance_is_no_rounding():
    table = tows()
    table.loc[0, ["x", "y"]] = 20.001, 10.001
    assert "warning" not in total(table, frame=CELLS).attrs
    assert total(table, frame=CELLS)["observed"] == 0


def test_an_outline_is_refused_and_its_cells_are_not():
    sites = layer(TABLE)
    fit = model(sites, x=None, y=None).fit()
    outline = geopandas.GeoDataFrame(
        geometry=[shapely.box(399e3, 7699e3, 429e3, 7729e3)], crs=32606
    )
    rim = outline.set_geometry(outline.boundary)
    for frame in (outline, outline.to_crs(4326), rim, outline.geometry, outline.geometry[0]):
        with pytest.raises(stb.InputError, match=r"is an outline.*Cut it into cells"):
            fit.total(frame=frame)
    cells = sites.set_geometry(sites.buffer(1000, cap_style="square")).drop(columns="count")
    assert fit.total(frame=cells)["estimate"] == pytest.approx(225 * TABLE["count"].mean())
    assert fit.total(frame=cells.iloc[4:6])["estimate"] == TABLE["count"][4:6].sum()
