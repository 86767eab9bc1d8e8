"""REML, ML and MAP: that they find the optimum of the declared model, and report it honestly."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.inference import newton
from stbayes.terms.product_sum import VARIANCES
from tests import plain
from tests.surveys import PARAMS, PRODUCT_SUM, fixed_fit, floats, model, simulate


def sites_for(params):
    variances = np.array([value for name, value in params.items() if name in VARIANCES])
    others = {name: value for name, value in params.items() if name not in VARIANCES}
    return {"total_sd": variances.sum() ** 0.5, "shares": variances / variances.sum(), **others}


@pytest.mark.long
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("covariance", PARAMS)
def test_a_general_optimiser_does_no_better(table, covariance, method):
    fit = model(table, covariance=covariance).fit(method)
    assert fit.converged
    assert fit.loglik == approx(plain.log_likelihood(table, floats(fit.params), method))
    names = list(PARAMS[covariance])
    rival = scipy.optimize.minimize(
        lambda values: -plain.log_likelihood(table, dict(zip(names, values, strict=True)), method),
        list(PARAMS[covariance].values()),
        bounds=[(1e-4, 0.999 if "share" in name else 100) for name in names],
    )
    assert fit.loglik >= -rival.fun - 1e-5
    assert fit.aic == approx(-2 * fit.loglik + 2 * (len(names) + 2 * (method == "ml")))


@pytest.mark.parametrize("method", ["reml", "map"])
def test_the_objective_is_the_density_of_the_numpyro_model(x64, table, method):
    declared = model(table)
    fit = declared.fit(method)
    joint, trace = log_density(declared.numpyro_model, (), {}, sites_for(floats(fit.params)))
    response = trace["response"]["fn"].log_prob(trace["response"]["value"])
    assert fit.loglik == approx(float(response), rel=1e-12)
    minimum = fit.optima[None].search.point.value
    assert -minimum == approx(float(joint if method == "map" else response), rel=1e-12)


def test_the_ml_objective_is_the_density_at_the_best_coefficients(x64, table):
    declared = model(table, priors={"Intercept": dist.Normal(), "cover": dist.Normal()})
    fit = model(table).fit("ml")
    intercept, cover = fit.coefficients["estimate"].values
    sites = {
        **sites_for(floats(fit.params)),
        "coefficient_Intercept": intercept,
        "coefficient_cover": cover,
    }
    site = handlers.trace(handlers.substitute(declared.numpyro_model, sites)).get_trace()[
        "response"
    ]
    assert -fit.optima[None].search.point.value == approx(float(site["fn"].log_prob(site["value"])))


def test_map_is_the_mode_under_the_users_priors(table):
    fixed = {
        name: value for name, value in PRODUCT_SUM.items() if name not in ("nugget", "space_range")
    }
    priors = {"nugget": dist.Gamma(3, 1), "space_range": dist.Uniform(8, 9)}
    fit = model(table, fixed=fixed, priors=priors).fit("map")
    rival = scipy.optimize.minimize(
        lambda v: (
            -plain.log_likelihood(table, {**fixed, "nugget": v[0], "space_range": v[1]})
            - stats.gamma(3).logpdf(v[0])
        ),
        [1, 8.5],
        bounds=[(0.01, 10), (8, 9)],
    )
    assert [float(fit.params[name]) for name in priors] == approx(rival.x, rel=1e-3)


def test_map_does_not_leave_the_support_of_a_prior_on_the_total(table):
    fit = model(table, priors={"total_sd": dist.Uniform(0, 9)}).fit("map")
    total = sum(float(fit.params[name]) for name in PRODUCT_SUM if name in VARIANCES) ** 0.5
    with pytest.raises(stb.InputError, match="past a bound of its prior"):
        model(table, priors={"total_sd": dist.Uniform(0, 0.9 * total)}).fit("map")


def test_map_with_a_normal_prior_on_a_coefficient(table):
    fit = model(table, fixed=PRODUCT_SUM, priors={"cover": dist.Normal(2.0, 0.1)}).fit("map")
    seen = table.dropna()
    beta, spread = plain.gls(
        plain.covariance(seen, PRODUCT_SUM), plain.design(seen), seen["count"].values
    )
    posterior = np.linalg.inv(np.linalg.inv(spread) + np.diag([0, 100]))
    assert_allclose(
        fit.coefficients["estimate"],
        posterior @ (np.linalg.solve(spread, beta) + np.array([0, 200])),
        rtol=1e-5,
    )
    assert_allclose(fit.coefficients["se"], np.diagonal(posterior) ** 0.5, rtol=1e-5)


def test_coefficients_and_residuals(table):
    fit, seen = fixed_fit(table), table.dropna()
    beta, spread = plain.gls(
        plain.covariance(seen, PRODUCT_SUM), plain.design(seen), seen["count"].values
    )
    z = beta / np.diagonal(spread) ** 0.5
    assert list(fit.coefficients["term"].values) == ["Intercept", "cover"]
    assert_allclose(
        fit.coefficients.to_dataframe(), np.transpose([beta, beta / z, z, stats.chi2(1).sf(z**2)])
    )
    residuals = seen["count"] - plain.design(seen) @ beta
    assert fit.residuals().to_series().to_dict() == approx(residuals.to_dict())
    assert_allclose(fit.residuals("pearson"), residuals / 5.8**0.5)


def test_standard_errors_come_from_the_observed_information():
    table = simulate(sites=25, seed=1)
    fit = model(table, fixed={"time_range": 2.0}).fit()
    params, errors = floats(fit.params), floats(fit.params_se)
    inside = [name for name in params if params[name] > 0 and name != "time_range"]
    assert {"space_var", "space_range"} < set(inside)

    def slopes(name, step):
        slope = plain.gradient(table, {**params, name: params[name] + step})
        return np.array([slope[each] for each in inside])

    information = [(slopes(name, -1e-6) - slopes(name, 1e-6)) / 2e-6 for name in inside]
    assert_allclose(
        [errors[name] for name in inside], np.diagonal(np.linalg.inv(information)) ** 0.5, rtol=5e-3
    )
    assert all(np.isnan(errors[name]) for name in params.keys() - set(inside))


@pytest.mark.long
@settings(max_examples=10)
@given(
    seed=st.integers(0, 50),
    origin=st.floats(-1e6, 1e6),
    units=st.lists(st.floats(-4, 4).map(lambda power: 10**power), min_size=4, max_size=4),
)
def test_order_origin_and_units_change_nothing_but_scale(seed, origin, units):
    table, (length, duration, amount, cover) = simulate(seed), units
    changed = table.sample(frac=1, random_state=1).assign(
        x=lambda t: (t["x"] + origin) * length,
        y=lambda t: (t["y"] - origin) * length,
        t=lambda t: (t["t"] + origin) * duration,
        count=lambda t: t["count"] * amount,
        cover=lambda t: (t["cover"] + 100) * cover,
    )
    before, after = model(table).fit().total(), model(changed).fit().total()
    for name in ("estimate", "se"):
        assert_allclose(after[name], before[name] * amount, rtol=1e-5)


def test_map_is_free_of_units_too(table):
    changed = table.assign(
        x=table["x"] * 1e3, y=table["y"] * 1e3, t=table["t"] * 365, count=table["count"] / 50
    )
    before, after = (model(each).fit("map").total() for each in (table, changed))
    assert_allclose(after["se"] * 50, before["se"], rtol=1e-5)


def test_variances_reach_exactly_zero_and_the_summary_says_so():
    fit = model(simulate(params={"nugget": 1.0})).fit()
    zeros = [name for name, value in floats(fit.params).items() if value == 0]
    assert zeros and all(f"{name} = 0" in fit.notes[0] for name in zeros)
    assert "lies on a boundary" in fit.summary()


def test_a_trend_leaves_the_range_unidentified(table):
    fit = model(table.assign(count=table["count"] + 10 * table["x"]), covariance="sum").fit()
    assert fit.converged
    assert any(
        note.startswith("space_range is not identified: correlation hardly") for note in fit.notes
    )


def test_variances_that_the_formula_absorbs_are_reported(table):
    fit = model(table, "count ~ factor(t)").fit()
    assert fit.converged and np.isnan(fit.params_se["time_var"])
    assert any("cannot tell time_var" in note for note in fit.notes)


def test_a_fit_that_did_not_converge_says_so_everywhere(monkeypatch, table):
    monkeypatch.setattr(newton, "MAX_EVALUATIONS", 2)
    with pytest.warns(stb.StbayesWarning, match="did not converge"):
        fit = model(table).fit()
    assert not fit.converged
    assert (
        "DID NOT CONVERGE" in fit.summary() and "did not converge" in fit.total().attrs["warning"]
    )


def test_a_single_time_fits_the_spatial_model():
    table = simulate(sites=40, times=(3, 4))
    table["count"] = table["count"].where(table["t"] == 4)
    with pytest.warns(stb.StbayesWarning, match="single time point"):
        fit = model(table).fit()
    spatial = model(table.query("t == 4"), time=None).fit()
    assert floats(fit.params) == approx(floats(spatial.params))
    assert "purely spatial model" in fit.summary()
    with pytest.warns(stb.StbayesWarning, match="NaN for t '3'"):
        totals = fit.total()
    assert_allclose(totals["se"], [np.nan, spatial.total()["se"]])


def test_ar1_finds_a_negative_coefficient():
    table = simulate(times=range(6), missing=10)
    table["count"] += np.random.default_rng(0).normal(0, 4, 16)[table["site"]] * (-1) ** table["t"]
    assert model(table, time_corr="ar1").fit().params["time_ar1"] < -0.5


def test_log_likelihood_under_jit_and_grad_in_a_float32_program(table):
    likelihood = model(table).log_likelihood
    assert likelihood(PRODUCT_SUM) == approx(plain.log_likelihood(table, PRODUCT_SUM), rel=1e-12)
    assert jax.jit(likelihood)(PRODUCT_SUM) == approx(likelihood(PRODUCT_SUM), rel=1e-6)
    for gradient in (
        jax.jit(jax.grad(likelihood)),
        jax.grad(jax.jit(likelihood)),
        jax.grad(likelihood),
    ):
        assert floats(gradient(PRODUCT_SUM)) == approx(plain.gradient(table, PRODUCT_SUM), rel=1e-4)
    assert jax.numpy.zeros(1).dtype == np.float32


def test_a_survey_of_similar_size_compiles_nothing(caplog):
    model(simulate(0, sites=30, missing=90)).fit().total()
    with jax.log_compiles():
        model(simulate(1, sites=33, times=range(7), missing=135)).fit().total()
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_the_callers_table_is_left_alone(table):
    table["zone"] = table["zone"].astype("category")
    original = table.copy(deep=True)
    fit = fixed_fit(table, "count ~ zone * scale(cover)", area="size")
    before = fit.total(frame=table, weights="x")
    assert table.equals(original)
    table.loc[:, "cover"] = 0.0
    assert fit.total(weights="x").equals(before)


def test_ar1_over_the_dates_of_yearly_surveys_is_the_exponential_model():
    table = simulate()
    table["t"] = pd.Timestamp("2010-07-01") + pd.to_timedelta(365 * table["t"], "D")
    fixed = {name: value for name, value in PRODUCT_SUM.items() if name != "time_range"}
    ar1, exponential = (
        model(table, fixed=fixed, time_corr=name).fit() for name in ("ar1", "exponential")
    )
    assert ar1.loglik == pytest.approx(exponential.loglik, abs=1e-3)
