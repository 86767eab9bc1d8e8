"""Posterior totals, against kriging, quadrature and simulation."""

import os

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.solvers.interface import Cost
from stbayes.spacetime.sampling import limits
from tests import calibration, chance, plain
from tests.surveys import MOOSE_COLUMNS, MOOSE_FORMULA, PRODUCT_SUM, model, pools_strata, simulate

short_run = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample|diverged)")


def all_but(*names):
    return {name: value for name, value in PRODUCT_SUM.items() if name not in names}


@pytest.mark.long
@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_with_fixed_parameters_the_posterior_is_the_kriging_distribution(table, solver):
    posterior = model(table, fixed=PRODUCT_SUM, solver=solver).sample(draws=6000)
    totals = posterior.total()
    chance.assert_totals(totals, *plain.totals(table, PRODUCT_SUM, plain.indicators(table["t"])))
    census = totals.sel(t=4)
    assert census["se"] == 0 and (census["draws"] == census["observed"]).all()
    assert census["lower"] == census["upper"] == approx(table.query("t == 4")["count"].sum())


@pytest.mark.long
@pytest.mark.parametrize("most_points", [1500, 0])
def test_new_frames_areas_and_predictions_by_either_route(monkeypatch, most_points):
    monkeypatch.setattr(limits, "MOST_POINTS", most_points)
    whole = simulate(sites=20, times=(0, 1, 2, 4, 5, 8, 9))
    used = (whole["t"] < 9) & (whole["site"] < 16)
    whole["count"] = whole["count"].where(used)
    declared = model(whole[used], fixed=PRODUCT_SUM, area="size")
    posterior, fit = declared.sample(draws=6000), declared.fit()
    exact = fit.mean(frame=whole, weights="cover", by="zone")
    found = posterior.mean(frame=whole, weights="cover", by="zone")
    chance.assert_totals(found, exact["estimate"].values, exact["covariance"].values)
    rows = whole.iloc[[*range(30), 3]]
    exact, found = fit.predict(rows), posterior.predict(rows)
    # For the ends of an interval, this is 5.4 Monte Carlo errors.
    for name in ("estimate", "se", "lower", "upper"):
        assert (abs(found[name] - exact[name]).values <= 0.105 * exact["se"].values + 1e-9).all()


def test_draws_of_different_totals_belong_together(table):
    posterior = model(table).sample("laplace")
    totals = posterior.total()
    assert_allclose(posterior.total(by="zone")["draws"].sum("zone"), totals["draws"].sum("t"))
    later, earlier = (totals["own_level_draws"].sel(t=each) for each in (8, 5))
    assert_allclose(stb.difference(totals, 8, 5)["draws"], later - earlier)
    ratio = stb.ratio(totals, 8, 5)
    assert [ratio["lower"], ratio["upper"]] == approx(np.quantile(later / earlier, [0.05, 0.95]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "solver"),
    [("nuts", "dense"), ("laplace", "dense")]
    + [pytest.param("nuts", solver, marks=pytest.mark.slow) for solver in ("grid", "filter")],
)
def test_one_free_variance_against_quadrature(table, method, solver):
    declared = model(
        table, fixed=all_but("nugget"), priors={"nugget": stb.priors.pc_sd(2, 0.1)}, solver=solver
    )
    posterior = chance.sample(declared, method, draws=1000)
    sds = np.linspace(0.01, 2.5, 100)
    likelihoods = [plain.log_likelihood(table, {**PRODUCT_SUM, "nugget": sd**2}) for sd in sds]
    weights = np.exp(likelihoods + np.log(0.1) / 2 * sds)
    found, mean = posterior.draws["nugget"] ** 0.5, np.average(sds, weights=weights)
    if method == "nuts":
        chance.assert_posterior(found, sds, weights, least=900)
    else:  # Its nodes are balanced, and no chain.
        spread = np.average((sds - mean) ** 2, weights=weights) ** 0.5
        assert float(found.mean()) == approx(mean, abs=0.15 * spread)
        assert float(found.std()) == approx(spread, rel=0.1)
    assert ("APPROXIMATE" in posterior.summary()) == (method == "laplace")


@pytest.mark.slow
def test_a_normal_prior_on_a_coefficient_has_its_conjugate_posterior(table):
    declared = model(table, fixed=PRODUCT_SUM, priors={"cover": dist.Normal(2.0, 0.1)})
    posterior, exact = chance.sample(declared, draws=2500), declared.fit("map")
    scores, totals = np.linspace(-8, 8, 161), exact.total().drop_sel(t=4)
    for draws, known in (
        (posterior.draws["coefficients"], exact.coefficients),
        (posterior.total()["draws"], totals),
    ):
        for each in ((draws - known["estimate"]) / known["se"]).transpose(..., "chain", "draw"):
            chance.assert_posterior(each, scores, stats.norm.pdf(scores), least=2500)


