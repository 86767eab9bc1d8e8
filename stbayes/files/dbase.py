"""Reading a dBASE table: a shapefile's fields without its shapes."""

import struct
from pathlib import Path

import pandas as pd
import pyogrio

from stbayes.errors import InputError
from stbayes.tables import limits


def read_dbase(path: Path, encoding: str | None) -> pd.DataFrame:
    content = path.read_bytes()
    rows, start, width = struct.unpack("<4xIHH", content[:12].ljust(12, b"\0"))
    # GDAL goes by content, and would read a file that is cut short as far as it goes.
    if start < 65 or width < 2 or start + rows * width > len(content):
        raise InputError(f"'{path}' is not a dBASE table, or is cut short. Export it again.")
    limits.check_size(f"'{path}'", rows, limits.MOST_ROWS, "rows")
    limits.check_size(f"'{path}'", rows * (start // 32 - 1), len(content), "cells")
    encoding = encoding or undeclared_encoding(path)
    try:
        return pyogrio.read_dataframe(path.resolve(), encoding=encoding, read_geometry=False)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"The text in '{path}' cannot be decoded. Give its encoding.") from error
    except (RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"'{path}' cannot be read as dBASE ({error}). Export it again.") from error


def undeclared_encoding(path: Path) -> str | None:
    """Parted from the .cpg file that says so, UTF-8 would be taken for Latin-1."""
    if any(path.with_suffix(suffix).exists() for suffix in (".cpg", ".CPG")):
        return None
    content = path.read_bytes()
    start = int.from_bytes(content[8:10], "little")
    names = b"".join(content[at : at + 11] for at in range(32, start - 32, 32))
    try:
        (names + content[start:]).decode()
    except UnicodeDecodeError:
        return None
    return "UTF-8"
