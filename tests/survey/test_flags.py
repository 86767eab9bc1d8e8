"""surveyed=, and a response that is a sum of columns."""

import numpy as np
import pytest
import xarray as xr

import stbayes as stb
from tests import photos
from tests.survey.slips.cases import heard, model, spoil, survey, total

TABLE = survey()
FLOWN = TABLE["count"].notna()
SUM = "I(adults + calves)"
SPLIT = TABLE.assign(calves=TABLE["count"] // 3, adults=TABLE["count"] - TABLE["count"] // 3)
FLAGGED = SPLIT.assign(flown=np.where(FLOWN, "yes", "no")).fillna(0)


@pytest.mark.parametrize(
    ("on", "off", "filler"),
    [(1, 0, 0), (True, False, -9999), ("TRUE", "false", 7), (" Y", "n", "ND"), (1, None, np.nan)],
)
def test_a_row_that_is_off_is_unsurveyed_whatever_its_count(on, off, filler):
    counts = TABLE["count"].map(lambda value: filler if np.isnan(value) else type(filler)(value))
    table = TABLE.assign(Flown=FLOWN.map({True: on, False: off}), count=counts)
    xr.testing.assert_identical(total(table, surveyed="flown"), total(TABLE))
    xr.testing.assert_equal(total(table, frame=table, surveyed="flown"), total(TABLE))
    expected = stb.design_total(TABLE, "count")
    xr.testing.assert_identical(stb.design_total(table, "count", surveyed="flown"), expected)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("count", np.nan, "row 0 was surveyed, but 'count' is blank there. Write the count"),
        ("flown", "maybe", r"'flown' \(surveyed\) is 'maybe' on row 0. Write 1 or 0"),
        ("flown", None, "is blank on row 0"),
    ],
)
def test_a_flag_that_cannot_be_followed(column, value, message):
    table = spoil(FLAGGED.assign(flown="yes"), column, value)
    with pytest.raises(stb.InputError, match=message):
        model(table, surveyed="flown")
    with pytest.raises(stb.InputError, match=message):
        stb.design_total(table, "count", surveyed="flown")


def test_a_sum_has_the_total_of_its_column(tmp_path):
    fit = model(FLAGGED, f"{SUM} ~ depth", surveyed="flown").fit()
    fit.save(tmp_path / "fit.nc")
    for each in (fit, stb.load(tmp_path / "fit.nc")):
        xr.testing.assert_equal(each.total(), total(TABLE, "count ~ depth"))
    xr.testing.assert_equal(stb.design_total(SPLIT, SUM), stb.design_total(TABLE, "count"))
    counts = {"family": "poisson", "fixed": {"nugget": 0.5}}
    xr.testing.assert_equal(total(SPLIT, f"{SUM} ~ 1", **counts), total(TABLE, **counts))
    plots = photos.simulate()
    both = plots.assign(adults=plots["count"], calves=2 * plots["count"])
    summed = photos.model(both, formula=f"{SUM} ~ 1").design_total()
    assert summed["estimate"] == pytest.approx(3 * photos.model(plots).design_total()["estimate"])


@pytest.mark.parametrize(
    "response", ["I(adults - calves)", "I(adults + 1)", "sqrt(adults + calves)"]
)
def test_other_expressions_have_no_total(response):
    with pytest.raises(stb.InputError, match="is transformed"):
        total(SPLIT, f"{response} ~ 1")


def test_a_row_with_part_of_a_sum_is_named():
    totals, text = heard(total, spoil(SPLIT, "calves", np.nan), f"{SUM} ~ 1")
    assert "'calves' is blank on row 4" in text and totals["surveyed"] == FLOWN.sum() - 1


def test_other_counts_for_the_same_model_follow_the_flag_and_the_sum():
    fit = model(FLAGGED, f"{SUM} ~ 1", surveyed="flown").fit()
    first = np.arange(225) < 40
    data, _ = stb.scenario_from(fit, first)(np.random.default_rng(0))
    assert fit.model.with_changes(data=data).fit().total()["surveyed"] == 40
    rest = fit.model.with_changes(data=fit.spec.without(first)).fit().total()
    assert rest["observed"] == TABLE["count"][40:].sum()


def test_planning_and_refits_follow_them_too():
    fit, plain = model(FLAGGED, f"{SUM} ~ 1", surveyed="flown").fit(), model(TABLE).fit()
    design = np.arange(225) % 2 == 0
    xr.testing.assert_allclose(stb.planned_se(fit, design), stb.planned_se(plain, design))
    found, expected = (each.cross_validate("site", 2, refit=True) for each in (fit, plain))
    xr.testing.assert_allclose(found, expected)
