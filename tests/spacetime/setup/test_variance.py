"""A standard deviation that depends on covariates, against whole matrices."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import stbayes as stb
from tests import chance, plain
from tests.surveys import MOOSE_COLUMNS, MOOSE_FORMULA, PRODUCT_SUM, floats, model, near, simulate

SLOPE = "log_sd_zone[T.west]"
PARAMS = {**PRODUCT_SUM, SLOPE: -0.9}
BY_ZONE = {"variance": "~ zone"}


@pytest.fixture(scope="module")
def uneven():
    table = simulate()
    spread = np.where(table["zone"] == "west", 0.3, 1)
    return table.assign(count=10 + table["cover"] + spread * (table["count"] - 10 - table["cover"]))


def scale(table, slope):
    is_west = (table["zone"] == "west").to_numpy()
    return np.exp(slope * (is_west - is_west[table["count"].notna()].mean()))


def sigma(table, params):
    d = scale(table, params[SLOPE])
    return np.outer(d, d) * plain.covariance(table, params)


def restricted(table, params):
    seen = table.dropna(subset="count")
    matrix, x, y = sigma(seen, params), plain.design(seen), seen["count"].to_numpy()
    beta, spread = plain.gls(matrix, x, y)
    density = stats.multivariate_normal(x @ beta, matrix).logpdf(y)
    return density + np.linalg.slogdet(2 * np.pi * spread)[1] / 2


def kriged(table, params, weights, surveyed=None):
    matrix, x = sigma(table, params), plain.design(table)
    o = table["count"].notna().to_numpy() if surveyed is None else surveyed
    system = np.block([[matrix[o][:, o], x[o]], [x[o].T, np.zeros((2, 2))]])
    kriging = np.linalg.solve(system, np.vstack([matrix[o] @ weights, x.T @ weights]))[:-2]
    error = -weights
    error[o] += kriging
    return kriging.T @ table["count"].to_numpy()[o], error.T @ matrix @ error


@pytest.mark.long
@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_the_likelihood_its_gradient_and_the_totals_on_each_solver(x64, uneven, solver):
    chosen = model(uneven, solver=solver, **BY_ZONE)
    value, slope = jax.value_and_grad(chosen.log_likelihood)(PARAMS)
    assert value == approx(restricted(uneven, PARAMS))
    for name, at in PARAMS.items():
        high, low = (restricted(uneven, {**PARAMS, name: at + h}) for h in (1e-5, -1e-5))
        assert slope[name] == near((high - low) / 2e-5, rel=1e-5, abs=1e-6)
    totals = model(uneven, solver=solver, fixed=PARAMS, **BY_ZONE).fit().total()
    mean, covariance = kriged(uneven, PARAMS, plain.indicators(uneven["t"]))
    assert totals["estimate"].values == approx(mean)
    assert totals["covariance"].values == approx(covariance)


def test_the_diagonal_solver_gives_each_level_its_own_variance(uneven):
    settings = {"covariance": "independent", "solver": "auto", "variance": "~ zone"}
    fit = model(uneven, "count ~ zone", **settings).fit()
    spreads = uneven.groupby("zone")["count"].std()
    assert np.exp(fit.params[SLOPE]) == near(spreads["west"] / spreads["east"], rel=1e-3)


def test_the_fit_is_a_maximum_and_is_ranked_checked_and_saved(uneven, tmp_path):
    fit = model(uneven, fixed=PRODUCT_SUM, **BY_ZONE).fit()
    params = floats(fit.params)
    assert fit.loglik == approx(restricted(uneven, params)) and fit.aic == 2 - 2 * fit.loglik
    assert all(
        restricted(uneven, {**params, SLOPE: params[SLOPE] + h}) < fit.loglik for h in (-0.01, 0.01)
    )
    seen = uneven.dropna(subset="count")
    matrix, residuals = sigma(seen, params), fit.residuals().values
    assert fit.residuals("pearson").values == approx(residuals / np.diagonal(matrix) ** 0.5)
    without = np.arange(len(seen)) > 0
    mean, variance = kriged(seen, params, np.eye(len(seen))[:, :1], without)
    left_out = fit.cross_validate().isel(row=0)
    assert [left_out["estimate"], left_out["se"] ** 2] == near([mean[0], variance[0, 0]])
    fit.save(tmp_path / "fit.nc")
    assert stb.load(tmp_path / "fit.nc").total().equals(fit.total())
    ranked = fit.model.compare(variance=[None, "~ zone"])
    assert ranked["model"].values.tolist() == ["variance ~ zone", "variance constant"]


def test_simulation_and_planning_carry_it(uneven):
    fit = model(uneven, fixed=PARAMS, **BY_ZONE).fit()
    spread = stb.simulate(fit, draws=2000).std("draw").values
    assert spread == approx(np.diagonal(sigma(uneven, PARAMS)) ** 0.5, rel=0.08)
    # This design has another share of each zone, which must not move what the variances mean.
    design = ((uneven["zone"] == "west") | (uneven["site"] < 4)).to_numpy()
    expected = kriged(uneven, PARAMS, plain.indicators(uneven["t"]), design)[1]
    assert stb.planned_se(fit, design)["covariance"].values == approx(expected)


@pytest.mark.long
@pytest.mark.parametrize("method", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_posterior_against_quadrature(uneven, method):
    posterior = chance.sample(model(uneven, fixed=PRODUCT_SUM, **BY_ZONE), method, draws=2000)
    slopes, weights = np.linspace(-3, 1, 81), plain.indicators(uneven["zone"])
    density = np.exp([restricted(uneven, {**PARAMS, SLOPE: slope}) for slope in slopes])
    density *= stats.norm.pdf(slopes, 0, 2) / (density @ stats.norm.pdf(slopes, 0, 2))
    assert posterior.draws[SLOPE].mean() == near(density @ slopes, abs=0.03)
    variances = [
        np.diagonal(kriged(uneven, {**PARAMS, SLOPE: s}, weights.copy())[1]) for s in slopes
    ]
    assert posterior.total(by="zone")["se"].values == approx((density @ variances) ** 0.5, rel=0.08)


def test_under_counts_it_scales_the_latent_field(x64, uneven):
    counts = uneven.assign(count=(uneven["count"] - 6).clip(0).round())
    params = {
        name: value if name.endswith(("range", "]")) else value / 20
        for name, value in PARAMS.items()
    }
    value, slope = jax.value_and_grad(model(counts, family="poisson", **BY_ZONE).log_likelihood)(
        params
    )

    def laplace(params):
        seen = counts.dropna(subset="count")
        x, y = plain.design(seen), seen["count"].to_numpy()
        matrix = sigma(seen, params) + 1e5 * x @ x.T
        precision, field = np.linalg.inv(matrix), np.log(y + 0.5)
        for _ in range(30):
            hessian = precision + np.diag(np.exp(field))
            field += np.linalg.solve(hessian, y - np.exp(field) - precision @ field)
        value = stats.poisson.logpmf(y, np.exp(field)).sum() - field @ precision @ field / 2
        return value - np.linalg.slogdet(matrix @ hessian)[1] / 2 + np.log(2 * np.pi * 1e5)

    assert value == approx(laplace(params), abs=1e-3)
    high, low = (laplace({**params, SLOPE: params[SLOPE] + h}) for h in (1e-2, -1e-2))
    assert slope[SLOPE] == near((high - low) / 2e-2, rel=0.01)


def test_a_year_with_no_survey_has_an_average_spread(uneven):
    gap = uneven.assign(count=uneven["count"].where(uneven["t"] != 4))
    slopes = {f"log_sd_factor(t)[T.{t}]": 0.1 * t for t in (1, 2, 5, 8)}
    fit = model(gap, variance="~ zone + factor(t)", fixed=PARAMS | slopes).fit()
    assert "No row with t '4' was surveyed" in fit.notes[-1]
    spread, rows = stb.simulate(fit, draws=2000).std("draw").values, gap["t"] == 4
    expected = np.sqrt(plain.covariance(gap, PARAMS)[0, 0]) * scale(gap, PARAMS[SLOPE])
    assert spread[rows] == approx(expected[rows], rel=0.08)


def test_strata_that_differ_in_spread_draw_a_warning_until_that_is_modelled():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.mgrid[:15, :15].reshape(2, -1).T, columns=["x", "y"])
    high = rng.permutation(225) < 45
    truth = np.where(high, rng.negative_binomial(3, 3 / 33, 225), rng.poisson(0.5, 225))
    seen = rng.random(225) < np.where(high, 0.45, 0.22)
    table = table.assign(zone=np.where(high, "high", "low"), count=np.where(seen, truth, np.nan))
    with pytest.warns(stb.StbayesWarning, match="variance='~ zone'.*strata='zone'"):
        pooled = model(table, "count ~ zone", time=None, variance="~ 1").fit()
    assert "differ in spread" in pooled.total().attrs["warning"] and "differ in spread" in str(
        pooled
    )
    errors = [
        model(table, formula, time=None, **settings).fit().total(by="zone")["se"].values
        for formula, settings in (("count ~ zone", BY_ZONE), ("count ~ 1", {"strata": "zone"}))
    ]
    assert errors[0] == approx(errors[1], rel=0.15)
    assert pooled.total(by="zone")["se"][1] > 10 * errors[0][1]


def test_years_that_differ_in_spread_draw_a_warning():
    table = simulate(sites=36, missing=30)
    table["count"] = 10 + (table["count"] - 10) * np.where(table["t"] == 8, 4, 1)
    with pytest.warns(stb.StbayesWarning, match=r"for '8'.*variance='~ factor\(t\)'"):
        model(table, covariance="independent", solver="auto", variance="~ 1").fit()


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        ("zone", "must read like '~ stratum'"),
        ("~ zoen", "Did you mean 'zone'"),
        ("~ 0 + zone", "needs its intercept"),
        ("~ flat", "never varies where 'flat' is 'True'.*strata='flat'"),
    ],
)
def test_bad_terms(uneven, variance, message):
    flat = uneven["site"] < 3
    with pytest.raises(stb.InputError, match=message):
        model(uneven.assign(flat=flat, count=uneven["count"].mask(flat, 0)), variance=variance)


def test_terms_that_could_run_code_are_not_saved(uneven, tmp_path):
    fit = model(uneven, variance="~ np.tanh(cover)", fixed=PRODUCT_SUM).fit()
    with pytest.raises(stb.InputError, match="cannot be saved or loaded"):
        fit.save(tmp_path / "fit.nc")


def test_the_moose(moose):
    fit = stb.SpaceTimeModel(MOOSE_FORMULA, moose, **MOOSE_COLUMNS, variance="~ strat_origin").fit()
    assert -2 * fit.loglik == approx(3365.737, abs=0.002)
    assert np.exp(fit.params["log_sd_strat_origin[T.LOW]"]) == near(0.4703, abs=2e-4)
    whole = fit.total().sel(Surveyyear=2020)
    parts = fit.total(by=["Surveyyear", "strat_origin"]).sel(Surveyyear=2020)
    assert [whole["estimate"], *parts["estimate"]] == near([2956.5, 2591.3, 365.2], abs=0.2)
    assert [whole["se"], *parts["se"]] == near([207.2, 181.8, 71.1], abs=0.1)
