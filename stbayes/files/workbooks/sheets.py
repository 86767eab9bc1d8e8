"""The table on one sheet of a workbook."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from stbayes.errors import listing, quoted, warn
from stbayes.files import delimited
from stbayes.files.grids import columns, header, layout, numerals
from stbayes.files.grids.missing import Missing
from stbayes.files.parts import choose_part
from stbayes.files.workbooks.cells import Number, Sheet, label
from stbayes.files.workbooks.formats import sheets_of

_ABOUT = re.compile(
    r"(?i)read[ _-]?me|notes?|meta[ _-]?data|about|info(rmation)?|legend|code ?book|instructions"
    r"|(data[ _])?dictionary"
)


def read_sheet(
    path: Path, name: str | None, decimal: str | None, codes: Sequence[str], missing: Missing
) -> pd.DataFrame:
    sheet = _chosen(sheets_of(path, name), path, name)
    for place in sheet.errors + sheet.absent:
        sheet.put(place, "")
    if sheet.errors:
        warn(
            f"'{path}' has formulas with an error or no result in cell "
            f"{listing(map(label, sheet.errors))}, which are read as missing. Open it in a "
            "spreadsheet, mend them and save it."
        )
    if text := delimited.packed_in_one_column(sheet.rows, path):
        return delimited.parse(text, path, decimal, codes, missing)
    _unmerge(sheet, path)
    fields = missing.among_fields(layout.table_in(sheet.rows, path), codes)
    fields = columns.without_errors(fields, path)
    mark = decimal or columns.decimal_mark(fields.apply(_typed_as_text), "\t", codes)
    if mark == ",":
        fields = fields.apply(_with_commas)
    return columns.typed_table(fields, mark, codes, is_told=decimal is not None)


def _typed_as_text(cells: pd.Series) -> pd.Series:
    """A cell that holds a number has no decimal mark. Whole ones make the text 1.234 suspect."""
    texts = cells.tolist()
    if any(isinstance(cell, Number) and not cell.lstrip("-").isdigit() for cell in texts):
        texts = ["" if isinstance(cell, Number) else cell for cell in texts]
    return pd.Series(texts, cells.index, dtype=object)


def _with_commas(cells: pd.Series) -> pd.Series:
    texts = [cell.replace(".", ",") if isinstance(cell, Number) else cell for cell in cells]
    return pd.Series(texts, cells.index, dtype=object)


def _chosen(sheets: dict[str, Sheet], path: Path, asked: str | None) -> Sheet:
    """Beside one table, sheets of notes and hidden sheets leave no doubt."""
    filled = [name for name, sheet in sheets.items() if any(map(any, sheet.rows.values()))]
    tables = [n for n in filled if not _ABOUT.fullmatch(n.strip()) and _is_table(sheets[n], path)]
    shown = [name for name in tables if not sheets[name].is_hidden]
    if len(shown) != 1:
        return sheets[choose_part(path, "sheet", filled, asked)]
    if hidden := [name for name in tables if name not in shown]:
        warn(
            f"Sheet '{shown[0]}' of '{path}' was read, and not the hidden {quoted(hidden)}. To "
            "choose, give sheet= (--sheet)."
        )
    return sheets[shown[0]]


def _is_table(sheet: Sheet, path: Path) -> bool:
    rows = [cells for row in sheet.rows.values() if (cells := list(filter(None, row)))]
    if sum(len(cells) > 1 and not cells[0].endswith(":") for cells in rows) > 1:
        return True
    are_numbers = sum(numerals.is_number(cells[0]) for cells in rows) > len(rows) / 2
    return are_numbers or len(rows) > 30 or bool(delimited.packed_in_one_column(sheet.rows, path))


def _unmerge(sheet: Sheet, path: Path) -> None:
    """A stratum or a year that spans rows holds for each. A count would be counted again."""
    rows = {line: row for line, row in sheet.rows.items() if any(row)}
    if not sheet.merged or not rows:
        return
    start, shared, is_years = header.find(rows)[0], [], {}
    cells = sum(map(len, rows.values()))
    for (top, left), (bottom, right) in sheet.merged:
        if top < start or left >= len(row := rows.get(top + 1, [])) or not (text := row[left]):
            continue
        if left not in is_years:
            entries = numerals.present(each[left] for line, each in rows.items() if line > start)
            is_years[left] = all(map(numerals.is_year, filter(numerals.is_number, entries)))
        if numerals.is_number(text) and not is_years[left]:
            shared.append(f"{label((top, left))}:{label((bottom, right))}")
            continue
        below = range(top + 1, min(bottom, sheet.last[0]) + 1)
        # Ranges cannot overlap, so only a damaged file has more of them than cells.
        if (cells := cells - len(below)) < -sheet.last[0]:
            break
        for number in (number for number in below if number + 1 in rows):
            sheet.put((number, left), text)
    if shared:
        warn(
            f"'{path}' has one number in the merged cells {listing(shared)}. It is given to the "
            "first of them, and the others are missing. Unmerge them, and fill in each."
        )
