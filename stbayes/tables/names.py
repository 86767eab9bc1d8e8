"""Names and labels that differ only in how they were typed."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

import pandas as pd

# What comes along with text that is pasted from a web page, Markdown or a terminal.
_MARKUP = re.compile(r"</?(?:b|i|u|p|br|em|strong|span)>|&nbsp;|\x1b\[[\d;]*m|^\*\*(\w.*)\*\*$")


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
    counts = values.value_counts()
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


def merge_spellings(values: pd.Series) -> pd.Series:
    usual = {other: first for first, *rest in spellings(values) for other in rest}
    if isinstance(values.dtype, pd.CategoricalDtype):
        merged = values.astype(object).replace(usual).astype(values.dtype)
        return merged.cat.remove_categories(list(usual))
    return values.replace(usual)


def _folded(name: str) -> str:
    decomposed = unicodedata.normalize("NFKD", name)
    letters = (each for each in decomposed if not unicodedata.combining(each))
    return re.sub(r"[\s_.\u200b\ufeff-]+", "", "".join(letters).casefold())
