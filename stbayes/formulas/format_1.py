"""Formulas as saved format 1 read them: by formulaic's rules, with Python inside each function.

Results from then keep that meaning. Only a formula with that format's mark loads this module.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from stbayes.formulas.expression import Expression
from stbayes.formulas.syntax import QUOTED
from stbayes.formulas.terms import Reading
from stbayes.formulas.vectors import State, Value

_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_OTHERS = ("C", "factor", "I", "Q", "center", "scale", "poly", "bs", "cr", "cc")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")
_NUMPY = {f"np.{name}" for name in (*_MATHS, "minimum", "maximum", "where", "pi")}
_ALLOWED = {*_MATHS, *_OTHERS, *_NUMPY, *(f"contr.{name}" for name in _CONTRASTS)}
_R_NAMES = {
    "factor": TRANSFORMS["C"],
    "log": lambda x, *base: np.log(x),
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
}
_DECLARED = re.compile(r"(?:C|factor)\(`?([^`,()]+)`?[,)]")
_KEYWORDS = {"if", "else", "and", "or", "not", "in", "is", "for", "lambda"}


class Code(Expression):
    """One variable, as Python's code."""

    def __init__(self, factor: Factor) -> None:
        self.label, self.is_call = factor.expr, factor.eval_method.value == "python"

    def columns(self, available: Collection[object]) -> list[str]:
        if not self.is_call:
            return [self.label]
        code = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", self.label)
        return list(_names_in(ast.parse(code.strip(), mode="eval"), available))

    def declared_factors(self) -> Iterator[str]:
        if self.is_call and (found := _DECLARED.match(self.label)):
            yield found[1]

    @property
    def is_storable(self) -> bool:
        # This is the very text that formulaic would evaluate.
        code = sanitize_variable_names(self.label, {}, {}) if self.is_call else "column"
        return _is_allowed(ast.parse(code.strip(), mode="eval").body)

    def evaluate(self, values: pd.DataFrame, learned: dict[str, State]) -> Value:
        if not self.is_call:
            value = values[self.label]
        else:
            names = LayeredMapping(LayeredMapping(values, name="data"), _R_NAMES, TRANSFORMS)
            value = stateful_eval(self.label, names, {}, learned, None)
        # A logical was a number, and no factor.
        is_logical = type(value) in (pd.Series, np.ndarray) and value.dtype.kind == "b"
        return value.astype(float) if is_logical else value


def read(text: str) -> Reading:
    parsed = formulaic.Formula(from_r(text))
    ((response,),) = (term.factors for term in parsed.lhs)
    factors = [each for term in parsed.rhs for each in term.factors if not _is_number(each)]
    terms = [Term(_looked_up(term.factors)) for term in parsed.rhs]
    return Reading(Code(response), terms, {each.expr: Code(each) for each in factors}, {}, [])


def _is_number(factor: Factor) -> bool:
    return factor.eval_method.value == "literal"


def _looked_up(factors: Iterable[Factor]) -> list[Factor]:
    return [
        each if _is_number(each) else Factor(each.expr, eval_method="lookup") for each in factors
    ]


def from_r(text: str) -> str:
    """Read `^` as a power and `a.b` as a name, as R does. In Python `x^2` is a bitwise XOR.

    Words with only spaces between them are one name too, since they could mean nothing else.
    """

    def quote_name(words: re.Match[str]) -> str:
        has_keyword = not _KEYWORDS.isdisjoint(words[0].split())
        is_code = has_keyword or words[0].startswith(("np.", "contr."))
        return words[0] if is_code or words[2] else f"`{words[0]}`"

    pieces = re.split(QUOTED, text)
    for index in range(0, len(pieces), 2):
        code = pieces[index].replace("^", "**").replace("as.factor(", "factor(")
        pieces[index] = re.sub(r"(?<![\w.])[^\W\d]\w*+((?:\.| +)\w+)++(?=(\(?))", quote_name, code)
    return "".join(pieces)


def _names_in(node: ast.AST, available: Collection[object]) -> Iterator[str]:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            yield str(name)
        case ast.Name(id=name):
            if name in available or name not in {**TRANSFORMS, **_R_NAMES}:
                yield name
        case _:
            for child in ast.iter_child_nodes(node):
                if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                    yield from _names_in(child, available)


def _is_allowed(node: ast.AST) -> bool:
    match node:
        case ast.Name() | ast.Constant():
            return True
        case ast.Attribute():
            return ast.unparse(node) in _ALLOWED
        case ast.Call(func=function, args=arguments, keywords=keywords):
            values = [*arguments, *(keyword.value for keyword in keywords)]
            return ast.unparse(function) in _ALLOWED and all(map(_is_allowed, values))
        case ast.BinOp(left=left, op=operator, right=right):
            # Powers of whole numbers and repeats of text can fill any memory.
            has_column = any(isinstance(each, ast.Name) for each in ast.walk(node))
            has_list = any(isinstance(each, ast.List | ast.Tuple) for each in (left, right))
            has_text = any(isinstance(getattr(n, "value", 0), str | bytes) for n in (left, right))
            is_numeric = not (has_list or has_text)
            is_bounded = has_column or not isinstance(operator, ast.Pow | ast.LShift)
            return is_bounded and is_numeric and _is_allowed(left) and _is_allowed(right)
        case ast.UnaryOp(operand=operand):
            return _is_allowed(operand)
        case ast.Compare(left=left, comparators=others):
            return all(map(_is_allowed, [left, *others]))
        case ast.List(elts=members) | ast.Tuple(elts=members):
            return all(map(_is_allowed, members))
    return False
