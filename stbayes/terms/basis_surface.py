"""A surface of Gaussian basis functions (Ver Hoef and Jansen 2015), also for users' own models."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from stbayes.errors import InputError
from stbayes.inference.plates import is_by_member
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Array, Params, Scalar, namespace, own_settings
from stbayes.terms.dense import DenseTerm, weighted

# On the log scale: one basis function can multiply the intensity by some hundreds.
WEIGHT_SD = 3.0
_RATE, _MOST_SD = 2.0, 12.0


@dataclass(frozen=True)
class Width(Parameter):
    """The range of one scale's functions. It is no shorter than a `finer` scale's."""

    limits: tuple[float, float] = (0, math.inf)
    finer: str | None = None

    is_open, grid = True, (0.1, 0.5, 0.9)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        low, high = scales.bounds[self.name]
        low = known.get(str(self.finer), low)
        return low, namespace(low, high).maximum(high, 1.05 * low)

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return dist.Uniform(*self.bounds(scales, known), validate_args=False)


class Sparing(dist.Distribution):
    """An exponential, which favours no surface: P(sd > 1.5) = 0.05.

    Its support ends far out, since samplers take a bounded site by its normal score.
    """

    support = dist.constraints.interval(0.0, _MOST_SD)

    def __init__(self, batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__(batch_shape, validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return dist.Exponential(_RATE).sample(key, sample_shape + self.batch_shape) % _MOST_SD

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return math.log(_RATE) - _RATE * value


@dataclass(frozen=True)
class WeightSd(Parameter):
    limits: tuple[float, float] = (0, math.inf)

    boundary, grid = "absent", (0.6,)
    rule = "a finite number, zero or more"

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        return 0.02, _MOST_SD

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return Sparing()


@dataclass(frozen=True)
class BasisSurface(DenseTerm):
    """One scale's z(s)′γ, in equation 5. Its features are squared distances to the knots.

    If it `has_sd`, γ is that parameter times standard normal scores. With several `groups`, it is
    each flight's departure from the surface that lasts, and has that surface's range.
    """

    scale: str
    knots: np.ndarray = field(compare=False)
    size: int = 0
    finer: str | None = None
    has_sd: bool = True
    groups: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.groups * len(self.knots))

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.scale}_departure" if self.groups > 1 else self.scale

    @property
    def site(self) -> str:
        return f"{self.name}_scores" if self.has_sd else f"{self.name}_weights"

    @property
    def weight_sd(self) -> float:  # type: ignore[override]
        return 1.0 if self.has_sd else WEIGHT_SD

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        width = Width(f"{self.scale}_range", finer=self.finer and f"{self.finer}_range")
        own = (WeightSd(f"{self.name}_sd"),) if self.has_sd else ()
        return own if self.groups > 1 else (width, *own)

    def features(self, points: np.ndarray, flights: np.ndarray | int) -> np.ndarray:
        squared = _squared_distances(points, self.knots)
        if self.groups == 1:
            return np.asarray(squared)
        return np.column_stack([squared, np.broadcast_to(flights, len(points))])

    def design(self, features: Array, params: Params) -> Array:
        return self._sd(params) * _gaussian(
            features[:, : self.width], params[f"{self.scale}_range"]
        )

    def weights(self, params: Params, scores: Array) -> Array:
        """γ (..., size), from what its site holds."""
        sd = self._sd(params)
        return namespace(sd).asarray(sd)[..., None] * scores

    def record(self, params: Params, weights: Array) -> None:
        if self.has_sd:
            numpyro.deterministic(f"{self.name}_weights", self.weights(params, weights))

    def _sd(self, params: Params) -> Scalar:
        return params[f"{self.name}_sd"] if self.has_sd else 1.0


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
