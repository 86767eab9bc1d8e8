"""Reading a table from any of the files that surveys are kept in."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from stbayes.errors import InputError, explaining_memory, listing
from stbayes.files import delimited
from stbayes.files.grids import layout
from stbayes.files.grids.missing import Missing
from stbayes.tables import dates, limits, names
from stbayes.tables.arithmetic import quiet_arithmetic

_GIS = (".shp", ".gpkg", ".geojson", ".json")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_R_DATA = (".rda", ".rdata", ".rds")
_PARQUET = (".parquet", ".geoparquet", ".parq", ".pq")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".prn")
_PARTS = ("sheet", "layer")
# gzip, bzip2 and xz; and Zstandard, 7-Zip and RAR, which are refused by name.
_COMPRESSED = re.compile(rb"\x1f\x8b|BZh[1-9]1AY&|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a")
_ZIPPED, _EXCEL_97 = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"


@explaining_memory()
@quiet_arithmetic
def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    merge_spellings: names.Merging = False,
    missing: str | float | Iterable[str | float] | Mapping[str, Any] | None = None,
    wide: bool | str = False,
) -> pd.DataFrame:
    """Read delimited text, a workbook, R data, Parquet, or a GIS file as a GeoDataFrame.

    A blank, `NA`, `N/A` or `.` is a missing value, which in the response means "not surveyed".
    The options are needed only where the file leaves something in doubt. One that does not apply
    to its kind of file is an error.

    Args:
        path: The file. Its suffix tells its kind. It may be compressed, or in a zip archive.
        encoding: Of text that is not Unicode, such as "cp1252".
        decimal: "." or ",".
        dayfirst: Whether 01/02/2020 is in February. Such columns then become dates.
        sheet: Which sheet of a workbook, which data frame of an R file, or which file of a zip.
        layer: Which layer of a GeoPackage.
        merge_spellings: Take codes such as "a" and "A" to be one value, in every column. Words such
            as "High" and "HIGH" become one anyway, with a notice, in columns of few values.
            "never" leaves all text as it was typed.
        missing: Further codes for a missing value, like R's `na.strings`: `["ND", -9999]`, or for
            some columns alone, `{"count": [99]}`.
        wide: The table has a column for each year, such as 2022 or count_2022. It becomes a row
            for each site and year, with the columns `year` and `count`. Text names the latter.
    """
    if not isinstance(wide, bool | str):
        raise InputError(f"wide must be True, or a name for the years' values, not {wide!r}.")
    if sheet is not None and layer is not None:
        raise InputError("sheet= and layer= both name the part of the file to read. Give one.")
    names.check_merging(merge_spellings)
    given = {"encoding": encoding, "sheet": sheet, "layer": layer}
    if missing is None:  # In any file, text becomes numbers once such codes are taken out.
        given["decimal"] = decimal
    needed = [name for name, value in given.items() if value is not None]
    merges, as_typed = bool(merge_spellings), merge_spellings == "never"
    options = Options(encoding, decimal, dayfirst, merges, Missing(missing), (), needed, as_typed)
    table = read_by_line(path, layer if sheet is None else sheet, options)
    if wide:
        from stbayes.files.wide import stacked

        table = stacked(table, None if wide is True else wide, None, options.missing)
    options.missing.check_columns()
    return table.reset_index(drop=True)


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    merge_spellings: bool = False  # of codes as well as words
    missing: Missing = field(default_factory=lambda: Missing(None))
    codes: Sequence[str] = ()  # columns of names, which stay text unless all are whole numbers
    must_apply: Sequence[str] = ()  # the options that were given for this file alone
    as_typed: bool = False  # whether no spellings at all are merged


def read_by_line(path: str | os.PathLike[str], part: str | None, options: Options) -> pd.DataFrame:
    """The table, indexed by the file's lines so that error messages point there."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {options.decimal!r}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(
            f"Cannot read '{path}': it is a folder. Name a file in it or, if it is a geodatabase, "
            "export the layer as a GeoPackage."
        )
    if not path.is_file():
        raise InputError(f"Cannot read '{path}': there is no such file. Check the path.")
    if not path.stat().st_size:
        raise InputError(
            f"'{path}' is empty, and a table needs a line of column names. Copy or save it again."
        )
    limits.check_size(f"'{path}'", path.stat().st_size, limits.MOST_BYTES, "bytes")
    try:
        table = _unpack_and_read(path, part, options)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror or error}.") from error
    limits.check_size(f"'{path}'", len(table), limits.MOST_ROWS, "rows")
    for name, values in list(table.items()):
        is_text = names.is_text(values)
        if is_text and options.dayfirst is not None and dates.is_numeric_dates(values):
            table[name] = dates.parse(table, name, options.dayfirst)
    if options.as_typed:
        return table
    if not options.merge_spellings:
        sites = [names.match(name, table.columns) for name in options.codes]
        factors = [name for name in names.likely_factors(table) if name not in sites]
        return names.with_levels_merged(table, factors)
    return names.with_levels_merged(table, table.columns, codes=True)


