"""The export works with whichever ArviZ is installed."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.inference import mixing
from tests import chance, plain
from tests.surveys import PRODUCT_SUM, model, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample|diverged)")
plt.switch_backend("agg")
IS_OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def posterior():
    return model(simulate()).sample(draws=60, warmup=40, chains=4)


@pytest.fixture(scope="module")
def exported(posterior):
    return posterior.to_arviz()


def loo_pit(data, name):
    return az.loo_pit(data, y=name) if IS_OLD else az.loo_pit(data)[name].values


def test_groups_are_labelled(exported, table):
    assert set(exported["posterior"].data_vars) == {*PRODUCT_SUM, "coefficients", "total"}
    assert list(exported["posterior"]["term"].values) == ["Intercept", "cover"]
    assert set(exported["prior"].data_vars) == {*PRODUCT_SUM, "total"}
    assert {"diverging", "energy", "lp", "n_steps"} < set(exported["sample_stats"].data_vars)
    assert (
        exported["observed_data"]["count"].to_series().to_dict()
        == table["count"].dropna().to_dict()
    )
    for group in ("prior_predictive", "posterior_predictive", "log_likelihood"):
        assert dict(exported[group]["count"].sizes) == {"chain": 4, "draw": 60, "row": 76}
        assert_array_equal(exported[group]["row"], table.dropna().index)


def test_summaries_and_plots(exported):
    assert len(az.summary(exported)) == 16
    predictive_check = az.plot_ppc if IS_OLD else az.plot_ppc_dist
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
        assert mixing.r_hat(draws) == approx(float(az.rhat(exported)[name]), abs=1e-6)
        assert mixing.ess(draws) == approx(float(az.ess(exported)[name]), rel=0.01)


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
    weights = plain.indicators(table["t"])
    totals = np.concatenate(export["prior"]["total"].values)
    whole = weights.T @ (plain.covariance(table, PRODUCT_SUM) + 1) @ weights
    chance.assert_gaussian(totals, 50 * weights.sum(axis=0), whole)


@pytest.mark.long
def test_loo_pit_is_the_quantile_of_leaving_each_row_out(table):
    """With the nugget free, over a grid of it."""
    fixed = {name: value for name, value in PRODUCT_SUM.items() if name != "nugget"}
    chosen = model(table, fixed=fixed, priors={"nugget": dist.LogNormal(0.0, 0.7)})
    posterior = chosen.sample("laplace", draws=4000)
    seen, grid, weights, quantiles = table.dropna(), np.exp(np.linspace(-3, 2, 41)), [], []
    for nugget in grid:
        params = {**fixed, "nugget": nugget}
        inverse, x = np.linalg.inv(plain.covariance(seen, params)), plain.design(seen)
        projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        sd = projection.diagonal() ** -0.5
        scores = projection @ seen["count"].values * sd
        whole = plain.log_likelihood(table, params) + stats.norm.logpdf(np.log(nugget), 0, 0.7)
        weights.append(np.exp(whole) * sd / stats.norm.pdf(scores))
        quantiles.append(stats.norm.cdf(scores))
    expected, export = np.average(quantiles, 0, weights), posterior.to_arviz()
    errors = np.sqrt(expected * (1 - expected) / 4000) + 0.002
    chance.assert_within(loo_pit(export, "count"), expected, errors)
    assert stats.kstest(expected, "uniform").pvalue > 0.01
    assert_allclose(posterior.residuals("quantile"), stats.norm.ppf(expected), atol=0.15)

    # The log prior is on the scale of the prior as stated, so power-scaling agrees with a refit.
    nuggets, log_prior = export["posterior"]["nugget"].values, export["log_prior"]["nugget"].values
    assert_allclose(log_prior, stats.lognorm.logpdf(nuggets, 0.7))
    scaled = chosen.with_changes(priors={"nugget": dist.LogNormal(-0.49 / 2, 0.7 / 2**0.5)})
    refitted = scaled.sample("laplace").draws["nugget"].values
    assert np.average(nuggets, weights=np.exp(log_prior)) == approx(refitted.mean(), rel=0.02)
    assert nuggets.mean() != approx(refitted.mean(), rel=0.05)
    psense = az.psens if IS_OLD else az.psense
    assert psense(export)["nugget"] > 3 * psense(export)["total"].max()


@pytest.mark.long
@pytest.mark.parametrize("family", ["poisson", "delta_gamma"])
def test_loo_pit_is_uniform_with_ties(family):
    table = simulate(sites=40, missing=10).assign(count=lambda t: t["count"].round() % 2)
    fixed = {"space_var": 0.5, "space_range": 3.0, "interaction_var": 0.3, "time_range": 2.0}
    fixed |= {"dispersion": 2.0} if family == "delta_gamma" else {}
    settings = {"family": family, "covariance": "two_field", "fixed": fixed}
    drawn = stb.simulate(model(table, **settings), seed=1).values
    table["count"] = np.where(table["count"].isna(), np.nan, drawn)
    export = model(table, **settings).sample("laplace", draws=400).to_arviz()
    assert (table["count"] == 0).mean() > 0.3
    assert stats.kstest(loo_pit(export, "count" + "_jittered" * IS_OLD), "uniform").pvalue > 1e-3


def test_an_export_can_be_pickled_and_saved(exported, tmp_path):
    again = pickle.loads(pickle.dumps(exported["log_likelihood"]["count"].copy(deep=True)))
    assert again.equals(exported["log_likelihood"]["count"])
    exported.to_netcdf(tmp_path / "all.nc", engine="h5netcdf")
    assert (tmp_path / "all.nc").stat().st_size > 2 * again.nbytes


def test_posteriors_are_ranked_as_arviz_ranks_them(posterior, exported, table):
    other = model(table, covariance="independent").sample("laplace", draws=400)
    ranks = stb.as_table(stb.compare_models({"independent": other, "true": posterior}, by=[]))
    assert list(ranks["model"]) == ["true", "independent"]
    theirs = az.loo(exported)
    assert ranks["elpd_loo"][0] == approx(theirs.elpd_loo if IS_OLD else theirs.elpd, abs=0.1)
    assert ranks["elpd_se"][0] == approx(theirs.se, rel=0.02)
    assert ranks["delta_elpd"][1] == approx(-ranks["elpd_loo"].diff()[1])
    with pytest.raises(stb.InputError, match="fits or else of posteriors"):
        stb.compare_models({"fit": other.model.fit(), "posterior": posterior})


def test_each_totals_diagnostics_are_arvizs(posterior, exported):
    found = posterior.diagnostics()
    # One time was counted in full.
    assert_allclose(found["r_hat"], az.rhat(exported)["total"].fillna(1), atol=1e-6)
    assert_allclose(found["ess_bulk"], az.ess(exported)["total"], rtol=0.01)
    tail = az.ess(exported, method="tail", prob=(0.05, 0.95))["total"]
    assert_allclose(found["ess_tail"], tail, rtol=0.01)
    assert_allclose(found["mcse"], az.mcse(exported)["total"], rtol=0.01)
    assert f"{float(found['ess_tail'][0]):.0f}\nt 1 " in posterior.summary()
    by_zone = posterior.total(by="zone")
    assert posterior.to_arviz(by_zone)["posterior"]["total"].equals(by_zone["draws"])
    with pytest.raises(stb.InputError, match="this result's own"):
        posterior.to_arviz(model(simulate(), fixed=PRODUCT_SUM).sample(draws=8).total())


@pytest.mark.slow
def test_strata_are_a_dimension(table):
    export = model(table, strata="zone").sample(draws=100, chains=2).to_arviz()
    assert set(export["posterior"]["nugget"].dims) == {"chain", "draw", "zone"}
    assert np.isfinite(export["log_likelihood"]["count"]).all() and len(az.summary(export)) == 26


@pytest.mark.long
def test_a_prior_that_cannot_be_sampled(table):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    posterior = model(table, fixed=PRODUCT_SUM, priors={"cover": flat}).sample("laplace")
    with pytest.warns(stb.StbayesWarning, match="prior predictive groups are left out"):
        assert "prior" not in posterior.to_arviz()
