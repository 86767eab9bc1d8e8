import geopandas
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from numpyro.infer.util import log_density
from scipy import stats

import stbayes as stb
from stbayes.families.counts import Counts
from tests import photos
from tests.photos import KNOTS, RANGES, REGION, model, published, simulate
from tests.surveys import floats, near

PLOTS = simulate(herd=3)


@pytest.mark.parametrize(("method", "precision"), [("ml", 0), ("map", 1 / 9)])
def test_the_total_and_its_variance_match_a_plain_regression(method, precision):
    fit = model(PLOTS, resolution=2, published=method == "map").fit(method)
    effects, covariance, mean = photos.regression(PLOTS, precision)
    rest, slopes = photos.over_unsampled(PLOTS, effects)
    total = fit.total(overdispersion="none", level=0.95)
    assert fit.converged and fit.fitted().values == pytest.approx(mean, rel=1e-8)
    assert total["estimate"] == pytest.approx(PLOTS["count"].sum() + rest, rel=1e-4)
    assert total["process_variance"] == pytest.approx(rest, rel=1e-4)
    assert total["parameter_variance"] == pytest.approx(slopes @ covariance @ slopes, rel=2e-4)
    ratio = np.exp(1.959964 * total["se"] / total["estimate"])
    assert total["upper"] == near(total["estimate"] * ratio)
    assert total["lower"] == near(total["estimate"] / ratio)

    rows = photos.matrix([[2.0, 9.0]])[0]
    at = fit.predict(pd.DataFrame({"x": [2.0], "y": [9.0]}), overdispersion="none")
    assert at["estimate"] == pytest.approx(np.exp(rows @ effects))
    assert at["se"] / at["estimate"] == pytest.approx((rows @ covariance @ rows) ** 0.5)


def test_the_four_overdispersion_estimators():
    fit, y = model(PLOTS, resolution=2).fit("ml"), PLOTS["count"].to_numpy()
    effects, _, mean = photos.regression(PLOTS)
    squares, top = (y - mean) ** 2, np.argsort(mean)[72:]
    expected = {
        "classic": (squares / mean).sum() / (144 - 7),
        "regression": np.linalg.lstsq(mean[:, None] ** 1.25, mean**0.25 * squares)[0][0],
        "trimmed": (squares / mean)[top].mean(),
    }
    assert floats(fit.overdispersion(0.5)) == pytest.approx(expected)
    plain = fit.total(overdispersion="none")["se"] ** 2
    for name, factor in expected.items():
        trim = 0.5 if name.startswith("trimmed") else 0.75
        assert fit.total(overdispersion=name, trim=trim)["se"] ** 2 == pytest.approx(factor * plain)

    x, (rest, slopes) = photos.matrix(PLOTS[["x", "y"]])[top], photos.over_unsampled(PLOTS, effects)
    local = expected["trimmed"] * (rest + slopes @ np.linalg.solve(x.T * mean[top] @ x, slopes))
    assert fit.total(None, "trimmed_local", 0.5)["se"] ** 2 == pytest.approx(local, rel=1e-3)


def test_regions_that_overlap_have_their_covariance():
    fit = model(PLOTS, resolution=2).fit("ml")
    boxes = {"west": (0, 0, 5, 10), "east": (5, 0, 10, 10), "south": (0, 0, 10, 5)}
    regions = {name: shapely.box(*box) for name, box in boxes.items()}
    totals, (effects, covariance, _) = fit.total(regions, "none"), photos.regression(PLOTS)
    rests, slopes = map(
        np.array,
        zip(*(photos.over_unsampled(PLOTS, effects, b) for b in boxes.values()), strict=True),
    )
    corner = photos.over_unsampled(PLOTS, effects, (0, 0, 5, 5))[0]
    shared = np.diag(rests)
    shared[2, :2] = shared[:2, 2] = corner, rests[2] - corner
    assert totals["covariance"].values == pytest.approx(
        shared + slopes @ covariance @ slopes.T, rel=2e-3
    )
    assert totals["estimate"][:2].sum() == near(fit.total()["estimate"], rel=1e-5)
    assert fit.mean(regions, "none")["se"].values == pytest.approx(totals["se"].values / 50)

    named = geopandas.GeoDataFrame({"unit": ["a", "a", "b"]}, geometry=list(regions.values()))
    merged = fit.total(named, "none", by="unit").sel(unit="a")
    assert merged["se"] == near(fit.total(overdispersion="none")["se"], rel=1e-5)


