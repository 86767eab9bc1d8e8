"""Covariates that are not plain numbers, and levels that differ only by rounding."""

import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stbayes import InputError, StbayesWarning
from stbayes.formulas.formula import Design, Formula

STEPS = np.array([1, 2, 3, 1, 2, 3])
DAYS = pd.Series(pd.Timestamp("2000-01-01") + pd.to_timedelta(STEPS, "D"))
HOURS = pd.Series(pd.to_timedelta(STEPS, "h"))
KINDS = {
    "durations": HOURS,
    "Python's durations": HOURS.astype(object),
    "a workbook's durations": [f"{n}:00:00" for n in STEPS],
    "times of day": [datetime.time(n) for n in STEPS],
    "dates": DAYS,
    "dates with a zone": DAYS.dt.tz_localize("UTC"),
    "Python's dates": DAYS.dt.date,
    "a workbook's dates": DAYS.astype(str),
    "periods": DAYS.dt.to_period("D"),
    "decimals": [Decimal(int(n)) for n in STEPS],
}


def survey(values):
    return pd.DataFrame({"n": np.arange(len(values)), "v": values})


def design(terms, table):
    return Design(Formula(f"n ~ {terms}", table), table)


@pytest.mark.parametrize("terms", ["v", "I(v)", "log(v)", "scale(v)", "factor(v) + v:n"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_refusal_gives_code_that_makes_a_slope(kind, terms):
    table = survey(KINDS[kind])
    with pytest.raises(InputError, match="a slope needs plain numbers") as refusal:
        design(terms, table)
    exec(re.search(r"frame: (.*)\. For a level", str(refusal.value))[1], {"pd": pd, "table": table})
    assert_allclose(design("v", table).matrix[:, 1], STEPS)


@pytest.mark.parametrize("kind", KINDS)
def test_they_may_be_factors_but_not_a_frames_numbers_or_offsets(kind):
    table = survey(KINDS[kind])
    assert_allclose(design("0 + factor(v)", table).extend(table[2:4]), [[0, 0, 1], [1, 0, 0]])
    with pytest.raises(InputError, match="a slope needs plain numbers"):
        design("v", survey(STEPS)).extend(table)
    with pytest.raises(InputError, match="a slope needs plain numbers"):
        Formula("n ~ offset(log(v))", table, mixed=True).offset_values(table)


@pytest.mark.parametrize(
    "terms",
    [
        "factor(v)",
        "C(v)",
        "interaction(v)",
        "relevel(factor(v), '0.3')",
        "factor(v, levels = seq(0.1, 0.5, by = 0.1))",
        "factor(v, labels = c('a', 'b'))",
        "factor(v * 3)",
    ],
)
@pytest.mark.parametrize("surveyed", [(0.3, 0.1 + 0.2), (0.3, 0.3), (0.1 + 0.2, 0.1 + 0.2)])
def test_numbers_that_r_writes_alike_are_one_level(terms, surveyed):
    found = design(f"0 + {terms}", survey([*surveyed, 0.5]))
    assert_allclose(found.matrix, [[1, 0], [1, 0], [0, 1]])
    assert_allclose(found.extend(survey([0.5, 0.1 + 0.2, 0.3])), [[0, 1], [1, 0], [1, 0]])


def test_levels_keep_their_names_and_long_tags_stay_apart():
    names = design("0 + factor(v)", survey([0.1 + 0.2, 0.3, 1 / 3])).terms
    assert names == ["factor(v)[0.3]", f"factor(v)[{1 / 3}]"]
    assert len(design("factor(v)", survey([1e15 + 1, 1e15 + 2])).terms) == 2


def test_a_frame_takes_the_surveys_spelling_of_a_word():
    found = design("0 + v", survey(["high", "low", "a"]))
    with pytest.warns(StbayesWarning, match="'LOW ' as 'low'"):
        assert_allclose(found.extend(survey(["LOW ", "LOW ", "high"]))[:, 2], [1, 1, 0])
    with pytest.raises(InputError, match="'A' on row 0"):
        found.extend(survey(["A"]))
    declared = design("0 + v", survey(pd.Categorical(["Low", "low"])))
    assert_allclose(declared.extend(survey(["low", "Low"])), [[0, 1], [1, 0]])


def test_a_frame_finds_a_category_despite_rounding():
    found = design("0 + v", survey(pd.Categorical([0.3, 0.5])))
    assert_allclose(found.extend(survey([0.5, 0.1 + 0.2])), [[0, 1], [1, 0]])
    declared = survey(pd.Categorical([0.3, 0.1 + 0.2]))
    assert_allclose(design("0 + v", declared).extend(declared), np.eye(2))
