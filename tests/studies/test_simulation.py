import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import stbayes as stb
from stbayes.covariance import roots
from stbayes.covariance.correlations import Correlation
from tests import chance, photos, plain
from tests.surveys import PARAMS, PRODUCT_SUM, fixed_fit, model, near, simulate

TABLE = simulate(sites=6, times=(0, 1, 4), missing=3)


@pytest.mark.parametrize("covariance", PARAMS)
def test_draws_have_the_models_mean_and_covariance(covariance):
    source = model(TABLE, covariance=covariance, area="size")
    beta = {"Intercept": 5, "cover": 2}
    drawn = stb.simulate(source, params=PARAMS[covariance], coefficients=beta, draws=12_000)
    errors = drawn.values / TABLE["size"].values - plain.design(TABLE) @ [5, 2]
    root = np.linalg.cholesky(plain.covariance(TABLE, PARAMS[covariance]))
    chance.assert_gaussian(np.linalg.solve(root, errors.T).T, 0, np.eye(18))


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_skewed_and_poisson_responses(family):
    frame = pd.DataFrame({"x": np.arange(400_000), "y": 0})
    settings = {"x": "x", "y": "y", "covariance": "independent", "family": family}
    drawn = stb.simulate_field(frame, {"nugget": np.log(2)}, **settings)
    values, (scores, weights) = np.array([0.5, 1, 2, 4, 8]), np.polynomial.hermite_e.hermegauss(60)
    sd, weights = np.log(2) ** 0.5, weights / weights.sum()
    below = {
        "lognormal": stats.lognorm.cdf(values, sd),
        "poisson": stats.poisson.cdf(values[:, None], np.exp(sd * scores)) @ weights,
    }[family]
    found = np.mean(drawn.values[:, None] <= values, axis=0)
    chance.assert_within(found, below, np.sqrt(below * (1 - below) / len(frame)))


def test_the_approximation_for_many_sites():
    points = np.random.default_rng(0).uniform(0, 10, (600, 2))
    root = roots._vecchia(Correlation("exponential", 2.0, None, (90.0, 0.5)), points, lambda _: 0)(
        np.eye(600)
    )
    errors = abs(root @ root.T - np.exp(-cdist(*[points * [2, 1]] * 2) / 2))
    assert errors.max() < 0.05 and errors.mean() < 0.002


def test_a_fit_simulates_on_another_frame():
    fit, later = fixed_fit(TABLE), TABLE.assign(t=TABLE["t"] + 10)[::-1]
    drawn = stb.simulate(fit, later, seed=3)
    loc = plain.design(later) @ fit.coefficients["estimate"].values
    expected = stb.simulate_field(later, PRODUCT_SUM, mean=loc, x="x", y="y", time="t", seed=3)
    assert drawn.values == near(expected) and drawn["row"].values.tolist() == later.index.tolist()
    with pytest.raises(stb.InputError, match="params lacks"):
        stb.simulate(model(TABLE))


def test_points_counted_in_plots():
    plots = photos.simulate()
    source, rng = photos.model(plots), np.random.default_rng(0)

    def intensity(x, y):
        """With so many animals, each bound below is five Monte Carlo errors or more."""
        return 4 * photos.intensity(x, y)

    runs = [stb.simulate_points(source, intensity, overdispersion=3, seed=rng) for _ in range(45)]
    counts, mean = (
        np.array([run["count"] for run in runs]),
        0.16 * intensity(plots["x"], plots["y"]).values,
    )
    assert counts.mean() == pytest.approx(mean.mean(), rel=0.05)
    assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(3, rel=0.12)
    grid = np.meshgrid(*[np.arange(0.05, 10, 0.1)] * 2)
    assert np.mean([run["total"] for run in runs]) == pytest.approx(
        intensity(*grid).sum() / 100, rel=0.025
    )
    scenario = stb.scenario_from(source.fit())
    shares = [data["count"].sum() / truth for data, truth in map(scenario, [rng] * 3)]
    assert np.mean(shares) == pytest.approx(0.23, abs=0.05)


def test_an_unfitted_count_model_keeps_the_mean_of_sparse_counts():
    sparse = TABLE.assign(count=(TABLE.index % 3 == 0) * 1)
    source = model(sparse, "count ~ 1", family="poisson", fixed=dict.fromkeys(PRODUCT_SUM, 0.1))
    assert stb.simulate(source, draws=3000).mean() == pytest.approx(1 / 3, rel=0.06)
