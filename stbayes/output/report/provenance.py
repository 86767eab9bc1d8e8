"""What a report was made from, and how to make it again."""

import inspect
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stbayes.errors import InputError, plural
from stbayes.output import checksums
from stbayes.output.ownership import sha256_of

Files: TypeAlias = Iterable[str | os.PathLike[str]] | str | os.PathLike[str]
# A shapefile keeps its counts and its coordinate system in these.
_SIDECARS = (".dbf", ".shx", ".prj", ".cpg")


class Input(NamedTuple):
    name: str
    size: str
    sha256: str
    path: str = ""  # which the page does not show


class Code(str):
    """Python that goes into a call as it stands."""


def inputs_of(files: Files) -> list[Input]:
    if isinstance(files, str | os.PathLike) or not isinstance(files, Iterable):
        files = [] if files is None else [files]
    paths = []
    for each in files:
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"files must be paths, such as ['counts.csv'], not a {type(each)}.")
        paths.append(path := Path(os.path.expanduser(each)))
        if path.suffix.lower() == ".shp":
            suffixes = (end.upper() if path.suffix.isupper() else end for end in _SIDECARS)
            paths += filter(Path.is_file, map(path.with_suffix, suffixes))
    return [_measured(path) for path in dict.fromkeys(paths)]


def listed(tables: Mapping[str, pd.DataFrame]) -> list[Input]:
    """The tables as the model had them, whatever was done to them after reading."""
    return [
        Input(name, f"{_many(len(each), 'row')}, {_many(each.shape[1], 'column')}", sha256)
        for name, each in tables.items()
        if (sha256 := checksums.of_table(each))
    ]


def call(name: str, *ordered: object, **named: object) -> str:
    """Arguments that are None are left out."""
    parts = [_literal(each) for each in ordered]
    parts += [f"{key}={_literal(value)}" for key, value in named.items() if value is not None]
    if len(short := f"{name}({', '.join(map(str, parts))})") <= 72:
        return short
    return "".join([f"{name}(\n", *(f"    {part},\n" for part in parts), ")"])


def script(kind: type, arguments: Mapping[str, object], fit: str, ask: str) -> str:
    """Python that fits the model again. What has no short form comes from the saved result."""
    parameters, named = inspect.signature(kind).parameters, {}
    own = {
        name: Code(f"my_{name}")
        for name, value in arguments.items()
        if callable(value) or (name == "terms" and value)
    }
    for name, value in arguments.items():
        if (text := _literal(value)) is None:
            named[name] = Code(f"given[{name!r}]")
        elif name not in parameters or value != parameters[name].default:
            named[name] = Code(text)
    lines = [
        "import stbayes as stb",
        f"given = {call('stb.load', 'result.nc', **own)}.model.arguments",
        f"model = {call(f'stb.{kind.__name__}', **named)}",
        f"result = model.{fit}",
        f"totals = result.{ask}",
    ]
    return "\n".join(lines)


def _literal(value: object) -> str | None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Code):
        return str(value)
    if value is None or isinstance(value, str | int):
        return repr(value)
    if isinstance(value, float):
        return repr(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        pairs = [(_literal(key), _literal(each)) for key, each in value.items()]
        is_plain = all(None not in pair for pair in pairs)
        return "{" + ", ".join(f"{key}: {each}" for key, each in pairs) + "}" if is_plain else None
    if isinstance(value, list) and None not in (items := list(map(_literal, value))):
        return f"[{', '.join(map(str, items))}]"
    return None


def _measured(path: Path) -> Input:
    if not os.path.isfile(path):
        raise InputError(
            f"Cannot list '{path}' in the report: there is no such file. Check files=."
        )
    try:
        return Input(path.name, _many(path.stat().st_size, "byte"), sha256_of(path), str(path))
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check files=.") from error


def _many(count: int, noun: str) -> str:
    return f"{count:,} {plural(noun, count)}"
