"""Counts over a latent field, and the lognormal family."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
from numpyro.infer.util import log_density
from scipy import stats

import stbayes as stb
from stbayes.families.registry import FAMILIES
from tests import plain
from tests.families import laws
from tests.surveys import MOOSE_COLUMNS, MOOSE_FORMULA, PRODUCT_SUM, floats, model, near, simulate

FIELD = {name: value if "range" in name else value / 12 for name, value in PRODUCT_SUM.items()}
CLUMPED = {**FIELD, "dispersion": 3.0}
NB = {"family": "negative_binomial", "area": "size"}


@pytest.fixture(scope="module")
def counts():
    table = simulate(4, missing=40, params=FIELD)
    mean = table["size"] * np.exp(table["truth"] - 9.5 - table["cover"] / 2)
    table["truth"] = np.random.default_rng(0).negative_binomial(3, 3 / (3 + mean))
    return table.assign(count=table["truth"].where(table["count"].notna()))


@pytest.fixture(scope="module")
def fit(counts):
    return model(counts, **NB).fit()


def laplace(table, params, beta=None):
    """With whole matrices. Without β, that is integrated out too, by a very wide prior."""
    seen, k = table.dropna(subset="count"), params["dispersion"]
    sigma, x, y = plain.covariance(seen, params), plain.design(seen), seen["count"].to_numpy()
    offset = np.log(seen["size"].to_numpy()) + (0 if beta is None else x @ beta)
    sigma = sigma + (beta is None) * 1e6 * x @ x.T
    precision, field = np.linalg.inv(sigma), np.log(y + 0.5) - offset
    for _ in range(40):
        mu = np.exp(offset + field)
        hessian = precision + np.diag((y + k) * k * mu / (mu + k) ** 2)
        field += np.linalg.solve(hessian, k * (y - mu) / (mu + k) - precision @ field) * 0.7
    value = stats.nbinom.logpmf(y, k, k / (k + mu)).sum() - field @ precision @ field / 2
    value -= (np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(hessian)[1]) / 2
    return value + (beta is None) * np.log(2 * np.pi * 1e6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_marginal_likelihood_and_its_gradient(x64, counts, method):
    chosen = model(counts, **NB)
    function = jax.jit(jax.value_and_grad(lambda params: chosen.log_likelihood(params, method)))
    value, slope = function(CLUMPED)
    if method == "reml":
        assert value == pytest.approx(laplace(counts, CLUMPED), abs=1e-4)
    else:
        best = scipy.optimize.minimize(lambda beta: -laplace(counts, CLUMPED, beta), [0.5, 0.5])
        assert value == pytest.approx(-best.fun, abs=1e-6)
    for name, at in CLUMPED.items():
        high, low = (function({**CLUMPED, name: at + h})[0] for h in (1e-4, -1e-4))
        assert slope[name] == near((high - low) / 2e-4, rel=1e-3, abs=1e-4)


def test_the_fit_is_a_maximum(counts, fit):
    params, beta = floats(fit.params), fit.coefficients["estimate"].values
    params["nugget"] += 1e-7
    assert fit.method == "ml" and fit.converged
    assert fit.loglik == pytest.approx(laplace(counts, params, beta), abs=1e-4)
    for step in (*np.eye(2), *-np.eye(2)):
        assert laplace(counts, params, beta + 0.01 * step) < fit.loglik


def test_the_declaration_has_the_same_layers(x64, counts):
    seen = counts.dropna(subset="count")
    declared = model(
        counts, covariance="independent", fixed={"nugget": 0.25, "dispersion": 3}, **NB
    )
    noise = np.random.default_rng(0).normal(size=len(seen))
    sites = {"coefficient_Intercept": 0.4, "coefficient_cover": 0.6}
    sites["field_independent_independent"] = noise
    mean = seen["size"] * np.exp(0.4 + 0.6 * seen["cover"] + noise / 2)
    expected = stats.nbinom.logpmf(seen["count"], 3, 3 / (3 + mean)) + stats.norm.logpdf(noise)
    assert log_density(declared.numpyro_model, (), {}, sites)[0] == pytest.approx(expected.sum())


@pytest.mark.long
def test_totals_are_the_count_plus_draws(counts, fit):
    totals, sites = fit.total(), fit.predict()
    assert (totals["draws"] >= totals["observed"]).all() and (totals["draws"] % 1 == 0).all()
    assert (totals["median"] < totals["estimate"]).all() and sites["lower"].min() == 0
    assert sites["estimate"].sum() == near(totals["estimate"].sum())
    assert (fit.total(by="zone")["draws"].sum("zone") == totals["draws"].sum("t")).all()
    census = fit.total(frame=counts.dropna(subset="count"))
    assert (census["se"] == 0).all() and (census["upper"] == census["observed"]).all()


def test_with_no_field_it_is_a_poisson_regression(counts):
    found = model(
        counts,
        "count ~ 1",
        family="poisson",
        covariance="independent",
        solver="auto",
        fixed={"nugget": 0},
    ).fit(draws=6000)
    seen, total = counts["count"].dropna(), found.total(by=[])
    assert found.loglik == pytest.approx(stats.poisson.logpmf(seen, seen.mean()).sum())
    rest = 40 * seen.mean()
    assert total["estimate"] == pytest.approx(seen.sum() + rest, rel=0.005)
    assert total["se"] == pytest.approx((rest + rest**2 / seen.sum()) ** 0.5, rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The effective sample")
def test_the_laplace_total_agrees_with_nuts(counts):
    free = ("space_var", "dispersion")
    chosen = model(counts, fixed={n: v for n, v in CLUMPED.items() if n not in free}, **NB)
    exact, quick = chosen.sample(draws=1500), chosen.sample("laplace")
    expected = exact.total()
    known = chosen.with_changes(fixed=floats(exact.params)).fit()
    for totals in (quick.total(), known.total()):
        assert (abs(totals["estimate"] - expected["estimate"]) < 0.3 * expected["se"]).all()
        widths = [each["upper"] - each["lower"] for each in (totals, expected)]
        # Each of the four limits is a whole number, and may fall either side.
        assert (abs(widths[0] - widths[1]) < 0.25 * widths[1] + 2).all()
    assert floats(quick.params) == pytest.approx(floats(exact.params), rel=0.3)
    # The two condition on different things, but their harmonic means both give p(yᵢ | the others).
    densities = [each.to_arviz()["log_likelihood"]["count"] for each in (quick, exact)]
    left_out = [-np.log(np.exp(-each).mean(["chain", "draw"])).mean() for each in densities]
    assert left_out[0] == near(left_out[1], abs=0.05)


def test_a_count_whose_log_mean_is_normal(x64):
    y, grid = np.array([0.0, 3, 200]), np.linspace(-12, 12, 20001)[:, None]
    joint = stats.poisson.pmf(y, np.exp(grid)) * stats.norm.pdf(grid, 1, 1.2)
    expected = np.log(joint.sum(axis=0) * 24 / 20000)
    found = FAMILIES["poisson"].log_mixed(y, np.full(3, 0.25), np.full(3, 1.44), 0.75, {})
    assert found == pytest.approx(expected, abs=1e-4)


def test_quantile_residuals_leave_each_row_out(counts, fit):
    seen, params = counts.dropna(subset="count"), floats(fit.params)
    y, areas, k = seen["count"].values, seen["size"].values, params["dispersion"]

    def density(at):
        return stats.nbinom.logpmf(y, k, k / (k + areas * np.exp(at)))

    sigma, beta = plain.covariance(seen, params), fit.coefficients["estimate"].values
    surface = laws.left_out(sigma, plain.design(seen), beta, density, areas)
    laws.check_scores(fit.residuals("quantile"), FAMILIES[NB["family"]], y, surface, params)


@pytest.mark.long
def test_checking_a_count_fit(counts, fit):
    held = fit.model.with_changes(fixed=floats(fit.params)).fit()
    closed, refitted = (held.cross_validate("site", 3, refit=refit) for refit in (False, True))
    assert np.median(abs(closed["estimate"] / refitted["estimate"] - 1)) < 0.06
    classes = fit.variogram()
    assert (classes["pairs"] * classes["semivariance"]).sum() == near(
        (classes["pairs"] * classes["fitted"]).sum(), rel=0.4
    )
    assert fit.plot_residuals()[0].get_ylabel() == "quantile residual"
    with pytest.raises(stb.InputError, match="probability and a density"):
        fit.model.compare(family=["gaussian", "negative_binomial"])


def rare_animal(seed):
    """241 animals in small groups. 84% of the 400 sites are empty, and 80 are counted."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(2.0 * np.mgrid[:20, :20].reshape(2, -1).T, columns=["x", "y"])
    near = np.min([np.hypot(table.x - a, table.y - b) for a, b in rng.uniform(0, 38, (6, 2))], 0)
    truth = rng.binomial(1, np.where(near < 5, 0.5, 0.04)) * rng.geometric(0.28, 400)
    return table.assign(
        count=np.where(np.random.default_rng(seed).permutation(400) < 80, truth, np.nan)
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "family", ["poisson", pytest.param("negative_binomial", marks=pytest.mark.slow)]
)
def test_the_total_of_a_rare_animal_does_not_explode(family, tmp_path):
    table = rare_animal(0)
    sparse = model(table, "count ~ 1", time=None, family=family)
    found, plain_ml = sparse.fit(draws=500), sparse.fit("ml")
    total = found.total()
    assert total["estimate"] == near(400 * table["count"].mean(), rel=0.3)
    assert total["lower"] < 241 < total["upper"] < 1000
    assert plain_ml.method == "ml" and plain_ml.params["space_var"] + plain_ml.params["nugget"] > 10
    found.save(tmp_path / "fit.nc")
    assert "this fit is by MAP" in stb.load(tmp_path / "fit.nc").notes[0]


