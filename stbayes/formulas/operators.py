"""R's operators, and its functions of plain vectors."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from stbayes.errors import InputError
from stbayes.formulas.vectors import (
    Levels,
    Value,
    as_read,
    flag,
    is_logical,
    is_missing,
    is_text,
    logical,
    numbers,
    positions,
    sorted_levels,
    text,
    whole,
)

_LONGEST = 10_000  # of a sequence


def _alike(*values: Value) -> None:
    """R would recycle the shorter vector, which is never what a model means."""
    sizes = {np.shape(each.codes if isinstance(each, Levels) else each)[:1] for each in values}
    if len(sizes - {(), (1,)}) > 1:
        raise InputError("its parts differ in length. To test for several values, use %in%.")


def _arithmetic(function: Callable[..., Value], *values: Value) -> Value:
    _alike(*values)
    arrays = [numbers(each) for each in values]
    if any(each.ndim == 2 for each in arrays):
        arrays = [each[:, None] if each.ndim == 1 else each for each in arrays]
    return function(*arrays)


def _plus(*values: Value) -> Value:
    return _arithmetic(np.add if len(values) == 2 else np.positive, *values)


def _minus(*values: Value) -> Value:
    return _arithmetic(np.subtract if len(values) == 2 else np.negative, *values)


def _whole_division(function: np.ufunc) -> Callable[[Value, Value], Value]:
    """NumPy makes an integer that is divided by zero 0."""
    return partial(_arithmetic, lambda a, b: function(a, b if np.all(b) else b.astype(float)))


def _compare(test: Callable[[Value, Value], Value], left: Value, right: Value) -> Value:
    _alike(left, right)
    if is_text(left) != is_text(right):
        left, right = as_read(left), as_read(right)
    if not (is_text(left) or is_text(right)):
        left, right = numbers(left), numbers(right)
    elif test in (operator.eq, operator.ne):
        left, right = text(left), text(right)
    else:
        left, right = _ranks(left, right)
    return logical(test(left, right), is_missing(left) | is_missing(right))


def _ranks(*sides: Value) -> list[np.ndarray]:
    factor = next((each for each in sides if isinstance(each, Levels)), None)
    if factor is None and all(map(is_text, sides)):
        factor = replace(sorted_levels(combine(*sides)), is_ordered=True)
    if factor is None or not factor.is_ordered:
        raise InputError(
            "only numbers and ordered factors are greater or less. Write x %in% c('a', 'b'), or "
            "ordered(x, levels = c('low', 'high'))."
        )
    factor.check_order()
    places = [positions(each, factor.levels) for each in sides]
    return [np.where(each < 0, np.nan, each) for each in places]


def _either(settles: bool, left: Value, right: Value) -> Value:
    """| or &. One side can settle it though the other is missing."""
    _alike(left, right)
    a, b = numbers(left), numbers(right)
    is_settled = ((a != 0) == settles) & ~np.isnan(a) | ((b != 0) == settles) & ~np.isnan(b)
    return logical(is_settled == settles, ~is_settled & (np.isnan(a) | np.isnan(b)))


def _is_among(x: Value, table: Value) -> Value:
    return positions(x, table) >= 0


def as_logical(x: Value) -> Value:
    if not is_text(x):
        return logical(numbers(x) != 0, is_missing(x))
    place = positions(x, ["TRUE", "True", "true", "T", "FALSE", "False", "false", "F"])
    return logical(place < 4, place < 0)


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    _alike(test, yes, no)
    if isinstance(yes, Levels) or isinstance(no, Levels):
        raise InputError("R would give a factor's codes. For its levels, write as.character(x).")
    chosen = numbers(test)
    if is_text(yes) != is_text(no):
        yes, no = as_read(yes), as_read(no)
    if is_text(yes) or is_text(no):
        return np.where(np.isnan(chosen), np.array(None), np.where(chosen, text(yes), text(no)))
    result = np.where(chosen, numbers(yes), numbers(no))
    result = np.where(np.isnan(chosen), np.nan, result) if np.isnan(chosen).any() else result
    return as_logical(result) if is_logical(yes) and is_logical(no) else result


def combine(*values: Value, **named: Value) -> np.ndarray:
    values = (*values, *named.values())
    kind: Callable[[Value], np.ndarray] = np.asarray if all(map(is_logical, values)) else numbers
    kind = text if any(map(is_text, values)) else kind
    return np.concatenate([np.ravel(kind(each)) for each in values] or [np.zeros(0)])


def _colon(first: Value, last: Value) -> Value:
    if is_text(first) or is_text(last) or np.size(first) != 1 or np.size(last) != 1:
        raise InputError("inside a function, ':' makes a sequence. Write * or interaction(a, b).")
    return seq(first, last)


def seq(from_: Value, to: Value, by: Value = None, length_out: Value = None) -> np.ndarray:
    first, last = numbers(from_).item(), numbers(to).item()
    if length_out is not None:
        return np.linspace(first, last, whole("length.out", length_out, 1, _LONGEST))
    step = (1 if last >= first else -1) if by is None else numbers(by).item()
    steps = whole("the number of steps", np.floor((last - first) / step + 1e-10), 0, _LONGEST)
    return (np.minimum if step > 0 else np.maximum)(first + step * np.arange(steps + 1), last)


def paste(*values: Value, sep: str = " ") -> np.ndarray:
    _alike(*values)
    return np.asarray(reduce(lambda a, b: a + sep + b, map(text, values)), dtype=object)


def log(x: Value, base: Value = None) -> Value:
    if base is None:
        return np.log(numbers(x))
    # These are exact at the powers of their base.
    exact = None if np.ndim(base) else {10: np.log10, 2: np.log2}.get(base)
    return exact(numbers(x)) if exact else _arithmetic(np.divide, log(x), log(base))


def _round(x: Value, digits: Value = 0) -> Value:
    array, places = numbers(x), whole("digits", digits, -300, 300)
    if places <= 0 or array.dtype.kind != "f":
        return np.round(array, places)
    # R takes the nearer neighbour, and the even one in a tie. NumPy rounds the scaled number.
    scaled, unit = abs(array) * 10.0**places, 10.0**places
    down, up = np.floor(scaled) / unit, np.ceil(scaled) / unit
    below, above = abs(array) - down, up - abs(array)
    is_down = (below < above) | (below == above) & (np.floor(scaled) % 2 == 0)
    return np.copysign(np.where(is_down, down, up), array)


def _of_one(function: Callable[[np.ndarray], Value]) -> Callable[[Value], Value]:
    return lambda x: function(numbers(x))


def _of_all(function: Callable[[np.ndarray], Value]) -> Callable[..., Value]:
    return lambda *values, na_rm=False: function(_present(combine(*values), na_rm))


def _summary(function: Callable[[np.ndarray], Value]) -> Callable[..., Value]:
    return lambda x, *, na_rm=False: function(_present(x, na_rm))


def _parallel(function: np.ufunc, skipping: np.ufunc) -> Callable[..., Value]:
    def extreme(*values: Value, na_rm: Value = False) -> Value:
        return reduce(partial(_arithmetic, skipping if flag("na.rm", na_rm) else function), values)

    return extreme


def _quantile(
    x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: Value = False, names: Value = True
) -> Value:
    return np.quantile(_present(x, na_rm), numbers(probs))


def _present(x: Value, na_rm: Value) -> np.ndarray:
    return numbers(x)[~is_missing(x)] if flag("na.rm", na_rm) else numbers(x)


def _column(matrix: Value, index: Value) -> Value:
    array = numbers(matrix)
    array = array[:, None] if array.ndim == 1 else array  # R's scale() gives a matrix.
    return array[:, whole("the column", index, 1, array.shape[-1]) - 1]


_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_SAME_IN_NUMPY = "log2 log10 log1p exp expm1 sqrt abs sign floor trunc sin cos tan"
OPERATORS: dict[str, Callable[..., Value]] = {
    "+": _plus,
    "-": _minus,
    "*": partial(_arithmetic, np.multiply),
    "/": partial(_arithmetic, np.divide),
    "^": partial(_arithmetic, lambda base, exponent: base.astype(float) ** exponent),
    "%%": _whole_division(np.mod),
    "%/%": _whole_division(np.floor_divide),
    **{symbol: partial(_compare, getattr(operator, n)) for symbol, n in _COMPARISONS.items()},
    "&": partial(_either, False),
    "|": partial(_either, True),
    "!": lambda x: logical(numbers(x) == 0, is_missing(x)),
    "%in%": _is_among,
    ":": _colon,
    "(": lambda x: x,
    "[]": lambda *items: [np.asarray(each).tolist() for each in items],
    "[, ]": _column,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(("I", "Q"), lambda x: x),
    **{name: _of_one(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{name: _of_one(getattr(np, name)) for name in ("sinh", "cosh", "tanh")},
    **{f"a{n}": _of_one(getattr(np, f"arc{n}")) for n in ("sin", "cos", "tan", "sinh", "tanh")},
    "atan2": lambda y, x: _arithmetic(np.arctan2, y, x),
    "ceiling": _of_one(np.ceil),
    "plogis": lambda q: 1 / (1 + np.exp(-numbers(q))),
    "qlogis": lambda p: np.log(numbers(p) / (1 - numbers(p))),
    "log": log,
    "round": _round,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "ifelse": ifelse,
    "xor": lambda x, y: _compare(operator.ne, as_logical(x), as_logical(y)),
    "is.na": lambda x: is_missing(x),
    "as.logical": as_logical,
    "as.character": lambda x: text(x),
    "paste": paste,
    "paste0": lambda *values: paste(*values, sep=""),
    "c": combine,
    "as.vector": lambda x: combine(x),
    "cbind": lambda *columns: np.column_stack([numbers(each) for each in columns]),
    "seq": seq,
    **{name: _of_all(getattr(np, name)) for name in ("min", "max", "sum")},
    "range": _of_all(lambda x: np.array([x.min(), x.max()])),
    **{name: _summary(getattr(np, name)) for name in ("mean", "median")},
    **{n: _summary(partial(f, ddof=1)) for n, f in (("sd", np.std), ("var", np.var))},
    "quantile": _quantile,
}
