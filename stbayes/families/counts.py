"""Distributions of counts, given the log of their mean. Both models use them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpyro.distributions import constraints

from stbayes.runtime import Array

COUNT_FAMILIES = ("poisson", "negative_binomial")
# Beyond the upper limit a negative binomial cannot be told from a Poisson.
DISPERSION_LIMITS = (1e-3, 1e5)


class Counts(dist.Distribution):
    """Poisson or, with a `dispersion` k, negative binomial with the variance μ + μ²/k.

    NumPyro's own take μ, and lose their derivatives where it underflows.
    """

    support = constraints.nonnegative_integer
    pytree_data_fields = ("log_mean", "dispersion")

    def __init__(self, log_mean: Array, dispersion: Array | None = None) -> None:
        self.log_mean, self.dispersion = log_mean, dispersion
        super().__init__(batch_shape=jnp.shape(log_mean), validate_args=False)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        k, common = self.dispersion, value * self.log_mean - gammaln(value + 1.0)
        if k is None:
            return common - jnp.exp(self.log_mean)
        rising = gammaln(value + k) - gammaln(k) - value * jnp.log(k)
        return common + rising - (value + k) * jax.nn.softplus(self.log_mean - jnp.log(k))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.dispersion is None:
            return dist.Poisson(self.mean).sample(key, sample_shape)
        return dist.NegativeBinomial2(self.mean, self.dispersion).sample(key, sample_shape)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_mean)

    @property
    def variance(self) -> Array:
        return count_variance(self.mean, self.dispersion)


def dispersion_prior() -> dist.Distribution:
    return dist.LogNormal(1.0, 2.0, validate_args=False)


def log_mixed(counts: Array, mean: Array, variance: Array, dispersion: Array | None) -> Array:
    """The log probability of each count when its log mean is normal, by adaptive Gauss-Hermite."""

    def joint(at: Array) -> Array:
        return Counts(at, dispersion).log_prob(counts) + norm.logpdf(at, mean, jnp.sqrt(variance))

    def step(centre: Array, _: None) -> tuple[Array, Array]:
        slope, bend = jax.jvp(
            jax.grad(lambda at: joint(at).sum()), (centre,), (jnp.ones_like(centre),)
        )
        return centre + jnp.clip(-slope / bend, -1, 1), jax.lax.rsqrt(-bend)

    centre, widths = jax.lax.scan(step, mean, length=15)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    terms = joint(centre + nodes[:, None] * widths[-1]) + (np.log(weights) + nodes**2 / 2)[:, None]
    return jax.nn.logsumexp(terms, axis=0) + jnp.log(widths[-1])


def count_variance(mean: Array, dispersion: Array | None) -> Array:
    return mean if dispersion is None else mean + mean**2 / dispersion


def draw_counts(rng: np.random.Generator, mean: np.ndarray, dispersion: Any = None) -> np.ndarray:
    """Counts as floats, in NumPy. A mean too large for a 64-bit count stands for its own draw."""
    if dispersion is not None:
        mean = mean * rng.standard_gamma(np.broadcast_to(dispersion, mean.shape)) / dispersion
    is_huge = ~(mean < 1e15)
    return np.where(is_huge, mean, rng.poisson(np.where(is_huge, 0, mean)))


def quantile_residuals(
    rng: np.random.Generator, counts: np.ndarray, mean: np.ndarray, dispersion: Any = None
) -> np.ndarray:
    """Normal scores of a uniform draw within each count's step of its distribution function.

    A mean (m, n) stands for an equal mixture of m distributions.
    """
    from scipy import stats

    mean = np.atleast_2d(np.clip(mean, 1e-300, 1e15))
    if dispersion is None:
        law = stats.poisson(mean)
    else:
        law = stats.nbinom(dispersion, dispersion / (dispersion + mean))
    step, share = law.pmf(counts).mean(axis=0), rng.uniform(size=len(counts))
    below = law.cdf(counts - 1).mean(axis=0) + share * step
    above = law.sf(counts).mean(axis=0) + (1 - share) * step
    return np.sign(below - above) * stats.norm.isf(np.maximum(np.minimum(below, above), 1e-300))
