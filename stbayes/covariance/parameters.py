"""The values that covariance parameters may take."""

import math
from collections.abc import Mapping

import numpy as np

from stbayes.covariance.matern import SMOOTHNESS_LIMITS
from stbayes.covariance.structures import RANGES, SHARES, Structure
from stbayes.errors import InputError
from stbayes.parameters import as_number, check_between, check_name
from stbayes.survey.frame import Frame
from stbayes.tables.checks import Column, name_rows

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


def limits(name: str, structure: Structure) -> tuple[float, float]:
    if name in structure.extra:
        return structure.extra[name].limits
    if name in structure.log_sd:
        return -math.inf, math.inf
    if name == "time_ar1":
        return -1, 1
    if is_shape(name):
        return _SHAPES[name.partition("_")[2]]
    return (0, 1) if name in SHARES else (0, math.inf)


def check_values(argument: str, values: Mapping[str, object], of: Structure) -> dict[str, float]:
    """Parameter values as floats, each within its limits."""
    for name, value in values.items():
        check_name(argument, name, of.parameters, f"the {of.name}")
        number, (low, high) = as_number(value), limits(name, of)
        allowed = low <= number <= high and math.isfinite(number)
        rule = "a number from 0 to 1" if name in SHARES else "a finite number, zero or more"
        if name in (*RANGES, "time_ar1", *of.extra):
            check_between(argument, name, value, low, high)
        elif name == "space_power" and of.is_intrinsic:
            allowed, rule = low <= number < high, f"at least {low:g} and below {high:g}"
        elif name in of.log_sd:
            rule = "a finite number"
        elif is_shape(name):
            rule = "a number of degrees" if math.isinf(high) else f"from {low:g} to {high:g}"
        if not allowed:
            raise InputError(f"{argument} has '{name}' = {value}, but it must be {rule}.")
    return {name: as_number(value) for name, value in values.items()}


def check_steps(structure: Structure, frame: Frame, rows: np.ndarray, column: Column) -> None:
    times = frame.cells.times[frame.cells.time_index[rows]]
    if structure.time_corr == "ar1" and (bad := abs(times - times.round()) > 1e-9).any():
        raise InputError(
            f"time_corr='ar1' needs times that lie whole steps apart, unlike '{column}' on "
            f"{name_rows(frame.table, rows[bad])}. Use time_corr='exponential', which takes any "
            "times."
        )
