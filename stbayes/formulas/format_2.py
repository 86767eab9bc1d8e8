"""Formulas as saved format 2 read them: as today, with more of formulaic's spellings.

Only the opening of an earlier result, or a formula with that format's mark, loads this module.
"""

import builtins
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from stbayes.formulas import bases, factors, operators, syntax, terms
from stbayes.formulas.evaluation import VOCABULARY, Vocabulary, for_pandas
from stbayes.formulas.expression import Expression
from stbayes.formulas.format_1 import from_r
from stbayes.formulas.formula import MARK
from stbayes.formulas.syntax import Call, Constant, Name, Node, calls_in, walk
from stbayes.formulas.vectors import Levels, State, Value, is_text, numbers, vector, whole
from stbayes.tables.limits import MOST_DESIGN_COLUMNS
from stbayes.tables.names import match

# Some tokens, and those that say the same today.
_TOKENS = {
    ("and",): ["&"],
    ("or",): ["|"],
    ("not",): ["!"],
    ("{",): ["{", "("],
    ("}",): [")"],
    ("[", ":", ","): ["[", ",", "1", "+"],
    ("reference", "="): ["base", "="],
}
_OF_SPLINES = ("include_intercept", "lower_bound", "upper_bound", "extrapolation")
_KEYWORDS = ("data", "contrasts", "spans_intercept", *_OF_SPLINES)


def marked(text: str, table: pd.DataFrame) -> str:
    """A saved formula, with a mark if today's reading of it might differ. Nothing is evaluated."""
    if "# as in format" in re.sub(syntax.QUOTED, "", text):
        return text
    if re.search(r"\)\.[^\W\d]", re.sub(syntax.QUOTED, "()", text)):
        return text + MARK.format(1)  # whose rules read attributes, such as (x).mean()
    with suppress(ValueError, SyntaxError, RecursionError):
        then, now = _variables(read(text)), _variables(terms.read(text, True))
        is_old = any(_is_old(node, table) for each in now for node in walk(each.node))
        if not is_old and [each.label for each in then] == [each.label for each in now]:
            return text
    return text + MARK.format(2)


def read(text: str) -> terms.Reading:
    left, right = (_Parser(side.strip() or "1").whole() for side in text.split("~"))
    found = _Expansion(right, True)
    special = found.offsets, found.slopes, tuple(found.smooths.values())
    return terms.Reading(_Old(left), found.terms, found.variables, *special)


def _variables(reading: terms.Reading) -> list[Expression]:
    return [reading.response, *reading.variables.values(), *reading.offsets.values()]


def _is_old(node: Node, table: pd.DataFrame) -> bool:
    """It may say yes too often, since a needless mark changes nothing."""
    match node:
        case Name(name):
            return name in _CONSTANTS and name not in table.columns
        case Call("+", _) if any(_may_be_text(each, table) for each in walk(node)):
            return True
        case Call("range", _) if not any(isinstance(each, Name) for each in walk(node)):
            return True
        case Call("factor" | "as.factor", _) if re.search(r"contr\.|cbind|\[\s*\[", node.text):
            return True
        case Call(function, _, keywords):
            starts = tuple(key.replace(".", "_").lower() for key, _ in keywords)
            has_old = any(old.startswith(starts) for old in _KEYWORDS)
            return has_old or "reference" in starts or function in (*_GONE, *_PYTHON)
    return False


def _may_be_text(node: Node, table: pd.DataFrame) -> bool:
    if isinstance(node, Name):
        return (name := match(node.name, table.columns)) in table and table[name].dtype.kind == "O"
    if isinstance(node, Call):
        return node.function in ("paste", "paste0", "as.character", ".astype")
    return isinstance(node.value, str)


class _Parser(syntax.Parser):
    def __init__(self, code: str) -> None:
        super().__init__(code)
        self._binding = {**self._binding, **dict.fromkeys(("%", "//"), self._binding["/"])}
        # New tokens keep the places of the old, so each call keeps its text.
        tokens = []
        while (token := self._next).kind != "end":
            if old := next((each for each in _TOKENS if self._takes(*each)), None):
                kinds = {"{": "name", "base": "name", "1": "number"}
                tokens += [
                    token._replace(kind=kinds.get(t, "symbol"), text=t) for t in _TOKENS[old]
                ]
            else:
                tokens.append(token)
                self._at += 1
        for at, (key, colon) in enumerate(pairwise(tokens), 1):
            if key.kind == "string" and colon.text == ":":  # in a dictionary
                tokens[at] = colon._replace(text="=")
        self._tokens, self._at = [*tokens, token], 0

    def _bracketed(self, start: int) -> Node:
        call = self._applied(start, "[]")
        is_tuple = len(call.arguments) != 1 or self._tokens[self._at - 2].text == ","
        return call if is_tuple else call._replace(function="(")

    def _applied(self, start: int, function: str, *first: Node, end: str = ")") -> Call:
        call = super()._applied(start, function, *first, end=end)
        keywords = dict(call.keywords)
        if function in _VOCABULARY.functions and (data := keywords.pop("data", None)):
            return Call(function, (data, *call.arguments), tuple(keywords.items()), call.text)
        return call


class _Expansion(terms.Expansion):
    def _variable(self, node: Node) -> Expression:
        return _Old(node)

    def _expand(self, node: Node, is_added: bool) -> list[Term]:
        if isinstance(node, Constant) and node.value not in (0, 1):  # 2:x doubled x.
            return [Term([Factor(str(node.value), eval_method="literal")])]
        return super()._expand(node, is_added)


