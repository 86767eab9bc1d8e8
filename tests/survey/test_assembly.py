import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import stbayes as stb

SITES = pd.DataFrame({"id": ["a", "b"], "x": [0, 1], "zone": ["low", "high"]})
COUNTS = pd.DataFrame({"id": ["b", "a", "b"], "year": [2021, 2019, 2019], "n": [4, 0, 7]})


def build(sites=SITES, counts=COUNTS, **settings):
    return stb.build_frame(sites, counts, site="id", time="year", **settings)


def test_every_site_at_every_time_with_blanks_not_zeros():
    frame = build(times=range(2020, 2023))
    assert list(frame.columns) == ["id", "x", "zone", "year", "n"]
    assert_array_equal(frame["year"], np.repeat([2019, 2020, 2021, 2022], 2))
    assert_array_equal(frame["n"], [0, 7, np.nan, np.nan, np.nan, 4, np.nan, np.nan])
    assert len(build()) == 4


def test_sites_that_change_over_time():
    sites = build().drop(columns="n").assign(zone=["low", "low", "high", "low"])
    assert build(sites).equals(sites.assign(n=[0, 7, np.nan, 4]))
    with pytest.raises(stb.InputError, match="no rows for '2020'"):
        build(sites, times=[2020])


def test_a_column_in_both_tables_must_agree():
    assert build(counts=COUNTS.assign(x=[1, 0, 1])).equals(build())
    with pytest.raises(stb.InputError, match=r"'x' is in both tables.*row 2"):
        build(counts=COUNTS.assign(x=[1, 0, 5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": COUNTS.assign(id=["b", "A", "b"])}, r"row 1 are for sites \('A'"),
        ({"counts": COUNTS.assign(year=2019)}, "counts table repeats.*rows 0 and 2"),
        ({"sites": SITES.assign(id="a")}, "sites table repeats"),
        ({"counts": COUNTS.assign(year=[2019, None, 2020])}, "missing on row 1"),
        ({"times": ["2020"]}, "values like those in column 'year'"),
    ],
)
def test_no_count_is_lost_silently(arguments, message):
    with pytest.raises(stb.InputError, match=message):
        build(**arguments)


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.dt.date, lambda d: d.dt.tz_localize("UTC")]
)
def test_dates(convert):
    dates = convert(pd.to_datetime(COUNTS["year"].astype(str) + "-11-30"))
    frame = build(counts=COUNTS.assign(year=dates), times=["2020-11-30"])
    assert_array_equal(frame["n"], [0, 7, np.nan, np.nan, np.nan, 4])


def test_years_as_categories():
    assert build(counts=COUNTS.astype({"year": "category"}), times=[2020]).equals(
        build(times=[2020])
    )


def refusal(*tables, **settings):
    with pytest.raises(stb.InputError) as error:
        build(*tables, **settings)
    return str(error.value)


@pytest.mark.parametrize(
    ("listed", "counted", "hint"),
    [
        ("B2", "b2", "upper and lower case"),
        ("B2", "B 2 ", "spaces"),
        ("007", 7, "leading zeros"),
        ("U-07", "U-7", "leading zeros"),
        (7, "7.0", "decimal point"),
        ("Rivière_2", "Riviere-2", "accents or punctuation"),
        ("1.1", 1.1, "a number in one table and text in the other"),
    ],
)
def test_a_site_that_does_not_match_gets_its_likely_cure(listed, counted, hint):
    counts = pd.DataFrame({"id": [counted], "year": 2020, "n": 1})
    message = refusal(SITES.assign(id=["a", listed]), counts)
    assert f"'{counted}' on row 0: probably '{listed}' on row 1, which differs by" in message
    assert hint in message


def test_every_site_that_does_not_match_is_named():
    counts = pd.DataFrame({"id": [f"u{n}" for n in range(230)], "year": 2020, "n": 1})
    message = refusal(counts=counts)
    assert all(f"'u{n}' on row {n}: nothing like it" in message for n in range(200))
    assert "\n  and 30 more\n" in message and "No site matches" in message


@pytest.mark.parametrize("listed", [["7", "8A"], [7.0, 8.5], pd.Categorical([7, 8])])
def test_a_whole_number_matches_itself_in_any_type(listed):
    counts = pd.DataFrame({"id": [7], "year": 2020, "n": 3})
    assert_array_equal(build(SITES.assign(id=listed), counts)["n"], [3, np.nan])


