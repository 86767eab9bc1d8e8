"""One variable of a formula, such as `ns(log(depth), 3)`: its name, columns and value."""

import re
from collections.abc import Collection, Iterator
from types import ModuleType

import pandas as pd

from stbayes.formulas.format_1 import python_label
from stbayes.formulas.syntax import Call, Name, Node, calls_in, unbracketed
from stbayes.formulas.vectors import State, Value, vector

_SHORT_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")  # as in C(x, sum)
_DECLARING = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel", "interaction")


class Expression:
    def __init__(self, node: Node) -> None:
        self.node = node = _with_contrasts(unbracketed(node))
        self.is_call = not isinstance(node, Name)
        self.label = _label(node)

    def columns(self, available: Collection[object]) -> list[str]:
        """The names in it that must be columns."""
        if isinstance(self.node, Name):
            return [self.node.name]
        return _evaluation().columns_in(self.node, available)

    def declared_factors(self) -> Iterator[str]:
        for call in calls_in(self.node):
            if call.function in _DECLARING:
                given = [*call.arguments, *(v for name, v in call.keywords if name == "x")]
                for each in given if call.function == "interaction" else given[:1]:
                    if isinstance(each, Name):
                        yield each.name

    @property
    def is_storable(self) -> bool:
        return not self.is_call or _evaluation().is_storable(self.node)

    def evaluate(self, values: pd.DataFrame, learned: dict[str, State]) -> Value:
        """What `learned` lacks is learned from these rows, and put there."""
        if isinstance(self.node, Name):
            return vector(values[self.node.name])
        return _evaluation().evaluate(self.node, values, learned)


def _evaluation() -> ModuleType:
    """A formula of bare columns never loads the functions."""
    from stbayes.formulas import evaluation

    return evaluation


def _label(node: Node) -> str:
    if not isinstance(node, Call):
        return node.name if isinstance(node, Name) else repr(node.value)
    code = node.text[1:-1].strip() if node.function == "{" else node.text
    # An argument such as Boundary.knots is no column, and needs no backticks.
    return re.sub(r"`([\w.]+)`=(?!=)", r"\1=", python_label(code) or _spaced(code))


def _spaced(code: str) -> str:
    """One spelling, however the spaces were typed."""

    def tidy(found: re.Match[str]) -> str:
        quote, symbol, other = found.groups()
        return quote or (f" {symbol} " if symbol else ", " if other == "," else other)

    pieces = (
        r"""(`[^`]*`|'[^']*'|"[^"]*")|\s*(%\w*/?%|[<>=!]=|[<>&|])\s*|\s*([,=()])\s*(?![-+*/])"""
    )
    return re.sub(pieces, tidy, re.sub(r"\s*\n\s*", " ", code))


def _with_contrasts(node: Node) -> Node:
    match node:
        case Call("C", (factor, Name(short), *rest)) if short in _SHORT_CONTRASTS:
            return node._replace(arguments=(factor, Name(f"contr.{short}"), *rest))
    return node