def test_the_declaration_is_what_is_optimised(x64):
    free = published(PLOTS, fixed=None)
    fit = free.fit()
    best = floats(fit.params)
    sites = {"coefficient_Intercept": fit.coefficients["estimate"].item()}
    sites |= {name: weights.values for name, weights in fit.weights.items()}
    slope = jax.grad(lambda at: log_density(free.numpyro_model, (), {}, {**best, **at})[0])(sites)
    assert max(abs(each).max() for each in slope.values()) < 1e-6

    effects, covariance, mean = photos.regression(PLOTS, 1 / 9, best)
    laplace = stats.poisson.logpmf(PLOTS["count"], mean).sum()
    laplace += stats.norm.logpdf(effects[1:], 0, 3).sum()
    laplace += np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    assert fit.loglik == pytest.approx(laplace, abs=1e-7)
    assert 2 <= best["fine_range"] <= best["coarse_range"] <= 12.61
    for fine, coarse in ((2, 2), (2, 12), (3, 4), (5, 6), (8, 12)):
        assert (
            published(PLOTS, fixed={"coarse_range": coarse, "fine_range": fine}).fit().loglik
            < laplace + 1e-6
        )


@pytest.mark.long
def test_the_gradient_of_the_log_likelihood():
    free, at = model(PLOTS, fixed=None), {**RANGES, "coarse_sd": 0.7, "fine_sd": 1.2}
    at["overdispersion"] = 2.5
    value, slope = jax.value_and_grad(free.log_likelihood)(at)
    assert value == pytest.approx(model(PLOTS, fixed=at).fit().loglik, rel=1e-6)
    for name in at:
        high, low = (free.log_likelihood({**at, name: at[name] + h}) for h in (1e-4, -1e-4))
        assert slope[name] == pytest.approx((high - low) / 2e-4, rel=1e-4)
    best = free.fit()
    ranges = {name: best.params[name].item() for name in RANGES}
    assert free.log_likelihood(ranges) == pytest.approx(best.loglik)


def test_units_and_row_order_change_nothing():
    settings = {"knots": (2, 4), "fixed": None}
    before = model(PLOTS, **settings).fit()
    moved = PLOTS.set_geometry(PLOTS.affine_transform([1000, 0, 0, 1000, 6e5, 7e6])).iloc[::-1]
    after = model(moved, shapely.box(6e5, 7e6, 6.1e5, 7.01e6), **settings).fit()
    assert floats(after.total()) == pytest.approx(floats(before.total()), rel=1e-5)
    moved = after.params.assign(after.params[list(RANGES)] / 1000)
    assert floats(moved) == pytest.approx(floats(before.params), rel=1e-3)


def test_ml_says_when_it_diverges_and_map_does_not_diverge():
    sparse = PLOTS.assign(count=PLOTS["count"].where((PLOTS["x"] > 5) & (PLOTS["y"] > 5), 0))
    narrow = model(sparse, fixed={"coarse_range": 1.0, "fine_range": 0.5})
    with pytest.warns(stb.StbayesWarning, match="diverged"):
        failed = narrow.fit("ml")
    assert not failed.converged and "diverged" in failed.total().attrs["warning"]
    assert narrow.fit().converged and np.isfinite(narrow.fit().total()["upper"])


