"""Reading delimited text, and giving types to any table of text fields."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from stbayes.errors import InputError, listing, quoted, warn
from stbayes.tables import limits
from stbayes.tables.names import match

_MISSING = {"", ".", "na", "n/a", "nan", "#n/a", "null"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936)]
_DECIMAL = r"[+-]?((\d+{mark}?\d*|{mark}\d+)([eE][+-]?\d+)?|[iI]nf)"
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"


def read_text(
    path: Path, encoding: str | None, decimal: str | None, codes: Sequence[str]
) -> pd.DataFrame:
    text = unicodedata.normalize("NFC", decode(path, encoding))
    limits.check_size(f"'{path}'", max(map(text.count, "\n\r")) - 1, limits.MOST_ROWS, "rows")
    # Excel may name the separator on a line of its own.
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    separator = declared[1] if declared else _separator(text)
    body = io.StringIO(text[declared.end() if declared else 0 :], newline="")
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, [field.strip() for field in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of '{path}' cannot be read: {error}.") from error
    _check_quotes(numbered, separator, path)
    table = with_header(dict(numbered), path)
    return typed_table(table, decimal or decimal_mark(table, separator, codes), codes)


def _check_quotes(rows: list[tuple[int, list[str]]], separator: str, path: Path) -> None:
    """A stray quotation mark makes one field of all the lines up to the next."""
    for (before, _), (line, row) in itertools.pairwise([(0, []), *rows]):
        spanning = row if line > before + 1 else []
        inner = (part for field in spanning for part in field.splitlines()[1:])
        if any(part.count(separator) >= max(len(row) - 1, 1) for part in inner):
            raise InputError(
                f"A quotation mark on line {before + 1} of '{path}' is not closed, so lines up to "
                f"{line} would be lost in one field. Remove it, or double it."
            )


def typed_table(fields: pd.DataFrame, decimal: str, codes: Sequence[str]) -> pd.DataFrame:
    """`codes` are columns of names, in which 1.1 and 1.10 are not the same."""
    named = _among(fields, codes)
    return pd.DataFrame({n: _typed(values, decimal, n in named) for n, values in fields.items()})


def _among(table: pd.DataFrame, codes: Sequence[str]) -> list[object]:
    return [match(name, table.columns) for name in codes]


def decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = (name for mark, name in _MARKS.items() if raw.startswith(mark))
    encoding = encoding or next(marked, None)
    if not encoding and b"\0" in (start := raw[:4096]):
        # In UTF-16, every other byte of digits and separators is zero.
        even, odd = (start[first::2].count(0) / len(start) for first in (0, 1))
        if max(even, odd) < 0.25 or min(even, odd) > 0.02:
            raise InputError(
                f"'{path}' is not a text table. Save it as CSV, or give it the suffix of its kind."
            )
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError as error:
        raise InputError(f"The encoding '{encoding}' is not known. Try 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        cause = f"Line {line} of '{path}' is not {error.encoding} text"
        if encoding or not (guess := _code_page(raw)):
            raise InputError(f"{cause}. Save the file as UTF-8, or give its encoding.") from error
    warn(f"{cause}, so it was read as {guess}. If names look wrong, give encoding= (--encoding).")
    return raw.decode(guess)


def _code_page(raw: bytes) -> str | None:
    """A few accents cannot tell the Latin pages apart, so among those Western European wins."""
    import charset_normalizer

    words = re.findall(rb"[A-Za-z@-\xff]+", raw[: 10**7])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    found = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    ranked = [name for each in found for name in each.could_be_from_charset]
    is_latin = sum(byte > 127 for byte in sample) < 0.5 * len(sample)
    for name in ["cp1252"] * is_latin + ranked + _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            raw.decode(name)
            return name
    return None


def _separator(text: str) -> str:
    """The separator that splits the most of the first lines into equally many fields."""
    lines = re.sub(r'"[^"]*"', "", text[:200_000]).splitlines()[:200]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    # On a tie the comma loses, since it may be a decimal mark.
    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","


def tabulate(lines: dict[int, list[str]]) -> pd.DataFrame:
    return pd.DataFrame(list(lines.values()), pd.Index(lines, name="line"), dtype=object).fillna("")


def with_header(lines: dict[int, list[str]], path: Path) -> pd.DataFrame:
    """The fields as text. Empty lines and columns, and titles above the header, are passed over."""
    rows = {line: row for line, row in lines.items() if any(row)}
    if len(rows) < 2:
        raise InputError(f"'{path}' needs a line of column names and at least one line of data.")
    limits.check_size(f"'{path}'", max(map(len, rows.values())), limits.MOST_COLUMNS, "columns")
    start = _header_line(rows)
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
    if not body:
        raise InputError(f"'{path}' has no data below the column names on line {start}.")
    table = tabulate(body).iloc[:, : len(header)]
    table.columns = [header[i] or f"column_{i + 1}" for i in range(table.shape[1])]
    return table.loc[:, [bool(header[i]) or table.iloc[:, i].any() for i in range(table.shape[1])]]


def _header_line(rows: dict[int, list[str]]) -> int:
    """Above the header may stand a title, or a few notes such as "Observer:, AB"."""
    first = {line: list(filter(None, row)) for line, row in itertools.islice(rows.items(), 200)}
    usual = statistics.median_high(map(len, first.values()))
    names = None
    for line, cells in first.items():
        numbers = sum(bool(re.fullmatch(r"[-+]?[\d.,]*\d", cell)) for cell in cells)
        is_note = len(cells) < 2 or any(cell.endswith(":") for cell in cells)
        if not is_note and numbers and names is not None and len(cells) > len(first[names]) / 2:
            break
        is_no_wider = names is not None and len(cells) <= len(first[names])
        if is_note or len(cells) <= usual / 2 or is_no_wider:
            continue
        names = line
        if len(cells) >= usual:
            break
    return min(rows) if names is None else names


def _present(values: pd.Series) -> pd.Series:
    return pd.Series([v for v in values.unique() if v.lower() not in _MISSING], dtype=object)


def _all_numbers(distinct: pd.Series, mark: str) -> bool:
    pattern = re.compile(_DECIMAL.format(mark=re.escape(mark)))
    return all(map(pattern.fullmatch, distinct))


def decimal_mark(table: pd.DataFrame, separator: str, codes: Sequence[str]) -> str:
    """The mark that the file shows beyond doubt. '1,234' and '1.234' alone could be thousands."""
    sure, doubtful = set(), {}
    for name, values in table.drop(columns=_among(table, codes), errors="ignore").items():
        distinct = _present(values)
        for mark in ".,":
            marked = [v for v in distinct if mark in v] if _all_numbers(distinct, mark) else []
            if not all(re.fullmatch(_THOUSANDS, v.replace(".", ",")) for v in marked):
                sure.add(mark)
            elif marked and (mark not in doubtful or len(marked) < len(distinct)):
                doubtful[mark] = (name, marked[0])
    if "." in sure:
        return "."
    # Beside whole numbers such as 987, these are as likely thousands, whatever other columns show.
    columns = {mark: _present(table[name]) for mark, (name, _) in doubtful.items()}
    is_mixed = {mark: any(mark not in v for v in values) for mark, values in columns.items()}
    if sure and not is_mixed.get(","):
        return ","
    if "," in doubtful or (doubtful and (separator == ";" or (separator != "," and is_mixed["."]))):
        name, value = doubtful.get(",") or doubtful["."]
        line = table.index[table[name] == value][0]
        raise InputError(
            f"'{value}' in column '{name}' on line {line} could be a decimal or a thousand. "
            "Remove any thousands separators, or give the mark with decimal= (--decimal)."
        )
    return "."


def _typed(values: pd.Series, decimal: str, are_names: bool) -> pd.Series:
    """Numbers where every entry is one, and text otherwise. Codes such as 007 stay text."""
    distinct = _present(values)
    values = values.where(values.isin(distinct))
    is_whole = all(re.fullmatch(r"[+-]?\d+", value) for value in distinct)
    is_code = is_whole and any(re.fullmatch(r"0\d+|\d{16,}", value) for value in distinct)
    if are_names:
        is_code = not all(re.fullmatch(r"(0|[1-9]\d{0,14})([.,]0+)?", value) for value in distinct)
    if is_code or not _all_numbers(distinct, decimal):
        return values.infer_objects()
    numbers = values.map({value: float(value.replace(",", ".")) for value in distinct})
    return numbers.astype("int64" if is_whole and numbers.notna().all() else "float64")
