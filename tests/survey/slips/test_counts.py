"""Codes, deciding rows and missing zeros."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from stbayes.families.registry import FAMILIES
from stbayes.survey.slips import review
from stbayes.survey.slips.codes import codes_among
from stbayes.survey.slips.slip import Records
from tests.survey.slips.cases import heard, model, refusal, says, spoil, survey, total

TABLE = survey()


def test_a_clean_survey_is_quiet():
    assert "warning" not in total(TABLE, "count ~ depth").attrs
    assert "warning" not in stb.design_total(survey((1, 2, 3)), "count", time="year").attrs


@pytest.mark.parametrize("repeats", [1, 12])
@pytest.mark.parametrize("code", [99, 999, 9999, -1, -9, -99, -9999])
def test_a_code_in_the_response(code, repeats):
    table = spoil(TABLE, "count", code, repeats)
    without = 225 * spoil(TABLE, "count", np.nan, repeats)["count"].mean()
    # One −1 or −9 moves this total by less than its standard error.
    ask = says if repeats == 1 and -9 <= code < 0 else partial(refusal, "codes")
    for text in (ask(total, table), ask(stb.design_total, table, "count")):
        assert f"'count' is {code} on row{'s' * (repeats > 1)} 4" in text
        assert f"would be {without:,.0f} in place of" in text and "decides" not in text


@pytest.mark.parametrize("code", [-9999, 9999])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_takes_a_code(family, code):
    table = spoil(TABLE.assign(count=TABLE["count"] + 5), "count", code)
    trials = {"trials": 100} if family == "binomial" else {}
    with pytest.raises(stb.InputError, match="row 4"):
        model(table, family=family, fixed=None, **trials)


def test_a_code_in_a_composition():
    table = spoil(TABLE.assign(bulls=TABLE["count"] // 3), "bulls", 9999)
    options = {"x": "x", "y": "y", "covariance": "independent"}
    assert "'bulls' is 9999" in refusal(
        "codes", stb.composition, table, "bulls", "count", **options
    )


def test_only_the_named_check_is_accepted():
    table = spoil(TABLE, "count", -9999)
    with pytest.raises(stb.InputError, match="check 'codes'"):
        model(table, accept=["strata", "zeros"])
    for wrong, words in (("code", "Did you mean 'codes'"), (True, "The choices are 'codes'")):
        with pytest.raises(stb.InputError, match=words):
            model(table, accept=wrong)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("value", [-12, -9, -7, -3, -1, -1, 0, 2, 5, 11]),
        ("temp", [-1, 0, 1, 3, 4, 4, 5, 6, 8, 9]),
        ("count", [0, 0, 0, 0, 1, 2, 5, 17, 46, 99]),
        ("elevation", [120, 340, 480, 610, 770, 850, 930, 999]),
    ],
)
def test_real_values_that_look_like_codes(name, values):
    assert not codes_among(np.array(values, dtype=float), name, is_count=True).any()


def test_a_score_is_no_code_but_minus_99_degrees_is():
    assert not codes_among(np.resize([-1.0, 0, 1, 2], 40), "aspect").any()
    assert codes_among(np.array([-99.0, -12, -1, 4, 9]), "temp").tolist() == [1, 0, 0, 0, 0]


@pytest.mark.parametrize(("value", "repeats"), [(12000, 1), (260, 1), (3000, 2)])
def test_rows_that_decide_the_total(value, repeats):
    totals, text = heard(total, spoil(TABLE, "count", value, repeats))
    without = 225 * spoil(TABLE, "count", np.nan, repeats)["count"].mean()
    assert f"'count' is {value} " in text and "decides the total" in text
    assert f"would be {without:,.0f} in place of {totals['estimate']:,.0f}" in text


def test_the_effect_names_the_year():
    table = survey((2022, 2023, 2024))
    table.loc[table["count"].last_valid_index(), "count"] = 1200
    assert "the total for year 2024 would be" in says(total, table)


def test_a_large_count_on_a_large_plot_is_no_slip():
    table = spoil(spoil(TABLE.assign(size=1.0), "size", 200.0), "count", 1200)
    assert not model(table, area="size").notes


def test_only_sightings_were_listed():
    sparse = np.random.default_rng(0).negative_binomial(0.3, 0.2, 225)
    counts = np.where(TABLE["count"].notna(), sparse, np.nan)
    assert not model(TABLE.assign(count=counts)).notes
    table = TABLE.assign(count=np.where(counts > 0, counts, np.nan))
    for text in (says(total, table), says(stb.design_total, table, "count")):
        assert "never zero, although 10 of its 27 counts are 1" in text
    assert not model(TABLE.assign(count=TABLE["count"] + 8)).notes


def test_one_year_lists_only_its_sightings():
    table = survey((2022, 2023))
    counts = pd.Series(np.random.default_rng(0).poisson(0.9, 450)).where(table["count"].notna())
    table["count"] = counts.mask((counts == 0) & (table["year"] == 2023))
    assert "never zero for year 2023" in refusal("zeros", model, table)


@pytest.mark.parametrize("name", ["bei", "maples", "gorillas", "clmfires"])
def test_clean_surveys_of_skewed_populations_are_quiet(data_folder, name):
    table, rng = pd.read_csv(data_folder / "censuses" / f"{name}.csv"), np.random.default_rng(0)
    time, alarms = "year" if "year" in table else None, 0
    for _ in range(200):
        counts = table["count"].where(rng.random(len(table)) < 0.2)
        records = Records(
            table.assign(count=counts), "count", counts.to_numpy(), ["count"], time=time
        )
        alarms += bool(list(review.of_survey(records)))
    assert alarms <= 4
