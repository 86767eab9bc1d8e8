"""Families whose response scatters about μ = area × exp(η), so that η must be integrated out."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy.special import ndtri

from stbayes.families.base import Family, Surface
from stbayes.parameters import Extra
from stbayes.runtime import Array, Params, Scalar

# Equally likely values of a standard normal.
SCORES = ndtri((np.arange(200)[:, None] + 0.5) / 200)


def dispersion(at_limit: str) -> Extra:
    """k, which adds μ² / k to the variance. So 1 / k acts like a nugget, and can reach zero."""

    def flip(value: Scalar) -> Scalar:
        return -1 / value

    def prior() -> dist.Distribution:
        return dist.LogNormal(1.0, 2.0, validate_args=False)

    return Extra("dispersion", (0, np.inf), (1e-3, 1e5), (2.0, 20.0), prior, flip, flip, at_limit)


class LatentFamily(Family):
    """A subclass gives the four abstract methods, and the rest follows from those."""

    modelled, is_latent = "log mean {}", True

    @abc.abstractmethod
    def distribution(self, log_mean: Array, params: Params) -> dist.Distribution: ...

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray: ...

    @abc.abstractmethod
    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> Array:
        """Var(y | μ), averaged over a lognormal μ with this mean and the squared CV `spread`."""

    @abc.abstractmethod
    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        """The chances (3, n) of a response below, at and above each value."""

    def clumping(self, params: Params) -> Scalar:
        """The squared CV about a large mean."""
        return 0.0

    def residuals(self, values: np.ndarray, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
        return values - surface.lognormal_mean, surface.lognormal_mean

    def residual_variance(self, surface: Surface, params: Params) -> Array:
        mean, spread = surface.lognormal_mean, np.expm1(surface.variance)
        return self.variance(mean, params, spread) + mean**2 * spread

    def quantile_residuals(
        self, rng: np.random.Generator, values: np.ndarray, surface: Surface, params: Params
    ) -> np.ndarray:
        """Normal scores of a uniform draw within each value's step of its distribution function."""
        (below, step, above), share = self.tails(values, surface, params), rng.random(len(values))
        below, above = below + share * step, above + (1 - share) * step
        return np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))

    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        ends, sd = np.empty((2, len(surface.mean))), np.sqrt(surface.variance)
        chances = [(1 - level) / 2, (1 + level) / 2]
        for rows in np.array_split(np.arange(len(sd)), 1 + len(sd) // 1000):
            drawn = surface.mean[rows] + sd[rows] * rng.normal(size=(2000, len(rows)))
            drawn = self.draw(rng, self.mean(drawn, surface.areas[rows]), params)
            ends[:, rows] = np.quantile(drawn, chances, 0, method="nearest")
        se = self.residual_variance(surface, params) ** 0.5
        return np.array([surface.lognormal_mean, se, *ends])

    def log_mixed(self, values: Array, mean: Array, variance: Array, params: Params) -> jax.Array:
        """The log density of each value when log μ is normal, by adaptive Gauss-Hermite."""

        def joint(at: Array) -> jax.Array:
            density = self.distribution(at, params).log_prob(values)
            return density + norm.logpdf(at, mean, jnp.sqrt(variance))

        def step(centre: Array, _: None) -> tuple[Array, Array]:
            slopes = jax.grad(lambda at: joint(at).sum())
            slope, bend = jax.jvp(slopes, (centre,), (jnp.ones_like(centre),))
            return centre + jnp.clip(-slope / bend, -1, 1), jax.lax.rsqrt(-bend)

        centre, widths = jax.lax.scan(step, mean, length=15)
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        terms = joint(centre + nodes[:, None] * widths[-1]).T + np.log(weights) + nodes**2 / 2
        return jax.nn.logsumexp(terms, axis=1) + jnp.log(widths[-1])
