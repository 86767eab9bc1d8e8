"""NumPy's settings at the entry points that need no JAX, which is slow to import."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


def quiet_arithmetic(function: Callable[P, R]) -> Callable[P, R]:
    """Whatever `np.seterr` says. As a decorator, NumPy's own would pass for the user's line."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapped
