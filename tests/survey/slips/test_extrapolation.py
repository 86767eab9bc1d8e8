import numpy as np
import pytest

from tests.survey.slips.cases import heard, model, refusal, says, spoil, survey, total

TABLE, FORMULA = survey(), "count ~ depth"


@pytest.mark.parametrize("surveyed", [False, True])
@pytest.mark.parametrize("code", [-9999, 999, -1])
def test_a_code_in_a_covariate(code, surveyed):
    table = spoil(TABLE, "depth", code, 5, surveyed)
    text = says(total, table, FORMULA, accept="codes")
    usual = table["depth"][(table["depth"] != code) & (surveyed | table["count"].notna())].median()
    mended = total(spoil(TABLE, "depth", usual, 5, surveyed), FORMULA)["estimate"]
    assert f"'depth' is {code} on rows {'4, 5, 8' if surveyed else '0, 1, 2, 3 and 6'}" in text
    assert f"would be {mended:,.0f} in place of" in text


def test_only_a_code_that_cannot_be_real_is_refused():
    assert "'depth' is -9999" in refusal("codes", model, spoil(TABLE, "depth", -9999), FORMULA)
    assert "'depth' is -1" in says(model, spoil(TABLE, "depth", -1), FORMULA)


@pytest.mark.parametrize(("check", "value"), [("codes", -9999), ("extrapolation", 80000)])
def test_a_wild_value_on_unsurveyed_rows_is_refused_by_the_total(check, value):
    fit = model(spoil(TABLE, "depth", value, 3, surveyed=False), FORMULA).fit()
    assert "on rows 0, 1 and 2" in refusal(check, fit.total)


def test_a_mistyped_covariate_and_a_code_for_an_area():
    assert "'depth' is 8000 on row 4" in says(total, spoil(TABLE, "depth", 8000), FORMULA)
    table = spoil(TABLE.assign(size=4.0), "size", 9999, surveyed=False)
    assert "'size' is 9999 on row 0" in says(total, table, area="size", accept="codes")


def test_a_code_in_a_frame_counts_only_where_it_has_weight():
    fit, frame = (
        model(TABLE, FORMULA, accept="codes").fit(),
        spoil(TABLE, "depth", -9999, surveyed=False),
    )
    assert "warning" not in fit.total(frame=frame, weights=frame["depth"] > 0).attrs
    for ask, options in ((fit.mean, {"frame": frame}), (fit.predict, {"newdata": frame})):
        assert "'depth' is -9999 on row 0" in says(ask, **options)


def test_extrapolation_below_what_was_counted():
    steep = np.random.default_rng(0).poisson(60 * np.exp(-TABLE.depth / 25))
    seen = TABLE["count"].notna() & (TABLE.depth < 70)
    totals, text = heard(total, TABLE.assign(count=np.where(seen, steep, np.nan)), FORMULA)
    assert "far outside its surveyed range of 14.89 to 68.96" in text
    assert f"{totals['estimate']:,.0f}, is below the 405 that were counted" in text


def test_a_forecast_and_a_harmless_excess_are_quiet():
    table = survey((2022, 2023)).assign(since=lambda each: each["year"] - 2000)
    later = table.query("year == 2023").drop(columns="count").assign(year=2030, since=30)
    assert "warning" not in total(table, "count ~ since", later).attrs
    assert "warning" not in total(spoil(TABLE, "depth", 300, surveyed=False), FORMULA).attrs
