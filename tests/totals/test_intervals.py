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


@pytest.mark.parametrize("law", [stats.norm, stats.laplace, stats.logistic])
def test_the_degrees_of_freedom_are_those_of_the_sample_variance(law):
    size = 100_000
    sample = law.ppf((np.arange(size) + 0.5) / size)
    variance_of_variance = (law.moment(4) - law.var() ** 2) / size
    assert freedom_of(sample) == pytest.approx(2 * law.var() ** 2 / variance_of_variance, rel=0.01)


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
    truth, repeats = rng.negative_binomial(0.3, 0.1, 300), 1500
    is_seen = rng.permuted(np.tile(np.arange(300) < 45, (repeats, 1)), axis=1)
    counts = np.where(is_seen, truth, np.nan).ravel()
    table = pd.DataFrame({"survey": np.repeat(np.arange(repeats), 300), "count": counts})
    ours, papers = (
        stb.design_total(table, "count", time="survey", interval=name)
        for name in ("calibrated", "normal")
    )
    # It covers 87%, and is low 0.6 times as often. Each bound is five Monte Carlo errors off.
    assert ((ours["lower"] <= truth.sum()) & (truth.sum() <= ours["upper"])).mean() > 0.825
    assert (ours["upper"] < truth.sum()).mean() < 0.8 * (papers["upper"] < truth.sum()).mean()
