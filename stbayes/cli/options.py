"""Refusing the flags that a run would ignore."""

import re
from collections.abc import Mapping
from pathlib import Path

from typer import Context

from stbayes.cli.inputs import file_and_part
from stbayes.errors import warn_of_idle


def refuse_idle(context: Context, reasons: Mapping[str, str]) -> None:
    """Those that were typed, even with their default value. `main` makes the warning an error."""
    warn_of_idle(reasons, {name for name in reasons if was_typed(context, name)})


def was_typed(context: Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def with_flags(message: str) -> str:
    """The library's time_corr='ar1' is --time-corr ar1."""

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')} {found[2] or ''}".strip()

    return re.sub(r"(\w+)=(?:'(\w+)')?", flag, message)


def idle_in_reading(first: Path) -> dict[str, str]:
    is_named = file_and_part(first)[1] is not None
    return {"sheet": "where FILE:NAME names the sheet or layer already"} if is_named else {}
