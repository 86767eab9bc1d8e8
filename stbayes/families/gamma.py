"""Positive amounts with the variance μ² / dispersion, so that dispersion is the gamma's shape."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from stbayes.families.base import Surface
from stbayes.families.latent import SCORES, LatentFamily, dispersion
from stbayes.families.positive import SkippingZeros
from stbayes.runtime import Array, Params, Scalar


class Gamma(LatentFamily):
    name = "gamma"
    parameters = (dispersion("The field and its nugget explain all the variation"),)

    def distribution(self, log_mean: Array, params: Params) -> dist.Distribution:
        shape = params["dispersion"]
        return dist.Gamma(shape, shape * jnp.exp(-log_mean), validate_args=False)

    def given(self, surface: Array, log_areas: Array, params: Params) -> dist.Distribution:
        return SkippingZeros(self.distribution(log_areas + surface, params))

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        log_mean = jnp.where(values > 0, log_areas + surface, 0)
        return -params["dispersion"] * (log_mean + values * jnp.exp(-log_mean))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        shape = np.broadcast_to(params["dispersion"], mean.shape)
        return mean * rng.standard_gamma(shape) / shape

    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> Array:
        return mean**2 * (1 + spread) / params["dispersion"]

    def clumping(self, params: Params) -> Scalar:
        return 1 / params["dispersion"]

    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        """log y is a normal plus the log of a gamma. Averaging over the narrower is smoother."""
        shape, sd = float(params["dispersion"]), np.sqrt(surface.variance)
        excess = np.log(values / surface.areas) - surface.mean
        scaled = shape * np.exp(excess - SCORES * sd)
        over_normal = [special.gammainc(shape, scaled), special.gammaincc(shape, scaled)]
        with np.errstate(divide="ignore"):
            scores = (
                excess - np.log(special.gammaincinv(shape, special.ndtr(SCORES)) / shape)
            ) / sd
        over_gamma = [special.ndtr(scores), special.ndtr(-scores)]
        is_wide = sd**2 > special.polygamma(1, shape)
        below, above = np.where(is_wide, over_gamma, over_normal).mean(axis=1)
        return np.array([below, np.zeros(len(values)), above])


FAMILY = Gamma()
