"""R's algebra of terms: what + - : * / ^ and %in% mean outside a function."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple, TypeAlias

from formulaic.parser.types import Factor, Term

from stbayes.errors import InputError
from stbayes.formulas.expression import Expression
from stbayes.formulas.slopes import (
    IN_SPACE,
    IN_TIME,
    Slopes,
    by_group,
    check_distinct,
    holds_one,
    varying,
)
from stbayes.formulas.smooths import Smooth
from stbayes.formulas.syntax import Call, Constant, Node, calls_in, parse, unbracketed
from stbayes.tables import limits

_Terms: TypeAlias = list[Term]
INTERCEPT = Term([Factor("1", eval_method="literal")])
_NO_BARS = (
    "must have one response and one list of terms. Random effects are set by covariance=, not "
    "with '|'. For a sum of columns, write I(a + b)."
)
# The special terms, which give no column of the design. `Expansion._set_aside` reads each.
_SPECIAL = {
    "offset": ("Offsets", "offset(log(effort))"),
    "s": ("Smooths", "s(depth)"),
    **dict.fromkeys(("|", "||"), ("Random effects", "(1 | group)")),
    **{name: ("Slopes that vary", f"{name}(depth)") for name in (IN_SPACE, IN_TIME)},
}


class Reading(NamedTuple):
    """A whole formula, of which nothing has been evaluated."""

    response: Expression
    terms: list[Term]
    variables: Mapping[str, Expression]  # of the terms, by label
    offsets: dict[str, Expression]
    slopes: list[Slopes]  # with random intercepts
    smooths: tuple[Smooth, ...] = ()

    @property
    def further(self) -> list[Expression]:
        """The variables of its smooths and varying slopes."""
        every: list[Smooth | Slopes] = [*self.smooths, *self.slopes]
        return [variable for each in every for variable in each.variables]


def read(text: str, mixed: bool) -> Reading:
    left, _, right = text.partition("~")
    response, found = Expression(parse(left)), Expansion(parse(right.strip() or "1"), mixed)
    match response.node:
        case Call("+" | "|" | "||", _):
            raise InputError(f"it {_NO_BARS}")
        case Call("cbind", _):
            raise InputError(
                "it must have one response. For successes out of trials, give the successes, with "
                "family='binomial' and a column of the totals as trials=."
            )
    special = found.offsets, found.slopes, tuple(found.smooths.values())
    return Reading(response, found.terms, found.variables, *special)


class Expansion:
    """The `terms` of a right side, lowest order first, and the `variables` in them by label.

    Any may have `smooths`.
    If it is `mixed`, it may also have `offsets`, by label, and `slopes` that vary.
    """

    def __init__(self, node: Node, mixed: bool) -> None:
        self.offsets: dict[str, Expression] = {}
        self.slopes: list[Slopes] = []
        self.smooths: dict[str, Smooth] = {}
        self._special = _SPECIAL if mixed else {"s": _SPECIAL["s"]}
        self._seen: dict[str, Expression] = {}
        self._outer: dict[Term, Term] = {}  # what each term was nested in
        self._has_intercept = True
        fixed = [each for each in _summands(node) if not self._set_aside(*each)]
        terms = sorted(self._sum(fixed, True), key=lambda term: term.degree)
        # With g in the model, x %in% g is named as g/x names it.
        terms = [self._outer[t] * t if self._outer.get(t) in terms else t for t in terms]
        self.terms = [INTERCEPT, *terms] if self._has_intercept else terms
        labels = (factor.expr for term in terms for factor in term.factors)
        self.variables = {label: self._seen[label] for label in labels if label in self._seen}

    def _set_aside(self, sign: str, node: Node) -> bool:
        """Take a summand of the whole right side, if it is a special term."""
        match sign, node:
            case "+", Call("s", _) as call:
                smooth = Smooth.read(call)
                if smooth.label in self.smooths:
                    raise InputError(f"it has {smooth.label} twice. Write it once.")
                self.smooths[smooth.label] = smooth
            case _, Call("offset", _) as call if "offset" in self._special:
                label, offset = _offset(sign, call)
                if self._variable(offset).label in (each.label for each in self.offsets.values()):
                    raise InputError("it has the same offset twice. Write it once.")
                self.offsets[label] = self._variable(offset)
            case "+", Call("(", (Call("|" | "||", _) as bar,)) if "|" in self._special:
                self._add_slopes(*by_group(bar, _inner))
            case "+", Call("spatial_varying" | "time_varying" as name, _) as call if (
                name in self._special
            ):
                self._add_slopes(varying(call, _inner))
            case _:
                return False
        return True

    def _add_slopes(self, *slopes: Slopes) -> None:
        for new in slopes:
            if (new.label, new.corr) not in ((each.label, each.corr) for each in self.slopes):
                check_distinct(new, self.slopes)
                self.slopes.append(new)

    def _variable(self, node: Node) -> Expression:
        for call in calls_in(node):
            # Within a function, | means 'or'.
            if call.function in self._special and call.function.isidentifier():
                raise _misplaced(call)
        return Expression(node)

    def _expand(self, node: Node, is_added: bool) -> _Terms:
        match node := unbracketed(node):
            case Constant(0 | 1 as number):
                self._has_intercept = is_added == bool(number)
                return []
            case Constant(value):
                raise InputError(
                    f"{value!r} is no term. Arithmetic goes inside I(), as in I(x / 2), and a "
                    "name with spaces inside `backticks`."
                )
            case Call("+" | "-", _):
                return self._sum(_summands(node), is_added)
            case Call("^", (base, exponent)):
                return _power(self._expand(base, is_added), unbracketed(exponent), node.text)
            case Call(":" | "*" | "/" | "%in%", _):
                return self._product(node, is_added)
            case Call(function, _) if function in self._special:
                raise _misplaced(node)
            case Call("|" | "||", _):
                raise InputError(f"it {_NO_BARS} For 'or', write I(a | b).")
        variable = self._variable(node)
        self._seen.setdefault(variable.label, variable)
        return [Term([Factor(variable.label, eval_method="lookup")])]

    def _sum(self, summands: list[tuple[str, Node]], is_added: bool) -> _Terms:
        terms: _Terms = []
        for sign, each in summands:
            others = self._expand(each, is_added == (sign == "+"))
            terms = _distinct(terms, others) if sign == "+" else _without(terms, others)
        return terms

    def _product(self, call: Call, is_added: bool) -> _Terms:
        symbol = call.function
        if symbol == "%in%" and any(map(_is_list, call.arguments)):
            raise InputError(f"outside I(), %in% nests terms. Write I({call.text}).")
        left, right = (self._expand(side, is_added) for side in call.arguments)
        # g:(1 + x) has g's main effect in some languages, and lacks it in R.
        if not (left and right) or (symbol == ":" and any(map(holds_one, call.arguments))):
            raise InputError(
                f"'{call.text}' needs columns on both sides of '{symbol}'. Arithmetic goes inside "
                f"I(), as in I({call.text}); 0 and 1 are terms of their own."
            )
        if symbol == "/":
            return _distinct(left, _crossed([_joined(left)], right))
        if symbol == "%in%":
            nested = _crossed(left, [_joined(right)])
            self._outer |= dict.fromkeys(nested, _joined(right))
            return nested
        return _distinct(left + right if symbol == "*" else [], _crossed(left, right))


def _summands(node: Node) -> list[tuple[str, Node]]:
    """Each with its sign. A loop, since hundreds of terms would be too deep for recursion."""
    signed = []
    while isinstance(node, Call) and node.function in ("+", "-"):
        signed.append((node.function, node.arguments[-1]))
        if len(node.arguments) == 1:
            return signed[::-1]
        node = node.arguments[0]
    return [("+", node), *signed[::-1]]


def _misplaced(call: Call) -> InputError:
    kind, example = _SPECIAL[call.function]
    if call.function == "s":
        example += "' or, for one that differs by group, '+ s(depth, by = group)"
    return InputError(
        f"'{call.text}' is misplaced. {kind} must each be a term of its own, as in '+ {example}'."
    )


def _offset(sign: str, call: Call) -> tuple[str, Node]:
    """Its label, which is as it was written, and what it holds."""
    if len(call.arguments) != 1 or call.keywords:
        raise InputError(f"'{call.text}' must hold one expression, as in offset(log(effort)).")
    inner = call.text.partition("(")[2][:-1].strip()
    if sign == "-":
        raise InputError(f"an offset cannot be subtracted. Write '+ offset(-({inner}))'.")
    return f"offset({inner})", call.arguments[0]


def _inner(node: Node) -> tuple[list[str], tuple[Expression, ...]]:
    """The terms whose slopes vary, as text, and their variables."""
    found = Expansion(node, True)
    if found.offsets or found.smooths or found.slopes:
        raise InputError(
            "a slope that varies cannot hold an offset, a smooth or another random effect. For a "
            "curve, write a spline such as ns(x, df = 2) there."
        )
    texts = {label: each.as_term for label, each in found.variables.items()}
    terms = [":".join(texts.get(f.expr, f.expr) for f in term.factors) for term in found.terms]
    return terms, tuple(found.variables.values())


def _is_list(node: Node) -> bool:
    match node:
        case Call("c" | "[]", _) | Call(":", (Constant(), Constant())):
            return True
    return False


def _power(terms: _Terms, exponent: Node, text: str) -> _Terms:
    if not isinstance(exponent, Constant) or not isinstance(exponent.value, int):
        raise InputError(f"outside I(), ^ crosses terms. For a power, write I({text}).")
    if exponent.value < 1:
        raise InputError(f"the exponent in '{text}' must be 1 or more.")
    crossed = terms
    for _ in range(min(exponent.value, len(terms)) - 1):
        crossed = _crossed(crossed, terms)
    return crossed


def _joined(terms: _Terms) -> Term:
    return Term(chain.from_iterable(term.factors for term in terms))


def _crossed(left: _Terms, right: _Terms) -> _Terms:
    return _distinct(one * other for one in left for other in right)


def _without(terms: _Terms, others: _Terms) -> _Terms:
    return [term for term in terms if term not in others]


def _distinct(*lists: Iterable[Term]) -> _Terms:
    terms = list(dict.fromkeys(chain(*lists)))
    if len(terms) > 2 * limits.MOST_DESIGN_COLUMNS:
        raise InputError(f"it has over {limits.MOST_DESIGN_COLUMNS} terms, which is the limit.")
    return terms
