"""R's functions that make, rearrange and code factors."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from stbayes.errors import InputError, quoted
from stbayes.formulas.vectors import (
    Levels,
    State,
    Value,
    as_levels,
    as_read,
    flag,
    in_use,
    is_logical,
    is_text,
    level_positions,
    numbers,
    positions,
    text,
    whole,
)
from stbayes.tables.limits import MOST_DESIGN_COLUMNS

_CODINGS = TRANSFORMS["contr"]
_MOST_COMBINATIONS = 100_000


class Contrast(NamedTuple):
    """Such as contr.sum or contr.treatment('low'), before the factor that it codes is known."""

    kind: str
    arguments: tuple[Value, ...] = ()
    keywords: tuple[tuple[str, Value], ...] = ()

    def coding(self, factor: Levels) -> object:
        arguments, keywords, count = [*self.arguments], dict(self.keywords), len(factor.levels)
        has_base = self.kind in ("treatment", "SAS")
        # R's first argument is the number of levels. Python's is the baseline.
        first = keywords.pop("n", arguments[0] if arguments else None)
        is_count = not isinstance(first, bool) and isinstance(first, int) and first == count
        is_baseline = has_base and first in factor.levels and len(arguments) + len(keywords) == 1
        if is_count and not (is_baseline and arguments):
            arguments = arguments[1:]
            if has_base and (arguments or "base" in keywords):
                place = arguments.pop(0) if arguments else keywords.pop("base")
                keywords["base"] = _level_at(factor, "base", place)
        return getattr(_CODINGS, self.kind)(*arguments, **keywords)


def contrast(kind: str, /, *arguments: Value, **keywords: Value) -> Contrast:
    return Contrast(kind, arguments, tuple(keywords.items()))


def _learned(x: Value, state: State) -> Levels:
    """With the levels that the surveyed rows had, and after them any others."""
    found = as_levels(x)
    if "levels" not in state:
        state["levels"] = in_use(found)
        return found.with_levels(state["levels"])
    known, present = state["levels"], in_use(found)
    new = [
        each
        for each, place in zip(present, level_positions(present, known), strict=True)
        if place < 0
    ]
    return replace(found.with_levels([*known, *new]), is_doubtful=False)


def factor(
    x: Value,
    levels: Value = None,
    labels: Value = None,
    *,
    ordered: Value = None,
    state: State,
) -> Levels:
    if isinstance(levels, Contrast):
        raise InputError(f"a coding goes in C(), as in C(x, contr.{levels.kind}).")
    found = _learned(x, state) if levels is None else _in_order(x, levels)
    if labels is not None:
        found.check_order()
        found = _labelled(found, labels, len(state.get("levels", found.levels)))
    if ordered is None:
        return found if found.is_ordered else replace(found, contrasts=None)
    if is_ordered := flag("ordered", ordered):
        found.check_order()
    return replace(found, is_ordered=is_ordered, contrasts=_CODINGS.poly() if is_ordered else None)


def _in_order(x: Value, levels: Value) -> Levels:
    found = as_levels(x)
    wanted = (levels.values if isinstance(levels, Levels) else np.ravel(levels)).tolist()
    if len(set(wanted)) < len(wanted):
        raise InputError("levels has the same level twice.")
    present = in_use(found)
    places = level_positions(present, wanted)
    if lost := [each for each, place in zip(present, places, strict=True) if place < 0]:
        raise InputError(f"levels lacks {quoted(text(lost))}, which the data have. List them all.")
    return replace(found.with_levels(wanted), is_doubtful=False)


def _labelled(found: Levels, labels: Value, count: int) -> Levels:
    names = np.ravel(text(labels)).tolist()
    if len(names) == 1 and count > 1:
        names = [f"{names[0]}{number + 1}" for number in range(count)]
    if len(names) != count:
        raise InputError(f"there are {len(names)} labels for {count} levels. Give one for each.")
    merged = list(dict.fromkeys(names))
    places = np.array([*map(merged.index, names), *[-1] * (len(found.levels) - count + 1)])
    return replace(found, codes=places[found.codes], levels=merged, is_doubtful=False)


def _ordered(x: Value, levels: Value = None, labels: Value = None, *, state: State) -> Levels:
    return factor(x, levels, labels, ordered=True, state=state)


def coded(
    object_: Value,
    contrasts: Value = None,
    *,
    levels: Value = None,
    base: Value = None,
    state: State,
) -> Value:
    """C(), which gives a factor its contrasts."""
    found = _learned(object_, state) if levels is None else _in_order(object_, levels)
    if "contrasts" not in state:
        if base is not None:
            if contrasts not in (None, Contrast("treatment")):
                raise InputError("base= goes with contr.treatment.")
            contrasts = contrast("treatment", _level_at(found, "base", base))
        elif contrasts is None:
            contrasts = found.contrasts
        used = found.with_levels(in_use(found))
        state["contrasts"] = (
            contrasts.coding(used) if isinstance(contrasts, Contrast) else contrasts
        )
    return replace(found, contrasts=state["contrasts"])


def _level_at(found: Levels, name: str, place: Value) -> Any:
    """R takes text for a level, and a number for its place among them."""
    if is_text(place):
        if (index := positions(place, found.levels)[0]) < 0:
            raise InputError(f"{name} is '{place}', but the levels are {quoted(found.levels)}.")
        return found.levels[index]
    if np.ndim(place) == 0 and not 1 <= place <= len(found.levels):
        raise InputError(
            f"a number as {name} is a place among the {len(found.levels)} levels. For the level "
            f"itself, write {name} = '{text(place)}'."
        )
    found.check_order()
    return found.levels[whole(name, place, 1, len(found.levels)) - 1]


def relevel(x: Value, ref: Value, *, state: State) -> Levels:
    found = as_levels(x)
    if "first" not in state:
        state["first"] = _level_at(found, "ref", ref)
    places = level_positions(found.levels, [state["first"]])
    rest = [level for level, place in zip(found.levels, places, strict=True) if place < 0]
    return found.with_levels([state["first"], *rest])


def interaction(*factors: Value, drop: Value = False, sep: str = ".") -> Levels:
    """The first factor's levels change fastest."""
    parts = [as_levels(each) for each in factors]
    if math.prod(len(each.levels) for each in parts) > _MOST_COMBINATIONS:
        raise InputError("there are too many combinations. Merge levels, or cross fewer factors.")
    codes, names = parts[0].codes, list(text(parts[0].levels))
    for part in parts[1:]:
        codes = np.where((codes < 0) | (part.codes < 0), -1, codes + len(names) * part.codes)
        names = [f"{name}{sep}{level}" for level in text(part.levels) for name in names]
    if len(set(names)) < len(names):
        raise InputError("two combinations would have the same name. Give another sep=.")
    found = Levels(codes, names)
    return found.with_levels(in_use(found)) if flag("drop", drop) else found


