"""Gaussian basis functions, for this model and for users' own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from stbayes.errors import InputError
from stbayes.runtime import Array, Scalar, namespace

# On the log scale: one basis function can multiply the intensity by some hundreds.
WEIGHT_SD = 3.0


def gaussian_basis(points: ArrayLike, knots: ArrayLike, scale: Scalar) -> Array:
    """exp(−(h / scale)²), with h the distance from each point (n, 2) to each knot (k, 2).

    The result (n, k) is Z of Ver Hoef and Jansen (2015), equation 5. It is a JAX array if any
    argument is one.
    """
    points, knots = _coordinates("points", points), _coordinates("knots", knots)
    squared = (points[:, :1] - knots[:, 0]) ** 2 + (points[:, 1:] - knots[:, 1]) ** 2
    return namespace(squared, scale).exp(squared * (-1 / scale**2))


def basis_field(
    name: str,
    points: ArrayLike,
    knots: ArrayLike,
    scale: Scalar,
    prior: dist.Distribution | None = None,
) -> Array:
    """A smooth surface (n,) at the points, for a NumPyro model.

    It samples one weight for each knot at the site `name`. Their `prior` is Normal(0, 3²) unless
    given. To have one surface at several sets of points, stack them and split the result.
    """
    prior = dist.Normal(0.0, WEIGHT_SD) if prior is None else prior
    weights = numpyro.sample(name, prior.expand(np.shape(knots)[:1]).to_event(1))
    return jnp.asarray(gaussian_basis(points, knots, scale)) @ weights


def _coordinates(argument: str, given: ArrayLike) -> Array:
    array = given if isinstance(given, jax.Array) else np.asarray(given, dtype=float)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"{argument} must have two columns, x and y, not the shape {array.shape}.")
    return array
