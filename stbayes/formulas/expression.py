"""One variable of a formula, such as `ns(log(depth), 3)`: its name, columns and value."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from stbayes.formulas.syntax import Call, Name, Node, calls_in, tidied, unbracketed, written
from stbayes.formulas.vectors import State, Value, vector

if TYPE_CHECKING:
    from stbayes.formulas.evaluation import Vocabulary

_SHORT_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")  # as in C(x, sum)
_DECLARING = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel", "interaction")


class Expression:
    def __init__(self, node: Node) -> None:
        self.node = node = _with_contrasts(unbracketed(node))
        self.is_call = not isinstance(node, Name)
        self.label = _label(node)

    @property
    def as_term(self) -> str:
        """Text that a formula reads as this variable."""
        if not isinstance(self.node, Call):
            return written(self.label)
        return self.label if any(map(str.isalpha, self.node.function)) else f"({self.label})"

    def columns(self, available: Collection[object]) -> list[str]:
        """The names in it that must be columns."""
        if isinstance(self.node, Name):
            return [self.node.name]
        return self._vocabulary().columns_in(self.node, available)

    def declared_factors(self) -> Iterator[str]:
        for call in calls_in(self.node):
            if call.function in _DECLARING:
                given = [*call.arguments, *(v for name, v in call.keywords if name == "x")]
                for each in given if call.function == "interaction" else given[:1]:
                    if isinstance(each, Name):
                        yield each.name

    @property
    def is_storable(self) -> bool:
        return not self.is_call or self._vocabulary().is_storable(self.node)

    def evaluate(self, values: pd.DataFrame, learned: dict[str, State]) -> Value:
        """What `learned` lacks is learned from these rows, and put there."""
        if isinstance(self.node, Name):
            return vector(values[self.node.name])
        return self._vocabulary().evaluate(self.node, values, learned)

    def _vocabulary(self) -> "Vocabulary":
        """A formula of bare columns never loads the functions."""
        from stbayes.formulas.evaluation import VOCABULARY

        return VOCABULARY


def _label(node: Node) -> str:
    if isinstance(node, Call):
        return tidied(node.text)
    return node.name if isinstance(node, Name) else repr(node.value)


def _with_contrasts(node: Node) -> Node:
    match node:
        case Call("C", (factor, Name(short), *rest)) if short in _SHORT_CONTRASTS:
            return node._replace(arguments=(factor, Name(f"contr.{short}"), *rest))
    return node
