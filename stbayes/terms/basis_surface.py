"""A surface of Gaussian basis functions (Ver Hoef and Jansen 2015), also for users' own models."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from stbayes.errors import InputError
from stbayes.inference.plates import is_by_member
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Array, Params, Scalar, namespace, own_settings
from stbayes.terms.dense import DenseTerm, weighted

# On the log scale: one basis function can multiply the intensity by some hundreds.
WEIGHT_SD = 3.0


@dataclass(frozen=True)
class Width(Parameter):
    """The range of one scale's functions. It is no shorter than a `finer` scale's."""

    limits: tuple[float, float] = (0, math.inf)
    finer: str | None = None

    is_open = True

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        low, high = scales.bounds[self.name]
        low = known.get(str(self.finer), low)
        return low, namespace(low, high).maximum(high, 1.05 * low)

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return dist.Uniform(*self.bounds(scales, known), validate_args=False)


@dataclass(frozen=True)
class BasisSurface(DenseTerm):
    """One scale's z(s)′γ, in equation 5. Its features are squared distances to the knots."""

    name: str
    size: int
    knots: np.ndarray = field(compare=False)
    finer: str | None = None

    weight_sd = WEIGHT_SD

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Width(f"{self.name}_range", finer=self.finer and f"{self.finer}_range"),)

    def features(self, points: Array) -> Array:
        return _squared_distances(points, self.knots)

    def design(self, features: Array, params: Params) -> Array:
        return _gaussian(features, params[f"{self.name}_range"])


def _squared_distances(points: Array, knots: Array) -> Array:
    return (points[:, :1] - knots[:, 0]) ** 2 + (points[:, 1:] - knots[:, 1]) ** 2


def _gaussian(squared: Array, scale: Scalar) -> Array:
    return namespace(squared, scale).exp(squared * (-1 / scale**2))


@own_settings
def gaussian_basis(points: ArrayLike, knots: ArrayLike, scale: Scalar) -> Array:
    """exp(−(h / scale)²), with h the distance from each point (n, 2) to each knot (k, 2).

    The result (n, k) is Z of Ver Hoef and Jansen (2015), equation 5. It is a JAX array if any
    argument is one. With a scale for each member of a plate, it is (members, n, k).
    """
    points, knots = _coordinates("points", points), _coordinates("knots", knots)
    if np.ndim(scale):
        is_by_plate = is_by_member("scale", np.shape(scale), len(knots), "knot")
        scale = namespace(scale).expand_dims(scale, (-2, -1) if is_by_plate else -2)
    return _gaussian(_squared_distances(points, knots), scale)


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
    prior = dist.Normal(0.0, WEIGHT_SD) if prior is None else prior
    return weighted(name, gaussian_basis(points, knots, scale), prior)


def _coordinates(argument: str, given: ArrayLike) -> Array:
    array = given if isinstance(given, jax.Array) else np.asarray(given, dtype=float)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"{argument} must have two columns, x and y, not the shape {array.shape}.")
    return array
