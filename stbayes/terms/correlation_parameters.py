"""The parameters of correlation functions, with coordinates that the likelihood is smooth in."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from stbayes.covariance.correlations import IN_TIME
from stbayes.covariance.matern import SMOOTHNESS_LIMITS
from stbayes.geometry.spread import Spread
from stbayes.parameters import Parameter, Scales
from stbayes.runtime import Params, Scalar, namespace

# The search stops where the nearest neighbours' correlation, or one minus the correlation across
# the whole extent, is this small. Further out, a range makes no difference.
_LEAST_CORRELATION, _LEAST_DECAY = 1e-8, 1e-3
# On the log scale it stops at these multiples of the least spacing. A shorter wave only aliases.
_SHORTEST: dict[object, float] = {"tent": 1 + _LEAST_CORRELATION, "wave": 1 / math.pi}
# Ranges at which these correlations fall off about as the exponential does at range 1.
_LIKE_EXPONENTIAL: dict[object, float] = {"spherical": 2.5, "gaussian": 1.3, "tent": 2, "wave": 0.6}
# The first value and the increment of a sequence that fills [0, 1) evenly, however long it is.
_SEQUENCES = {"space": (0.35, (5**0.5 - 1) / 2), "time": (0.4, 2**0.5 - 1)}


@dataclass(frozen=True)
class OfAxis(Parameter):
    """Its name starts with "space" or "time", or with "interaction", which lies in space."""

    @property
    def owner(self) -> str:
        return self.name.partition("_")[0]

    @property
    def axis(self) -> str:
        return "time" if self.owner == "time" else "space"

    def spread(self, scales: Scales) -> Spread:
        return getattr(scales, self.axis)

    def first_value(self, scales: Scales, index: int) -> float:
        first, increment = _SEQUENCES[self.axis]
        return self.plausible(scales, (first + index * increment) % 1)

    def plausible(self, scales: Scales, fraction: float) -> float:
        """A value for a short correlation at 0, up to a long one at 1."""
        return 0.1 + 0.5 * fraction

    def stride(self, is_latent: bool) -> float:
        return 0.5


@dataclass(frozen=True)
class Share(OfAxis):
    limits: tuple[float, float] = (0, 1)

    boundary = "absent"
    rule = "a number from 0 to 1"


@dataclass(frozen=True)
class Range(OfAxis):
    """Its coordinate is −log(1 − r), with r the correlation at the least spacing.

    That is the log range for long ranges. For short ones it is r itself, in which the likelihood is
    linear where in the log range it would be a plateau. A correlation with no such inverse takes
    the log range.
    """

    limits: tuple[float, float] = (0, math.inf)
    correlation: object = "exponential"
    longest: float = 100  # on the log scale, as a multiple of the extent

    is_open, boundary = True, "own"

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        near, far = jnp.log(self.spread(scales).spacing), jnp.log(self.spread(scales).extent)
        width = jnp.maximum((far - near) / 3, 1.0)
        return dist.LogNormal((near + far) / 2, width, validate_args=False)

    def plausible(self, scales: Scales, fraction: float) -> float:
        short, long = 0.6 * self.spread(scales).spacing, 0.8 * self.spread(scales).extent
        return _LIKE_EXPONENTIAL.get(self.correlation, 1) * short * (long / short) ** fraction

    def unit(self, scales: Scales) -> float:
        return self.spread(scales).closest

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        xp = namespace(coordinate)
        if self._inverted is None:
            return self.unit(scales) * xp.exp(coordinate)
        if self._inverted == "spherical":
            return self.unit(scales) * (0.5 / xp.sin(xp.arcsin(xp.exp(-coordinate)) / 3))
        return self.unit(scales) * (-xp.log(-xp.expm1(-coordinate))) ** -self._power

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        size = np.float64(value / self.unit(scales))
        if self._inverted is None:
            return np.log(size)
        return -np.log1p(-IN_TIME[self._inverted](np.float64(1), size))

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        extent = self.spread(scales).extent
        if self._inverted is None:
            return self.unit(scales) * _SHORTEST.get(self.correlation, 0.05), self.longest * extent
        least = self.value_at(np.float64(_LEAST_CORRELATION), scales)
        return least, extent / _LEAST_DECAY**self._power

    def stride(self, is_latent: bool) -> float:
        return 1.5

    @property
    def _inverted(self) -> str | None:
        """The two smooth Matérn correlations have no closed inverse, and borrow the Gaussian's."""
        if self.correlation in ("gaussian", "matern32", "matern52"):
            return "gaussian"
        return str(self.correlation) if self.correlation in ("exponential", "spherical") else None

    @property
    def _power(self) -> float:
        return 0.5 if self._inverted == "gaussian" else 1.0


