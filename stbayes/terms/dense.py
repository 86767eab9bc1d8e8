"""Terms of few weights that bear on every row, which are solved for as coefficients are."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from stbayes.covariance.parts import Part
from stbayes.errors import InputError
from stbayes.inference.plates import Repeated, is_by_member
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Array, Params, Scalar, namespace
from stbayes.terms.base import ModelTerm

# The coordinate is linear below this share of the response's variance, and a log above it.
_SMALL = 0.01


class DenseTerm(ModelTerm):
    """Z(θ) times independent weights. The cells' loadings hold its features, under its name.

    With several `groups`, each has weights of its own, and a row's last feature is its group.
    """

    size: int
    groups = 1
    weight_sd = 1.0

    @property
    def site(self) -> str:
        return f"{self.name}_weights"

    @abc.abstractmethod
    def design(self, features: Array, params: Params) -> Array:
        """Z (n, width), for JAX or NumPy arrays."""

    @property
    def width(self) -> int:
        """How many of the weights bear on one row."""
        return self.size // self.groups

    def index(self, features: Array) -> Array:
        """Which those are (n, width)."""
        group = features[:, -1:] if self.groups > 1 else np.zeros((len(features), 1))
        return self.width * group.astype(int).clip(0) + np.arange(self.width)

    def times(self, features: Array, params: Params, weights: Array) -> Array:
        """The effect (..., n) of these weights (..., size)."""
        design = self.design(features, params)
        if self.groups > 1:
            return (design * weights[..., self.index(features)]).sum(axis=-1)
        return _product(design, weights)

    def parts(self, params: Params) -> tuple[Part, ...]:
        return ()

    def effect(self, features: Array, params: Params, prior: dist.Distribution | None) -> Array:
        """(n,) in a NumPyro model, with this `prior` for the weights."""
        # Inside a plate, each member's values stand against the whole design.
        own = {n: jnp.expand_dims(v, (-2, -1)) if np.ndim(v) else v for n, v in params.items()}
        prior = prior or dist.Normal(0.0, self.weight_sd, validate_args=False)
        weights = jnp.asarray(numpyro.sample(self.site, _of_weights(prior, self.size)))
        self.record(params, weights)
        return self.times(jnp.asarray(features), own, weights)

    def record(self, params: Params, weights: Array) -> None:
        """Any further sites, for users of the NumPyro model to read."""


@dataclass(frozen=True)
class PenaltyVariance(Parameter):
    """The inverse of a smoothing parameter. It may be zero, or far above the data's variance."""

    limits: tuple[float, float] = (0, math.inf)
    level: float = 1.0  # the variance that one unit of it gives a typical row

    boundary = "absent"
    rule = "a finite number, zero or more"

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return dist.HalfCauchy(self.unit(scales), validate_args=False)

    def first_value(self, scales: Scales, index: int) -> float:
        return self.unit(scales) * (0.5, 0.03, 5)[index % 3]

    def unit(self, scales: Scales) -> float:
        return scales.variance / self.level

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        return _SMALL * self.unit(scales) * namespace(coordinate).expm1(coordinate)

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return np.log1p(value / (_SMALL * self.unit(scales)))

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        return 0, 1e6 * self.unit(scales)

    def stride(self, is_latent: bool) -> float:
        return 2.0


@dataclass(frozen=True)
class Penalised(DenseTerm):
    """Fixed columns whose weights have one variance: a ridge, or a smooth in its mixed form."""

    name: str
    size: int
    features: Callable[[pd.DataFrame], np.ndarray] = field(compare=False)  # (n, size), of any rows
    level: float = 1.0
    straight: tuple[str, ...] = ()  # the formula's coefficients that belong to it too
    columns: tuple[str, ...] = ()
    summary: str = ""
    methods: str = ""
    signature: Sequence[float] = field(default=(), compare=False)
    predictor: int = 0
    suffix: str = ""  # of its name, which stays at the end of its variance's

    @property
    def variance(self) -> str:
        return f"{self.name.removesuffix(self.suffix)}_var{self.suffix}"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (PenaltyVariance(self.variance, level=self.level),)

    def design(self, features: Array, params: Params) -> Array:
        return features * params[self.variance] ** 0.5


def weighted(site: str, design: Array, prior: dist.Distribution) -> Array:
    """A design (..., n, k) times weights that are sampled at this site."""
    design = jnp.asarray(design)
    return _product(design, numpyro.sample(site, _of_weights(prior, design.shape[-1])))


def _product(design: Array, weights: Array) -> Array:
    return weights @ design.T if design.ndim == 2 else (design @ weights[..., None])[..., 0]


def _of_weights(prior: dist.Distribution, count: int) -> dist.Distribution:
    """With the weights as its event, so that a plate cannot take them for its members."""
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