def test_a_sparse_poisson_total_reaches_the_lognormal_upper_limit():
    found = model(rare_animal(0), "count ~ 1", time=None, family="poisson").fit(draws=500)
    total = found.total()
    rest = total["estimate"] - total["observed"]
    spread = np.sqrt(np.log1p((total["se"] / rest) ** 2))
    assert total["upper"] == near(total["observed"] + rest * np.exp(1.6448536 * spread))
    assert total["upper"] > total["draws"].quantile(0.95)
    assert total["lower"] == near(total["draws"].quantile(0.05))
    assert (found.predict()["upper"] % 1 == 0).mean() > 0.9  # A site keeps its quantiles.


@pytest.mark.long
def test_a_very_clumped_total_has_no_upward_bias():
    table = pd.DataFrame({"x": np.arange(200), "y": 0})
    counts = np.random.default_rng(1).negative_binomial(0.2, 0.2 / 8.2, 200)
    table["count"] = np.where(table["x"] < 40, counts, np.nan)
    settings = {
        "covariance": "independent",
        "solver": "auto",
        "fixed": {"nugget": 0, "dispersion": 0.2},
    }
    found = model(table, "count ~ 1", time=None, family="negative_binomial", **settings).fit()
    # The mean under a flat prior would be 14% higher.
    assert found.total()["estimate"] == near(200 * table["count"].mean(), rel=0.03)


