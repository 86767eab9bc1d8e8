"""The product-sum model as one would first write it in NumPyro: a dense MultivariateNormal."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.spatial.distance import cdist


def distribution(points: np.ndarray, design: np.ndarray) -> Callable[..., dist.Distribution]:
    """For surveyed points (n, 3), a function of the parameters and the coefficients."""
    h, m = cdist(points[:, :2], points[:, :2]), cdist(points[:, 2:], points[:, 2:])

    def response(params: dict[str, Any], coefficients: Any) -> dist.Distribution:
        r_s, r_t = jnp.exp(-h / params["space_range"]), jnp.exp(-m / params["time_range"])
        sigma = (
            params["space_var"] * r_s
            + params["space_nugget"] * (h == 0)
            + params["time_var"] * r_t
            + params["time_nugget"] * (m == 0)
            + params["interaction_var"] * r_s * r_t
            + params["nugget"] * jnp.eye(len(h))
        )
        return dist.MultivariateNormal(design @ coefficients, sigma, validate_args=False)

    return response
