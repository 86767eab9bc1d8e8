"""Each check passes what is clean, and fails what it is there for."""

import numpy as np
import pytest
import xarray as xr

import stbayes as stb
from stbayes.output.report import verdicts
from tests.surveys import PRODUCT_SUM, fixed_fit, model, simulate

SCORES = np.random.default_rng(0).normal(size=300)


def test_intervals_that_are_too_narrow(written):
    small = {n: v if n.endswith("range") else v / 20 for n, v in PRODUCT_SUM.items()}
    assert written(fixed_fit(simulate(), fixed=small)).failed == {"Cross-validation"}


def test_extrapolation(written):
    table = simulate()
    table.loc[table["count"].isna(), "cover"] += 30
    with pytest.warns(stb.StbayesWarning, match="extrapolates"):
        page = written(fixed_fit(table))
    assert page.failed == {"Extrapolation"} and "1 check failed: extrapolation" in page.text


def test_uneven_spread_and_a_thin_stratum(written):
    table = simulate().assign(count=lambda d: d["count"] * np.where(d["zone"] == "east", 9, 1))
    table.loc[(table["zone"] == "west") & (table["t"] == 4), "count"] = np.nan
    with pytest.warns(stb.StbayesWarning, match="differ in spread"):
        page = written(model(table, "count ~ zone", covariance="independent", variance="~ 1").fit())
    assert page.failed == {"Spread", "Sample size"} and "for (t 4, zone west)" in page.text


def test_bias():
    rows = {"observed": ("row", 10 + SCORES), "estimate": ("row", np.full(300, 12))}
    found = xr.Dataset({**rows, "coverage": 0.9, "bias": 2.0}, attrs={"level": 0.9})
    assert "20% too high" in verdicts.cross_validation(found).words


def test_residuals():
    assert verdicts.residuals(SCORES, str, skew_matters=True).state == "passed"
    assert "on [300]" in verdicts.residuals(np.append(SCORES, 40), str).words
    assert verdicts.residuals(SCORES**2, str, skew_matters=True).state == "failed"
    assert verdicts.residuals(SCORES**2, str, allows=True).state == "passed"
    states = [verdicts.dispersion(k * SCORES, "Poisson").state for k in (1, 1.3)]
    assert states == ["passed", "failed"]


def test_searches_draws_and_slips():
    assert [verdicts.convergence(is_so).state for is_so in (True, False)] == ["passed", "failed"]
    assert [verdicts.sampling("nuts", so).state for so in (True, False)] == ["passed", "failed"]
    assert [each.state for each in verdicts.of_warnings(["It is -99."])] == ["passed", "failed"]
