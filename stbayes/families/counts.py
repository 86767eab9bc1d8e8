"""What the Poisson and the negative binomial share. Both models use them."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import gammaln

from stbayes.families.base import Surface
from stbayes.families.latent import HALF, SCORES, LatentFamily, shared_out
from stbayes.runtime import Array, Params, Scalar
from stbayes.tables.checks import check_counts


class Counts(dist.Distribution):
    """Poisson or, with a `dispersion` k, negative binomial with the variance μ + μ²/k.

    NumPyro's own take μ, and lose their derivatives where it underflows.
    """

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("log_mean", "dispersion")

    def __init__(self, log_mean: Array, dispersion: Scalar | None = None) -> None:
        self.log_mean, self.dispersion = log_mean, dispersion
        super().__init__(batch_shape=jnp.shape(log_mean), validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        k, common = self.dispersion, value * self.log_mean - gammaln(value + 1.0)
        if k is None:
            return common - jnp.exp(self.log_mean)
        rising = gammaln(value + k) - gammaln(k) - value * jnp.log(k)
        return common + rising - (value + k) * jax.nn.softplus(self.log_mean - jnp.log(k))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        if self.dispersion is None:
            return dist.Poisson(self.mean).sample(key, sample_shape)
        return dist.NegativeBinomial2(self.mean, self.dispersion).sample(key, sample_shape)

    @property
    def mean(self) -> jax.Array:
        return jnp.exp(self.log_mean)

    @property
    def variance(self) -> jax.Array:
        return self.mean if self.dispersion is None else self.mean + self.mean**2 / self.dispersion


def draw_counts(rng: np.random.Generator, mean: np.ndarray, k: Scalar | None) -> np.ndarray:
    """Counts as floats, in NumPy. A mean too large for a 64-bit count stands for its own draw."""
    if k is not None:
        mean = mean * rng.standard_gamma(np.broadcast_to(k, mean.shape)) / np.asarray(k)
    is_huge = ~(mean < 1e15)
    return np.where(is_huge, mean, rng.poisson(np.where(is_huge, 0, mean)))


class CountFamily(LatentFamily):
    is_discrete, allows_zeros = True, True

    @abc.abstractmethod
    def dispersion(self, params: Params) -> Scalar | None:
        """k, or None for counts that vary as a Poisson does."""

    def clumping(self, params: Params) -> Scalar:
        return 0.0 if (k := self.dispersion(params)) is None else 1 / k

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        least = np.nanmin(values)
        suits = "'lognormal' or " if least > 0 else "'tweedie' or " if least == 0 else ""
        check_counts(table, name, values, f", or use family={suits}'gaussian'")

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return np.log((values + 0.5) / areas)

    def distribution(self, log_mean: Array, params: Params) -> Counts:
        return Counts(log_mean, self.dispersion(params))

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        log_mean, k = log_areas + surface, self.dispersion(params)
        if k is None:
            return values * log_mean - jnp.exp(log_mean)
        return values * log_mean - (values + k) * jax.nn.softplus(log_mean - jnp.log(k))

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        return None if values[rows].any() else shared_out(HALF, areas[rows])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return draw_counts(rng, mean, self.dispersion(params))

    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> Array:
        return mean + mean**2 * (1 + spread) * self.clumping(params)

    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        from scipy import stats

        scores = SCORES if np.any(surface.variance) else np.zeros((1, 1))
        shifts = scores * np.sqrt(surface.variance)
        mean = np.clip(self.mean(surface.mean + shifts, surface.areas), 1e-300, 1e15)
        k = self.dispersion(params)
        law = stats.poisson(mean) if k is None else stats.nbinom(k, k / (k + mean))
        return np.mean([law.cdf(values - 1), law.pmf(values), law.sf(values)], axis=1)
