"""Finding each count's site in the list of sites, and explaining those that are not there."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted
from stbayes.tables import checks
from stbayes.tables.checks import Column

MOST_NAMED = 200
# Slips in typing a name. Each step forgives those before it too.
_SLIPS: dict[str, Callable[[str], str]] = {
    "spaces": lambda text: re.sub(r"[\s\u200b\ufeff]+", "", text),
    "upper and lower case": str.casefold,
    "a decimal point, as when a name is stored as a number": lambda t: re.sub(r"[.,]0+$", "", t),
    "leading zeros (spreadsheets drop them)": lambda text: re.sub(r"(?<!\d)0+(?=\d)", "", text),
    "accents or punctuation": lambda t: re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", t)),
}


def spelt(values: pd.Series, merge_spellings: bool = False) -> np.ndarray:
    """Values as they would be typed. One name such as 7A makes a file's 7 text, and it is still 7.

    Other numbers are kept from matching text, since 1.1 may have been typed as 1.10.
    """

    def spell(value: object) -> object:
        if isinstance(value, float | np.floating):
            return str(int(value)) if float(value).is_integer() else float(value)
        if isinstance(value, str | int | np.integer):
            return _plain(value) if merge_spellings else str(value)
        return value

    codes, distinct = pd.factorize(values)
    return pd.Series([*map(spell, distinct), None], dtype=object).to_numpy()[codes]


def numbered(
    tables: Sequence[pd.DataFrame], key: Sequence[Column], merge_spellings: bool
) -> list[np.ndarray]:
    """A number for each row of each table, which is the same wherever the key is."""
    codes = np.zeros(sum(map(len, tables)), dtype=np.int64)
    for name in key:
        values = np.concatenate([spelt(table[name], merge_spellings) for table in tables])
        codes = pd.factorize(codes * len(codes) + pd.factorize(values)[0])[0]
    return np.split(codes, np.cumsum(list(map(len, tables)))[:-1])


def refuse_unknown(
    sites: pd.DataFrame, counts: pd.DataFrame, key: list[Column], unknown: np.ndarray, title: str
) -> None:
    """Name each site of the counts that the list lacks, with its likely match there."""
    listed, wanted = _names(sites, key), _names(counts, key)
    alike: dict[tuple[int, str], list[str]] = defaultdict(list)
    for name in dict.fromkeys(listed):
        for step in enumerate(_forms(name)):
            alike[step].append(name)
    strays, lines = list(dict.fromkeys(wanted[unknown])), []
    for name in strays[:MOST_NAMED]:
        found = next((alike[step] for step in enumerate(_forms(name)) if step in alike), [])
        hint = "nothing like it is listed"
        if found:
            where = checks.name_rows(sites, np.isin(listed, found))
            hint = (
                f"probably {quoted(found, 3)} on {where}, which differs by {_cause(name, found[0])}"
            )
        rows = checks.name_rows(counts, unknown & (wanted == name), MOST_NAMED)
        lines.append(f"  '{name}' on {rows}: {hint}")
    if len(strays) > MOST_NAMED:
        lines.append(f"  and {len(strays) - MOST_NAMED:,} more")
    cure = "Spell each alike in both tables, or add it to the list if it is in the region."
    if set(map(_plain, strays)) & set(map(_plain, listed)) - set(strays):
        cure += " merge_spellings=True (--merge-spellings) overlooks case and repeated spaces."
    if unknown.all():
        cure += f" No site matches, so check the column: the list has {quoted(listed[:3])}."
    start = (
        f"The counts on {checks.name_rows(counts, unknown)} are for sites ({quoted(strays, 3)} in "
        f"{quoted(key)}) that {title} lacks:"
    )
    raise InputError("\n".join([start, *lines, cure]))


def _plain(name: object) -> str:
    return " ".join(str(name).casefold().split())


def _names(table: pd.DataFrame, key: list[Column]) -> np.ndarray:
    parts = zip(*(spelt(table[name]) for name in key), strict=True)
    return np.array([", ".join(map(str, each)) for each in parts], dtype=object)


def _forms(name: str) -> list[str]:
    forms = [name]
    for forgive in _SLIPS.values():
        forms.append(forgive(forms[-1]))
    return forms


def _cause(name: str, other: str) -> str:
    if name == other:
        return "being a number in one table and text in the other"
    pairs = zip(_SLIPS, _forms(name)[1:], _forms(other)[1:], strict=True)
    return next(cause for cause, ours, theirs in pairs if ours == theirs)