def test_a_total_that_rests_on_extremes_draws_a_warning_or_is_refused(counts, fit):
    def far(cover):
        return counts.assign(
            cover=counts["cover"].where(counts["count"].notna() | (counts["t"] < 8), cover)
        )

    with pytest.warns(stb.StbayesWarning):
        totals = fit.total(frame=far(6.5))
    assert "t '8' rests on sites that are predicted far above" in totals.attrs["warning"]
    with pytest.raises(stb.InputError, match=r"rows of t '8', which would hold 196 if each"):
        fit.total(frame=far(25))
    with pytest.warns(stb.StbayesWarning):
        assert fit.predict(far(25))["estimate"].max() > 1e4


@pytest.mark.long
def test_the_lognormal_total_has_no_back_transformation_bias():
    logs = simulate(params=FIELD)
    logs["count"] -= 10
    amounts = logs.assign(count=logs["size"] * np.exp(logs["count"]))
    found = model(amounts, family="lognormal", area="size", fixed=FIELD).fit(draws=20_000)
    assert found.loglik == pytest.approx(plain.log_likelihood(logs, FIELD) - logs["count"].sum())
    rest = logs["count"].isna().to_numpy()
    mean, spread = plain.totals(logs, FIELD, np.eye(len(logs))[:, rest])
    means = logs["size"][rest] * np.exp(mean + np.diagonal(spread) / 2)
    total = found.total(by=[])
    assert total["estimate"] - total["observed"] == pytest.approx(means.sum(), rel=0.005)
    assert total["se"] == pytest.approx((means @ np.expm1(spread) @ means) ** 0.5, rel=0.03)


@pytest.mark.long
def test_a_level_with_only_zeros_takes_a_prior(counts):
    empty = counts.assign(count=counts["count"] * (counts["zone"] == "east"))
    settings = {"formula": "count ~ zone", "fixed": CLUMPED, **NB}
    found = model(empty, priors={"zone[T.west]": dist.Normal(0, 2)}, **settings).fit("map")
    west = found.total(by="zone").sel(zone="west")
    assert 0 < west["estimate"] < 5 and west["lower"] == 0
    with pytest.raises(stb.InputError, match=r"zero where 'zone\[T.west\]'"):
        found.model.fit("ml")


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "negative on row 0.*family='gaussian'"),
        ("negative_binomial", 0.5, "fractional on row 0.*'gaussian'"),
        ("lognormal", 0, "zero or negative on rows 0.*family='negative_binomial'"),
    ],
)
def test_values_that_a_family_cannot_have(counts, family, value, message):
    with pytest.raises(stb.InputError, match=message):
        model(counts.assign(count=counts["count"].where(counts.index > 0, value)), family=family)


def test_too_large_a_problem_is_refused(counts):
    many = counts.sample(4000, replace=True, random_state=0).assign(x=np.arange(4000), count=1)
    with pytest.raises(stb.InputError, match="4,000 counts"):
        model(many, family="poisson")


@pytest.mark.long
def test_the_moose_fits_of_glmmtmb(moose):
    latest = moose[moose["Surveyyear"] == 2020]
    settings = {**MOOSE_COLUMNS, "family": "negative_binomial"}
    spatial = stb.SpaceTimeModel(
        MOOSE_FORMULA, latest, **{**settings, "time": None}, fixed={"nugget": 0}
    )
    fixed = {"space_nugget": 0, "time_var": 0, "time_range": 1, "nugget": 0}
    every = stb.SpaceTimeModel(MOOSE_FORMULA, moose, **settings, covariance="sum", fixed=fixed)
    for found, loglik, coefficients in (
        (spatial.fit(), -253.516763, [2.423649, -2.156722]),
        (every.fit(), -1448.696862, [1.921017, -0.828291]),
    ):
        assert found.loglik == pytest.approx(loglik, abs=1e-4)
        assert found.coefficients["estimate"].values == pytest.approx(coefficients, abs=1e-3)