def cut(
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    dig_lab: Value = 3,
    ordered_result: Value = False,
    *,
    state: State,
) -> Value:
    values, is_right = numbers(x), flag("right", right)
    if "breaks" not in state:
        state["breaks"] = _breaks(values, numbers(breaks))
    edges, is_closed = state["breaks"], flag("include.lowest", include_lowest)
    codes = np.searchsorted(edges, values, side="left" if is_right else "right") - 1
    if is_closed:
        codes[values == edges[0 if is_right else -1]] = 0 if is_right else len(edges) - 2
    if (is_outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise InputError(
            f"{quoted(text(np.unique(values[is_outside])), 3)} is in none of the intervals from "
            f"{edges[0]:g} to {edges[-1]:g}. Give breaks that cover every row, such as "
            f"c({', '.join(['-Inf', *(f'{each:g}' for each in edges[1:-1][:8]), 'Inf'])})."
        )
    if np.ndim(labels) == 0 and is_logical(labels) and not labels:
        return codes + 1
    names = _intervals(edges, is_right, is_closed, whole("dig.lab", dig_lab, 1, 17))
    found = Levels(codes, names)
    if labels is not None:
        found = _labelled(found, labels, len(names))
    if flag("ordered_result", ordered_result):
        return replace(found, is_ordered=True, contrasts=_CODINGS.poly())
    return found


def _breaks(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    if breaks.size == 1:
        count = whole("the number of intervals", breaks, 2, MOST_DESIGN_COLUMNS)
        edges, margin = np.linspace(values.min(), values.max(), count + 1), np.ptp(values) / 1000
        edges[[0, -1]] += -margin, margin
    else:
        edges = np.sort(breaks.astype(float))
    if not (np.diff(edges) > 0).all():
        raise InputError("the breaks must all differ. Give fewer, as in c(-Inf, 1, 5, Inf).")
    return edges


def _intervals(edges: np.ndarray, is_right: bool, is_closed: bool, digits: int) -> list[str]:
    for shown in range(digits, 18):
        ends = [f"{each + 0.0:.{shown}g}".replace("inf", "Inf") for each in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if is_right else f"[{a},{b})" for a, b in pairwise(ends)]
    if is_closed and is_right:
        names[0] = f"[{names[0][1:]}"
    elif is_closed:
        names[-1] = f"{names[-1][:-1]}]"
    return names


def as_numeric(x: Value, *, state: State) -> np.ndarray:
    """Of a factor, R gives the places of the levels."""
    if isinstance(x, Levels):
        if "levels" not in state:
            x.check_order()
            state["levels"] = x.levels
        codes = x.with_levels(state["levels"]).codes
        return np.where(codes < 0, np.nan, codes + 1) if (codes < 0).any() else codes + 1
    if not is_text(x := as_read(x)):
        return numbers(x)
    words = pd.Series(np.ravel(text(x)))
    values = pd.to_numeric(words, errors="coerce")
    if (is_bad := values.isna() & words.notna()).any():
        raise InputError(
            f"{quoted(words[is_bad].unique(), 3)} is no number. To number the levels, write "
            "as.numeric(factor(x, levels = c('low', 'high')))."
        )
    return values.to_numpy(float)


def _as_integer(x: Value, *, state: State) -> np.ndarray:
    values = np.trunc(as_numeric(x, state=state))
    return values.astype(int) if (abs(values) < 2**53).all() else values


CONTRASTS = ("treatment", "SAS", "sum", "helmert", "poly")
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "factor": factor,
    "as.factor": factor,
    "droplevels": lambda x, *, state: _learned(x, state),
    "ordered": _ordered,
    "as.ordered": _ordered,
    "C": coded,
    "relevel": relevel,
    "interaction": interaction,
    "cut": cut,
    "as.numeric": as_numeric,
    "as.double": as_numeric,
    "as.integer": _as_integer,
    **{f"contr.{kind}": partial(contrast, kind) for kind in CONTRASTS},
}
