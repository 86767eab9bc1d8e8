"""R's scale, poly, bs and ns. Each learns from the surveyed rows, and keeps that for any others."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from stbayes.errors import InputError, warn
from stbayes.formulas.vectors import State, Value, flag, is_logical, numbers, whole
from stbayes.tables.limits import MOST_DESIGN_COLUMNS

_HIGHEST_DEGREE = 30


def scale(
    x: Value, center: Value = True, scale: Value = True, ddof: Value = 1, *, state: State
) -> Value:
    values = numbers(x).astype(float)
    settings = [bool(each) if is_logical(each) else numbers(each) for each in (center, scale)]
    if any(np.size(each) not in (1, math.prod(values.shape[1:])) for each in settings):
        raise InputError("center and scale must each be TRUE, FALSE or one number.")
    return TRANSFORMS["scale"](values, *settings, ddof, _state=state)


def poly(x: Value, *more: Value, degree: Value = 1, raw: Value = False, state: State) -> Value:
    if more and np.size(more[-1]) == 1 and np.ndim(more[-1]) == 0:
        if len(more) == 2 and np.ndim(more[0]) == 0:
            degree, raw, more = *more, ()
        else:
            degree, more = more[-1], more[:-1]
    degree, is_raw = whole("degree", degree, 1, _HIGHEST_DEGREE), flag("raw", raw)
    columns = np.column_stack([numbers(each) for each in (x, *more)]).astype(float).T
    if math.comb(degree + len(columns), degree) > MOST_DESIGN_COLUMNS or len(columns) > 6:
        raise InputError(f"that is over {MOST_DESIGN_COLUMNS} columns, which is the limit.")
    if not state and not is_raw and degree >= (count := min(len(set(c)) for c in columns)):
        raise InputError(f"the degree must be less than the {count} distinct values surveyed.")
    bases = [
        TRANSFORMS["poly"](each, degree, is_raw, _state=state.setdefault(str(number), {}))
        for number, each in enumerate(columns)
    ]
    if len(bases) == 1:
        return bases[0]
    bases = [np.column_stack([np.ones(len(each)), each]) for each in bases]
    every = (each[::-1] for each in product(range(degree + 1), repeat=len(bases)))
    powers = [each for each in every if 0 < sum(each) <= degree]
    products = [math.prod(b[:, p] for b, p in zip(bases, each, strict=True)) for each in powers]
    return _named(np.column_stack(products), (".".join(map(str, each)) for each in powers))


def bs(
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3,
    intercept: Value = False,
    boundary_knots: Value = None,
    *,
    state: State,
) -> Value:
    values, degree = numbers(x).astype(float), whole("degree", degree, 0, _HIGHEST_DEGREE)
    is_whole = flag("intercept", intercept)
    if not state:
        state["knots"] = _knots(values, df, knots, boundary_knots, degree + is_whole)
    low, *inner, high = state["knots"]
    if ((values < low) | (values > high)).any():
        warn(
            f"Some rows lie beyond {low:g} to {high:g}, the boundary knots of bs(). Its "
            "polynomials are extrapolated there, as in R, and can soon run away. ns() goes on in "
            "a straight line, and Boundary.knots = c(low, high) sets another range."
        )
    basis = TRANSFORMS["bs"](values, None, inner, degree, is_whole, low, high, "extend")
    return _named(np.column_stack([*basis.values()]))


def ns(
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    boundary_knots: Value = None,
    *,
    state: State,
) -> Value:
    """The cubic B-splines' combinations that have no curvature at the boundary knots."""
    from scipy.interpolate import BSpline

    values, is_whole = numbers(x).astype(float), flag("intercept", intercept)
    if not state:
        state["knots"] = _knots(values, df, knots, boundary_knots, 1 + is_whole)
    padded, ends = np.pad(state["knots"], 3, mode="edge"), state["knots"][[0, -1]]
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, 1 - is_whole :], 3)
    within = np.clip(values, *ends)
    basis = splines(within) + (values - within)[:, None] * splines(within, 1)
    return _named(basis @ np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:])


def _knots(values: np.ndarray, df: Value, knots: Value, bounds: Value, least: int) -> np.ndarray:
    """The boundary knots, and between them the others. `least` is the df with no others."""
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("a spline needs one finite number on each row. Check the transform.")
    if bounds is not None and np.shape(bounds) != (2,):
        raise InputError("Boundary.knots must be two numbers, as in c(0, 100).")
    low, high = (values.min(), values.max()) if bounds is None else sorted(numbers(bounds))
    inside = values[(values >= low) & (values <= high)]
    if knots is None:
        count = 0 if df is None else whole("df", df, least, MOST_DESIGN_COLUMNS) - least
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]) if count else []
    inner = np.sort(np.ravel(numbers(knots)))
    if not (low < high and ((low < inner) & (inner < high)).all()):
        raise InputError(
            f"the knots must lie strictly between the boundary knots, {low:g} and {high:g}. Many "
            "equal values can push one there. Give a lower df, or knots = c(...)."
        )
    return np.array([low, *inner, high], dtype=float)


def _named(matrix: np.ndarray, names: Iterable[str] | None = None) -> Value:
    names = map(str, range(1, matrix.shape[1] + 1)) if names is None else names
    return FactorValues(matrix, column_names=tuple(names))


def of_formulaic(name: str, /, x: Value, *more: Value, state: State, **keywords: Value) -> Value:
    if (df := keywords.get("df", (*more, None)[0])) is not None:
        whole("df", df, 1, MOST_DESIGN_COLUMNS)
    return TRANSFORMS[name](numbers(x), *more, _state=state, **keywords)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "scale": scale,
    "poly": poly,
    "polym": poly,
    "bs": bs,
    "ns": ns,
    "center": lambda x, *, state: scale(x, scale=False, state=state),
    **{name: partial(of_formulaic, name) for name in ("cr", "cc")},
}