def _unpack_and_read(path: Path, part: str | None, options: Options) -> pd.DataFrame:
    if not _is_packed(path):
        return _read(path, part, options)
    from stbayes.files import containers

    if _start(path).startswith(_ZIPPED):
        suffixes = (*_TEXT, *_GIS, *_WORKBOOKS, *_R_DATA, *_PARQUET, ".dbf")
        with containers.unzipped(path, part, suffixes) as (file, part):
            return _read(file, part, options)
    with containers.decompressed(path) as file:
        return _read(file, part, options)


def _is_packed(path: Path) -> bool:
    """Workbooks and R files are packed too, and their own readers see to that."""
    if not (start := _start(path)).startswith(_ZIPPED):
        return bool(_COMPRESSED.match(start)) and path.suffix.lower() not in _R_DATA
    from stbayes.files import containers

    return path.suffix.lower() not in _WORKBOOKS and not containers.is_workbook(path)


def _is_text(path: Path) -> bool:
    """Many programs write text with tabs, or a web page, and call it .xls."""
    start = _start(path, 1000).replace(b"\0", b"")
    is_printable = not re.search(rb"[\x01-\x08\x0e-\x19]", start)
    return path.suffix.lower() == ".xls" and is_printable and bool(re.search(rb"[\t<]", start))


def _start(path: Path, size: int = 10) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _read(path: Path, part: str | None, options: Options) -> pd.DataFrame:
    """Each reader's library is imported only for its own files."""
    encoding, decimal, codes = options.encoding, options.decimal, options.codes
    suffix, start = path.suffix.lower(), _start(path)
    if _is_packed(path):
        raise InputError(f"'{path}' is an archive within an archive. Unpack it first.")

    def check_options(kind: str, *useful: str) -> None:
        # A zip archive may have used the name of the part, to pick this file.
        spent = _PARTS if part is None else ()
        unused = (name for name in options.must_apply if name not in (*useful, *spent))
        if idle := [f"{name}= (--{name})" for name in unused]:
            raise InputError(
                f"'{path}' is {kind}, on which {listing(idle)} would have no effect. Leave that "
                "out, or check that this is the file you meant."
            )

    if suffix in _GIS:
        from stbayes.files.gis import read_layer

        layers = () if suffix.endswith("json") else _PARTS
        check_options("GeoJSON", "encoding", "decimal", *layers)
        table = read_layer(path, part, encoding, decimal, codes)
    elif suffix == ".dbf":
        from stbayes.files.dbase import read_dbase

        check_options("a dBASE table", "encoding")
        table = read_dbase(path, encoding)
    elif suffix in _R_DATA:
        from stbayes.files.r_data import read_frame

        check_options("R data", "encoding", *_PARTS)
        table = read_frame(path, part, encoding)
    elif suffix in _PARQUET or start.startswith(b"PAR1\x15"):
        from stbayes.files.parquet import read_parquet

        check_options("Parquet")
        table = read_parquet(path)
    elif start.startswith((*_ZIPPED, _EXCEL_97)) or (suffix in _WORKBOOKS and not _is_text(path)):
        from stbayes.files.workbooks.sheets import read_sheet

        check_options("a workbook", "decimal", *_PARTS)
        return read_sheet(path, part, decimal, codes, options.missing)
    else:
        check_options("one table of text", "encoding", "decimal")
        return delimited.read_text(path, encoding, decimal, codes, options.missing)
    layout.check_names(table.columns, path)
    return options.missing.among_values(table, decimal, codes)
