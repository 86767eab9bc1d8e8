"""Files that hold several tables."""

from pathlib import Path

from stbayes.errors import InputError, plural, quoted


def choose_part(path: Path, kind: str, available: list[str], asked: str | None) -> str:
    """The one sheet, layer or data frame to read."""
    if not available:
        raise InputError(f"'{path}' holds no {kind} with any data.")
    if asked in available or (asked is None and len(available) == 1):
        return asked or available[0]
    option = "layer" if kind == "layer" else "sheet"
    raise InputError(
        f"'{path}' has the {plural(kind, len(available))} {quoted(available, 20)}. Name one "
        f"with {option}= (--{option}, or FILE:NAME on the command line)."
    )