def test_names_of_sites_are_merged_only_on_request():
    counts = COUNTS.assign(id=["B", "a", "b"], zone=["high", "low", "high"])
    assert "merge_spellings=True" in refusal(counts=counts)
    assert build(counts=counts, merge_spellings=True).equals(build())


def test_the_counts_take_the_sites_spelling_of_a_level():
    counts = COUNTS.assign(zone=["HIGH", "Low ", "HIGH"])
    with pytest.warns(stb.StbayesWarning, match="'zone', 'HIGH' as 'high' and 'Low ' as 'low'"):
        assert build(counts=counts).equals(build())
    assert build(counts=counts, merge_spellings=True).equals(build())
    assert "disagree" in refusal(counts=counts, merge_spellings="never")
    assert "disagree" in refusal(
        sites=SITES.assign(zone=["l", "h"]), counts=COUNTS.assign(zone=["H", "l", "h"])
    )


def test_levels_are_merged_in_the_sites_but_their_names_are_not():
    sites = pd.DataFrame({"id": ["a", "b", "east", "East"], "zone": ["low", "Low", "low", "high"]})
    with pytest.warns(stb.StbayesWarning, match="'Low' as 'low'"):
        frame = build(sites)
    assert set(frame["zone"]) == {"low", "high"} and frame["id"].nunique() == 4
    assert sites["zone"][1] == "Low"


def test_a_blank_site_is_refused():
    assert "missing on row 1" in refusal(SITES.assign(id=["a", " "]))


def test_geometry_and_its_system_are_kept():
    layer = geopandas.GeoDataFrame(SITES, geometry=geopandas.points_from_xy([3, 4], [0, 0]))
    seen = geopandas.GeoDataFrame(COUNTS, geometry=geopandas.points_from_xy([9] * 3, [9] * 3))
    for counts in (COUNTS, seen):
        frame = build(layer.set_crs(3338), counts)
        assert frame.crs == 3338 and frame.geometry.x.tolist() == [3, 4, 3, 4]


def test_a_single_survey_with_a_key_of_two_columns():
    sites = pd.DataFrame({"Block": [1, 1, 2], "unit": [1, 2, 1]})
    counts = pd.DataFrame({"block": [2, 1], "UNIT": [1, 2], "n": [5, 0]})
    frame = stb.build_frame(sites, counts, site=["block", "unit"], time=None)
    assert_array_equal(frame["n"], [np.nan, 0, 5])


def test_repeated_counts_each_keep_a_row():
    counts = COUNTS.assign(year=2019)
    assert "repeats='visits'" in refusal(counts=counts)
    frame = build(counts=counts, repeats="visits")
    assert frame[["id", "n"]].to_numpy().tolist() == [["a", 0], ["b", 4], ["b", 7]]
    with pytest.warns(stb.StbayesWarning, match="counts more than once"):
        build(counts=counts, repeats="units")


def test_a_column_that_may_differ_is_kept_twice():
    frame = build(counts=COUNTS.assign(zone="fog", x=[1 + 1e-12, 0, 1]), must_agree=["x"])
    assert frame["zone"].tolist() == ["low", "high"] * 2 and "x_counts" not in frame
    assert frame["zone_counts"].fillna("").tolist() == ["fog", "fog", "", "fog"]


def test_a_site_that_is_not_listed_in_its_year():
    assert "'b, 2021' on row 0" in refusal(build().drop(columns="n").iloc[:3])


def test_dates_match_however_they_are_written():
    sites = pd.concat([SITES.assign(year=day) for day in ("30/11/2019", "30/11/2021")])
    frame = build(sites, COUNTS.assign(year=COUNTS["year"].astype(str) + "-11-30"))
    assert_array_equal(frame["n"], [0, 7, np.nan, 4])


def test_slips_in_times_that_the_full_frame_would_hide():
    sites = pd.DataFrame({"id": range(40)})
    counts = sites.assign(year=[2020] * 39 + [2002], n=1)
    with pytest.warns(stb.StbayesWarning, match="year 2002 has only one site, on row 39"):
        build(sites, counts)
    with pytest.warns(stb.StbayesWarning, match="If a survey took several days"):
        build(sites, counts.assign(year=["2020-11-29", "2020-11-30"] * 20))
