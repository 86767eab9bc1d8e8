"""The text of a formula as a tree, with R's precedence.

Python's lists, methods and ** are read too, since they mean nothing else in R.
"""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from stbayes.errors import InputError


class Name(NamedTuple):
    name: str


class Constant(NamedTuple):
    value: float | str


class Call(NamedTuple):
    """As in R, operators and brackets are calls. A method's name starts with a dot."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...]
    text: str


Node: TypeAlias = Name | Constant | Call


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


QUOTED = r"""(`[^`]*`|'[^']*'|"[^"]*")"""
_WORD = r"(?!(?:if|else|and|or|not|in|is|for|lambda)(?![\w.]))\w[\w.]*"
_TOKENS = re.compile(
    rf"""(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?!\w))
    |(?P<string>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")
    |(?P<quoted>`[^`]+`)
    |(?P<name>(?:\w+::)?\.?{_WORD}(?:\ +{_WORD})*)
    |(?P<symbol>%(?:in|[/*ox])?%|\*\*|//|[<>=!]=|&&|\|\||\w+|\S)""",
    re.VERBOSE,
)
_SYNONYMS = {"**": "^"}
_NOT, _SIGN, _POWER = 3, 9, 10
_BINDING = {
    **{"|": 1, "||": 1, "&": 2, "+": 5, "-": 5, ":": 8, "^": _POWER},
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
}
_CURES = {
    "&&": "Write &, which compares row by row.",
    "$": "Name the column alone, without its table.",
    "=": "To compare, write ==.",
    "if": "Write ifelse(test, yes, no).",
    "in": "Write x %in% c('a', 'b').",
    "[": "Compute that as a column of the table.",
    ".": "A formula cannot use '.'. List the covariates by name.",
    "%*%": "Write I(a * b) for a product.",
    "{": "Write I(a + b), with round brackets.",
    **{old: f"Write {new}." for old, new in {"and": "&", "or": "|", "not": "!"}.items()},
    "%": "Write %% for a remainder, or put `backticks` around a name.",
    "//": "Write %/%.",
}
_FAMILIES = ("np", "contr", "as", "is")  # of functions with a dot in their names


def parse(code: str) -> Node:
    """One expression, such as a side of a formula."""
    return Parser(code).whole()


def children(node: Node) -> list[Node]:
    return [*node.arguments, *(v for _, v in node.keywords)] if isinstance(node, Call) else []


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def calls_in(node: Node) -> list[Call]:
    return [each for each in walk(node) if isinstance(each, Call)]


def unbracketed(node: Node) -> Node:
    while isinstance(node, Call) and node.function == "(":
        node = node.arguments[0]
    return node


def tidied(code: str) -> str:
    """One spelling of a call, however its spaces, quotes and powers were typed."""
    tokens, pieces = _tokens(code), []
    for before, (kind, text, _, _), after in zip([None, *tokens], tokens, tokens[1:], strict=False):
        follows_operand = before and (before.kind != "symbol" or before.text in (")", "]"))
        if kind == "string":
            text = repr(ast.literal_eval(text))
        elif kind in ("name", "quoted") and after.text not in ("(", "="):
            text = text if text.startswith(("np.", "contr.")) else written(text.strip("`"))
        elif follows_operand and text != ":" and _SYNONYMS.get(text, text) in _BINDING:
            text = f" {text} "
        pieces.append({",": ", ", " ^ ": " ** ", "as.factor": "factor"}.get(text, text))
    return "".join(pieces)


def written(name: str) -> str:
    """A column's name, in backticks unless it is one plain word."""
    return name if name.isidentifier() else f"`{name}`"


def _tokens(code: str) -> list[Token]:
    found = [Token(str(each.lastgroup), each[0], *each.span()) for each in _TOKENS.finditer(code)]
    return [*found, Token("end", "", len(code), len(code))]


class Parser:
    """By precedence climbing: an operator takes all on its right that binds more tightly."""

    def __init__(self, code: str) -> None:
        self._code, self._tokens, self._at = code, _tokens(code), 0
        self._binding = _BINDING

    def whole(self) -> Node:
        node = self._expression()
        self._expect("")
        return node

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    @property
    def _symbol(self) -> str:
        return _SYNONYMS.get(self._next.text, self._next.text)

    def _takes(self, *texts: str) -> bool:
        """Move past these tokens, if they are the next."""
        ahead = self._tokens[self._at : self._at + len(texts)]
        if is_next := tuple(token.text for token in ahead) == texts:
            self._at += len(texts)
        return is_next

    def _expect(self, text: str) -> None:
        if not self._takes(text):
            raise self._surprise()

    def _surprise(self) -> InputError:
        token, before = self._next, self._code[: self._next.start].strip()
        if token.kind == "end":
            return InputError(f"it ends too soon, after '{before}'. Check the brackets.")
        cure = _CURES.get(token.text, "Put `backticks` around a name with unusual characters.")
        return InputError(f"{token.text!r} is not expected after '{before or '~'}'. {cure}")

    def _call(self, start: int, name: str, *arguments: Node) -> Call:
        text = self._code[start : self._tokens[self._at - 1].end]
        return Call(name, arguments, (), text)

    def _expression(self, above: int = 0) -> Node:
        start = self._next.start
        node = self._operand()
        while (binding := self._binding.get(symbol := self._symbol, 0)) > above:
            self._at += 1
            right = self._expression(binding - (binding == _POWER))
            node = self._call(start, symbol, node, right)
            if binding == _BINDING["<"] == _BINDING.get(self._next.text):
                raise InputError("comparisons cannot be chained. Write I(1 < x & x < 5).")
        return node

    def _operand(self) -> Node:
        start, symbol = self._next.start, self._symbol
        if symbol in ("+", "-", "!"):
            self._at += 1
            return self._call(start, symbol, self._expression(_NOT if symbol == "!" else _SIGN))
        node = self._atom()
        while True:
            if self._next.kind == "name" and (method := self._next.text).startswith("."):
                self._at += 1
                self._expect("(")
                node = self._applied(start, method, node)
            elif self._takes("[", ","):
                index = self._expression()
                self._expect("]")
                node = self._call(start, "[, ]", node, index)
            else:
                return node

    def _atom(self) -> Node:
        kind, text, start, _ = self._next
        if kind in ("symbol", "end") and text not in ("(", "["):
            raise self._surprise()
        self._at += 1
        if kind == "number":
            digits = text.removesuffix("L").replace("_", "")
            return Constant(int(digits) if digits.isdigit() and len(digits) < 19 else float(digits))
        if kind == "string":
            return Constant(ast.literal_eval(text))
        if kind == "quoted":
            return Name(text[1:-1])
        if kind == "symbol":
            return self._bracketed(start) if text == "(" else self._applied(start, "[]", end="]")
        if not self._takes("("):
            return Name(text)
        name = re.sub(r"^(?:base|stats|splines)::", "", text)
        head, dot, method = name.partition(".")
        if dot and head not in _FAMILIES:
            return self._applied(start, dot + method, Name(head))
        match call := self._applied(start, name):
            case Call("Q", (Constant(str(column)),), ()):
                return self._call(start, "Q", Name(column))
        return call

    def _bracketed(self, start: int) -> Node:
        inner = self._expression()
        self._expect(")")
        return self._call(start, "(", inner)

    def _applied(self, start: int, function: str, *first: Node, end: str = ")") -> Call:
        arguments, keywords = [*first], dict[str, Node]()
        while not self._takes(end):
            kind, text, _, _ = self._next
            if kind in ("name", "quoted", "string") and self._takes(text, "="):
                if (name := text.strip("`'\"")) in keywords:
                    raise InputError(f"'{name}' is given twice.")
                keywords[name] = self._expression()
            else:
                arguments.append(self._expression())
            if self._next.text != end:
                self._expect(",")
        return self._call(start, function, *arguments)._replace(keywords=tuple(keywords.items()))
