"""Names and labels that differ only in how they were typed."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Literal, TypeAlias

import pandas as pd

from stbayes.errors import InputError, listing, warn

# Whether codes are merged as well as words, or neither is.
Merging: TypeAlias = bool | Literal["never"]

# What comes along with text that is pasted from a web page, Markdown or a terminal.
_MARKUP = re.compile(r"</?(?:b|i|u|p|br|em|strong|span)>|&nbsp;|\x1b\[[\d;]*m|^\*\*(\w.*)\*\*$")
# Three letters together, or two with no digit. Anything less is a code, such as H or ab1.
_WORD = re.compile(r"[^\W\d_]{3}|^\D*[^\W\d_]{2}\D*$")
_MOST_SPELLINGS = 40


def match(name: Hashable, columns: Iterable[Hashable]) -> Hashable:
    """The one column with this name but for case, accents and spaces. Failing that, the name."""
    columns = list(columns)
    if name in columns or not isinstance(name, str):
        return name
    alike = [each for each in columns if isinstance(each, str) and _folded(each) == _folded(name)]
    return alike[0] if len(alike) == 1 else name


def as_asked(table: pd.DataFrame, wanted: Iterable[Hashable]) -> pd.DataFrame:
    """The table with its columns spelt as they are wanted."""
    wanted = [name for name in wanted if isinstance(name, str)]
    found = {match(name, table.columns): name for name in wanted}
    return table.rename(columns={old: new for old, new in found.items() if old not in wanted})


def is_text(values: pd.Series) -> bool:
    return values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string"


def spellings(values: pd.Series) -> list[list[Hashable]]:
    """Each set of levels that look like one, the commonest first."""
    groups: dict[str, list[Hashable]] = {}
    counts = values.value_counts(sort=False).sort_values(ascending=False, kind="stable")
    plain = {level: _plain(str(level)) for level in counts.index[counts > 0]}
    known = set(plain.values())
    for level, text in plain.items():
        # A remark on a cell's second line, or after a tab, makes no new level.
        first = _plain(re.split(r"[\t\r\n]", str(level).strip())[0])
        groups.setdefault(first if first in known else text, []).append(level)
    return [levels for levels in groups.values() if len(levels) > 1]


def _plain(level: str) -> str:
    bare = unicodedata.normalize("NFKC", _MARKUP.sub(r"\1", level))
    return " ".join(bare.casefold().split()).rstrip(".")


def check_merging(given: object) -> None:
    if not pd.api.types.is_hashable(given) or given not in (True, False, "never"):
        raise InputError(f"merge_spellings must be True, False or 'never', not {given!r}.")


def merged(values: pd.Series, like: pd.Series | None = None, codes: bool = False) -> pd.Series:
    """With one spelling for each level: that which `like` has, or else the commonest.

    Codes such as a and A may well differ, so they are left alone unless `codes` is set. So are
    levels that `like` itself keeps apart.
    """
    if not holds_levels(values):
        return values
    known = []
    if like is not None and holds_levels(like):
        known = list(like.astype("category").cat.categories)
    usual: dict[Hashable, Hashable] = {}
    for levels in spellings(pd.concat([values.astype(object), pd.Series(known, dtype=object)])):
        theirs = [level for level in levels if level in known]
        if len(theirs) < 2 and (codes or all(_WORD.search(_plain(str(v))) for v in levels)):
            first = (theirs or levels)[0]
            usual |= {level: first for level in levels if level != first}
    if not usual:
        return values
    result = values.astype(object).map(lambda level: usual.get(level, level))
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return result.astype(values.dtype)
    order = dict.fromkeys(usual.get(level, level) for level in values.cat.categories)
    return result.astype(pd.CategoricalDtype(list(order), values.cat.ordered))


def with_levels_merged(
    table: pd.DataFrame,
    columns: Iterable[Hashable],
    like: pd.DataFrame | None = None,
    codes: bool = False,
) -> pd.DataFrame:
    """The table with those of these columns that it has `merged`.

    A warning says what changed, unless the user asked for it, as `codes` shows.
    """
    changed, told = {}, []
    for name in dict.fromkeys(columns):
        if not isinstance(old := table.get(name), pd.Series):
            continue
        new = merged(old, None if like is None else like.get(name), codes)
        if new is not old and (pairs := _changes(old, new)):
            changed[name] = new
            told.append(f"in column '{name}', {listing(pairs, 5)}")
    if told and not codes:
        warn(
            f"Spellings that differ only in case, spaces or marks are taken as one level: "
            f"{'; '.join(told)}. If they mean different things, rename them."
        )
    table = table.copy() if changed else table
    for name, values in changed.items():
        table[name] = values
    return table


def holds_levels(values: pd.Series) -> bool:
    """Whether it is text, or categories of text."""
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    return is_text(values.cat.categories if is_factor else values)


def text_columns(table: pd.DataFrame, wanted: Iterable[Hashable]) -> list[Hashable]:
    """Those that a model merges. It takes categories as they were declared."""
    wanted = list(wanted)
    return [name for name, values in table.items() if name in wanted and is_text(values)]


def likely_factors(table: pd.DataFrame) -> list[Hashable]:
    """Before a model says which columns it uses. Those of many values are names or remarks."""
    texts = ((name, values) for name, values in table.items() if holds_levels(values))
    return [name for name, values in texts if values.nunique() <= _MOST_SPELLINGS]


def _changes(old: pd.Series, new: pd.Series) -> list[str]:
    is_given = old.notna().to_numpy()
    pairs = dict(zip(old[is_given], new[is_given], strict=True))
    return [f"{typed!r} as {kept!r}" for typed, kept in pairs.items() if typed != kept]


def _folded(name: str) -> str:
    decomposed = unicodedata.normalize("NFKD", name)
    letters = (each for each in decomposed if not unicodedata.combining(each))
    return re.sub(r"[\s_.\u200b\ufeff-]+", "", "".join(letters).casefold())
