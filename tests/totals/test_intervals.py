import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stbayes as stb
from stbayes.totals.groups import Groups
from stbayes.totals.intervals import Calibration, calibrate, freedom_of, pooled_freedom
from stbayes.totals.results import from_moments

ONE = Groups.of(pd.DataFrame({"row": [0]}), [])


@given(st.floats(-50, 1e4), st.floats(0, 1e3), st.floats(2, 500))
def test_positive_limits_hold_the_estimate_and_reach_as_high_as_the_normal(rest, se, freedom):
    moments = (ONE.label(np.array([value])) for value in (7.0, rest, se**2))
    papers = from_moments(*moments, 0.9)
    ours = calibrate(
        papers, ONE, Calibration(np.array([se**2]), np.full((2, 1), freedom), np.array([True]))
    )
    assert 7 <= ours["lower"] <= 7 + max(rest, 0) + 1e-9 and ours["upper"] >= papers["upper"] - 1e-9


@pytest.mark.parametrize("draw", ["standard_normal", "laplace"])
def test_the_degrees_of_freedom_are_those_of_the_sample_variance(draw):
    samples = getattr(np.random.default_rng(0), draw)(size=(2000, 2000))
    variances = np.mean(samples**2, axis=1)
    found = np.median([freedom_of(sample) for sample in samples])
    assert found == pytest.approx(2 * variances.mean() ** 2 / variances.var(), rel=0.12)


def test_two_plots_in_a_stratum_give_a_wide_but_not_an_absurd_limit():
    counts = [3, 40, *[np.nan] * 18, 0, 1, 2, 0, 1, 0, 0, 3, 1, 0, *[np.nan] * 90]
    table = pd.DataFrame({"zone": ["high"] * 20 + ["low"] * 100, "count": counts})
    totals = stb.design_total(table, "count", strata="zone")
    students = stats.t.ppf(0.95, 1) * totals["se"]
    assert students < totals["upper"] - totals["estimate"] < 2 * students


def test_welchs_degrees_of_freedom():
    assert pooled_freedom(np.array([[1.0], [3.0]]), np.array([[4.0], [9.0]])) == pytest.approx(12.8)


def test_the_design_based_interval_covers_a_skewed_population():
    rng = np.random.default_rng(0)
    truth, repeats = rng.negative_binomial(0.3, 0.1, 300), 600
    is_seen = rng.permuted(np.tile(np.arange(300) < 45, (repeats, 1)), axis=1)
    counts = np.where(is_seen, truth, np.nan).ravel()
    table = pd.DataFrame({"survey": np.repeat(np.arange(repeats), 300), "count": counts})
    ours, papers = (
        stb.design_total(table, "count", time="survey", interval=name)
        for name in ("calibrated", "normal")
    )
    assert ((ours["lower"] <= truth.sum()) & (truth.sum() <= ours["upper"])).mean() > 0.87
    assert (ours["upper"] < truth.sum()).mean() < 0.7 * (papers["upper"] < truth.sum()).mean()
