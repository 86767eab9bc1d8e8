"""Reading a table from any of the files that surveys are kept in."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from stbayes.errors import InputError
from stbayes.files import delimited
from stbayes.tables import dates, limits, names

_GIS = (".shp", ".gpkg", ".geojson", ".json")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_R_DATA = (".rda", ".rdata", ".rds")


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    merge_spellings: bool = False,
) -> pd.DataFrame:
    """Read delimited text, a workbook, an R data file, or a GIS file as a GeoDataFrame.

    A blank, `NA`, `N/A` or `.` is a missing value, which in the response means "not surveyed".
    The options are needed only where the file leaves something in doubt.

    Args:
        path: The file. Its suffix tells its kind.
        encoding: Of text that is not Unicode, such as "cp1252".
        decimal: "." or ",".
        dayfirst: Whether 01/02/2020 is in February. Such columns then become dates.
        sheet: Which sheet of a workbook, or which data frame of an R file.
        layer: Which layer of a GeoPackage.
        merge_spellings: Take text such as "High" and "HIGH" to be one value.
    """
    table = read_by_line(path, encoding, decimal, dayfirst, sheet or layer, merge_spellings)
    return table.reset_index(drop=True)


def read_by_line(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    part: str | None = None,
    merge_spellings: bool = False,
    codes: Sequence[str] = (),
) -> pd.DataFrame:
    """The table, indexed by the file's lines so that error messages point there.

    The columns in `codes` hold names, which stay text unless they are all whole numbers.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"Cannot read '{path}': there is no such file. Check the path.")
    limits.check_size(f"'{path}'", path.stat().st_size, limits.MOST_BYTES, "bytes")
    try:
        table = _read(path, encoding, decimal, part, codes)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror or error}.") from error
    limits.check_size(f"'{path}'", len(table), limits.MOST_ROWS, "rows")
    for name, values in list(table.items()):
        is_text = names.is_text(values)
        if is_text and dayfirst is not None and dates.is_numeric_dates(values):
            table[name] = dates.parse(table, name, dayfirst)
        elif merge_spellings and (is_text or isinstance(values.dtype, pd.CategoricalDtype)):
            table[name] = names.merge_spellings(values)
    return table


def _read(
    path: Path, encoding: str | None, decimal: str | None, part: str | None, codes: Sequence[str]
) -> pd.DataFrame:
    # Each reader's library is imported only for its own files.
    if path.suffix.lower() in _GIS:
        from stbayes.files.gis import read_layer

        return read_layer(path, part, encoding, decimal, codes)
    if path.suffix.lower() in _WORKBOOKS:
        from stbayes.files.workbooks import read_sheet

        return read_sheet(path, part, decimal, codes)
    if path.suffix.lower() in _R_DATA:
        from stbayes.files.r_data import read_frame

        return read_frame(path, part, encoding)
    return delimited.read_text(path, encoding, decimal, codes)
