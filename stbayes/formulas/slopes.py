"""Slopes that vary, as a formula writes them: by group as in lme4, over space, or through time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from stbayes.errors import InputError, quoted
from stbayes.formulas.expression import Expression
from stbayes.formulas.syntax import Call, Constant, Name, Node, unbracketed, walk, written

BY_GROUP, IN_SPACE, IN_TIME = "|", "spatial_varying", "time_varying"
_SERIES = ("random_walk", "ar1")

# It gives a right side's terms as text, with "1" for an intercept, and the variables in them.
Expand: TypeAlias = Callable[[Node], tuple[list[str], tuple[Expression, ...]]]


class Slopes(NamedTuple):
    kind: str
    label: str
    terms: tuple[str, ...]  # those whose coefficients vary, with "1" for the level
    variables: tuple[Expression, ...]
    has_baseline: bool  # whether a factor's first level is left to an intercept
    group: str = ""
    corr: str = ""

    @property
    def right_side(self) -> str:
        return " + ".join(["1" if self.has_baseline else "0", *self.terms])


def by_group(bar: Call, expand: Expand) -> list[Slopes]:
    """As in lme4, || parts the terms, and the columns of one term stay correlated."""
    group, (terms, variables) = _group(bar), expand(bar.arguments[0])
    if not terms:
        raise InputError(f"'({bar.text})' holds nothing. Write (1 | {written(group)}).")
    found = []
    for own in [terms] if bar.function == "|" else [[term] for term in terms]:
        label = f"({' + '.join(own if '1' in own else ['0', *own])} | {group})"
        found.append(Slopes(BY_GROUP, label, tuple(own), variables, "1" in own, group))
    return found


def varying(call: Call, expand: Expand) -> Slopes:
    """Here the level varies only if the 1 is written."""
    kind, given = call.function, dict(call.keywords)
    if len(call.arguments) != 1:
        raise InputError(
            f"'{call.text}' must hold one covariate or a sum of them, as in {kind}(depth) or "
            f"{kind}(depth + heat)."
        )
    corr = given.pop("corr", Constant(_SERIES[0])) if kind == IN_TIME else Constant("")
    if given:
        takes = "only corr=" if kind == IN_TIME else "no argument by name"
        raise InputError(f"{kind}() takes {takes}, not {quoted(given)}.")
    if not isinstance(corr, Constant) or (kind == IN_TIME and corr.value not in _SERIES):
        raise InputError(f"in '{call.text}', write corr = 'ar1' or corr = 'random_walk'.")
    every, variables = expand(call.arguments[0])
    terms = [term for term in every if term != "1" or holds_one(call.arguments[0])]
    if kind == IN_SPACE and "1" in terms:
        raise InputError(
            f"a level that varies in space is the lasting field, which covariance= gives. Leave "
            f"the 1 out of '{call.text}', as in {kind}(depth)."
        )
    if not terms:
        raise InputError(f"'{call.text}' holds nothing. Write a covariate, as in {kind}(depth).")
    label = f"{kind}({' + '.join(terms)})"
    return Slopes(kind, label, tuple(terms), variables, "1" in every, corr=str(corr.value))


def check_distinct(new: Slopes, earlier: Sequence[Slopes]) -> None:
    for other in (each for each in earlier if (each.kind, each.group) == (new.kind, new.group)):
        for term in (term for term in new.terms if term in other.terms):
            what, cure = (
                "the intercept" if term == "1" else f"the slope on {term}",
                "Write it once.",
            )
            if term == "1" and new.group:
                cure += f" For a slope with no intercept, write (0 + x | {written(new.group)})."
            raise InputError(f"{other.label} and {new.label} both let {what} vary. {cure}")


def holds_one(node: Node) -> bool:
    """Whether a sum has a 1 written in it."""
    node = unbracketed(node)
    if isinstance(node, Call) and node.function == "+":
        return any(map(holds_one, node.arguments))
    return isinstance(node, Constant) and node.value == 1


def _group(bar: Call) -> str:
    if isinstance(groups := bar.arguments[1], Name):
        return groups.name
    names = [each.name for each in walk(groups) if isinstance(each, Name)] or ["group"]
    effects = bar.arguments[0]
    left = written(effects.name) if isinstance(effects, Name) else getattr(effects, "text", "1")
    each = [f"({left} {bar.function} {written(name)})" for name in (*names, "_".join(names))]
    cure = f"Write {' + '.join(each[:-1])}."
    if isinstance(groups, Call) and groups.function in ("/", ":"):
        outer = f"{each[0]} + " if groups.function == "/" else ""
        joined = "_".join(names)
        cure = f"Name each combination in a column '{joined}', and write {outer}{each[-1]}."
    raise InputError(
        f"'({bar.text})' cannot be used. Random effects are for the levels of one column. {cure}"
    )
