from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stbayes as stb
from stbayes.spacetime.setup.labels import PART
from stbayes.totals.results import SOURCES
from tests.surveys import PRODUCT_SUM, fixed_fit, simulate

FORMATS = Path(__file__).parent.parent / "formats"
LIMITS = ["estimate", "se", "lower", "upper"]


def columns(result):
    return list(stb.as_table(result).columns)


def design(table, **settings):
    return stb.design_total(table, "count", **{"time": "t", **settings})


def test_a_fit_reads_as_tables(table):
    fit = fixed_fit(table)
    assert columns(fit.coefficients) == ["term", "estimate", "se", "z", "p_value"]
    assert stb.as_table(fit.coefficients)["se"].tolist() == fit.coefficients["se"].values.tolist()
    assert columns(fit.coefficients.sel(term="cover")) == columns(fit.coefficients)
    assert columns(fit.coefficients[["estimate", "se"]]) == ["term", "estimate", "se"]
    assert columns(fit.anova()) == ["term", "chi2", "df", "p_value"]
    assert dict(stb.as_table(fit.params).to_numpy()) == PRODUCT_SUM
    assert len(stb.as_table(fit.params_se)) == len(PRODUCT_SUM)
    assert columns(stb.compare_models({"a": fit}))[:3] == ["model", "t", "loglik"]


def test_a_stratum_has_rows_for_its_own_terms():
    table = simulate(missing=5)
    table["kind"] = np.where(table["cover"] > 0, "a", table["zone"])
    fit = fixed_fit(table, "count ~ kind", strata="zone")
    found = stb.as_table(fit.coefficients)
    assert found[["zone", "term"]].to_numpy().tolist() == [
        [zone, term] for zone in ("east", "west") for term in ("Intercept", f"kind[T.{zone}]")
    ]
    assert stb.as_table(fit.anova())["df"].dtype == int
    assert columns(fit.params) == ["zone", "parameter", "value"]


def test_a_part_has_rows_for_its_own_parameters():
    values = {"space_var": (PART, [1.0, 2.0]), "dispersion": (PART, [np.nan, 3.0])}
    found = stb.as_table(xr.Dataset(values, {PART: ["presence", "amount"]}))
    assert found["value"].tolist() == [1, 2, 3]


def test_a_fit_to_plots():
    result = stb.load(FORMATS / "1-plots.nc")
    assert {"term", "estimate", "se"} <= {*columns(result.coefficients)}
    assert {*stb.as_table(result.params)["parameter"]} == {*result.params}


def test_totals_and_what_is_made_of_them(table):
    totals = design(table)
    both = stb.compare_totals(a=totals, b=totals)
    assert columns(totals) == ["t", *LIMITS, "observed"]
    assert columns(both) == ["estimator", "t", *LIMITS, "observed"]
    assert columns(both.sel(estimator="a")) == ["t", *LIMITS, "observed", "estimator"]
    assert columns(stb.difference(totals, 5, 2)) == LIMITS
    assert columns(stb.ratio(both, 5, 2)) == ["estimator", *LIMITS]
    trend = [*LIMITS, "probability_of_decline", "start", "end"]
    assert columns(stb.trend(totals)) == trend
    assert columns(stb.compare_totals(a=stb.trend(totals))) == ["estimator", *trend]
    detected = design(table, detection=stb.Detection(0.8, 0.05))
    assert columns(detected) == ["t", *LIMITS, "observed", *SOURCES]


def test_one_date_stays_a_date(table):
    days = pd.Timestamp("2020-01-01").as_unit("ns") + pd.to_timedelta(365 * table["t"], "D")
    totals = design(table.assign(t=days))
    assert stb.as_table(totals.isel(t=0))["t"][0] == pd.Timestamp("2020-01-01")
    assert stb.as_table(stb.trend(totals))["end"][0] == days.max()


@pytest.mark.parametrize("other", [3, pd.DataFrame(), xr.Dataset({"semivariance": 1.0})])
def test_anything_else_is_refused(other):
    with pytest.raises(stb.InputError, match="For a fit, pass"):
        stb.as_table(other)


def test_a_comparison_is_selected_by_estimator(table):
    both = stb.compare_totals(b=design(table), a=design(table, strata="zone"))
    expected = both.sel(estimator="a")
    assert expected["se"].values.tolist() == design(table, strata="zone")["se"].values.tolist()
    again = stb.compare_totals(c=expected, d=design(table))
    assert again["estimator"].values.tolist() == ["c", "d"]
