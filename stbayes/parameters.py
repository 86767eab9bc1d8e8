"""Named parameters, whatever the model: their NumPyro sites, and the checks on given values."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from numpyro.distributions import Distribution

from stbayes.errors import InputError, quoted, suggestion
from stbayes.runtime import Scalar, namespace

RESPONSE = "response"
Priors: TypeAlias = Mapping[str, Distribution]
T = TypeVar("T")


@dataclass(frozen=True)
class Extra:
    """A parameter that a family brings, and that is estimated with the covariance's."""

    name: str
    limits: tuple[float, float]  # which it lies strictly between
    search_limits: tuple[float, float]
    starts: tuple[float, ...]
    prior: Callable[[], Distribution]
    # The optimiser's coordinate rises with the parameter.
    to_coordinate: Callable[[Scalar], Scalar]
    from_coordinate: Callable[[Scalar], Scalar]
    at_limit: str  # what it means to reach the upper limit of the search
    is_like_nugget: bool = True  # whether the coordinate acts much as minus a nugget
    at_floor: str = ""  # what it means to reach the lower limit of the search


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
