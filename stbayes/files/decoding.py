"""From a file's bytes to its text."""

from pathlib import Path

from bs4 import UnicodeDammit

from stbayes.errors import InputError, warn


def decode(path: Path, encoding: str | None) -> str:
    """In the encoding that is given; or else by its byte-order mark, as UTF-8 or as cp1252."""
    if encoding:
        try:
            return path.read_bytes().decode(encoding).removeprefix("\ufeff")
        except (LookupError, UnicodeError) as error:
            raise InputError(f"'{path}' cannot be read as {encoding} text: {error}.") from error
    found = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "cp1252"])
    if not (name := str(found.original_encoding)).startswith("utf"):
        warn(
            f"'{path}' is not Unicode text, so it was read as {name}. If names look wrong, give "
            "encoding= (--encoding)."
        )
    return found.unicode_markup or ""
