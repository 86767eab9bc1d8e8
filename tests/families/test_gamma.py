"""The gamma family, against whole matrices and SciPy's distribution."""

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy import integrate, stats

import stbayes as stb
from stbayes.families.base import Surface
from stbayes.families.registry import FAMILIES
from tests import plain
from tests.families import laws
from tests.surveys import PRODUCT_SUM, floats, model, near, simulate

FIELD = {name: value if "range" in name else value / 12 for name, value in PRODUCT_SUM.items()}
PARAMS = {**FIELD, "dispersion": 4.0}
GAMMA = {"family": "gamma", "area": "size"}


@pytest.fixture(scope="module")
def amounts():
    table = simulate(4, missing=40, params=FIELD)
    mean = table["size"] * np.exp(table["truth"] - 9.5 - table["cover"] / 2)
    drawn = np.random.default_rng(0).gamma(4, mean / 4)
    return table.assign(count=np.where(table["count"].notna(), drawn, np.nan))


@pytest.fixture(scope="module")
def fit(amounts):
    fixed = {name: value for name, value in FIELD.items() if name != "space_var"}
    return model(amounts, fixed=fixed, **GAMMA).fit(draws=1000)


def laplace(table, params, beta):
    seen, k = table.dropna(subset="count"), params["dispersion"]
    sigma, y = plain.covariance(seen, params), seen["count"].to_numpy()
    offset = np.log(seen["size"].to_numpy()) + plain.design(seen) @ beta
    precision, field = np.linalg.inv(sigma), np.log(y) - offset
    for _ in range(50):
        mu = np.exp(offset + field)
        hessian = precision + np.diag(k * y / mu)
        field += 0.7 * np.linalg.solve(hessian, k * (y / mu - 1) - precision @ field)
    value = stats.gamma.logpdf(y, k, scale=mu / k).sum() - field @ precision @ field / 2
    return value - (np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(hessian)[1]) / 2


def test_the_marginal_likelihood_and_its_gradient(x64, amounts):
    chosen = model(amounts, **GAMMA)
    value, slope = jax.value_and_grad(lambda params: chosen.log_likelihood(params, "ml"))(PARAMS)
    best = scipy.optimize.minimize(lambda beta: -laplace(amounts, PARAMS, beta), [0.5, 0.5])
    assert value == pytest.approx(-best.fun, abs=1e-6)
    for name, at in PARAMS.items():
        high, low = (laplace(amounts, {**PARAMS, name: at + h}, best.x) for h in (1e-5, -1e-5))
        assert slope[name] == near((high - low) / 2e-5, rel=1e-3, abs=1e-3)


def test_the_fit_is_a_maximum(amounts, fit):
    params, beta = floats(fit.params), fit.coefficients["estimate"].values
    assert fit.converged and fit.loglik == pytest.approx(laplace(amounts, params, beta), abs=1e-5)
    for factor in (0.9, 1.1):
        other = {**params, "dispersion": factor * params["dispersion"]}
        assert laplace(amounts, other, beta) < fit.loglik


def test_with_no_field_the_total_is_a_gamma_regressions(amounts):
    fixed = {"nugget": 0, "dispersion": 4}
    settings = {"family": "gamma", "covariance": "independent", "solver": "auto", "fixed": fixed}
    total = model(amounts, "count ~ 1", **settings).fit(draws=6000).total(by=[])
    seen = amounts["count"].dropna()
    assert total["estimate"] == pytest.approx(seen.sum() + 40 * seen.mean(), rel=0.005)
    assert total["se"] == near(seen.mean() * ((40 + 40**2 / len(seen)) / 4) ** 0.5, rel=0.05)


@pytest.mark.parametrize(("shape", "sd"), [(3.0, 0.2), (3.0, 1.5), (1e4, 0.5)])
def test_the_distribution_function_over_a_normal_log_mean(shape, sd):
    values, at = np.array([0.5, 2.0, 5.0]), np.linspace(-6, 6, 4001)
    inner = stats.gamma.cdf(values[:, None], shape, scale=2 * np.exp(0.1 + sd * at) / shape)
    below = integrate.trapezoid(inner * stats.norm.pdf(at), at)
    surface = Surface(np.full(3, 0.1), np.full(3, sd**2), np.full(3, 2.0))
    found = FAMILIES["gamma"].tails(values, surface, {"dispersion": shape})
    assert found == near([below, 0 * below, 1 - below], abs=1e-3)


def test_quantile_residuals_leave_each_row_out(amounts, fit):
    seen, params = amounts.dropna(subset="count"), floats(fit.params)
    y, areas, k = seen["count"].values, seen["size"].values, params["dispersion"]

    def density(at):
        return stats.gamma.logpdf(y, k, scale=areas * np.exp(at) / k)

    sigma, beta = plain.covariance(seen, params), fit.coefficients["estimate"].values
    surface = laws.left_out(sigma, plain.design(seen), beta, density, areas)
    laws.check_scores(fit.residuals("quantile"), FAMILIES["gamma"], y, surface, params)


@pytest.mark.long
def test_it_is_checked_simulated_and_saved_like_any_family(amounts, fit, tmp_path):
    assert fit.cross_validate()["coverage"] > 0.8 and fit.predict()["lower"].min() > 0
    drawn = stb.simulate(fit, draws=2000).sel(row=fit.fitted()["row"])
    assert (drawn / fit.fitted()).mean() == near(1, abs=0.05)
    fit.save(tmp_path / "fit.nc")
    assert stb.load(tmp_path / "fit.nc").total().equals(fit.total())
    with pytest.raises(stb.InputError, match="for each unit of area"):
        fit.model.compare(family=["gamma", "lognormal"])


def test_zero_is_refused(amounts):
    with pytest.raises(stb.InputError, match="zero or negative on row 0, which the gamma"):
        model(amounts.assign(count=amounts["count"].where(amounts.index > 0, 0)), **GAMMA)
