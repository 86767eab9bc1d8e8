"""Reading delimited text."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from stbayes.errors import InputError, warn
from stbayes.files.decoding import decode
from stbayes.files.grids import columns, layout, numerals
from stbayes.files.grids.columns import decimal_mark, typed_table
from stbayes.files.grids.header import Rows
from stbayes.files.grids.missing import Missing
from stbayes.tables import limits

_MARKUP = re.compile(r"(?i)\s*<(\?xml|!doctype|html|table|meta|head|style|div)")


def read_text(
    path: Path, encoding: str | None, decimal: str | None, codes: Sequence[str], missing: Missing
) -> pd.DataFrame:
    return parse(decode(path, encoding), path, decimal, codes, missing)


def parse(
    text: str, path: Path, decimal: str | None, codes: Sequence[str], missing: Missing
) -> pd.DataFrame:
    text = _cleaned(text, path)
    # Excel may name the separator on a line of its own.
    declared = re.match(r'"?sep=([^"\r\n])"?[,;]*(?=[\r\n])', text)
    text = text[declared.end() if declared else 0 :]
    separator = declared[1] if declared else _separator(text, path)
    rows = _split(text, separator, path)
    if inner := packed_in_one_column(rows, path):
        text, separator = inner, _separator(inner, path)
        rows = _split(text, separator, path)
    quotes_text = all(line.startswith('"') for line in text[:10_000].lstrip().splitlines()[:2])
    fields = missing.among_fields(layout.table_in(rows, path, separator, quotes_text), codes)
    if "#" in text or "Err:" in text:
        fields = columns.without_errors(fields, path)
    mark = decimal or decimal_mark(fields, separator, codes)
    return typed_table(fields, mark, codes, is_told=decimal is not None)


def packed_in_one_column(rows: Rows, path: Path) -> str | None:
    """The text of a CSV file that a spreadsheet opened with the wrong separator, and saved."""
    if any(any(row[1:]) for row in rows.values()):
        return None
    cells = {line: row[0] for line, row in rows.items() if row and row[0]}
    first = list(itertools.islice(cells.values(), 200))
    separator = _separator("\n".join(first), path)
    if len(first) < 2 or separator == " " or not all(separator in cell for cell in first):
        return None
    return "\n".join(cells.get(line, "") for line in range(1, max(cells) + 1))


def _cleaned(text: str, path: Path) -> str:
    limits.check_size(f"'{path}'", max(map(text.count, "\n\r")) - 1, limits.MOST_ROWS, "rows")
    if _MARKUP.match(text[:1000]):
        raise InputError(
            f"'{path}' is a web page or XML, not a table. If a spreadsheet opens it, save it from "
            "there as .xlsx or CSV."
        )
    # Files that were joined keep their byte-order marks, and DOS ended a file with Ctrl-Z.
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        text = re.sub(r'(?<![\0\r\n])\0{1,255}+(?=[,;\t|"\r\n]|$)', "", text)
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"Line {line} of '{path}' has zero bytes in place of text, so the file is damaged "
                "or is not a text table. Save it again."
            )
        warn(f"Zero bytes after a field were passed over in '{path}', first on line {line}.")
    if "```" in text:
        text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)
    return text


def _split(text: str, separator: str, path: Path) -> Rows:
    if separator == " ":
        text = re.sub(r"(?m)(?<! ) ++(?=\r?$)", "", text)
        text = re.sub(r"\A# (?=.*\n[^#A-Za-z])", "", text)  # as NumPy writes the names
    if '\\"' in text:
        # R's write.table marks a quote within text so. In CSV it may be the end of a path.
        doubled = text.replace('\\"', '""')
        is_escaped = separator == " " or not _is_well_quoted(text, separator)
        text = doubled if is_escaped and _is_well_quoted(doubled, separator) else text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        rows = {}
        for row in reader:
            rows[reader.line_num] = list(map(str.strip, row))
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} of '{path}' cannot be read: {error}. Look above it for a "
            "quotation mark that is not closed."
        ) from error
    if len(rows) < reader.line_num:
        _check_quotes(rows, separator, path)
    return rows


def _is_well_quoted(text: str, separator: str) -> bool:
    try:
        for _ in csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True):
            pass
    except csv.Error:
        return False
    return True


def _check_quotes(rows: Rows, separator: str, path: Path) -> None:
    """A stray quotation mark makes one field of all the lines up to the next."""
    for (before, _), (line, row) in itertools.pairwise([(0, []), *rows.items()]):
        spanning = row if line > before + 1 else []
        inner = (part for field in spanning for part in field.splitlines()[1:])
        if any(part.count(separator) >= max(len(row) - 1, 1) for part in inner):
            raise InputError(
                f"A quotation mark on line {before + 1} of '{path}' is not closed, so lines up to "
                f"{line} would be lost in one field. Remove it, or double it."
            )


def _separator(text: str, path: Path) -> str:
    """The separator that splits the most of the first lines into equally many fields."""
    sample = re.sub(r'"[^"]*"', '"', text[:200_000].replace('\\"', '""'))
    lines = [line for line in sample.splitlines()[:200] if line.strip()]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    def merit(separator: str) -> tuple[bool, int]:
        return all(separator in line for line in lines), agreement(separator)

    # On a tie the comma loses, since it may be a decimal mark.
    best = max("\t;|,", key=merit)
    has_only_decimals = best == "," and not re.search(r"(?<!\d),|,(?!\d)", "\n".join(lines))
    if (has_only_decimals or agreement(best) < len(lines) / 2) and _is_spaced(lines, path):
        return " "
    return best if agreement(best) else ","


def _is_spaced(lines: list[str], path: Path) -> bool:
    """As R's write.table writes by default. One column of names like 'Unit 7' is not."""
    rows = [line.split() for line in lines]
    width, count = Counter(map(len, rows[1:])).most_common(1)[0] if len(rows) > 1 else (0, 0)
    if width < 2 or count < len(rows[1:]) / 2:
        return False
    if all(set(cell) == {'"'} for cell in rows[0]):
        return True
    has_names = any(len(row) in (width, width - 1) and row[0][0].isalpha() for row in rows[:20])
    is_fit = has_names or rows[0][0] == "#"
    has_numbers = any(numerals.is_number(cell) for row in rows[1:20] for cell in row)
    return is_fit and has_numbers and (width > 2 or path.suffix.lower() != ".csv")