def test_the_negative_binomial(x64):
    counts, log_mean = np.array([0, 1, 7, 300]), np.array([-2.0, 0.0, 3.0, 5.0])
    expected = stats.nbinom.logpmf(counts, 0.7, 0.7 / (0.7 + np.exp(log_mean)))
    assert Counts(log_mean, 0.7).log_prob(counts) == pytest.approx(expected)

    fit = model(PLOTS, family="negative_binomial").fit("ml")
    k, mean = fit.params["dispersion"].item(), fit.fitted().values
    profile = [
        stats.nbinom.logpmf(PLOTS["count"], c, c / (c + mean)).sum() for c in (k, 0.9 * k, 1.1 * k)
    ]
    assert fit.loglik == pytest.approx(profile[0]) and np.argmax(profile) == 0
    # 77% of the region is unsampled, and plots like those surveyed would cover it.
    scatter = (mean + mean**2 / k).sum() * (1 / 0.2304 - 1)
    assert fit.total(overdispersion="none")["process_variance"] == pytest.approx(scatter, rel=0.02)


def test_covariates_in_each_form():
    def zone(x, y):
        return {"zone": np.where(x < 5, "west", "east")}

    grid = pd.DataFrame({"x": np.repeat([2.5, 7.5], 4), "y": np.tile([1.25, 3.75, 6.25, 8.75], 2)})
    grid = grid.assign(**zone(grid["x"], grid["y"]))
    halves = geopandas.GeoDataFrame(
        zone(np.array([0, 9]), 0), geometry=shapely.box([0, 5], 0, [5, 10], 10)
    )
    for source in (zone, grid, grid.set_index(["x", "y"]).to_xarray(), halves):
        fit = model(PLOTS, formula="count ~ zone", covariates=source, knots=(0, 0), fixed=None).fit(
            "ml"
        )
        east = fit.total({"east": shapely.box(5, 0, 10, 10)})["estimate"]
        assert east == pytest.approx(PLOTS.query("x > 5")["count"].sum() / 0.2304)
    with pytest.raises(stb.InputError, match="does not cover"):
        model(PLOTS, formula="count ~ zone", covariates=halves[:1])
    with pytest.raises(stb.InputError, match="over the whole region"):
        model(PLOTS, formula="count ~ x")


def test_a_users_prior_is_used():
    tight = {"coarse_weights": dist.Normal(0, 0.5), "fine_weights": dist.Normal(0, 0.5)}
    fit = model(PLOTS, priors=tight).fit()
    expected = photos.regression(PLOTS, 4 * fit.params["overdispersion"].item())[2]
    assert fit.fitted().values == pytest.approx(expected) and "fine_sd" not in fit.params


def test_the_simple_random_estimator():
    total, y = model(PLOTS).design_total(), PLOTS["count"]
    assert total["estimate"] == pytest.approx(625 * y.mean())
    assert total["se"] == pytest.approx(625 * (y.var() / 144 * (1 - 0.2304)) ** 0.5)
    both = stb.compare_totals(design=total, model=model(PLOTS).fit().total())
    assert both["se"].sel(estimator="design") > both["se"].sel(estimator="model")


def test_the_surface_integrates_to_the_expected_total():
    fit = model(PLOTS, REGION.difference(shapely.box(0, 0, 2.5, 2.5))).fit()
    surface, total = fit.surface(100)["estimate"], fit.total()
    assert surface.isnull().sum() == 625
    sampled = fit.fitted()[(PLOTS["x"] > 2.5).values | (PLOTS["y"] > 2.5).values].sum()
    assert surface.sum() / 100 == near(total["estimate"] - total["observed"] + sampled, rel=1e-3)


def test_the_basis():
    expected = photos.matrix(PLOTS[["x", "y"]])[:, 3:]
    assert stb.gaussian_basis(PLOTS[["x", "y"]], KNOTS[1], 2.5) == pytest.approx(expected)
