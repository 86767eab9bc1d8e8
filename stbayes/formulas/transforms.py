"""The fixed list of what a saved formula may do. Formulas are Python, and could do anything."""

import ast
from collections.abc import Iterable

from formulaic.parser.types import Term
from formulaic.utils.code import sanitize_variable_names

from stbayes.errors import InputError, quoted

_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_OTHERS = ("C", "factor", "I", "Q", "center", "scale", "poly", "bs", "cr", "cc")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")
ALLOWED = {
    *_MATHS,
    *_OTHERS,
    *(f"np.{name}" for name in (*_MATHS, "minimum", "maximum", "where", "pi")),
    *(f"contr.{name}" for name in _CONTRASTS),
}


def calls_in(terms: Iterable[Term]) -> list[str]:
    return [f.expr for term in terms for f in term.factors if f.eval_method.value == "python"]


def check_transforms(terms: Iterable[Term], text: str) -> None:
    """Refuse parsed terms that hold anything but columns, constants, arithmetic and `ALLOWED`."""
    for call in calls_in(terms):
        # This is the very text that formulaic would evaluate.
        code = sanitize_variable_names(call, {}, {})
        if not _is_allowed(ast.parse(code.strip(), mode="eval").body):
            raise InputError(
                f"'{call}' in the formula '{text}' cannot be saved or loaded. A saved "
                f"formula may use arithmetic and {quoted((*_MATHS, *_OTHERS), 30)}. Compute that "
                "term as a column of the table."
            )


def _is_allowed(node: ast.AST) -> bool:
    match node:
        case ast.Name() | ast.Constant():
            return True
        case ast.Attribute():
            return ast.unparse(node) in ALLOWED
        case ast.Call(func=function, args=arguments, keywords=keywords):
            values = [*arguments, *(keyword.value for keyword in keywords)]
            return ast.unparse(function) in ALLOWED and all(map(_is_allowed, values))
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
