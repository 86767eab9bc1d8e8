"""The values that covariance parameters may take, and their natural sizes for a data set."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stbayes.covariance.matern import SMOOTHNESS_LIMITS
from stbayes.covariance.structures import RANGES, SHARES, Structure
from stbayes.errors import InputError, quoted, suggestion
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.tables.checks import name_rows


class Spread(NamedTuple):
    """How sites, or times, are spread out."""

    closest: float  # the least distance between two
    spacing: float  # the median distance to the nearest neighbour
    extent: float  # twice the greatest distance from their centre

    @classmethod
    def of(cls, points: np.ndarray) -> "Spread":
        if len(points) < 2:
            return cls(1.0, 1.0, 1.0)
        points = points.reshape(len(points), -1)
        nearest = KDTree(points).query(points, k=2)[0][:, 1]
        radius = np.linalg.norm(points - points.mean(axis=0), axis=1).max()
        return cls(float(nearest.min()), float(np.median(nearest)), float(2 * radius))


class Scales(NamedTuple):
    """Starts, bounds and default priors are all set from these, so units change nothing."""

    variance: float  # of the least-squares residuals
    space_range: Spread
    time_range: Spread
    least_ar1: float
    # The angle's flat prior may span any 180°. Centred on the fit, its ends are out of the way.
    angle: float = 90.0
    # The standard deviation of the prior on log total_sd.
    vagueness: float = 1.0

    @classmethod
    def of(cls, cells: Cells, variance: float) -> "Scales":
        # If every lag is even, the data cannot tell the sign of an AR(1) coefficient.
        least_ar1 = -1.0 if (np.diff(cells.times) % 2).any() else 0.0
        return cls(variance, Spread.of(cells.sites), Spread.of(cells.times), least_ar1)


# The limits of the parameters that shape a correlation, by the last word of their names.
_SHAPES = {
    "smoothness": SMOOTHNESS_LIMITS,
    "power": (0.1, 2.0),
    "ratio": (0.01, 1.0),
    "angle": (-math.inf, math.inf),
}


def is_shape(name: str) -> bool:
    axis, _, kind = name.partition("_")
    return axis in ("space", "time") and kind in _SHAPES


def limits(name: str) -> tuple[float, float]:
    if name == "time_ar1":
        return -1, 1
    if is_shape(name):
        return _SHAPES[name.partition("_")[2]]
    return (0, 1) if name in SHARES else (0, math.inf)


def check_name(argument: str, name: Any, known: tuple[str, ...], structure: Structure) -> None:
    if name not in known:
        raise InputError(
            f"{argument} has '{name}', which the {structure.name} model does not have."
            f"{suggestion(name, known)} The names are {quoted(known, 30)}."
        )


def check_values(
    argument: str, values: Mapping[str, Any], structure: Structure
) -> dict[str, float]:
    """Parameter values as floats, each within its limits."""
    checked = {}
    for name, value in values.items():
        check_name(argument, name, structure.parameters, structure)
        array, (low, high) = np.asarray(value), limits(name)
        number = float(array) if array.shape == () and array.dtype.kind in "iuf" else math.nan
        if name in (*RANGES, "dispersion"):
            allowed, rule = 0 < number < high, "a finite number above zero"
        elif name == "time_ar1":
            allowed, rule = low < number < high, "a number strictly between -1 and 1"
        elif name == "space_power" and structure.is_intrinsic:
            allowed, rule = low <= number < high, f"at least {low:g} and below {high:g}"
        elif is_shape(name):
            allowed = low <= number <= high and math.isfinite(number)
            rule = "a number of degrees" if math.isinf(high) else f"from {low:g} to {high:g}"
        else:
            allowed = low <= number <= high and math.isfinite(number)
            rule = "a number from 0 to 1" if name in SHARES else "a finite number, zero or more"
        if not allowed:
            raise InputError(f"{argument} has '{name}' = {value}, but it must be {rule}.")
        checked[name] = number
    return checked


def check_steps(structure: Structure, frame: Frame, rows: np.ndarray, column: Any) -> None:
    times = frame.cells.times[frame.cells.time_index[rows]]
    if structure.time_corr == "ar1" and (bad := abs(times - times.round()) > 1e-9).any():
        raise InputError(
            f"time_corr='ar1' needs times that lie whole steps apart, unlike '{column}' on "
            f"{name_rows(frame.table, rows[bad])}. Use time_corr='exponential', which takes any "
            "times."
        )