@dataclass(frozen=True)
class Ar1(OfAxis):
    """Where surveys are many steps apart, as dates are, it is measured over their least gap."""

    limits: tuple[float, float] = (-1, 1)
    steps: float = 1

    is_open, boundary = True, "own"

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return dist.Uniform(scales.least_ar1, 1.0, validate_args=False)

    def plausible(self, scales: Scales, fraction: float) -> float:
        least = 0.1 if self.steps > 1 else 0.1 + 0.6 * scales.least_ar1
        return float(np.interp(fraction, [0, 1], [least, 0.9])) ** (1 / self.steps)

    def value_at(self, coordinate: Scalar, scales: Scales) -> Scalar:
        return coordinate ** (1 / self.steps) if self.steps > 1 else coordinate

    def coordinate_of(self, value: float, scales: Scales) -> Scalar:
        return max(abs(value) ** self.steps, _LEAST_CORRELATION) if self.steps > 1 else value

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        if self.steps > 1:
            return _LEAST_CORRELATION ** (1 / self.steps), 0.9999 ** (1 / self.steps)
        return 0.9999 * scales.least_ar1, 0.9999

    def restored(self, found: float, saved: float) -> float:
        """One that dies out between surveys lies outside the bounds, to no other effect."""
        return saved

    def widest(self, value: float) -> float:
        """On the scale of its arctanh, which acts as a log range does.

        Near ±1 the data say nothing of the variance that it multiplies. Were both free to roam,
        their product would be a year effect that the data never showed.
        """
        return 1 - abs(value) ** (2 * self.steps)


@dataclass(frozen=True)
class Shape(Parameter):
    starts: tuple[float, ...] = ()  # taken in turn
    longest_step: float = 1

    def first_value(self, scales: Scales, index: int) -> float:
        return self.starts[index % len(self.starts)]

    def stride(self, is_latent: bool) -> float:
        return self.longest_step


@dataclass(frozen=True)
class Smoothness(Shape):
    limits: tuple[float, float] = SMOOTHNESS_LIMITS
    starts: tuple[float, ...] = (0.5, 1.5, 3)

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        low, high = map(float, self.limits)
        return dist.TruncatedNormal(1.0, 2.0, low=low, high=high, validate_args=False)


@dataclass(frozen=True)
class Power(Shape):
    limits: tuple[float, float] = (0.1, 2.0)
    starts: tuple[float, ...] = (1, 1.6, 0.7)
    is_of_variogram: bool = False  # which is degenerate at 2

    @property
    def rule(self) -> str:
        return "at least 0.1 and below 2" if self.is_of_variogram else super().rule

    def allows(self, number: float) -> bool:
        return super().allows(number) and not (self.is_of_variogram and number == 2)

    def bounds(self, scales: Scales, known: Params) -> tuple[Scalar, Scalar]:
        return (0.1, 1.99) if self.is_of_variogram else self.limits


@dataclass(frozen=True)
class Angle(Shape):
    starts: tuple[float, ...] = (20, 110, 65, 155)

    is_periodic, rule = True, "a number of degrees"

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return dist.Uniform(scales.angle - 90, scales.angle + 90, validate_args=False)

    def unit(self, scales: Scales) -> float:
        return 45.0


@dataclass(frozen=True)
class Slope(Parameter):
    """Of a variogram that rises without end."""

    limits: tuple[float, float] = (0, math.inf)

    boundary, rule = "absent", "a finite number, zero or more"

    def default_prior(self, scales: Scales, known: Params) -> dist.Distribution:
        return dist.ImproperUniform(dist.constraints.positive, (), (), validate_args=False)

    def first_value(self, scales: Scales, index: int) -> float:
        return scales.variance

    def unit(self, scales: Scales) -> float:
        return scales.variance
