"""The binomial family, against SciPy's distribution and fine grids."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from stbayes.errors import InputError
from stbayes.families.base import Surface
from stbayes.families.registry import FAMILIES
from tests.families import laws

BINOMIAL = FAMILIES["binomial"]
VALUES, TRIALS = np.array([0, 1, 3, 7, 400.0]), np.array([1, 1, 7, 7, 1000.0])
SCORES = np.linspace(-10, 10, 8001)[:, None]
WEIGHTS = stats.norm.pdf(SCORES[:, 0]) / 400
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_density_alone_and_over_a_normal_surface(x64):
    at, logs = np.linspace(-2, 2, 5), np.log(TRIALS)
    found = jax.jit(lambda at: BINOMIAL.given(at, logs, {}).log_prob(VALUES))(at)
    assert_allclose(found, stats.binom.logpmf(VALUES, TRIALS, expit(at)))
    mixed = np.log(WEIGHTS @ stats.binom.pmf(VALUES, TRIALS, expit(at + 1.2 * SCORES)))
    assert_allclose(jax.jit(BINOMIAL.log_mixed)(VALUES, at, 1.44, logs, {}), mixed, atol=1e-5)


def test_the_kernel_and_the_draws(x64):
    laws.check_kernel(BINOMIAL, [0.25, 6.5, 3], [1, 7, 7], {})
    laws.check_draws(BINOMIAL, 7.0, {})


def test_derivatives_keep_their_digits_at_any_odds(x64):
    at = np.array([-800, -40, 0, 1, 40, 800.0])
    second = jax.grad(jax.grad(lambda at: BINOMIAL.kernel(2.0, at, np.log(5), {})))
    bend, skew = jax.jit(jax.vmap(jax.value_and_grad(second)))(at)
    assert_allclose(bend, -5 * expit(at) * expit(-at))
    assert_allclose(skew, bend * (expit(-at) - expit(at)))


@pytest.mark.parametrize("variance", [0.0, 0.1, 1.0, 4.0, 20.0])
def test_means_and_tails_over_a_normal_surface(variance):
    at = np.array([-9, -3, 0.2, 3, -0.5])
    law = stats.binom(TRIALS, expit(at + variance**0.5 * SCORES))
    surface, mean = Surface(at, np.full(5, variance), TRIALS), WEIGHTS @ law.mean()
    assert_allclose(BINOMIAL.expected(at, TRIALS, variance), mean, rtol=1e-3)
    spread = WEIGHTS @ (law.var() + (law.mean() - mean) ** 2)
    assert_allclose(BINOMIAL.residual_variance(surface, {}), spread, rtol=2e-2)
    tails = WEIGHTS @ [law.cdf(VALUES - 1), law.pmf(VALUES), law.sf(VALUES)]
    assert_allclose(BINOMIAL.tails(VALUES, surface, {}), tails, rtol=2e-3)


def test_the_relative_covariance_of_two_rows():
    surface, scores = Surface(np.full(2, 0.5), 0.6, np.ones(2)), 0.3**0.5 * SCORES[::100]
    # Half of the variance is shared, and given that half the rows are independent.
    weights = 100 * WEIGHTS[::100]
    given = expit(0.5 + scores + scores.T) @ weights
    expected = weights @ given**2 / (weights @ given) ** 2 - 1
    assert BINOMIAL.relative_covariance(0.3, surface) == pytest.approx(expected, rel=0.04)


def test_residuals_under_the_true_model():
    rng = np.random.default_rng(0)
    surface = laws.some_surface(rng, rng.integers(1, 40, 400).astype(float), 1.0)
    values = laws.respond(BINOMIAL, rng, surface, {})
    laws.check_residuals(BINOMIAL, rng, values, surface, {})
    unknown = Surface(np.full(5, np.nan), np.full(5, np.nan), TRIALS)
    assert np.isnan(BINOMIAL.quantile_residuals(rng, VALUES, unknown, {})).all()
    assert np.isnan(BINOMIAL.predict(rng, unknown, {}, 0.9)).all()


def test_a_level_at_one_extreme_gives_way_by_half_a_success():
    sides = BINOMIAL.extremes(VALUES, TRIALS)
    assert sides.tolist() == [-1, 1, 0, 1, 0]
    assert_allclose(BINOMIAL.pseudo_counts(VALUES, TRIALS, sides < 0), [0.5])
    assert_allclose(BINOMIAL.pseudo_counts(VALUES, TRIALS, sides > 0), [1 - 1 / 16, 7 - 7 / 16])
    assert BINOMIAL.pseudo_counts(VALUES, TRIALS, sides != 0) is None


@pytest.mark.parametrize(
    ("value", "trials", "message"),
    [
        (-1, 5, "negative on row 1"),
        (0.4, 5, "fractional on row 1.*proportions.*trials="),
        (2, 1, "more successes than trials on row 1.*one trial.*trials="),
        (6, 5, "more successes than trials on row 1.*Correct"),
        (1, 2.5, "whole numbers above zero, but are not on row 1"),
    ],
)
def test_refusals(value, trials, message):
    table, values = pd.DataFrame(index=range(3)), np.array([1, value, np.nan])
    with pytest.raises(InputError, match=message):
        BINOMIAL.check_areas(table, "y", values, np.array([1.0, trials, 1]))
