"""The export works with whichever ArviZ is installed."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.inference import diagnostics
from tests import chance, plain
from tests.surveys import PRODUCT_SUM, model, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample|diverged)")
plt.switch_backend("agg")


@pytest.fixture(scope="module")
def exported():
    return model(simulate()).sample(draws=60, warmup=40, chains=4).to_arviz()


def test_groups_are_labelled(exported, table):
    assert set(exported["posterior"].data_vars) == {*PRODUCT_SUM, "coefficients"}
    assert list(exported["posterior"]["term"].values) == ["Intercept", "cover"]
    assert set(exported["prior"].data_vars) == set(PRODUCT_SUM)
    assert {"diverging", "energy", "lp", "n_steps"} < set(exported["sample_stats"].data_vars)
    assert (
        exported["observed_data"]["count"].to_series().to_dict()
        == table["count"].dropna().to_dict()
    )
    for group in ("prior_predictive", "posterior_predictive", "log_likelihood"):
        assert dict(exported[group]["count"].sizes) == {"chain": 4, "draw": 60, "row": 76}
        assert_array_equal(exported[group]["row"], table.dropna().index)


def test_summaries_and_plots(exported):
    assert len(az.summary(exported)) == 10
    predictive_check = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist
    for plot in (az.plot_trace, az.plot_energy, predictive_check):
        plot(exported)
        assert any(axes.has_data() for axes in plt.gcf().axes)
        plt.close("all")


def test_loo_prefers_the_true_structure(exported, table):
    independent = model(table, covariance="independent").sample("laplace", draws=400).to_arviz()
    assert az.compare({"independent": independent, "true": exported}).index[0] == "true"
    assert az.loo(exported, pointwise=True).pareto_k.size == 76


def test_our_diagnostics_are_arvizs(exported):
    for name in PRODUCT_SUM:
        draws = exported["posterior"][name].values
        assert diagnostics.r_hat(draws) == approx(float(az.rhat(exported)[name]), abs=1e-6)
        assert diagnostics.ess(draws) == approx(float(az.ess(exported)[name]), rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_pointwise_likelihood_is_that_of_leaving_each_row_out(table, solver):
    export = model(table, solver=solver, area="size", fixed=PRODUCT_SUM).sample(draws=8).to_arviz()
    seen = table.dropna().reset_index(drop=True)
    density = seen.assign(count=seen["count"] / seen["size"])
    expected = []
    for row in seen.index:
        others = density.assign(count=density["count"].mask(seen.index == row))
        mean, variance = plain.totals(others, PRODUCT_SUM, np.diag(seen["size"])[:, [row]])
        expected.append(stats.norm.logpdf(seen["count"][row], mean[0], variance[0, 0] ** 0.5))
    assert_allclose(export["log_likelihood"]["count"][0, 0], expected, rtol=1e-8)


def test_pointwise_likelihood_follows_the_draws(exported, table):
    params = {name: float(exported["posterior"][name][2, 17]) for name in PRODUCT_SUM}
    row = table.dropna().index[5]
    expected = plain.log_likelihood(table, params) - plain.log_likelihood(table.drop(row), params)
    assert float(exported["log_likelihood"]["count"].sel(chain=2, draw=17, row=row)) == approx(
        expected
    )


@pytest.mark.long
def test_predictive_draws_have_the_models_spread(table):
    priors = {"Intercept": dist.Normal(50.0, 1.0)}
    export = (
        model(table, "count ~ 1", fixed=PRODUCT_SUM, priors=priors)
        .sample("laplace", draws=2000)
        .to_arviz()
    )
    sigma = plain.covariance(table.dropna(), PRODUCT_SUM)
    prior = np.concatenate(export["prior_predictive"]["count"].values)
    chance.assert_gaussian(prior, 50, sigma + 1)
    errors = export["posterior_predictive"]["count"] - export["posterior"]["coefficients"][..., 0]
    chance.assert_gaussian(np.concatenate(errors.values), 0, sigma)


@pytest.mark.slow
def test_strata_are_a_dimension(table):
    export = model(table, strata="zone").sample(draws=100, chains=2).to_arviz()
    assert set(export["posterior"]["nugget"].dims) == {"chain", "draw", "zone"}
    assert np.isfinite(export["log_likelihood"]["count"]).all() and len(az.summary(export)) == 20


@pytest.mark.long
def test_a_prior_that_cannot_be_sampled(table):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    posterior = model(table, fixed=PRODUCT_SUM, priors={"cover": flat}).sample("laplace")
    with pytest.warns(stb.StbayesWarning, match="prior predictive groups are left out"):
        assert "prior" not in posterior.to_arviz()
