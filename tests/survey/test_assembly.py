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