@short_run
@pytest.mark.parametrize(
    "settings",
    [{"covariance": name} for name in ("sum", "separable", "independent")]
    + [{"time": None}, {"time_corr": "ar1"}, {"strata": "zone"}],
    ids=str,
)
@pytest.mark.slow
def test_every_structure_agrees_roughly_with_reml(settings):
    table = simulate(sites=80, times=[0]) if "time" in settings else simulate()
    declared = model(table, **settings)
    posterior, reml = declared.sample(draws=100, chains=2), declared.fit()
    found, expected = posterior.total(by=[]), reml.total(by=[])
    assert abs(found["estimate"] - expected["estimate"]) < 0.6 * expected["se"]
    assert 0.8 < found["se"] / expected["se"] < 1.4
    assert posterior.params.sizes == reml.params.sizes and list(posterior.params) == list(
        reml.params
    )


@pytest.mark.slow
@short_run
def test_the_seed_fixes_the_draws(table):
    first, again, other = (
        model(table).sample(draws=20, seed=seed).total()["draws"] for seed in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)
    assert not np.array_equal(first[0], first[1])


@pytest.mark.long
@short_run
def test_chains_side_by_side_give_the_same_draws(monkeypatch, table):
    serial = model(table).sample(draws=20).total()["draws"]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(Cost, "suits_parallel_chains", True)
    assert model(table).sample(draws=20).total()["draws"].equals(serial)


@pytest.mark.long
@pytest.mark.parametrize("terms", [["north"], ["Intercept", "north"]])
def test_vague_priors_on_an_uncentred_covariate_change_nothing(table, terms):
    table["north"] = 7e6 + 100 * table["y"]
    priors = dict.fromkeys(terms, dist.Normal(0.0, 1e9))
    declared = model(table, "count ~ north", fixed=PRODUCT_SUM, priors=priors)
    flat = model(table, "count ~ north", fixed=PRODUCT_SUM).fit().coefficients
    # With 10,000 draws, the bound is five Monte Carlo errors.
    posterior = declared.sample("laplace", draws=5000)
    for found in (posterior.coefficients, declared.fit("map").coefficients):
        assert (
            abs((found - flat).to_dataarray() / flat["se"]).sel(variable=["estimate", "se"]).max()
            < 0.05
        )


def test_laplace_with_nothing_free_is_not_called_approximate(table):
    assert "approximate" not in " ".join(model(table, fixed=PRODUCT_SUM).sample("laplace").notes)
    assert "approximate" in " ".join(model(table).sample("laplace").notes)


@pytest.mark.long
def test_default_priors_are_free_of_units(table):
    changed = table.assign(
        x=table["x"] * 1e3, y=table["y"] * 1e3, t=table["t"] * 365, count=table["count"] / 1e4
    )
    before, after = (model(each).sample("laplace").params for each in (table, changed))
    for name, factor in {
        "nugget": 1e-8,
        "time_var": 1e-8,
        "space_range": 1e3,
        "time_range": 365,
    }.items():
        assert float(after[name]) == approx(factor * float(before[name]), rel=1e-3)


@pytest.mark.long
def test_a_poor_run_warns_and_the_summary_shows_it(table):
    with pytest.warns(stb.StbayesWarning) as caught:
        posterior = model(table).sample(draws=30, warmup=20, target_accept=0.05)
    summary = " ".join(posterior.summary().split())
    for words in ("diverged", "R-hat is above", "effective sample size is below"):
        assert any(words in str(warning.message) for warning in caught) and words in summary
    assert not posterior.converged and "diverged" in posterior.total().attrs["warning"]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "gibbs"},
        {"draws": 0},
        {"draws": 100.5},
        {"warmup": -1},
        {"chains": 0},
        {"seed": "a"},
        {"target_accept": 1},
    ],
    ids=str,
)
def test_bad_sampler_settings(table, settings):
    with pytest.raises(stb.InputError, match=next(iter(settings))):
        model(table).sample(**settings)


@pytest.mark.slow
def test_ranks_of_the_true_total_are_uniform():
    chances = np.array([calibration.chances_of_ranks(seed, draws=100) for seed in range(40)])
    ranks = np.linspace(-0.5, 0.5, 101)
    # The first shows a bias, and the second a posterior that is too wide or too narrow.
    for values, most in ((ranks, 0.03), (ranks**2, 0.01)):
        found = values @ chances
        error = stats.sem(found)
        chance.assert_within(found.mean(axis=0), values.mean(), error, freedom=39)
        assert error.max() < most


@short_run
@pytest.mark.slow
@pools_strata
def test_moose(moose):
    declared = stb.SpaceTimeModel(MOOSE_FORMULA, moose, **MOOSE_COLUMNS)
    # Rounding sends a seeded chain elsewhere on another processor. With 2,000 draws, the bounds
    # below are five Monte Carlo errors away.
    nuts = declared.sample(draws=1000, chains=2).total().sel(Surveyyear=2020)
    laplace = declared.sample("laplace").total().sel(Surveyyear=2020)
    for totals in (nuts, laplace):
        assert float(totals["estimate"]) == approx(2939, abs=0.15 * 267)
        assert float(totals["se"]) == approx(267, rel=0.1)
