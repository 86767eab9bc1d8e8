"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

MISSING = frozenset({"", ".", "na", "n/a", "nan", "#n/a", "null", "<na>", "<null>"})
MISSING |= {"#nv", "#n/d", "#n/b"}  # Excel's #N/A in other languages
OTHER_MARK = {".": ",", ",": "."}
# Full-width forms, spaces and hyphens that look like the ASCII ones, and invisible characters.
LOOKALIKES = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2013"), ord("-")),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060")),
    ord("\u2019"): ord("'"),
}
PLAIN = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+-]?\d++)?|[iI]nf)"
    ).fullmatch
    for mark in ".,"
}
# Groups of three, or of two and then three as in India.
_GROUPED = {
    ".": re.compile(
        r"[+-]?(?:[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3}){0,4}|[1-9]\d?(?:,\d\d){1,3},\d{3})(?:\.\d++)?"
    ).fullmatch,
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '])\d{3}(?:\1\d{3}){0,4}(?:,\d++)?").fullmatch,
}
# A decimal with three places, or a thousand.
is_doubtful = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").fullmatch
_NEGATIVE = re.compile(r"\(([\d.][^()]*)\)|([\d.][^-]*)-")


def undressed(text: str) -> str:
    """In ASCII, without a per cent sign, and with (3.5) and 3.5- as -3.5."""
    text = text.translate(LOOKALIKES).removesuffix("%").strip()
    return f"-{found[1] or found[2]}" if (found := _NEGATIVE.fullmatch(text)) else text


def is_written_with(text: str, mark: str) -> bool:
    return bool(PLAIN[mark](text) or _GROUPED[mark](text))


def value(text: str, mark: str) -> float:
    """Of text that `is_written_with` this decimal mark."""
    return float(re.sub(f"[{OTHER_MARK[mark]} ']", "", text).replace(",", "."))


def readings(text: str) -> dict[str, float]:
    """The number that this would be with each decimal mark."""
    text = undressed(text)
    return {mark: value(text, mark) for mark in ".," if is_written_with(text, mark)}


def is_number(text: str) -> bool:
    return bool(PLAIN["."](text) or readings(text))


def is_year(text: str) -> bool:
    return bool(re.fullmatch(r"(1[89]|20)\d\d", text))


def present(texts: Iterable[str]) -> list[str]:
    """The distinct entries that are not missing."""
    return [each for each in dict.fromkeys(texts) if each.lower() not in MISSING]
