"""Zero, or else an amount with the mean μ, whose log has the standard deviation `sigma`."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import ndtr

from stbayes.families.base import Surface
from stbayes.families.delta import DeltaFamily
from stbayes.families.positive import PositivePart
from stbayes.parameters import Extra, from_log, to_log
from stbayes.runtime import Array, Params, Scalar

_SIGMA = Extra(
    "sigma",
    limits=(0, np.inf),
    search_limits=(3e-3, 10.0),
    starts=(1.0, 0.5),
    prior=lambda _: dist.LogNormal(0.0, 1.0, validate_args=False),
    to_coordinate=to_log,
    from_coordinate=from_log,
    at_limit="The positive values vary more than a lognormal can describe",
    is_like_nugget=False,
    at_floor="The covariates and fields explain all the variation in the positive values",
)


class PositiveLognormal(PositivePart):
    name, parameters = "positive_lognormal", (_SIGMA,)

    def distribution(self, log_mean: Array, params: Params) -> dist.Distribution:
        sigma = params["sigma"]
        return dist.LogNormal(log_mean - sigma**2 / 2, sigma, validate_args=False)

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        sigma, logs = params["sigma"], jnp.log(jnp.where(values == 0, 1.0, values))
        scores = (logs - log_areas - surface) / sigma + sigma / 2
        return jnp.where(values == 0, 0, -(scores**2) / 2)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        sigma = np.asarray(params["sigma"])
        return mean * np.exp(sigma * rng.normal(size=mean.shape) - sigma**2 / 2)

    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> Array:
        return mean**2 * (1 + spread) * np.expm1(np.square(params["sigma"]))

    def clumping(self, params: Params) -> Scalar:
        """To first order only. But n values give log μ the variance σ² / n, as 1 / nk a gamma's."""
        return params["sigma"] ** 2

    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        own = float(params["sigma"]) ** 2
        excess = np.log(values / surface.areas) - surface.mean + own / 2
        scores = excess / np.sqrt(surface.variance + own)
        return np.array([ndtr(scores), np.zeros(len(values)), ndtr(-scores)])


class DeltaLognormal(DeltaFamily):
    name, positive = "delta_lognormal", PositiveLognormal()


FAMILY = DeltaLognormal()
