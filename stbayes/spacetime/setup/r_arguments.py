"""The arguments of sdmTMB, lme4 and their like, which get our spelling in reply."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from stbayes.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")

_METHOD = "Choose the method when you fit: model.fit('reml') or model.fit('ml')."
_FRAME = "Give the cells to add up as fit.total(frame=grid), or predict with fit.predict(grid)."
_OURS = {
    "spatial_varying": "Put it in the formula, as in '+ spatial_varying(trend)'.",
    "time_varying": "Put it in the formula, as in '+ time_varying(depth)' or '+ time_varying(1)'.",
    "time_varying_type": "In the formula, write '+ time_varying(depth, corr = \"ar1\")' for AR(1).",
    "spatiotemporal": (
        "Give SpaceTimeModel covariance='two_field', with time_corr='independent' for 'iid', 'ar1' "
        "or 'random_walk'. For 'off', use time_corr='independent' and "
        "fixed={'interaction_var': 0}."
    ),
    "spatial": (
        "There is a lasting spatial field by default. For 'off', give SpaceTimeModel "
        "fixed={'space_var': 0}, or covariance='independent' for no field at all."
    ),
    "offset": "Put it in the formula, as in '+ offset(log(effort))'.",
    "extra_time": "No times need declaring: put the further ones in the frame of total(frame=).",
    "reml": _METHOD,
    "method": _METHOD,
    "newdata": _FRAME,
    "frame": _FRAME,
    "weights": (
        "Rows have no weights in the likelihood. For effort, give SpaceTimeModel area=, or put "
        "offset(log(effort)) in the formula; for a binomial's sizes, trials=; for a spread that "
        "differs, variance=. To weight cells in a total, use total(weights=)."
    ),
    "area": "Give SpaceTimeModel area= for the rows' areas, or total(weights=) for the cells'.",
    "bias_correct": "Totals allow for that bias already, so leave it out.",
    "random": "Put random effects in the formula, as in '+ (1 + depth | vessel)'.",
    "dispformula": "For a spread that differs, give SpaceTimeModel variance='~ stratum'.",
    "xy_cols": "Give SpaceTimeModel the columns of coordinates as x= and y=.",
    "xcoord": "Give SpaceTimeModel the columns of coordinates as x= and y=.",
}


def answering_r(function: Callable[P, R]) -> Callable[P, R]:
    """Any other unknown argument is a TypeError, as it is everywhere in Python."""
    known = inspect.signature(function).parameters
    owner, _, method = function.__qualname__.rpartition(".")
    called = owner if method == "__init__" else f"{method}()"

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known and name.lower() in _OURS:
                raise InputError(f"{called} takes no {name}=. {_OURS[name.lower()]}")
        return function(*args, **kwargs)

    return wrapped
