"""The public NumPyro parts, under JAX's transforms and NumPyro's handlers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from pytest import approx
from scipy import stats

import stbayes as stb
from tests import chance, plain
from tests.surveys import PARAMS, PRODUCT_SUM, floats, model, simulate

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def lay_out(table, **settings):
    settings = {"solver": "dense", "surveyed": table["count"].notna(), **settings}
    return stb.SpaceTimeLayout(table, x="x", y="y", time="t", **settings)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_density_under_jit_grad_and_vmap(table, solver):
    layout, seen = lay_out(table, solver=solver), table.dropna()

    def density(params, layout, loc):
        return stb.SpaceTimeNormal(layout, params, loc).log_prob(seen["count"].values)

    batch = {name: jnp.array([value, 2 * value]) for name, value in PRODUCT_SUM.items()}
    both = jax.jit(jax.vmap(jax.value_and_grad(density, argnums=2), in_axes=(0, None, None)))
    values, slopes = both(batch, layout, 10 + table["cover"].values)
    for index in range(2):
        sigma = plain.covariance(seen, {name: float(pair[index]) for name, pair in batch.items()})
        residuals = (seen["count"] - 10 - seen["cover"]).values
        assert values[index] == approx(stats.multivariate_normal(cov=sigma).logpdf(residuals))
        assert_allclose(
            slopes[index][layout.surveyed], np.linalg.solve(sigma, residuals), rtol=1e-7
        )


@pytest.mark.long
def test_a_design_gives_the_restricted_likelihood(table):
    layout, y = lay_out(table), table["count"].dropna().values

    def density(params, power=1.0):
        design = jnp.column_stack(
            [np.ones(len(table)), table["cover"].values * table["size"].values ** (power - 1)]
        )
        return stb.SpaceTimeNormal(layout, params, design=design).log_prob(y)

    assert density(PRODUCT_SUM) == approx(plain.log_likelihood(table, PRODUCT_SUM))
    assert floats(jax.jacfwd(density)(PRODUCT_SUM)) == approx(plain.gradient(table, PRODUCT_SUM))
    slope = (density(PRODUCT_SUM, 1 + 1e-6) - density(PRODUCT_SUM, 1 - 1e-6)) / 2e-6
    assert jax.grad(density, argnums=1)(PRODUCT_SUM, 1.0) == approx(float(slope), rel=1e-5)
    assert density({**PRODUCT_SUM, "time_nugget": jnp.array(-0.01)}) == -np.inf


@pytest.mark.long
@pytest.mark.parametrize("covariance", ["product_sum", "separable"])
def test_draws_have_the_density(table, covariance):
    distribution = stb.SpaceTimeNormal(
        lay_out(table, covariance=covariance), PARAMS[covariance], loc=3.0
    )
    draws = distribution.sample(KEY, (50, 80))
    sigma = plain.covariance(table.dropna(), PARAMS[covariance])
    chance.assert_gaussian(draws.reshape(4000, 76), 3, sigma)
    expected = stats.multivariate_normal(np.full(76, 3), sigma).logpdf(draws[:2, :3])
    assert_allclose(distribution.log_prob(draws[:2, :3]), expected)


def test_conditional_draws_give_the_kriging_totals(table):
    layout, y = lay_out(table), table["count"].dropna().values
    distribution = stb.SpaceTimeNormal(layout, PRODUCT_SUM, loc=1.0, design=plain.design(table))
    draws = jax.jit(lambda d: d.conditional(KEY, y, (8000,)))(distribution)
    assert_array_equal(draws[0, layout.surveyed], y)
    totals = stb.total_from_draws(table, draws, observed="count", by="t")
    chance.assert_totals(totals, *plain.totals(table, PRODUCT_SUM, plain.indicators(table["t"])))


@pytest.mark.long
def test_conditional_draws_are_differentiable(table):
    layout, y = lay_out(table), table["count"].dropna().values

    @jax.jit
    def total(scale):
        params = {**PRODUCT_SUM, "space_range": 3 * scale, "nugget": scale}
        return (
            stb.SpaceTimeNormal(layout, params, design=plain.design(table))
            .conditional(KEY, y)
            .sum()
        )

    assert jax.grad(total)(1.0) == approx(float(total(1 + 1e-5) - total(1 - 1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("space", "time"), [("matern32", "ar1"), ("gaussian", "spherical")])
def test_the_latent_field_has_exactly_the_covariance(table, space, time):
    layout = lay_out(table, space_corr=space, time_corr=time)
    params = {name: PRODUCT_SUM.get(name, -0.5) for name in layout.parameters}

    def field(noise):
        return handlers.condition(lambda: stb.latent_field("f", layout, params), noise)()

    trace = handlers.trace(handlers.seed(stb.latent_field, 0)).get_trace("f", layout, params)
    noise = {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
    root = np.hstack(
        [part.reshape(96, -1) for part in jax.jit(jax.jacobian(field))(noise).values()]
    )
    assert_allclose(root @ root.T, plain.covariance(table, params, space, time), atol=1e-6)


@pytest.mark.long
def test_scope_condition_and_predictive(table):
    layout = lay_out(table)

    def region():
        params = {
            **PRODUCT_SUM,
            "nugget": numpyro.sample("nugget", dist.Exponential(1)),
            "time_var": 0,
        }
        field = stb.latent_field("field", layout, params)
        numpyro.sample("count", stb.SpaceTimeNormal(layout, params, loc=field))

    def regions():
        for name in "ab":
            handlers.scope(region, prefix=name)()

    draws = Predictive(
        handlers.condition(regions, {"a/nugget": 1e4}), num_samples=5, parallel=True
    )(KEY)
    assert draws["a/count"].shape == (5, 76) and draws["b/field"].shape == (5, 96)
    assert draws["a/count"].std() > 20 * draws["b/count"].std()
    assert "a/field_correlated_shared" in draws and "a/field_shared_correlated" not in draws


@pytest.mark.long
def test_the_models_own_declaration_composes(table):
    declared = model(table, strata="zone").numpyro_model
    draws = Predictive(handlers.uncondition(declared), num_samples=3)(KEY)
    assert draws["east/nugget"].shape == (3,)
    assert draws["east/response"].shape[1] + draws["west/response"].shape[1] == 76


@pytest.mark.long
def test_float32_warns_and_names_the_cure():
    table = simulate()
    layout, seen = lay_out(table), table.dropna()
    with jax.enable_x64(False):
        with pytest.warns(stb.StbayesWarning, match=r"numpyro.enable_x64\(\)"):
            density = stb.SpaceTimeNormal(layout, PRODUCT_SUM, design=plain.design(table)).log_prob(
                seen["count"].values
            )
        with pytest.warns(stb.StbayesWarning, match="float32"):
            handlers.seed(stb.latent_field, 0)("field", layout, PRODUCT_SUM)
        with pytest.warns(stb.StbayesWarning, match="float32"):
            handlers.seed(model(table).numpyro_model, 0)()
    assert float(density) == approx(plain.log_likelihood(table, PRODUCT_SUM), rel=1e-4)


def test_mistakes(table):
    layout = lay_out(table)
    mistakes = {
        "must be a stb.SpaceTimeLayout": lambda: stb.SpaceTimeNormal(table, PRODUCT_SUM),
        "params lacks 'space_var'": lambda: stb.SpaceTimeNormal(layout, {"nugget": 1}),
        "jax.vmap": lambda: stb.SpaceTimeNormal(layout, {**PRODUCT_SUM, "nugget": np.ones(2)}),
        "each of the layout's 96 rows": lambda: stb.SpaceTimeNormal(
            layout, PRODUCT_SUM, np.ones(76)
        ),
        "76 surveyed rows": lambda: stb.SpaceTimeNormal(layout, PRODUCT_SUM).log_prob(np.ones(96)),
        "'column 1' is always zero": lambda: stb.SpaceTimeNormal(
            layout, PRODUCT_SUM, design=np.c_[np.ones(96), table["count"].isna()]
        ),
        "True or False": lambda: lay_out(table, surveyed=table["count"]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(stb.InputError, match=message):
            mistake()


@pytest.mark.long
def test_a_models_layout_has_all_its_terms(table):
    formula, fixed = "count ~ s(cover, k=5) + (1 | zone)", {"time_var": 0.0, "time_range": 2.0}
    chosen = model(table, formula, variance="~ size", fixed=fixed)
    layout, y = chosen.layout, table["count"].dropna().values
    params = {name: 0.2 + index / 10 for index, name in enumerate(layout.parameters)}
    assert {"s(cover)_var", "zone_var", "log_sd_size"} < params.keys() and "time_var" not in params
    response = stb.SpaceTimeNormal(layout, params, design=layout.design)
    assert response.log_prob(y) == approx(chosen.log_likelihood(params))
    own = lay_out(table, formula=formula, variance="~ size")
    again = stb.SpaceTimeNormal(own, params | fixed, design=own.design)
    assert again.log_prob(y) == approx(response.log_prob(y))

    kriged = chosen.with_changes(fixed=params | fixed).fit().total()
    totals = response.conditional(KEY, y, (2000,)) @ plain.indicators(table["t"])
    exact = kriged["estimate"].values, kriged["covariance"].values
    chance.assert_moments(totals.mean(axis=0), np.cov(totals.T), *exact, 2000)
    field = Predictive(lambda: stb.latent_field("f", layout, params), num_samples=4000)(KEY)["f"]
    chance.assert_within(field.var(axis=0)[layout.surveyed] / response.variance, 1, 2000**-0.5)
    with pytest.raises(stb.InputError, match="holds 'time_var' at zero"):
        stb.SpaceTimeNormal(layout, params | {"time_var": 1.0})
    assert len(model(table, strata="zone").layout["east"]) == (table["zone"] == "east").sum()
