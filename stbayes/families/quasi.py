"""Counts that vary ω times as much as a Poisson does, with no further assumption.

The quasi-likelihood is the Poisson's to the power 1 / ω. It finds the mean whatever the counts'
true law, and its posterior has the right width. It says nothing of ω, which comes from the
residuals.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from stbayes.families.base import Surface
from stbayes.families.counts import CountFamily, Counts, draw_counts
from stbayes.families.negative_binomial import FAMILY as NEGATIVE_BINOMIAL
from stbayes.runtime import Array, Params, Scalar, own_settings_throughout

OVERDISPERSION, REPETITION = "overdispersion", "repetition"


class QuasiCounts(Counts):
    """Each count is worth 1 / `repetition` of one, as where photographs overlap."""

    pytree_data_fields = ("log_mean", "dispersion", "overdispersion", "repetition")  # type: ignore[assignment]

    def __init__(
        self, log_mean: Array, dispersion: Scalar | None, overdispersion: Scalar, repetition: Scalar
    ) -> None:
        self.overdispersion, self.repetition = overdispersion, repetition
        super().__init__(log_mean, dispersion)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return super().log_prob(value) / (self.overdispersion * self.repetition)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        size = _size(self.mean, self.dispersion, self.overdispersion)
        return dist.NegativeBinomial2(self.mean, size).sample(key, sample_shape)

    @property
    def variance(self) -> jax.Array:
        return super().variance * self.overdispersion


@own_settings_throughout
class QuasiPoisson(QuasiCounts):
    """R's quasipoisson, for a NumPyro model of your own: the variance is `overdispersion` × mean.

    Give `overdispersion` as a number, such as an intensity fit's: the quasi-likelihood cannot
    estimate it. Draws are negative binomial, with that mean and variance.
    """

    def __init__(self, mean: Array, overdispersion: Scalar) -> None:
        super().__init__(jnp.log(mean), None, overdispersion, 1.0)


@dataclass(frozen=True)
class Quasi(CountFamily):
    """Its `params` have the overdispersion and the repetition, beside the family's own."""

    family: CountFamily

    def dispersion(self, params: Params) -> Scalar | None:
        return self.family.dispersion(params)

    def distribution(self, log_mean: Array, params: Params) -> Counts:
        others = params[OVERDISPERSION], params[REPETITION]
        return QuasiCounts(log_mean, self.dispersion(params), *others)

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        plain = self.family.kernel(values, surface, log_areas, params)
        return plain / (params[OVERDISPERSION] * params[REPETITION])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return draw_counts(rng, mean, self.size(mean, params))

    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        sizes = self.size(self.mean(surface.mean, surface.areas), params)
        return NEGATIVE_BINOMIAL.tails(values, surface, {"dispersion": sizes})

    def size(self, mean: np.ndarray, params: Params) -> np.ndarray:
        """k of the negative binomial that has this family's variance."""
        return np.asarray(_size(mean, self.dispersion(params), params[OVERDISPERSION]))


def _size(mean: Array, dispersion: Scalar | None, overdispersion: Scalar) -> Array:
    clumping = 0 if dispersion is None else overdispersion / dispersion
    return (mean + 1e-30) / (overdispersion - 1 + clumping * mean + 1e-6 * (mean + 1e-30))
