"""The public parts inside NumPyro's plates, where each member must get what it would alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from pytest import approx
from scipy import stats
from scipy.spatial.distance import cdist

import stbayes as stb
from tests import chance, photos, plain
from tests.surveys import PRODUCT_SUM, simulate

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
POINTS, KNOTS = RNG.uniform(0, 5, (7, 2)), RNG.uniform(0, 5, (4, 2))
TABLE = simulate(sites=4, times=(0, 1), missing=2)
SEEN = TABLE["count"].notna().to_numpy()
NUGGETS = np.array([0.1, 1.0, 9.0])


def in_plate(function, size=3):
    def model():
        with numpyro.plate("member", size):
            numpyro.deterministic("result", function())

    return model


def traced(model):
    return handlers.trace(handlers.seed(model, 0)).get_trace()


@pytest.fixture(scope="module")
def layout():
    return stb.SpaceTimeLayout(TABLE, x="x", y="y", time="t", surveyed=SEEN, solver="dense")


def sigma(nugget):
    return plain.covariance(TABLE, {**PRODUCT_SUM, "nugget": nugget})


@pytest.mark.long
@pytest.mark.parametrize("size", [None, 3, 4])
@pytest.mark.parametrize("kind", ["default", "joint"])
def test_a_basis_field_has_its_points_last(size, kind):
    def surface():
        joint = dist.MultivariateNormal(jnp.zeros(4), jnp.eye(4) + 1)
        return stb.basis_field("w", POINTS, KNOTS, 2.0, joint if kind == "joint" else None)

    model = in_plate(surface, size) if size else lambda: numpyro.deterministic("result", surface())
    drawn = Predictive(model, num_samples=2)(KEY)
    assert drawn["w"].shape == (2, *[size] * bool(size), 4)
    assert_allclose(drawn["result"], drawn["w"] @ np.exp(-((cdist(KNOTS, POINTS) / 2) ** 2)))


@pytest.mark.parametrize("index", [..., (..., None)])
def test_members_may_have_their_own_scale_and_prior(index):
    def surface():
        return stb.basis_field("w", POINTS, KNOTS, NUGGETS[index], dist.Normal(0, NUGGETS[index]))

    sites = traced(in_plate(surface))
    weights = sites["w"]["value"]
    expected = stats.norm.logpdf(weights, 0, NUGGETS[:, None]).sum(axis=1)
    assert_allclose(sites["w"]["fn"].log_prob(weights), expected)
    for member, scale in enumerate(NUGGETS):
        basis = np.exp(-((cdist(POINTS, KNOTS) / scale) ** 2))
        assert_allclose(sites["result"]["value"][member], basis @ weights[member], atol=1e-12)


def test_shapes_that_say_two_things_or_none():
    for size, count, message in [(4, 4, "could be for each knot"), (3, 5, "there are 4 knots")]:
        prior = dist.Normal(0, np.ones(count))
        with pytest.raises(stb.InputError, match=message):
            traced(in_plate(lambda p=prior: stb.basis_field("w", POINTS, KNOTS, 2.0, p), size))
    with pytest.raises(stb.InputError, match="all 4 together"):
        stb.basis_field("w", POINTS, KNOTS, 2.0, dist.Dirichlet(np.ones(3)))


@pytest.mark.long
@pytest.mark.parametrize("nugget", [0.7, NUGGETS])
def test_each_member_has_a_latent_field_of_its_own(layout, nugget):
    model = in_plate(lambda: stb.latent_field("f", layout, {**PRODUCT_SUM, "nugget": nugget}))
    fields = np.asarray(Predictive(model, num_samples=8000, parallel=True)(KEY)["f"])
    assert fields.shape == (8000, 3, 8)
    for member, own in enumerate(np.broadcast_to(nugget, 3)):
        assert_allclose(np.cov(fields[:, member].T), sigma(own), atol=0.08 * sigma(own).max())
    assert abs(np.corrcoef(fields[:, 0, 0], fields[:, 1, 0])[0, 1]) < 0.05


@pytest.mark.long
def test_the_distribution_with_a_member_s_own_parameters(layout):
    values, means = RNG.normal(size=(3, 6)), np.array([0.0, 5, -5])
    with handlers.seed(rng_seed=0), numpyro.plate("member", 3):
        normal = stb.SpaceTimeNormal(layout, {**PRODUCT_SUM, "nugget": NUGGETS}, means)
    assert normal.batch_shape == (3,) and normal.event_shape == (6,)
    densities, draws = normal.log_prob(values), normal.sample(KEY, (6000,))
    filled = normal.conditional(KEY, values, (6000,))
    for member, (nugget, mean) in enumerate(zip(NUGGETS, means, strict=True)):
        seen, across = sigma(nugget)[SEEN][:, SEEN], sigma(nugget)[~SEEN][:, SEEN]
        expected = stats.multivariate_normal.logpdf(values[member], np.full(6, mean), seen)
        assert float(densities[member]) == approx(expected)
        assert_allclose(normal.variance[member], np.diag(seen))
        chance.assert_gaussian(draws[:, member], mean, seen)
        kriged = mean + across @ np.linalg.solve(seen, values[member] - mean)
        assert_allclose(filled[:, member].mean(axis=0)[~SEEN], kriged, atol=0.25)
        assert_allclose(filled[0, member][SEEN], values[member])


def test_the_priors_and_the_distribution_in_nested_plates(layout):
    def model():
        with numpyro.plate("region", 2, dim=-2):
            reach = numpyro.sample("reach", stb.priors.pc_range(1, 0.05))
            with numpyro.plate("species", 3, dim=-1):
                sd = numpyro.sample("sd", stb.priors.pc_sd(1, 0.05))
                params = {**PRODUCT_SUM, "space_range": reach, "nugget": sd**2}
                numpyro.sample("y", stb.SpaceTimeNormal(layout, params))

    drawn = Predictive(model, num_samples=1500)(KEY)
    assert drawn["y"].shape == (1500, 2, 3, 6)
    assert float((drawn["sd"] > 1).mean()) == approx(0.05, abs=0.015)
    assert float((drawn["reach"] < 1).mean()) == approx(0.05, abs=0.02)


def check_members_add_up(declared):
    """In a plate, the log density is the sum of those that the members have alone."""
    together = handlers.substitute(
        lambda: numpyro.plate("member", 2)(declared)(),
        substitute_fn=lambda site: (
            jnp.array([0.3, 0.6]) if "coefficient_" in site["name"] else None
        ),
    )
    sites = traced(together)
    values = {
        n: s["value"] for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]
    }
    alone = (log_density(declared, (), {}, {n: v[m] for n, v in values.items()})[0] for m in (0, 1))
    assert float(log_density(together, (), {}, values)[0]) == approx(float(sum(alone)))


@pytest.mark.long
def test_the_intensity_model():
    declared = photos.model(photos.simulate(), fixed=None, family="negative_binomial").numpyro_model
    check_members_add_up(declared)
    with pytest.raises(stb.InputError, match="flat prior cannot be drawn from"):
        Predictive(declared, num_samples=2)(KEY)
    intercepts = {"coefficient_Intercept": jnp.array([-40.0, 6.0])}
    counts = Predictive(handlers.uncondition(declared), intercepts)(KEY)["response"]
    assert counts.shape == (2, 144) and counts[0].sum() == 0 < counts[1].sum()
