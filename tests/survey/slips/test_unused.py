from functools import partial

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests.survey.slips.cases import model, refusal, says, survey, total

TABLE = survey()
FLOWN = TABLE["count"].notna()


@pytest.mark.parametrize("has_blank", [False, True])
@pytest.mark.parametrize(
    ("name", "on", "off"),
    [("flown", 1, 0), ("ok", True, False), ("Done", "Yes", "no"), ("q", "Y", "N"), ("z", 1, None)],
)
def test_zeros_for_not_flown(name, on, off, has_blank):
    table = TABLE.assign(**{name: FLOWN.map({True: on, False: off})}).fillna({"count": 0})
    table["count"] = table["count"].mask(has_blank & (table.index == 0))
    # A column whose name tells nothing may mark a habitat in which nothing lives.
    ask = says if name in "qz" else partial(refusal, "flown")
    for text in (ask(total, table), ask(stb.design_total, table, "count")):
        assert (
            f"on {158 - has_blank} rows that all count 0" in text and f'surveyed="{name}"' in text
        )
        assert f"would be {225 * TABLE['count'].mean():,.0f} in place of" in text


def test_a_flag_in_other_words_or_where_no_true_count_is_zero():
    table = TABLE.assign(status=np.where(FLOWN, "flown", "skipped")).fillna({"count": 0})
    assert "'status' is 'skipped' on 158 rows" in refusal("flown", model, table)
    table = TABLE.assign(ok=FLOWN, count=(TABLE["count"] + 5).fillna(0))
    assert 'surveyed="ok"' in refusal("flown", model, table)


def test_columns_that_only_look_like_flags():
    table = TABLE.assign(any=TABLE["truth"] > 0, flown=FLOWN, coin=np.arange(225) % 2)
    assert not model(table).notes and not model(table.dropna()).notes
    lake = TABLE["x"] < 406
    assert not model(TABLE.assign(land=~lake, count=TABLE["count"] * ~lake)).notes


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Year", [2020, 2021, 2022]),
        ("cruise", [2020, 2021, 2022]),
        ("season", ["spring", "summer", "fall"]),
        ("when", ["2020-06-01", "2021-06-03", "2022-06-02"]),
        ("when", ["01/06/2020", "03/06/2021", "02/06/2022"]),
        ("when", [20200601, 20210603, 20220602]),
        ("when", pd.to_datetime(["2020-06-01", "2021-06-03", "2022-06-02"])),
    ],
)
def test_times_that_are_pooled(name, values):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 28, (150, 2)), columns=["x", "y"])
    table[name], table["count"] = np.repeat(values, 50), rng.poisson(np.repeat([5, 10, 20], 50))
    text = says(model, table)
    assert f"'{name}' splits the counts into 3 times" in text and f'time="{name}"' in text


def test_the_days_of_one_survey_are_not_times():
    days = pd.Timestamp("2024-11-01") + pd.to_timedelta(TABLE.index // 30, "D")
    assert not model(TABLE.assign(date=days.where(FLOWN), notes=[[1]] * 225)).notes


@pytest.mark.parametrize("name", ["year", "round"])
def test_a_design_total_over_years(name):
    table = survey((1, 2, 3)).rename(columns={"year": name})
    text = refusal("times", stb.design_total, table, "count")
    assert f"'{name}' repeats the sites" in text and "about 3 times" in text
    table = survey((2022, 2023))[["year", "count"]]
    assert 'time="year"' in says(stb.design_total, table, "count")
