"""The functions and constants that a formula may name, and the value of a call to them."""

import difflib
import functools
import inspect
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from stbayes.errors import InputError, suggestion
from stbayes.formulas import bases, factors, operators
from stbayes.formulas.syntax import Call, Constant, Name, Node, calls_in, children, walk
from stbayes.formulas.vectors import Levels, State, Value, vector

_FUNCTIONS = {**operators.FUNCTIONS, **factors.FUNCTIONS, **bases.FUNCTIONS}
_OF_NUMPY = "log log2 log10 log1p exp sqrt abs sin cos minimum maximum where pi inf"
_STORABLE_NUMPY = [f"np.{name}" for name in _OF_NUMPY.split()]
_CONSTANTS: dict[str, Value] = {
    **dict.fromkeys(("TRUE", "T", "True"), True),
    **dict.fromkeys(("FALSE", "F", "False"), False),
    "NULL": None,
    **dict.fromkeys(("NA", "NaN"), np.nan),
    "Inf": np.inf,
    "pi": np.pi,
    **{f"contr.{kind}": factors.Contrast(kind) for kind in factors.CONTRASTS},
}
_ELSEWHERE = {
    "||": "Write |, which compares row by row.",
    "offset": "Use area= instead.",
    "lag": "Use a column of lagged values instead.",
    **dict.fromkeys(("te", "ti", "t2", "lo", "rcs"), "For a smooth, write s(x) or s(x, z)."),
    "if_else": "Write ifelse(test, yes, no).",
    "logb": "Write log(x, 2), with the base last.",
    **dict.fromkeys(("rev", "unique", "sort", "levels"), "List the values, as in c('v', 'u')."),
    "reorder": "Write factor(x, levels = c('low', 'high')).",
    "standardize": "Write scale(x).",
    "Treatment": "Write contr.treatment('low').",
    "ln": "Write log(x).",
    "strata": "Write factor(x), or give strata=.",
}


class Vocabulary(NamedTuple):
    operators: Mapping[str, Callable[..., Value]]
    functions: Mapping[str, Callable[..., Value]]  # whose arguments are matched as in R
    constants: Mapping[str, Value]

    def columns_in(self, node: Node, available: Collection[object]) -> list[str]:
        """The names in it that must be columns. A function that is not known is refused."""
        for call in calls_in(node):
            self._check_known(call, available)
        names = (each.name for each in walk(node) if isinstance(each, Name))
        return [n for n in names if n in available or not (n in self.constants or n[:3] == "np.")]

    def is_storable(self, node: Node) -> bool:
        """Whether it keeps to the fixed list of functions. Methods and NumPy could do anything."""
        names = [each.name for each in walk(node) if isinstance(each, Name)]
        used = {*(call.function for call in calls_in(node)), *(n for n in names if n[:3] == "np.")}
        return used <= {
            *self.functions,
            *self.operators,
            *_STORABLE_NUMPY,
        }

    def evaluate(self, node: Node, values: pd.DataFrame, learned: dict[str, State]) -> Value:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            if node.name in values.columns:
                return vector(values[node.name])
            return (
                self.constants[node.name] if node.name in self.constants else _of_numpy(node.name)
            )
        found = [self.evaluate(child, values, learned) for child in children(node)]
        name, arguments = node.function, found[: len(node.arguments)]
        keywords = dict(zip(dict(node.keywords), found[len(arguments) :], strict=True))
        if name in self.operators:
            return self.operators[name](*arguments, **keywords)
        if function := self.functions.get(name):
            return _apply(name, function, arguments, keywords, learned.setdefault(node.text, {}))
        return vector(_in_python(name, [*map(for_pandas, arguments)], keywords))

    def _check_known(self, call: Call, available: Collection[object]) -> None:
        name = call.function
        if name.startswith("."):
            is_r_name = isinstance(first := call.arguments[0], Name) and first.name not in available
            if "._" not in name and not (is_r_name and not hasattr(pd.Series, name.split(".")[1])):
                return
            name = call.text.partition("(")[0]
        if name in self.functions or name in self.operators:
            return
        if not name.startswith("np.") or "._" in name:
            # Most such names are other functions of R's, so only a near miss is taken for a slip.
            near = difflib.get_close_matches(name.lower(), self.functions, 1, 0.82)
            cure = f"Compute it as a column of the table.{suggestion(name, near)}"
            shown = name if name == "||" else f"{name}()"
            raise InputError(
                f"'{call.text}' cannot be evaluated. A formula cannot use {shown}. "
                f"{_ELSEWHERE.get(name, cure)}"
            )


VOCABULARY = Vocabulary(operators.OPERATORS, _FUNCTIONS, _CONSTANTS)


def _of_numpy(name: str) -> Value:
    return operator.attrgetter(name.removeprefix("np."))(np)


def for_pandas(value: Value) -> Value:
    if isinstance(value, Levels):
        return pd.Series(pd.Categorical.from_codes(value.codes, value.levels, value.is_ordered))
    return pd.Series(value) if type(value) is np.ndarray and value.ndim == 1 else value


def _in_python(name: str, arguments: list[Value], keywords: Mapping[str, Value]) -> Value:
    if name.startswith("."):
        return operator.attrgetter(name[1:])(arguments[0])(*arguments[1:], **keywords)
    function = _of_numpy(name)
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        raise InputError(f"{name} would ignore its last argument. For a base, write log(x, 10).")
    return function(*arguments, **keywords)


@functools.cache
def _parameters(function: Callable[..., Value]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def _apply(
    name: str,
    function: Callable[..., Value],
    arguments: list[Value],
    keywords: Mapping[str, Value],
    state: State,
) -> Value:
    """As R matches arguments: by name, then by the start of a name, and the rest in order."""
    parameters = _parameters(function)
    kinds = {n: each.kind for n, each in parameters.items() if n != "state"}
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds.values()
    known = [n for n, kind in kinds.items() if not kind.name.startswith("VAR")]
    named = {key if takes_any else _matched(key, known): each for key, each in keywords.items()}
    ordered, rest = [], [*arguments]
    for each, kind in kinds.items():
        if kind is kind.POSITIONAL_OR_KEYWORD and rest:
            ordered.append(named.pop(each) if each in named else rest.pop(0))
    if rest and inspect.Parameter.VAR_POSITIONAL not in kinds.values():
        raise InputError(f"{name}() has too many arguments. It takes {_spelt(known)}.")
    if "state" in parameters:
        named["state"] = state
    for each, parameter in list(parameters.items())[len(ordered) :]:
        if each in known and parameter.default is parameter.empty and each not in named:
            raise InputError(f"{name}() needs its argument '{_spelt([each])}'.")
    return function(*ordered, *rest, **named)


def _matched(keyword: str, known: list[str]) -> str:
    plain = keyword.replace(".", "_").lower()
    found = [n for n in known if n.rstrip("_") == plain] or [
        n for n in known if n.startswith(plain)
    ]
    if not found:
        raise InputError(f"'{keyword}' is not among the arguments here: {_spelt(known)}.")
    return found[0]


def _spelt(names: list[str]) -> str:
    dotted = (re.sub(r"_(?=knots|lowest|lab|rm|out)", ".", name).rstrip("_") for name in names)
    return ", ".join(dotted).replace("boundary.", "Boundary.")