class _Old(Expression):
    """A call was named as Python would write it, if Python could read it."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        if isinstance(call := self.node, Call):
            is_braced = call.function == "{" and not call.keywords
            code = re.sub(r"\s*\n\s*", " ", call.text[1:-1].strip() if is_braced else call.text)
            try:
                label = sanitize_python_code(from_r(code))
            except (SyntaxError, ValueError):
                label = _spaced(code)
            self.label = re.sub(r"`([\w.]+)`=(?!=)", r"\1=", label)

    @property
    def is_storable(self) -> bool:
        return super().is_storable and not any(c.function in _PYTHON for c in calls_in(self.node))

    def _vocabulary(self) -> Vocabulary:
        return _VOCABULARY


def _spaced(code: str) -> str:
    def tidy(found: re.Match[str]) -> str:
        quote, symbol, other = found.groups()
        return quote or (f" {symbol} " if symbol else ", " if other == "," else other)

    pieces = r"|\s*(%\w*/?%|[<>=!]=|[<>&|])\s*|\s*([,=()])\s*(?![-+*/])"
    return re.sub(syntax.QUOTED + pieces, tidy, code)


def _plus(*values: Value) -> Value:
    """It joined text, unless that read as numbers or logicals."""
    if len(values) == 2 and all(is_text(each) and not isinstance(each, Levels) for each in values):
        words = pd.Series(pd.unique(operators.combine(*values)))
        is_truth = words.str.upper().isin(["TRUE", "FALSE", "T", "F"])
        if not (is_truth | pd.to_numeric(words, errors="coerce").notna()).all():
            return operators.paste(*values, sep="")
    return VOCABULARY.operators["+"](*values)


def _range(*values: Value, na_rm: Value = False) -> Value:
    if not all(type(each) is int for each in values):
        return VOCABULARY.functions["range"](*values, na_rm=na_rm)
    steps = range(*values)
    return operators.seq(steps[0], steps[-1], steps.step)


def _factor(
    x: Value,
    levels: Value = None,
    labels: Value = None,
    *,
    ordered: Value = None,
    contrasts: Value = None,
    state: State,
) -> Value:
    if isinstance(levels, factors.Contrast | dict) or np.ndim(levels) == 2:
        levels, contrasts = None, levels
    if contrasts is not None:
        return factors.coded(x, contrasts, levels=levels, state=state)
    return factors.factor(x, levels, labels, ordered=ordered, state=state)


def _coded(
    object_: Value,
    contrasts: Value = None,
    *,
    levels: Value = None,
    base: Value = None,
    spans_intercept: Value = True,
    state: State,
) -> Value:
    found = factors.coded(object_, contrasts, levels=levels, base=base, state=state)
    if spans_intercept:
        return found
    values = pd.Series(pd.Categorical(found.values, found.levels))
    return TRANSFORMS["C"](values, found.contrasts, spans_intercept=False)


def _bs(
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3,
    intercept: Value = False,
    boundary_knots: Value = None,
    *,
    include_intercept: Value = False,
    lower_bound: Value = None,
    upper_bound: Value = None,
    extrapolation: Value = None,
    state: State,
) -> Value:
    values, degree = numbers(x).astype(float), whole("degree", degree, 0, 30)
    is_whole = bool(intercept or include_intercept)
    low, high = (lower_bound, upper_bound) if boundary_knots is None else numbers(boundary_knots)
    if extrapolation is not None:
        df = df if df is None else whole("df", df, 1, MOST_DESIGN_COLUMNS)
        return TRANSFORMS["bs"](
            values, df, knots, degree, is_whole, low, high, extrapolation, _state=state
        )
    bounds = [values.min() if low is None else low, values.max() if high is None else high]
    basis = bases.bs(values, df, knots, degree, is_whole, bounds, state=state)
    if not include_intercept:
        return basis
    low, *inner, high = state["knots"]
    return TRANSFORMS["bs"](values, None, inner, degree, True, low, high, "extend")


def _in_python(name: str, /, *arguments: Value, **keywords: Value) -> Value:
    function = {"hashed": TRANSFORMS["hashed"], "pow": VOCABULARY.operators["^"]}.get(name)
    return vector((function or getattr(builtins, name))(*map(for_pandas, arguments), **keywords))


# No file holds these, but a pickle may.
_PYTHON = ("len", "list", "tuple", "set", "sorted", "int", "float", "pow", "hashed")
_CONTRASTS = {
    **{f"contr.{kind}": kind for kind in ("diff", "custom")},
    **{kind.title(): kind for kind in ("treatment", "sum", "helmert", "diff", "poly")},
}
_CONSTANTS = {"None": None, **{name: factors.Contrast(kind) for name, kind in _CONTRASTS.items()}}
_GONE: dict[str, Callable[..., Value]] = {
    **{name: partial(factors.contrast, kind) for name, kind in _CONTRASTS.items()},
    **{name: partial(bases.of_formulaic, name) for name in ("standardize", "cs")},
    "exp2": lambda x: np.exp2(numbers(x)),
    "exp10": lambda x: 10.0 ** numbers(x),
}
_WIDER: dict[str, Callable[..., Value]] = {
    "range": _range,
    "factor": _factor,
    "as.factor": _factor,
    "C": _coded,
    "bs": _bs,
}
_VOCABULARY = Vocabulary(
    {
        **VOCABULARY.operators,
        **{name: partial(_in_python, name) for name in _PYTHON},
        "+": _plus,
        "%": VOCABULARY.operators["%%"],
        "//": VOCABULARY.operators["%/%"],
        "{": lambda *inner, **items: inner[0] if inner else items,
    },
    {**VOCABULARY.functions, **_GONE, **_WIDER},
    {**VOCABULARY.constants, **_CONSTANTS},
)
