"""Each fast objective is the declared model, with its Gaussian terms integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import log_density

import stbayes as stb
from stbayes.families.registry import FAMILIES
from stbayes.spacetime.marginal import declare
from tests.terms.cases import PLACE, Waves, own_terms, survey

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning"),
]
TABLE = survey(missing=0.1)
VISITED = pd.concat([TABLE, TABLE[::4].assign(cover=0.3)], ignore_index=True)
MESH = stb.Mesh(
    np.array([[x, y] for x in (-1, 1.5, 4) for y in (-1, 1.5, 4)]),
    np.array([[a, a + s, a + 4] for a in (0, 1, 3, 4) for s in (1, 3)]),
)
RESPONSES = {
    **dict.fromkeys(["gaussian", "lognormal", "gamma"], "amount"),
    **dict.fromkeys(["poisson", "negative_binomial"], "count"),
    **dict.fromkeys(["tweedie", "delta_gamma", "delta_lognormal"], "catch"),
    **dict.fromkeys(["delta_gamma_poisson_link", "delta_lognormal_poisson_link"], "catch"),
    "binomial": "hits",
}
TERMS = "s(cover, k=5) + (1 | crew)"
# Between them, these two hold every kind of term but the slopes below.
EVERY_TERM = {
    "dense": {"data": VISITED, "repeats": "visits", "terms": [*own_terms(), Waves()]},
    "sparse": {"data": VISITED, "repeats": "visits", "terms": [own_terms()[0], Waves()]}
    | {"mesh": MESH, "time_corr": "ar1"},
}
SLOPES = {"right": "(cover | crew) + spatial_varying(cover) + time_varying(cover, corr = 'ar1')"}
RELATIVES = {
    "separable": {"covariance": "separable", "space_corr": "matern32", "variance": "~ cover"},
    "walk": {"covariance": "two_field", "time_corr": "random_walk", "anisotropy": True} | SLOPES,
    "walk on a mesh": {"covariance": "sum", "time_corr": "random_walk", "mesh": MESH} | SLOPES,
    "units": {"data": VISITED, "repeats": "units", "covariance": "sum"},
    "sparse with no mesh": {
        "covariance": "independent",
        "terms": own_terms()[:1],
        "solver": "mesh",
    },
}


def integrated(model, values):
    """Laplace's approximation over every other site, by whole Hessians. It is exact if normal."""

    def observe():
        model.observe(values)

    def zeros(site):
        return jnp.zeros(site["fn"].shape()) if site["value"] is None else None

    trace = handlers.trace(handlers.substitute(observe, substitute_fn=zeros)).get_trace()
    sites = {n: s for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}
    at, unravel = ravel_pytree({name: site["value"] for name, site in sites.items()})

    def slope(at):
        value, gradient = jax.value_and_grad(lambda x: log_density(observe, (), {}, unravel(x))[0])(
            at
        )
        return gradient, (value, gradient)

    expand = jax.jit(jax.jacfwd(slope, has_aux=True))
    for _ in range(40):
        hessian, (value, gradient) = jax.device_get(expand(at))
        step = np.linalg.solve(-hessian, gradient)
        at += step / max(abs(step).max(), 1)
    assert abs(step).max() < 1e-8
    return value - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2


def check(family, settings):
    settings = {"data": TABLE, "trials": 8 if family == "binomial" else None, **settings}
    formula = f"{RESPONSES[family]} ~ {settings.pop('right', TERMS)}"
    model = stb.SpaceTimeModel(formula, family=family, **PLACE, **settings)
    rng = np.random.default_rng(0)
    for stratum in model.spec.strata.values():
        declared = declare(stratum, with_priors=False, padded=False)
        values = {name: rng.uniform(0.2, 0.8) + (name == "power") for name in declared.free}
        expected = integrated(declared, values) + stratum.family.log_jacobian(stratum.response)
        padded = declare(stratum, with_priors=False)
        fast = jax.jit(jax.value_and_grad(lambda at, of=padded: of.log_likelihood(at, "reml")[0]))
        value, slopes = fast(values)
        assert value == pytest.approx(expected, abs=1e-5)
        for name in values:
            up, down = (
                float(fast({**values, name: values[name] + step})[0]) for step in (1e-5, -1e-5)
            )
            assert slopes[name] == pytest.approx((up - down) / 2e-5, abs=1e-4, rel=1e-4), name


def test_no_family_is_left_out():
    assert {*RESPONSES} == {*FAMILIES}


@pytest.mark.parametrize("route", EVERY_TERM)
@pytest.mark.parametrize(
    "family",
    [n if n == "gaussian" else pytest.param(n, marks=pytest.mark.long) for n in RESPONSES],
)
def test_every_term_under_every_family(family, route):
    check(family, EVERY_TERM[route])


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "relative"),
    [*(("gaussian", name) for name in RELATIVES), ("poisson", "separable"), ("gamma", "units")],
)
def test_the_relatives_of_the_product_sum(family, relative):
    check(family, RELATIVES[relative])


@pytest.mark.parametrize(
    "family", ["poisson", pytest.param("negative_binomial", marks=pytest.mark.long)]
)
def test_the_basis_surface(family):
    plots = survey(30, times=(0, 1), missing=0)
    model = stb.IntensityModel(
        "count ~ 1 + (1 | crew)",
        plots,
        shapely.box(0, 0, 3, 3),
        time="t",
        fixed={"overdispersion": 2.5},
        knots=(2, 5),
        area=1e-4,
        family=family,
        priors={"Intercept": dist.Normal(9, 2)},
    )
    values = {name: 1.5 - 0.1 * place for place, name in enumerate(model.spec.parameters)}
    expected = integrated(model.numpyro_model, values)
    assert model.log_likelihood(values) == pytest.approx(expected, abs=1e-6)
