"""Offsets and random intercepts, taken out of a formula's text before formulaic reads the rest."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from stbayes.errors import InputError

QUOTED = r"""(`[^`]*`|'[^']*'|"[^"]*")"""
_NAME = r"`[^`]+`|(?!\d)[\w.]+(?: +[\w.]+)*"
_OFFSET = re.compile(r"(?<![\w.])offset\s*\(")


class Split(NamedTuple):
    fixed: str  # the formula without the others
    offsets: list[str]  # the expression inside each offset()
    groupings: list[str]  # the column of each (1 | column)


def split_terms(text: str) -> Split:
    left, tilde, right = text.partition("~")
    kept, offsets, groupings = [], [], []
    for sign, term in _summands(right):
        if _OFFSET.search(_masked(term)):
            offsets.append(_offset(sign, term, text))
        elif _has_bar(term):
            groupings.append(_grouping(sign, term, text))
        elif sign or term:
            kept.append(f"{sign or '+'} {term}")
    if not (offsets or groupings):
        return Split(text, [], [])
    if len({"".join(each.split()) for each in offsets}) < len(offsets):
        raise InputError(f"The formula '{text}' has the same offset twice. Write it once.")
    return Split(f"{left}{tilde} 1 {' '.join(kept)}", offsets, [*dict.fromkeys(groupings)])


def _masked(code: str) -> str:
    """The same length of text, with nothing in its quotes that could be taken for an operator."""
    return re.sub(QUOTED, lambda found: "_" * len(found[0]), code)


def _outermost(code: str) -> str:
    """The same length of text, blank within brackets."""
    depth, letters = 0, []
    for letter in _masked(code):
        depth -= letter in ")]}"
        letters.append(" " if depth else letter)
        depth += letter in "([{"
    return "".join(letters)


def _summands(code: str) -> Iterator[tuple[str, str]]:
    for found in re.finditer(r"([-+]?)([^-+]*)", _outermost(code)):
        if found[0]:
            yield found[1], code[found.start(2) : found.end(2)].strip()


def _has_bar(term: str) -> bool:
    """Whether there is a | outside every call. Within one, as in I(a | b), it means 'or'."""
    in_code: list[bool] = []
    for token in re.findall(r"\w\s*\(|[][(){}|]", _masked(term)):
        if token == "|":
            if not any(in_code):
                return True
        elif token in ")]}":
            in_code = in_code[:-1]
        else:
            in_code.append(token != "(")
    return False


def _offset(sign: str, term: str, text: str) -> str:
    is_alone = re.fullmatch(r"offset\s*\( *\)", _outermost(term))
    inner = term.partition("(")[2][:-1].strip()
    if not is_alone or _OFFSET.search(_masked(inner)):
        raise InputError(
            f"'{term}' in the formula '{text}' cannot be used. An offset has no coefficient, so it "
            "must be a term of its own, as in 'count ~ depth + offset(log(effort))'."
        )
    if not inner or re.search(r",|(?<![=!<>])=(?!=)", _outermost(inner)):
        raise InputError(f"'{term}' must hold one expression, as in offset(log(effort)).")
    if sign == "-":
        raise InputError(f"An offset cannot be subtracted. Write '+ offset(-({inner}))'.")
    return inner


def _grouping(sign: str, term: str, text: str) -> str:
    found = re.fullmatch(rf"\(\s*1\s*\|\s*({_NAME})\s*\)", term)
    if found and sign != "-":
        return found[1].strip("`")
    bar = _masked(term).index("|")
    effects, groups = term[:bar].lstrip("( ").strip(), term[bar:].lstrip("|")
    groups = re.sub(r"\b(?:as\.factor|factor|C)\(", "(", groups)
    names = re.findall(_NAME, groups) or ["group"]
    intercept = f"(1 | {names[0]})"
    if not re.fullmatch(r"\( *\)", _outermost(term)) or sign == "-":
        cure = f"Add each as a term of its own, in brackets: '+ {intercept}'."
    elif effects != "1":
        cure = f"There are no random slopes: write {intercept}, with the covariate as a fixed term."
    elif len(names) > 1 and re.search("[/:]", _masked(groups)):
        outer = f"{intercept} + " * ("/" in _masked(groups))
        joined = "_".join(name.strip("`") for name in names)
        cure = f"Name each combination in a column '{joined}', and write {outer}(1 | {joined})."
    else:
        cure = f"Write {' + '.join(f'(1 | {name})' for name in names)}."
    raise InputError(
        f"'{term}' in the formula '{text}' cannot be used. Random effects are intercepts for the "
        f"levels of one column. {cure}"
    )
