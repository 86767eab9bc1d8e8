"""Parameters, whatever the model. Each owns its limits, starts, default prior and coordinate."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from stbayes.errors import InputError, quoted, suggestion
from stbayes.geometry.spread import Spread
from stbayes.runtime import Params, Scalar, namespace

RESPONSE = "response"
Priors: TypeAlias = Mapping[str, Distribution]
T = TypeVar("T")


class Scales(NamedTuple):
    """Starts, bounds and default priors are all set from these, so units change nothing."""

    variance: float = 1.0  # of the least-squares residuals
    space: Spread = Spread(1.0, 1.0, 1.0)
    time: Spread = Spread(1.0, 1.0, 1.0)
    least_ar1: float = 0.0
    # An angle's flat prior may span any 180°. Centred on the fit, its ends are out of the way.
    angle: float = 90.0
    # The standard deviation of the prior on log total_sd.
    vagueness: float = 1.0
    # For the parameters that take them from the data: a first guess, a typical size, and bounds.
    first: Mapping[str, float] = {}
    units: Mapping[str, float] = {}
    bounds: Mapping[str, np.ndarray] = {}

    @classmethod
    def of(cls, sites: np.ndarray, times: np.ndarray, variance: float) -> "Scales":
        # If every lag is even, the data cannot tell the sign of an AR(1) coefficient.
        least_ar1 = -1.0 if (np.diff(times) % 2).any() else 0.0
        return cls(variance, Spread.of(sites), Spread.of(times), least_ar1)


@dataclass(frozen=True)
class Parameter:
    """The optimiser moves a coordinate, chosen to make the likelihood nearly quadratic."""

    name: str
    limits: tuple[float, float] = (-math.inf, math.inf)

    is_open: ClassVar[bool] = False  # whether it must lie strictly between its limits
    is_periodic: ClassVar[bool] = False  # whether it is a direction, in degrees
    # What it means to end on a bound: "absent" variation, a "limit", or something of its "own".
    boundary: ClassVar[str] = "limit"
    # Where a search of effects first looks, as shares of the way between its bounds' logs.
    grid: ClassVar[tuple[float, ...]] = (0.4,)

    @property
    def rule(self) -> str:
        low, high = self.limits
        return "a finite number" if math.isinf(high) else f"from {low:g} to {high:g}"

    def allows(self, number: float) -> bool:
        return self.limits[0] <= number <= self.limits[1] and math.isfinite(number)

    def check(self, argument: str, value: object) -> float:
        if self.is_open:
            return check_between(argument, self.name, value, *self.limits)
        if not self.allows(number := as_number(value)):
            raise InputError(f"{argument} has '{self.name}' = {value}, but it must be {self.rule}.")
        return number

    def default_prior(self, scales: Scales, known: Params) -> Distribution:
        """`known` holds the parameters that are fixed, or that have been sampled already."""
        return dist.Uniform(*map(float, self.limits), validate_args=False)

    def first_value(self, scales: Scales, index: int) -> float:
        """For the search's start with this number."""
        return scales.first[self.name]

    def unit(self, scales: Scales) -> float:
        return scales.units.get(self.name, 1.0)

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        return self.unit(scales) * coordinate

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return value / self.unit(scales)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        """Of the search."""
        return self.limits

    def stride(self, is_latent: bool) -> float:
        """The longest step in the coordinate."""
        return math.inf

    def restored(self, found: float, saved: float) -> float:
        """Its value in a loaded fit, given that which its coordinate gives."""
        return found

    def widest(self, value: float) -> float:
        """The coordinate's spread where the data say nothing of it, over the usual one."""
        return 1.0


