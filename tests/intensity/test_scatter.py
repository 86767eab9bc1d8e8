"""The default's surface and errors, against sums over whole matrices."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import sparse, stats
from scipy.spatial.distance import cdist

import stbayes as stb
from stbayes.geometry.lattice import Lattice
from stbayes.intensity.prediction import errors
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.prediction.unsampled import Unsampled
from stbayes.intensity.scatter import Scatter
from tests import chance, photos
from tests.surveys import floats, near

CELLS = pd.DataFrame(np.mgrid[:20, :20].reshape(2, -1).T + 0.5, columns=["x", "y"])
SQUARE = shapely.box(0, 0, 20, 20)
HELD = {**photos.RANGES, "coarse_sd": 0.8, "fine_sd": 0.8}


def in_cells(table, **settings):
    return stb.IntensityModel("count ~ 1", table, SQUARE, width=1, **settings)


def patches(seed, reach=1.5):
    rng, apart = np.random.default_rng(seed), cdist(CELLS, CELLS)
    field = np.linalg.cholesky(np.exp(-apart / reach)) @ rng.normal(size=400)
    return CELLS.assign(count=rng.poisson(np.exp(2 + 0.7 * field)))


def test_it_is_a_penalised_quasi_poisson_regression(x64):
    plots = photos.simulate(herd=3)
    declared = photos.model(plots, fixed={**HELD, "overdispersion": 2.5})
    fit, (effects, covariance, mean) = declared.fit(), photos.regression(plots, 2.5 / 0.8**2)
    assert_allclose(fit.fitted(), mean, rtol=1e-7)
    assert fit.coefficients["se"].item() == pytest.approx((2.5 * covariance[0, 0]) ** 0.5)
    assert_allclose(np.hstack(list(fit.weights.values())), effects[1:], rtol=1e-6)
    sites = {"coefficient_Intercept": effects[0], "coarse_scores": effects[1:3] / 0.8}
    sites["fine_scores"] = effects[3:] / 0.8
    found = log_density(declared.numpyro_model, (), {}, sites)[0]
    expected = stats.poisson.logpmf(plots["count"], mean).sum() / 2.5
    assert found == pytest.approx(expected + stats.norm.logpdf(effects[1:] / 0.8).sum())

    # Between the plots it is a weighted mean of its values at the nearest eight.
    place = np.array([[2.3, 8.9]])
    gaps = cdist(place, plots[["x", "y"]])[0]
    weights = np.maximum(gaps**-4 - np.sort(gaps)[8] ** -4, 0)
    found = fit.predict(pd.DataFrame(place, columns=["x", "y"]))["estimate"]
    assert found == near(np.average(mean / 0.16, weights=weights), rel=1e-4)


@pytest.mark.long
def test_the_variance_of_the_weights_maximises_the_posterior():
    plots = photos.simulate(herd=3)
    declared = photos.model(plots, fixed={**photos.RANGES, "coarse_sd": 0.8, "overdispersion": 3})
    best = declared.fit().params["fine_sd"].item()
    density = [
        declared.log_likelihood({"fine_sd": best * f}) - 2 * best * f for f in (0.97, 1, 1.03)
    ]
    assert np.argmax(density) == 1


def test_sums_on_the_lattice():
    rng, lattice = np.random.default_rng(0), Lattice.over(shapely.box(2, 1, 9, 5), 1)
    points = rng.integers([2, 1], [9, 5], (30, 2)) + 0.5
    weights = rng.normal(size=(30, 70))
    found = lattice.quadratic(
        np.exp(-lattice.lags / 3), sparse.csr_array(lattice.adding(points) @ weights)
    )
    assert_allclose(found, weights.T @ np.exp(-cdist(points, points) / 3) @ weights, atol=1e-9)


def test_the_error_is_that_of_the_weights_which_the_total_gives_each_count():
    table, is_flown = patches(1), CELLS["x"].isin([1.5, 2.5, 8.5, 15.5, 17.5]).to_numpy()
    fixed = {"fine_range": 5, "fine_sd": 0.5, "overdispersion": 4}
    declared = in_cells(table[is_flown], knots=(0, 6), fixed=fixed, resolution=0.25)
    fit = declared.fit()
    optimum, lags = fit.optimum, fit.spec.lattice.lags
    with jax.enable_x64():
        rest = Unsampled(optimum, Parts.of(fit.spec.survey, None, None))
    loadings = optimum.root @ (rest.slopes @ optimum.root).T
    gains = optimum.gains * (optimum.matrix @ loadings[:, 0])
    for row in (3, 57):
        more, less = (table[is_flown].copy() for _ in "ab")
        more.iloc[row, 2], less.iloc[row, 2] = more.iloc[row, 2] + 1, less.iloc[row, 2] - 1
        up, down = (declared.with_changes(plots=p).fit().total()["estimate"] for p in (more, less))
        assert (up - down) / 2 - 1 == near(gains[row], rel=1e-3)

    scatter = Scatter(fit.spec.lattice, 2, np.ones(1), 3 * np.exp(-lags / 2), 0 * lags, 5)
    alone = loadings.T @ optimum.alone @ loadings + rest.integral(rest.intensity)
    shared = errors.from_neighbours(optimum, rest, scatter, loadings)
    weights = -np.sqrt(fit.predict(CELLS)["estimate"].values)
    weights[is_flown] *= -gains
    sigma = 2 * np.eye(400) + 3 * np.exp(-cdist(CELLS, CELLS) / 2)
    assert 2 * alone + shared == near(weights @ sigma @ weights, rel=1e-5)


def test_the_scatter_of_a_known_field():
    """Twenty flights over one lasting field, each with a field and a nugget of its own."""
    rng, scaled = np.random.default_rng(0), cdist(CELLS, CELLS) / 1.4
    root = np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 1e-9 * np.eye(400))
    residuals = root @ rng.normal(size=400) + rng.normal(size=(20, 400)) @ root.T * 2**0.5
    residuals += 2 * rng.normal(size=(20, 400))
    table = pd.concat([CELLS.assign(count=1, t=t) for t in range(20)])
    found = Scatter.of(
        in_cells(table, time="t", knots=(0, 0)).spec, residuals.ravel(), np.ones(8000), 0
    )
    assert found.nugget == pytest.approx(4, rel=0.25) and found.whole == pytest.approx(7, rel=0.15)
    assert found.own[0, 1] == pytest.approx(2 * 0.84, rel=0.35)
    assert found.lasting[0, 1] == pytest.approx(0.84, rel=0.6)


def test_herds_with_no_pattern_give_the_plain_expansion_and_its_error():
    rng = np.random.default_rng(4)
    counts = np.bincount(rng.integers(400, size=40), rng.geometric(1 / 50, 40), 400)
    declared = in_cells(CELLS.assign(count=counts).sample(100, random_state=1))
    ours, theirs = floats(declared.fit().total()), floats(declared.design_total())
    assert ours["estimate"] == pytest.approx(theirs["estimate"], rel=0.03)
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.1)
    assert ours["upper"] > theirs["upper"]


def test_lines_through_patches_are_less_sure_than_their_plots_make_out():
    table = patches(2, reach=4)
    declared = in_cells(table[table["x"].isin([1.5, 2.5, 3.5, 15.5, 16.5])])
    fit = declared.fit()
    assert fit.total()["se"] > 1.5 * fit.total(overdispersion="classic")["se"]
    # No basis function overshoots in the gap.
    assert fit.surface(40)["estimate"].max() <= fit.fitted().max()
    assert fit.mean()["upper"] == near(fit.total()["upper"] / 400)


def test_quasi_poisson_for_a_users_model(x64):
    law = stb.QuasiPoisson(np.array([0.5, 6.0]), 4.0)
    expected = dist.Poisson(np.array([0.5, 6.0])).log_prob(np.array([0, 9])) / 4
    assert_allclose(law.log_prob(np.array([0, 9])), expected)
    draws = np.asarray(law.sample(jax.random.key(0), (20_000,)))
    for values, wanted in ((draws, law.mean), ((draws - law.mean) ** 2, [2, 24])):
        chance.assert_within(values.mean(axis=0), wanted, values.std(axis=0) / 20_000**0.5)


@pytest.mark.long
def test_cross_validation():
    plots = photos.simulate(herd=3).assign(
        alone=lambda t: np.minimum(np.arange(len(t)), 1 + np.arange(len(t)) % 2)
    )
    fit = photos.model(plots, fixed={**HELD, "overdispersion": 3}).fit()
    found, rest = fit.cross_validate(), photos.regression(plots.drop(index=100), 3 / 0.8**2)[0]
    exact = 0.16 * np.exp(photos.matrix(plots.loc[[100], ["x", "y"]]) @ rest)
    assert found["estimate"][100] == near(exact[0], rel=0.005) and found["coverage"] > 0.85
    other = photos.model(plots[1:], fixed={**HELD, "overdispersion": 3}).fit()
    expected = 0.16 * other.predict(plots[:1])["estimate"]
    assert fit.cross_validate("alone")["estimate"][0] == near(expected.item(), rel=1e-5)
    with pytest.raises(stb.InputError, match="one fold"):
        photos.model(plots.assign(line=1)).fit().cross_validate("line")


@pytest.mark.long
def test_models_are_ranked_at_one_overdispersion():
    def maps(x, y):
        return {"habitat": np.log(photos.intensity(x, y)), "noise": np.sin(7 * x)}

    plots, settings = photos.simulate(herd=3), {"knots": (0, 0), "fixed": None, "covariates": maps}
    fits = {
        n: photos.model(plots, formula=f"count ~ {n}", **settings).fit()
        for n in ("noise", "habitat")
    }
    ranked = stb.compare_models(fits)
    assert list(ranked["model"]) == ["habitat", "noise"] and ranked["delta_aic"][1] > 10
    held = fits["noise"].model.with_changes(
        fixed={"overdispersion": fits["habitat"].params["overdispersion"].item()}
    )
    assert ranked["loglik"][1] == near(held.fit().loglik)
    assert ranked["estimate"][0] == near(fits["habitat"].total()["estimate"])
    with pytest.raises(stb.InputError, match="different ways"):
        stb.compare_models([fits["noise"], fits["noise"].model.fit("ml")])


def test_a_random_intercept_for_each_line():
    rng = np.random.default_rng(3)
    lines = rng.normal(0, 0.5, 20)
    table = CELLS.assign(line=CELLS["x"].astype(int)).query("line % 2 == 0")
    table["count"] = rng.poisson(10 * np.exp(lines[table["line"]]))
    fit = stb.IntensityModel("count ~ (1 | line)", table, SQUARE, width=1, knots=(0, 0)).fit()
    assert fit.params["line_var"] == near(lines[::2].var(), rel=0.3)
    total, sums = fit.total(), table.groupby("line")["count"].sum()
    assert total["estimate"] == near(2 * sums.sum(), rel=0.01)
    # The ten other lines are new draws, and the mean of all lines is estimated from these ten.
    assert total["se"] == near(sums.std() * 20**0.5, rel=0.25)


@pytest.mark.long
def test_effort_that_is_crowded_over_colonies():
    rng = np.random.default_rng(1)
    colonies, cells = rng.uniform(10, 90, (10, 2)), np.mgrid[:100, :100].reshape(2, -1).T + 0.5

    def zone(x, y):
        return {"near": cdist(np.column_stack([x, y]), colonies).min(axis=1) < 6}

    counts = rng.poisson(0.1 + 5.3 * np.exp(-(cdist(cells, colonies) ** 2) / 18).sum(axis=1))
    table = pd.DataFrame(cells, columns=["x", "y"]).assign(count=counts)
    chances = 1 + 9 * zone(*cells.T)["near"]
    table = table.iloc[rng.choice(10_000, 400, replace=False, p=chances / chances.sum())]
    declared = stb.IntensityModel("count ~ 1", table, shapely.box(0, 0, 100, 100), width=1)
    with pytest.warns(stb.StbayesWarning, match="crowded"):
        total = declared.fit().total()
    assert (
        total["lower"] < counts.sum()
        and total["estimate"] < 0.55 * declared.design_total()["estimate"]
    )
    mapped = declared.with_changes(formula="count ~ near", covariates=zone).fit().total()
    assert mapped["estimate"] == near(counts.sum(), rel=0.15)


def test_a_bay_where_nothing_was_seen_may_hold_nothing():
    table = patches(3)[::3]
    table = table.assign(count=table["count"] * (table["x"] > 4))
    bay = in_cells(table).fit().total([shapely.box(0, 0, 4, 20)])
    assert bay["lower"] == 0 < bay["estimate"]
