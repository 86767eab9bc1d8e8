"""Gaussian basis functions, for this model and for users' own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from stbayes.errors import InputError
from stbayes.inference.plates import Repeated, is_by_member
from stbayes.runtime import Array, Scalar, namespace, own_settings

# On the log scale: one basis function can multiply the intensity by some hundreds.
WEIGHT_SD = 3.0


@own_settings
def gaussian_basis(points: ArrayLike, knots: ArrayLike, scale: Scalar) -> Array:
    """exp(−(h / scale)²), with h the distance from each point (n, 2) to each knot (k, 2).

    The result (n, k) is Z of Ver Hoef and Jansen (2015), equation 5. It is a JAX array if any
    argument is one. With a scale for each member of a plate, it is (members, n, k).
    """
    points, knots = _coordinates("points", points), _coordinates("knots", knots)
    squared = (points[:, :1] - knots[:, 0]) ** 2 + (points[:, 1:] - knots[:, 1]) ** 2
    if np.ndim(scale):
        is_by_plate = is_by_member("scale", np.shape(scale), len(knots), "knot")
        scale = namespace(scale).expand_dims(scale, (-2, -1) if is_by_plate else -2)
    return namespace(squared, scale).exp(squared * (-1 / scale**2))


@own_settings
def basis_field(
    name: str,
    points: ArrayLike,
    knots: ArrayLike,
    scale: Scalar,
    prior: dist.Distribution | None = None,
) -> Array:
    """A smooth surface (n,) at the points, for a NumPyro model.

    It samples one weight for each knot at the site `name`. Their `prior` is Normal(0, 3²) unless
    given: that of one weight, or of all k together. Inside a plate the result is (members, n). To
    have one surface at several sets of points, stack them and split the result.
    """
    basis = jnp.asarray(gaussian_basis(points, knots, scale))
    weights = numpyro.sample(name, _of_weights(prior, basis.shape[-1]))
    return weights @ basis.T if basis.ndim == 2 else (basis @ weights[..., None])[..., 0]


def _of_weights(prior: dist.Distribution | None, count: int) -> dist.Distribution:
    """With the knots as its event, so that a plate cannot take them for its members."""
    prior = dist.Normal(0.0, WEIGHT_SD) if prior is None else prior
    if not isinstance(prior, dist.Distribution) or prior.event_shape not in ((), (count,)):
        raise InputError(
            f"prior must be a NumPyro distribution of one weight, or of all {count:,} together, "
            f"not {getattr(prior, 'event_shape', prior)!r}."
        )
    if prior.event_shape:
        return prior
    if is_by_member("prior", prior.batch_shape, count, "knot"):
        return Repeated(prior, count)
    return prior.expand((*prior.batch_shape[:-1], count)).to_event(1)


def _coordinates(argument: str, given: ArrayLike) -> Array:
    array = given if isinstance(given, jax.Array) else np.asarray(given, dtype=float)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"{argument} must have two columns, x and y, not the shape {array.shape}.")
    return array
