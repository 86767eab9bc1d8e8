"""From a file's bytes to its text."""

import codecs
import contextlib
import re
from pathlib import Path

from stbayes.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936)]


def decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = (name for mark, name in _MARKS.items() if raw.startswith(mark))
    encoding = encoding or next(marked, None) or _wide_encoding(raw[:4096], path)
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError as error:
        raise InputError(f"The encoding '{encoding}' is not known. Try 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        cause = f"Line {line} of '{path}' is not {error.encoding} text"
        if encoding or not (guess := _code_page(raw)):
            raise InputError(f"{cause}. Save the file as UTF-8, or give its encoding.") from error
    warn(f"{cause}, so it was read as {guess}. If names look wrong, give encoding= (--encoding).")
    return raw.decode(guess)


def _wide_encoding(start: bytes, path: Path) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    if b"\0" not in start:
        return None
    even, odd = (start[first::2].count(0) / len(start) for first in (0, 1))
    if max(even, odd) >= 0.25 and min(even, odd) <= 0.02:
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x01-\x08\x0e-\x19]", start) or b"\0" in start.splitlines()[0]:
        raise InputError(
            f"'{path}' is not a text table. Save it as CSV, or give it the suffix of its kind."
        )
    return None


def _code_page(raw: bytes) -> str | None:
    """A few accents cannot tell the Latin pages apart, so among those Western European wins."""
    import charset_normalizer

    words = re.findall(rb"[A-Za-z@-\xff]+", raw[: 10**7])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    found = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    ranked = [name for each in found for name in each.could_be_from_charset]
    is_latin = sum(byte > 127 for byte in sample) < 0.5 * len(sample)
    for name in ["cp1252"] * is_latin + ranked + _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            raw.decode(name)
            return name
    return None