@dataclass(frozen=True)
class Variance(Parameter):
    """It shares out one total with the others, unless it is fixed or has a prior of its own.

    Its coordinate is not logged, because optima often lie where one is exactly zero.
    """

    limits: tuple[float, float] = (0, math.inf)
    weights: tuple[float, ...] = (1,)  # its starting shares of the total, taken in turn
    level: float = 1.0  # the variance that one unit of it gives a typical row
    pooled_level: float = 1.0  # what one unit of it counts for in the total
    has_few_levels: bool = False  # whether it rests on a handful of values, such as years'

    boundary = "absent"
    rule = "a finite number, zero or more"

    def unit(self, scales: Scales) -> float:
        return scales.variance / self.level

    def stride(self, is_latent: bool) -> float:
        return 2.0 if is_latent else math.inf


@dataclass(frozen=True)
class LogSlope(Parameter):
    """A slope of the log standard deviation. Its unit changes that by 1 across the survey."""

    def default_prior(self, scales: Scales, known: Params) -> Distribution:
        return dist.Normal(0.0, 2 * self.unit(scales), validate_args=False)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        return -10 * self.unit(scales), 10 * self.unit(scales)

    def stride(self, is_latent: bool) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True)
class Extra(Parameter):
    """A parameter that a family brings, and that is estimated with the terms'."""

    search_limits: tuple[float, float]
    starts: tuple[float, ...]
    # Of any first guess that the family makes from the data.
    prior: Callable[[Scalar], Distribution] = field(repr=False)
    # The coordinate rises with the parameter.
    to_coordinate: Callable[[Scalar], Scalar]
    from_coordinate: Callable[[Scalar], Scalar]
    at_limit: str  # what it means to reach the upper limit of the search
    is_like_nugget: bool = True  # whether the coordinate acts much as minus a nugget
    at_floor: str = ""  # what it means to reach the lower limit of the search

    is_open, boundary = True, "own"

    def default_prior(self, scales: Scales, known: Params) -> Distribution:
        return self.prior(scales.first.get(self.name, 1.0))

    def first_value(self, scales: Scales, index: int) -> float:
        return scales.first.get(self.name, self.starts[index % len(self.starts)])

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        return self.from_coordinate(coordinate)

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return self.to_coordinate(value)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        return self.search_limits

    def stride(self, is_latent: bool) -> float:
        return 2.0


class FlatDirichlet(dist.Dirichlet):
    """Dirichlet(1, …, 1), whose gradient stays finite where a share is exactly zero."""

    def log_prob(self, value: Scalar, intermediates: object = None) -> Scalar:
        return jnp.full(jnp.shape(value)[:-1], math.lgamma(self.event_shape[0]))


def to_log(value: Scalar) -> Scalar:
    return namespace(value).log(value)


def from_log(coordinate: Scalar) -> Scalar:
    return namespace(coordinate).exp(coordinate)


def site_name(term: str) -> str:
    """The NumPyro site of a coefficient that is sampled."""
    return f"coefficient_{term}"


def by_name(argument: str, values: Mapping[str, T] | None) -> Mapping[str, T]:
    if not isinstance(values, Mapping | None):
        raise InputError(f"{argument} must be a dictionary by name, not {values!r}.")
    return values or {}


def check_name(argument: str, name: str, known: Collection[str], model: str = "this") -> None:
    if name not in known:
        raise InputError(
            f"{argument} has '{name}', which {model} model does not have."
            f"{suggestion(name, known)} The names are {quoted(known, 30) or 'none'}."
        )


def check_complete(given: Collection[str], needed: Collection[str]) -> None:
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"params lacks {quoted(missing)}. Give every parameter that is not fixed.")


def as_number(value: object) -> float:
    """NaN for anything but one number."""
    array = np.asarray(value)
    return float(array) if array.shape == () and array.dtype.kind in "iuf" else math.nan


def check_between(argument: str, name: str, value: object, low: float, high: float) -> float:
    if not low < (number := as_number(value)) < high:
        rule = f"a number strictly between {low:g} and {high:g}"
        rule = "a finite number above zero" if (low, high) == (0, math.inf) else rule
        raise InputError(f"{argument} has '{name}' = {value}, but it must be {rule}.")
    return number
