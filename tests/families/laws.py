"""Checks that any latent family must pass, whatever its distribution."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import stats

from stbayes.families.base import Surface
from tests import chance


def check_kernel(family, values, areas, params):
    """It changes with η as the density does. A last row of padding has finite gradients."""
    values, log_areas = np.append(values, 0.0), np.log(np.append(areas, 1.0))
    at = np.linspace(1.5, 0, len(values))

    def density(at, params):
        return family.given(at, log_areas, params).log_prob(values)

    @jax.jit
    def evaluate(at, params):
        gaps = [density(x, params) - family.kernel(values, x, log_areas, params) for x in (at, -at)]
        return gaps, jax.grad(lambda *given: density(*given).sum(), (0, 1))(at, params)

    gaps, slopes = evaluate(at, params)
    assert_allclose(*gaps, atol=1e-10)
    assert all(np.isfinite(each).all() for each in jax.tree.leaves((gaps, slopes)))


def check_draws(family, area, params):
    """NumPy's draws and NumPyro's have the stated mean and variance, to five Monte Carlo errors."""
    at, areas = np.full(100_000, 0.4), np.full(100_000, area)
    mean = family.mean(at, areas)

    def model():
        numpyro.sample("y", family.given(jnp.asarray(at), jnp.log(areas), params))

    in_jax = jax.jit(Predictive(model, num_samples=1))(jax.random.key(0))["y"]
    for drawn in (family.respond(np.random.default_rng(0), at, areas, params), np.asarray(in_jax)):
        assert_allclose(drawn.mean(), mean[0], rtol=0.02)
        assert_allclose(drawn.var(), family.scatter(mean, areas, params)[0], rtol=0.06)


def some_surface(rng, areas, sd):
    """A distribution of η."""
    return Surface(rng.normal(size=len(areas)), np.full(len(areas), sd**2), areas)


def respond(family, rng, surface, params):
    """The response on each row, 200 times over."""
    shape = (200, len(surface.mean))
    at = rng.normal(surface.mean, np.sqrt(surface.variance), shape)
    return family.respond(rng, at, np.broadcast_to(surface.areas, shape), params)


def check_residuals(family, rng, values, surface, params):
    """Under the true model they are standard, and intervals cover. `values` is (200, 400)."""
    scores = [family.quantile_residuals(rng, each, surface, params) for each in values[:9]]
    assert stats.kstest(np.ravel(scores), "norm").pvalue > chance.RARE
    residuals, fitted = family.residuals(values, surface)
    pearson = residuals / np.sqrt(family.residual_variance(surface, params))
    # Each bound is over five Monte Carlo errors, for a kurtosis of up to 40.
    assert abs(pearson.mean()) < 0.02 and abs(pearson.std() - 1) < 0.06
    mean, _, lower, upper = family.predict(rng, surface, params, 0.8)
    assert_allclose(mean, fitted)
    assert np.mean(values > upper) < 0.107 and np.mean(values >= upper) > 0.093
    assert np.mean(values < lower) < 0.107 and np.mean(values <= lower) > 0.093


def left_out(sigma, design, beta, log_density, areas):
    """η on each row given the others' working data, with whole matrices and β estimated again."""
    at, h = design @ beta, 1e-3
    for _ in range(40):
        below, here, above = (log_density(at + step) for step in (-h, 0, h))
        slope, weight = (above - below) / (2 * h), (2 * here - below - above) / h**2
        step = np.linalg.solve(np.eye(len(at)) + sigma * weight, design @ beta - at + sigma @ slope)
        at = at + step / max(1, abs(step).max())
    # The working data are shifted so that they give the posterior's mean, and not its mode.
    far = [log_density(at + 20 * h * step) for step in (-2, -1, 1, 2)]
    skew = np.dot([-1, 2, -2, 1], far) / (2 * (20 * h) ** 3)
    known = np.diagonal(np.linalg.solve(np.eye(len(at)) + sigma * weight, sigma))
    wide, pull = sigma + 1e6 * design @ design.T, weight * at + slope + known * skew / 2
    spread = np.linalg.solve(np.eye(len(at)) + wide * weight, wide)
    variance = 1 / (1 / np.diagonal(spread) - weight)
    return Surface(variance * (spread @ pull / np.diagonal(spread) - pull), variance, areas)


def check_scores(scores, family, values, surface, params):
    """Each lies in its value's step of the distribution function, wherever chance put it there."""
    ends = (SimpleNamespace(random=lambda size, at=at: np.full(size, at)) for at in (0.0, 1.0))
    one, other = (family.quantile_residuals(end, values, surface, params) for end in ends)
    assert_allclose(scores, np.clip(np.asarray(scores), one, other), atol=0.01)
