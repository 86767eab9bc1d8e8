"""Checks that any latent family must pass, whatever its distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import stats

from stbayes.families.base import Surface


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
    """NumPy's draws and NumPyro's have the stated mean and variance."""
    at, areas = np.full(40_000, 0.4), np.full(40_000, area)
    mean = family.mean(at, areas)

    def model():
        numpyro.sample("y", family.given(jnp.asarray(at), jnp.log(areas), params))

    in_jax = jax.jit(Predictive(model, num_samples=1))(jax.random.key(0))["y"]
    for drawn in (family.respond(np.random.default_rng(0), at, areas, params), np.asarray(in_jax)):
        assert_allclose(drawn.mean(), mean[0], rtol=0.02)
        assert_allclose(drawn.var(), family.scatter(mean, areas, params)[0], rtol=0.06)


def drawn_surface(rng, areas, sd):
    """A distribution of η, and one draw from it."""
    surface = Surface(rng.normal(size=len(areas)), np.full(len(areas), sd**2), areas)
    return surface, surface.mean + sd * rng.normal(size=len(areas))


def check_residuals(family, rng, values, surface, params):
    """Under the true model they are standard, and intervals cover."""
    assert stats.kstest(family.quantile_residuals(rng, values, surface, params), "norm")[1] > 0.01
    residuals, fitted = family.residuals(values, surface)
    pearson = residuals / np.sqrt(family.residual_variance(surface, params))
    assert abs(pearson.mean()) < 0.08 and abs(pearson.std() - 1) < 0.12
    mean, _, lower, upper = family.predict(rng, surface, params, 0.8)
    assert_allclose(mean, fitted)
    assert np.mean(values > upper) < 0.125 and np.mean(values >= upper) > 0.075
    assert np.mean(values < lower) < 0.125 and np.mean(values <= lower) > 0.075
