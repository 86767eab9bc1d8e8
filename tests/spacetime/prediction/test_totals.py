"""Totals, means and predictions from a fit, against the kriging equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import stbayes as stb
from stbayes.solvers import cross
from stbayes.spacetime import result
from stbayes.spacetime.prediction import kriging
from tests import plain
from tests.surveys import PRODUCT_SUM, SPATIAL, fixed_fit, model, simulate


def assert_matches(totals, table, weights, params=PRODUCT_SUM):
    estimate, spread = plain.totals(table, params, weights)
    assert_allclose(totals["estimate"].values.ravel(), estimate, rtol=1e-8, atol=1e-9)
    assert_allclose(totals["se"].values.ravel() ** 2, np.diagonal(spread), rtol=1e-8, atol=1e-9)
    if "covariance" in totals:
        assert_allclose(totals["covariance"].values.reshape(spread.shape), spread, atol=1e-8)


@given(
    seed=st.integers(0, 10**6),
    missing=st.integers(1, 70),
    by=st.sampled_from(["t", "zone", "site"]),
)
def test_any_survey_and_weights_of_any_sign(seed, missing, by):
    table = simulate(seed, missing=missing)
    weights = np.random.default_rng(seed).normal(size=len(table))
    totals = fixed_fit(table).total(by=by, weights=weights)
    matrix = plain.indicators(table[by]) * weights[:, None]
    assert_matches(totals, table, matrix)
    assert_allclose(totals["observed"], table["count"].fillna(0) @ matrix, atol=1e-10)


def test_interval_has_the_level_asked_for(table):
    totals = fixed_fit(table).total(by=[], level=0.95, interval="normal")
    assert totals["estimate"].dims == ()
    margins = (
        float(totals["upper"] - totals["estimate"]),
        float(totals["estimate"] - totals["lower"]),
    )
    assert margins == approx([1.959964 * float(totals["se"])] * 2)


def test_a_census_gives_the_count_exactly(table):
    table["count"] = table["count"].where(table["t"] != 2, table["truth"].round())
    totals = model(table).fit().total().sel(t=2)
    assert totals["se"] == 0 and not totals["covariance"].any()
    assert (
        totals["estimate"]
        == totals["lower"]
        == totals["upper"]
        == table.query("t == 2")["count"].sum()
    )


def test_groups_add_up(table):
    fit = fixed_fit(table)
    fine, by_time, whole = fit.total(by=["t", "zone"]), fit.total(), fit.total(by=[])
    assert fine["estimate"].dims == ("t", "zone")
    assert_allclose(fine["estimate"].sum("zone"), by_time["estimate"])
    assert_allclose(fine["covariance"].sum(["zone", "zone_other"]), by_time["covariance"])
    assert float(fine["covariance"].sum()) == approx(float(whole["se"]) ** 2)


def test_weighted_means(table):
    matrix = plain.indicators(table["t"]) * table[["size"]].to_numpy()
    assert_matches(fixed_fit(table).mean(weights="size"), table, matrix / matrix.sum(axis=0))


def test_a_combination_without_rows(table):
    fit = fixed_fit(table.query("not (zone == 'east' and t == 0)"))
    assert fit.total(by=["t", "zone"])["estimate"].sel(t=0, zone="east") == 0
    with pytest.warns(stb.StbayesWarning, match="t and zone '0, east'"):
        assert fit.mean(by=["t", "zone"])["estimate"].isnull().sum() == 1


def test_area_models_the_density_and_multiplies_back(table):
    fit, density = fixed_fit(table, area="size"), table.assign(count=table["count"] / table["size"])
    matrix = plain.indicators(table["t"]) * table[["size"]].to_numpy()
    assert_matches(fit.total(), density, matrix)
    assert_matches(fit.mean(per_area=True), density, matrix / matrix.sum(axis=0))
    assert_matches(fit.predict(), density, np.diag(table["size"]))


def test_another_frame_with_new_sites_and_times_keeps_the_counts():
    whole = simulate(sites=20, times=(-3, 0, 1, 2, 4, 5, 8, 9))
    used = whole["t"].between(0, 8) & (whole["site"] < 16)
    whole["count"] = whole["count"].where(used)
    frame = whole.query("site > 2").drop(columns="count")
    totals = fixed_fit(whole[used]).total(frame=frame.assign(x=frame["x"] * (1 + 4e-16)))
    assert_matches(totals, whole, plain.indicators(whole["t"]) * (whole[["site"]].to_numpy() > 2))


def test_a_frame_keeps_the_surveys_counts_and_adds_none(table):
    fit = fixed_fit(table)
    rounded = fit.total(frame=table.drop(columns="count").round({"x": 3, "y": 3}))
    assert_allclose(rounded["estimate"], fit.total()["estimate"])
    with pytest.warns(stb.StbayesWarning, match="not fitted to"):
        fit.total(frame=table.assign(count=table["truth"]))


def test_predictions_come_in_the_order_given(table):
    order = [5, 90, 5, *np.flatnonzero(table["count"].isna())[::-1]]
    predicted = fixed_fit(table).predict(table.iloc[order])
    assert_array_equal(predicted["row"], order)
    assert_matches(predicted, table, np.eye(len(table))[:, order])


def test_purely_spatial():
    table = simulate(sites=60, times=[0])
    totals = fixed_fit(table, time=None, fixed=SPATIAL).total()
    assert_matches(totals, table, np.ones((60, 1)), SPATIAL)


def test_strata_are_independent_even_where_a_site_changes_stratum(table):
    table["zone"] = table["zone"].where(
        table["t"] != 4, np.where(table["site"] < 8, "east", "west")
    )
    nuggets = {"east": 0.2, "west": 3.0}
    fit = fixed_fit(table, strata="zone", fixed={**PRODUCT_SUM, "nugget": nuggets})
    parts = [
        plain.totals(part, {**PRODUCT_SUM, "nugget": nuggets[zone]}, plain.indicators(part["t"]))
        for zone, part in table.groupby("zone")
    ]
    assert_allclose(fit.total()["estimate"], parts[0][0] + parts[1][0])
    assert_allclose(fit.total()["covariance"], parts[0][1] + parts[1][1], atol=1e-12)
    assert fit.params["nugget"].to_series().to_dict() == nuggets
    assert model(table, strata="zone").log_likelihood(fit.params) == approx(fit.loglik)


@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_blocks_change_nothing(monkeypatch, solver):
    monkeypatch.setattr(kriging, "BLOCK_ENTRIES", 300)
    monkeypatch.setattr(cross, "_BLOCK_ENTRIES", 16)
    table = simulate()
    fit = fixed_fit(table, solver=solver)
    assert_matches(fit.total(by="site"), table, plain.indicators(table["site"]))
    assert_matches(fit.predict(), table, np.eye(len(table)))
    monkeypatch.setattr(result, "MOST_JOINT", 5)
    with pytest.warns(stb.StbayesWarning, match="covariance and draws are left out"):
        assert_matches(fit.total(by="site"), table, plain.indicators(table["site"]))


@pytest.mark.parametrize("text", [False, True])
def test_dates_count_in_days(table, text):
    dates = pd.Timestamp("2020-02-27") + pd.to_timedelta(table["t"], unit="D")
    totals = fixed_fit(table.assign(t=dates.dt.strftime("%Y-%m-%d") if text else dates)).total()
    assert_matches(totals, table, plain.indicators(table["t"]))
    with pytest.raises(stb.InputError, match="no total"):
        stb.difference(totals, "2020", "2020-02-27")
    assert stb.difference(totals, "2020-02-28", "2020-02-27")["estimate"] == approx(
        totals["estimate"].diff("t")[0]
    )
