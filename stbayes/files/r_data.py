"""Reading a data frame from an R data file. No R code runs."""

import bz2
import gzip
import lzma
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import rdata

from stbayes.errors import InputError
from stbayes.files.parts import choose_part
from stbayes.tables import limits

_PACKINGS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_CLASSES = {
    **rdata.conversion.DEFAULT_CLASS_MAP,
    "Date": lambda days, _: pd.to_datetime(days, unit="D"),
    "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
}


def read_frame(path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    try:
        with path.open("rb") as file:
            unpack = _PACKINGS.get(file.read(2), open)
        with unpack(path, "rb") as file:
            raw = file.read(limits.MOST_BYTES + 1)
        limits.check_size(f"'{path}'", len(raw), limits.MOST_BYTES, "bytes")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as that a tibble is read as a data frame
            parsed = rdata.parser.parse_data(raw, extension=path.suffix.lower())
            found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=encoding or "utf-8")
    except InputError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise InputError(
            f"'{path}' cannot be read as R data ({type(error).__name__}: {error}). Save a plain "
            "data frame with saveRDS(), or write it as CSV."
        ) from error
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {str(n): each for n, each in objects.items() if isinstance(each, pd.DataFrame)}
    table = frames[choose_part(path, "data frame", list(frames), name)]
    columns = {str(column): _plain(values) for column, values in table.items()}
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(table) + 1))


def _plain(values: pd.Series) -> pd.Series:
    """In the types that a text file gives. R keeps whole numbers, such as years, as doubles."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.rename_categories(str)
    if values.dtype.kind not in "iuf":
        return values
    # R's NA is a signalling NaN, which makes NumPy warn of all arithmetic on it.
    values = values.astype(float).where(values.notna(), float("nan"))
    return values.astype("int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
