"""The Tweedie family, against whole sums over the number of gamma lumps."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from stbayes.errors import InputError
from stbayes.families.base import Surface
from stbayes.families.registry import FAMILIES
from tests.families import laws

TWEEDIE, PARAMS = FAMILIES["tweedie"], {"dispersion": 2.0, "power": 1.4}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def lumps(mean, dispersion, power, most):
    """The log chance of each number of lumps, and the distribution of their sum."""
    count = np.arange(1, most)[:, None]
    chances = stats.poisson.logpmf(count, mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return chances, stats.gamma(count * (2 - power) / (power - 1), scale=scale)


def whole_sum(values, mean, dispersion, power, most=4000):
    chances, sums = lumps(mean, dispersion, power, most)
    return special.logsumexp(chances + sums.logpdf(values), axis=0)


@jax.jit
def density(values, log_mean, dispersion, power):
    return TWEEDIE.given(log_mean, 0.0, {"dispersion": dispersion, "power": power}).log_prob(values)


@pytest.mark.parametrize("power", [1.02, 1.2, 1.5, 1.8, 1.98])
def test_the_density(x64, power):
    peaks = np.concatenate([np.geomspace(1e-5, 3000, 30), np.linspace(2, 30, 30)])
    dispersion = 7 ** (2 - power) / (2 - power) / peaks
    found = density(np.full(60, 7.0), np.log(5), dispersion, power)
    assert_allclose(found, whole_sum(7, 5, dispersion, power), rtol=0, atol=1e-8)


def test_the_density_and_the_atom_add_up_to_one(x64):
    values = np.append(0, np.exp(np.arange(-25, 6, 0.05)))
    atom, *rest = np.exp(density(values, 1.0, 2.0, 1.4))
    assert atom + 0.05 * values[1:] @ rest == pytest.approx(1, abs=1e-9)


def test_the_gradient(x64):
    values, at = np.array([1e-3, 0.7, 12, 900]), np.array([1.0, 0.3, 1.35])
    found = jax.jit(jax.jacrev(lambda at: density(values, *at)))(at)
    for slope, step in zip(found.T, 1e-6 * np.eye(3), strict=True):
        high, low = (whole_sum(values, np.exp(x[0]), *x[1:]) for x in (at + step, at - step))
        assert_allclose(slope, (high - low) / 2e-6, rtol=1e-6)


def test_the_kernel_and_the_draws(x64):
    laws.check_kernel(TWEEDIE, [0, 0.3, 40], [1, 2, 3], PARAMS)
    laws.check_draws(TWEEDIE, 2.0, PARAMS)


@pytest.mark.parametrize(
    ("dispersion", "power", "sd"), [(3, 1.5, 1.5), (0.1, 1.3, 0.5), (1, 1.03, 0.5), (2, 1.9, 0.0)]
)
def test_the_tails_over_a_normal_surface(dispersion, power, sd):
    values, scores = np.array([0, 0.2, 2.5, 14.0]), np.linspace(-7, 7, 141)
    mean, weights = 2 * np.exp(0.1 + sd * scores), stats.norm.pdf(scores) / 10
    chances, sums = lumps(mean, dispersion, power, 330)
    atom = np.exp(-(mean ** (2 - power)) / (dispersion * (2 - power)))
    below = [weights @ (atom + (np.exp(chances) * sums.cdf(y)).sum(axis=0)) for y in values[1:]]
    above = [1 - weights @ atom, *(1 - np.array(below))]
    surface = Surface(np.full(4, 0.1), sd**2, np.full(4, 2.0))
    found = TWEEDIE.tails(values, surface, {"dispersion": dispersion, "power": power})
    assert_allclose(found, [[0, *below], [weights @ atom, 0, 0, 0], above], rtol=2e-3, atol=1e-8)


def test_residuals_under_the_true_model():
    rng = np.random.default_rng(0)
    surface = laws.some_surface(rng, rng.uniform(1, 5, 400), 0.5)
    values = laws.respond(TWEEDIE, rng, surface, PARAMS)
    laws.check_residuals(TWEEDIE, rng, values, surface, PARAMS)


def test_an_unknown_surface_gives_nan():
    surface = Surface(np.array([np.nan, 0, 0]), np.array([1, np.nan, 1]), np.ones(3))
    rng = np.random.default_rng(0)
    found = TWEEDIE.quantile_residuals(rng, np.array([0, 1.0, 1]), surface, PARAMS)
    assert np.isnan(found).tolist() == [True, True, False]
    assert np.isnan(TWEEDIE.predict(rng, surface, PARAMS, 0.9)[:, :2]).all()


def test_first_guesses_follow_the_unit(x64):
    values, areas = np.array([0, 0, 3.0, 0.2, 11]), np.array([1, 3, 2, 2, 1.0])
    grams, tonnes = (TWEEDIE.first_params(values * unit, areas) for unit in (1e6, 1))
    assert grams["dispersion"] == pytest.approx(1e3 * tonnes["dispersion"])
    assert_allclose(TWEEDIE.link(values * 1e6, areas), TWEEDIE.link(values, areas) + np.log(1e6))
    centre = jax.jit(lambda first: TWEEDIE.parameters[0].prior(first["dispersion"]).loc)(grams)
    assert centre == pytest.approx(np.log(grams["dispersion"]))
    assert TWEEDIE.extremes(values, areas).tolist() == [-1, -1, 0, 0, 0]
    assert_allclose(TWEEDIE.pseudo_counts(values, areas, values == 0), [0.025, 0.075])
    assert TWEEDIE.pseudo_counts(values, areas, areas == 1) is None


@pytest.mark.parametrize("name", ["tweedie", "delta_gamma", "delta_lognormal"])
def test_coordinates_can_be_undone(x64, name):
    for extra in FAMILIES[name].parameters:
        for value in (*extra.search_limits, *extra.starts):
            assert extra.from_coordinate(extra.to_coordinate(value)) == pytest.approx(value)
        assert jax.grad(extra.to_coordinate)(value) > 0 and not extra.is_like_nugget
        assert jax.jit(extra.from_coordinate)(0.3) == pytest.approx(extra.from_coordinate(0.3))


@pytest.mark.parametrize("name", [name for name, each in FAMILIES.items() if not each.parts])
@pytest.mark.parametrize("variance", [0.0, np.array([0.1, 0.5])])
def test_single_precision_stays_single_and_finite(name, variance):
    family, areas = FAMILIES[name], np.array([[2.0], [3], [1e6]])
    at = np.array([[0.5, -1], [-300, 2], [300, 30]], dtype=np.float32)
    mean = family.expected(at, areas, variance)
    scatter = family.scatter(mean, areas, {"dispersion": np.array([2.0, 3]), "power": 1.4})
    assert mean.dtype == scatter.dtype == np.float32 and np.isfinite([mean, scatter]).all()
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    noisy = family.mean(at[0] + nodes[:, None] * np.sqrt(variance), areas[0])
    assert_allclose(mean[0], weights @ noisy / weights.sum(), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("tweedie", -1, "negative on row 1"),
        ("gamma", 0.5, "family='tweedie'"),
        ("poisson", 0.5, "family='tweedie'"),
    ],
)
def test_refusals(name, value, message):
    with pytest.raises(InputError, match=message):
        FAMILIES[name].check(pd.DataFrame(index=range(3)), "y", np.array([0, value, np.nan]))


def test_residuals_keep_rising_for_gross_outliers():
    values, surface = np.geomspace(10, 1e6, 8), Surface(np.zeros(8), 0.3, np.ones(8))
    found = TWEEDIE.quantile_residuals(np.random.default_rng(0), values, surface, PARAMS)
    assert (np.diff(found) > 0).all() and found[-1] > 15
