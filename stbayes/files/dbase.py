"""Reading a dBASE table: a shapefile's fields without its shapes."""

import struct
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyogrio

from stbayes.errors import InputError
from stbayes.tables import limits


def read_dbase(
    path: Path, encoding: str | None, decimal: str | None, codes: Sequence[str]
) -> pd.DataFrame:
    _check_header(path)
    try:
        table = pyogrio.read_dataframe(path.resolve(), encoding=encoding, read_geometry=False)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"'{path}' cannot be read as dBASE ({error}). Export it again.") from error
    return table


def _check_header(path: Path) -> None:
    """GDAL goes by content, and reads a file that is cut short as far as it goes."""
    with path.open("rb") as file:
        rows, start, width = struct.unpack("<4xIHH", file.read(12).ljust(12, b"\0"))
    if (
        start < 65
        or width < 2
        or rows > limits.MOST_ROWS
        or start + rows * width > path.stat().st_size
    ):
        raise InputError(f"'{path}' is not a dBASE table, or is cut short. Export it again.")
