import arviz as az
import numpy as np
import pytest
from scipy import stats

import stbayes as stb
from tests import chance, photos
from tests.photos import RANGES, model, published, simulate
from tests.surveys import near

PLOTS = simulate(herd=3)
FREE = published(PLOTS, fixed={"coarse_range": 12.0}, resolution=0.5)


@pytest.fixture(scope="module")
def posterior():
    return chance.sample(FREE, draws=1500)


def test_the_range_has_the_posterior_that_its_marginal_likelihood_gives(posterior):
    ranges, density = np.linspace(2, 12, 201), []
    for fine in ranges:
        effects, covariance, mean = photos.regression(PLOTS, 1 / 9, {"c": 12, "f": fine})
        fitness = stats.poisson.logpmf(PLOTS["count"], mean).sum() - effects[1:] @ effects[1:] / 18
        density.append(fitness + np.linalg.slogdet(covariance)[1] / 2)
    weights = np.exp(density - np.max(density))
    mean = np.average(ranges, weights=weights)
    spread = np.average((ranges - mean) ** 2, weights=weights) ** 0.5
    chance.assert_posterior(posterior.draws["fine_range"], ranges, weights, least=400)
    resampled = FREE.sample("laplace").draws["fine_range"]
    assert resampled.mean() == pytest.approx(mean, abs=0.15 * spread)
    assert resampled.std() == pytest.approx(spread, rel=0.12)


def test_totals_allow_for_overdispersion_or_warn(posterior):
    fit = FREE.fit()
    with pytest.warns(stb.StbayesWarning, match="does not allow for that overdispersion"):
        narrow = posterior.total(overdispersion="none")
    for drawn, fitted in (
        (narrow, fit.total(overdispersion="none")),
        (posterior.total(), fit.total()),
    ):
        assert drawn["estimate"] == near(fitted["estimate"], abs=0.15 * fitted["se"].item())
        assert drawn["se"] == near(fitted["se"], rel=0.1)
        assert drawn["draws"].min() >= PLOTS["count"].sum()
    assert posterior.predict()["se"].mean() == near(fit.predict()["se"].mean(), rel=0.2)
    assert "R-hat" in posterior.summary()


def test_arviz(posterior):
    data = posterior.to_arviz()
    draw = posterior.draws.isel(chain=1, draw=7)
    effects = np.hstack([draw[n] for n in ("coefficients", "coarse_weights", "fine_weights")])
    rows = photos.matrix(PLOTS[["x", "y"]], {"c": 12, "f": draw["fine_range"].item()})
    expected = stats.poisson.logpmf(PLOTS["count"], 0.16 * np.exp(rows @ effects))
    assert data["log_likelihood"]["count"].values[1, 7] == pytest.approx(expected)
    assert az.ess(data, var_names=["fine_range"])["fine_range"] > 400


def test_a_negative_binomial_posterior_agrees_with_its_fit():
    clumped = published(PLOTS, family="negative_binomial", fixed=RANGES, resolution=0.5)
    drawn, fitted = clumped.sample("laplace").total(), clumped.fit().total()
    assert drawn["median"] == near(fitted["estimate"], abs=0.4 * fitted["se"].item())
    assert drawn["se"] == near(fitted["se"], rel=0.3)


@pytest.mark.long
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_the_default_posterior_carries_the_overdispersion_as_its_fit_does(method):
    def wave(x, y):
        return {"z": np.sin(3 * x) + np.cos(2 * y)}

    herds = model(simulate(herd=5), formula="count ~ z", covariates=wave, resolution=0.25)
    fit, drawn = herds.fit(), chance.sample(herds, method)
    assert 3 < fit.params["overdispersion"] < 8
    assert drawn.coefficients["se"][1] == near(fit.coefficients["se"][1], rel=0.15)
    assert drawn.predict()["se"].mean() == near(fit.predict()["se"].mean(), rel=0.25)
    ours, theirs = drawn.total(), fit.total()
    assert ours["se"] == near(theirs["se"], rel=0.15)
    assert ours["estimate"] == near(theirs["estimate"], abs=0.25 * theirs["se"].item())
    copies = drawn.to_arviz()["posterior_predictive"]["count"]
    assert (copies.var(["chain", "draw"]).sum() / copies.mean(["chain", "draw"]).sum()) > 3
