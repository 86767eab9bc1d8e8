"""The optimiser's view of the free parameters, chosen to make the likelihood nearly quadratic.

- Each parameter has a unit set by the data, so that the user's units change nothing.
- Variances are not logged, because optima often lie where one is exactly zero.
- A range has the coordinate −log(1 − r), with r the correlation at the least spacing. That is the
  log range for long ranges. For short ones it is r itself, in which the likelihood is linear where
  in the log range it would be a plateau. Correlations with no such inverse take the log range.
- Where surveys are many steps apart, as dates are, `time_ar1` is measured over their least gap.
- A family gives the coordinates of its own parameters.
- `space_var` and `time_var` are measured by their semivariance across the whole extent. At long
  ranges the data fix only that, and variance and range would otherwise form a curved ridge.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import numpy as np

from stbayes.covariance.correlations import IN_TIME
from stbayes.covariance.parameters import is_shape, limits
from stbayes.covariance.structures import RANGES, SHARES, Structure
from stbayes.inference.newton import Box
from stbayes.inference.prior_checks import support_limits
from stbayes.runtime import Array, Params, Scalar, namespace
from stbayes.spacetime.declaration import Declaration

# The search stops where the nearest neighbours' correlation, or one minus the correlation across
# the whole extent, is this small. Further out, a range makes no difference.
_LEAST_CORRELATION, _LEAST_DECAY = 1e-8, 1e-3
# On the log scale it stops at these multiples of the least spacing. A shorter wave only aliases.
_SHORTEST: dict[object, float] = {"tent": 1 + _LEAST_CORRELATION, "wave": 1 / math.pi}
# The log of the ratio between two rows' standard deviations, for each term of variance=.
_MOST_LOG_SD = 10.0
# On a mesh the Gaussian likelihood divides by the nugget.
_LEAST_NUGGET = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    structure: Structure = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})
    # The variances that are measured by their semivariance.
    coupled: tuple[str, ...] = field(metadata={"static": True})
    ar1_steps: float = field(metadata={"static": True})
    units: Array
    extents: Array  # in space and in time
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, declaration: Declaration) -> "Coordinates":
        structure, names, scales = declaration.structure, declaration.free, declaration.scales
        pairs = [("space_var", "space_range"), ("time_var", structure.time_parameter)]
        # A mesh's variance is not that of the Matérn at long ranges, so there is nothing to undo.
        pairs = pairs[structure.on_mesh :]
        coupled = [pair for pair in pairs if pair[0] in declaration.pooled and pair[1] in names]
        return cls(
            structure,
            names,
            (*(variance for variance, _ in coupled), *{"space_slope"} & {*names}),
            scales.ar1_steps if "time_ar1" in names else 1,
            np.array([unit_of(name, declaration) for name in names]),
            np.array([scales.space_range.extent, scales.time_range.extent]),
            declaration.fixed,
        )

    def values(self, position: Array) -> dict[str, Scalar]:
        values: dict[str, Scalar] = {}
        for index, name in enumerate(self.names):
            size = self._range(name, position[index]) if name in RANGES else position[index]
            values[name] = self.units[index] * size
            if name == "time_ar1" and self.ar1_steps > 1:
                values[name] = size ** (1 / self.ar1_steps)
            elif name in self.structure.extra:
                values[name] = self.structure.extra[name].from_coordinate(values[name])
        for variance in self.coupled:
            values[variance] = values[variance] / self._decay(variance, values)
        return values

    def position(self, values: Params) -> np.ndarray:
        position = self._uncoupled(values)
        for variance in self.coupled:
            position[self.names.index(variance)] *= self._decay(variance, values)
        return position

    def box(self, declaration: Declaration) -> Box:
        """The parameters' own limits, narrowed to any prior's support."""
        lower, upper = {}, {}
        for name, unit in zip(self.names, self.units, strict=True):
            low, high = limits(name, self.structure)
            if name in declaration.columns:
                low, high = -math.inf, math.inf
            elif name in RANGES and self._shape(name) == "log":
                low = unit * _SHORTEST.get(self.structure.correlation_of(name), 0.05)
                # Longer, a mesh's field is nearly constant, and its precision nearly singular.
                high = (2 if self.structure.on_mesh else 100) * getattr(
                    declaration.scales, name
                ).extent
            elif name in RANGES:
                low = unit * self._range(name, np.float64(_LEAST_CORRELATION))
                high = getattr(declaration.scales, name).extent / _LEAST_DECAY ** self._power(name)
            elif name in self.structure.log_sd:
                low, high = -_MOST_LOG_SD * unit, _MOST_LOG_SD * unit
            elif name == "time_ar1" and self.ar1_steps > 1:
                low, high = np.array([_LEAST_CORRELATION, 0.9999]) ** (1 / self.ar1_steps)
            elif name == "time_ar1":
                low, high = 0.9999 * declaration.scales.least_ar1, 0.9999
            elif name in self.structure.extra:
                low, high = self.structure.extra[name].search_limits
            elif name == "space_power" and self.structure.is_intrinsic:
                high = 1.99
            elif name == self.structure.row_variance and self.structure.on_mesh:
                low = 0 if declaration.family.is_latent else _LEAST_NUGGET * unit
            if name in declaration.priors:
                least, most = support_limits(declaration.priors[name])
                low, high = np.clip([low, high], least, most)
            lower[name], upper[name] = low, high
        strides = {**dict.fromkeys(RANGES, 1.5), **dict.fromkeys((*SHARES, "time_ar1"), 0.5)}
        strides |= {n: 0.3 if n == "space_ratio" else 1 for n in filter(is_shape, self.names)}
        strides |= dict.fromkeys(self.structure.log_sd, 1.0)
        if declaration.family.is_latent:
            strides |= dict.fromkeys((*self.structure.variances, *self.structure.extra), 2.0)
        stride = np.array([strides.get(name, math.inf) for name in self.names])
        return Box(self._uncoupled(lower), self._uncoupled(upper), stride)

    def _uncoupled(self, values: Params) -> np.ndarray:
        position = np.array([values[name] for name in self.names], dtype=float) / self.units
        for index, name in enumerate(self.names):
            if name in self.structure.extra:
                position[index] = self.structure.extra[name].to_coordinate(position[index])
            elif name == "time_ar1" and self.ar1_steps > 1:
                position[index] = max(abs(position[index]) ** self.ar1_steps, _LEAST_CORRELATION)
            elif name in RANGES and self._shape(name) == "log":
                position[index] = np.log(position[index])
            elif name in RANGES:
                nearest = IN_TIME[self._shape(name)](np.float64(1), position[index])
                position[index] = -np.log1p(-nearest)
        return position

    def _range(self, name: str, coordinate: Scalar) -> float:
        """The range in its unit, by inverting the correlation function."""
        xp = namespace(coordinate)
        if self._shape(name) == "log":
            return xp.exp(coordinate)
        if self._shape(name) == "spherical":
            return 0.5 / xp.sin(xp.arcsin(xp.exp(-coordinate)) / 3)
        return (-xp.log(-xp.expm1(-coordinate))) ** -self._power(name)

    def _decay(self, variance: str, values: Params) -> Scalar:
        """The semivariance across the whole extent, for each unit of a variance."""
        axis, params = variance.partition("_")[0], {**self.fixed, **values}
        extent = self.extents[int(axis == "time")]
        if variance == "space_slope":
            return extent ** params.get("space_power", 1.0)
        return 1 - self.structure.correlation(axis, params)(extent)

    def _shape(self, name: str) -> str:
        """The two smooth Matérn correlations have no closed inverse, and borrow the Gaussian's."""
        correlation = self.structure.correlation_of(name)
        if correlation in ("gaussian", "matern32", "matern52"):
            return "gaussian"
        return correlation if correlation in ("exponential", "spherical") else "log"

    def _power(self, name: str) -> float:
        return 0.5 if self._shape(name) == "gaussian" else 1.0


def unit_of(name: str, declaration: Declaration) -> float:
    scales, columns = declaration.scales, declaration.columns
    if name in columns:
        # Its least-squares standard error, once the flat-prior coefficients have had their share.
        basis, column = declaration.basis, columns[name]
        rest = column - basis @ (column @ basis / np.sum(basis**2, axis=0))
        return math.sqrt(scales.variance) / float(np.linalg.norm(rest))
    if name in RANGES:
        return getattr(scales, name).closest
    if name in scales.log_sd:
        return scales.log_sd[name][1]
    if name == "space_angle":
        return 45.0
    if name in (*declaration.structure.variances, "space_slope"):
        return scales.variance / declaration.structure.level_of(name)
    return 1.0
