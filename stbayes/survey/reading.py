"""Reading a survey from a text file."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from stbayes.errors import InputError, listing, quoted

_MISSING = {"", ".", "na", "n/a", "nan", "#n/a", "null"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECIMAL = r"[+-]?((\d+{mark}?\d*|{mark}\d+)([eE][+-]?\d+)?|[iI]nf)"
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read a table whose fields are separated by commas, semicolons, tabs or bars, or a GIS file.

    A blank, `NA`, `N/A` or `.` is a missing value, which in the response means "not surveyed".

    Args:
        path: The file.
        encoding: Needed only for a file that is not Unicode, such as "cp1252".
        decimal: "." or ",". Needed only where the file leaves it in doubt.
        layer: Needed only for a GeoPackage with several.
    """
    return read_by_line(path, encoding, decimal, layer).reset_index(drop=True)


def read_by_line(
    path: str | os.PathLike[str],
    encoding: str | None,
    decimal: str | None,
    layer: str | None = None,
) -> pd.DataFrame:
    """The table, indexed by the file's lines so that error messages point there."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    path = Path(path)
    if path.suffix.lower() in (".shp", ".gpkg", ".geojson", ".json"):
        from stbayes.survey.gis import read_layer

        return read_layer(path, layer, encoding)
    text = _decode(path, encoding)
    separator = _separator(text)
    table = _split(text, separator, path)
    decimal = decimal or _decimal_mark(table, separator)
    return pd.DataFrame({name: _typed(values, decimal) for name, values in table.items()})


def _decode(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not (encoding or marked) and b"\0" in raw[:4096]:
        raise InputError(
            f"'{path}' is not a text table. Save it as CSV or, if it is UTF-16 text, give the "
            "encoding ('utf-16-le')."
        )
    try:
        return raw.decode(encoding or marked or "utf-8").removeprefix("\ufeff")
    except LookupError as error:
        raise InputError(f"The encoding '{encoding}' is not known. Try 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of '{path}' is not {error.encoding} text. Save the file as UTF-8 CSV, "
            "or give its encoding ('cp1252' for Western European Windows)."
        ) from error


def _separator(text: str) -> str:
    """The separator that splits the most of the first lines into equally many fields."""
    lines = re.sub(r'"[^"]*"', "", text[:200_000]).splitlines()[:200]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    # On a tie the comma loses, since it may be a decimal mark.
    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","


def _split(text: str, separator: str, path: Path) -> pd.DataFrame:
    """The fields as text. Empty lines and columns, and titles above the header, are passed over."""
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=False
    )
    try:
        lines = [(reader.line_num, [field.strip() for field in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of '{path}' cannot be read: {error}.") from error
    rows = {line: row for line, row in lines if any(row)}
    if len(rows) < 2:
        raise InputError(f"'{path}' needs a line of column names and at least one line of data.")
    filled = (line for line, row in rows.items() if sum(map(bool, row)) > 1)
    start = next(filled, min(rows))
    header = rows[start]
    body = {line: row for line, row in rows.items() if line > start}
    named = max(index for index, name in enumerate(header) if name) + 1
    if ragged := [n for n, row in body.items() if len(row) < named or any(row[len(header) :])]:
        raise InputError(
            f"Line {start} of '{path}' names {named} columns, but line {listing(ragged, 5)} has "
            "another number of fields. Give every line all its fields, put quotes around text "
            "that holds the separator, and remove any notes above or below the table."
        )
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"'{path}' has several columns named {quoted(repeated)}. Rename them.")
    table = pd.DataFrame(list(body.values()), index=pd.Index(body, name="line"), dtype=object)
    table = table.iloc[:, : len(header)].fillna("")
    table.columns = [header[i] or f"column_{i + 1}" for i in range(table.shape[1])]
    return table.loc[:, [bool(header[i]) or table.iloc[:, i].any() for i in range(table.shape[1])]]


def _present(values: pd.Series) -> pd.Series:
    return pd.Series([v for v in values.unique() if v.lower() not in _MISSING], dtype=object)


def _all_numbers(distinct: pd.Series, mark: str) -> bool:
    pattern = re.compile(_DECIMAL.format(mark=re.escape(mark)))
    return all(map(pattern.fullmatch, distinct))


def _decimal_mark(table: pd.DataFrame, separator: str) -> str:
    """The mark that the file shows beyond doubt. '1,234' and '1.234' alone could be thousands."""
    sure, doubtful = set(), {}
    for name, values in table.items():
        distinct = _present(values)
        for mark in ".,":
            marked = [v for v in distinct if mark in v] if _all_numbers(distinct, mark) else []
            if not all(re.fullmatch(_THOUSANDS, v.replace(".", ",")) for v in marked):
                sure.add(mark)
            elif marked:
                doubtful[mark] = (name, marked[0])
    if sure:
        return "." if "." in sure else ","
    if "," in doubtful or (doubtful and separator == ";"):
        name, value = doubtful.get(",") or doubtful["."]
        line = table.index[table[name] == value][0]
        raise InputError(
            f"'{value}' in column '{name}' on line {line} could be a decimal or a thousand. "
            "Remove any thousands separators, or give the decimal mark (decimal=',' or '.')."
        )
    return "."


def _typed(values: pd.Series, decimal: str) -> pd.Series:
    """Numbers where every entry is one, and text otherwise. Codes such as 007 stay text."""
    distinct = _present(values)
    values = values.where(values.isin(distinct))
    is_whole = all(re.fullmatch(r"[+-]?\d+", value) for value in distinct)
    is_code = is_whole and any(re.fullmatch(r"0\d+|\d{16,}", value) for value in distinct)
    if is_code or not _all_numbers(distinct, decimal):
        return values.infer_objects()
    numbers = values.map({value: float(value.replace(",", ".")) for value in distinct})
    return numbers.astype("int64" if is_whole and numbers.notna().all() else "float64")
