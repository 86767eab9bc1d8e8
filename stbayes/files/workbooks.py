"""Reading a sheet of an Excel or OpenDocument workbook."""

import datetime
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from stbayes.errors import InputError, listing, warn
from stbayes.files import delimited
from stbayes.files.parts import choose_part
from stbayes.tables import limits

_FORMULA = rb"<f[^>]*>(?:[^<]*</f>)?"
# A cell with an error other than #N/A, or with a formula whose result was never stored.
_ERROR = re.compile(
    rb'<c r="(\w+)"(?:[^>]* t="e"[^>]*>(?:%s)?<v>#(?!N/A)'
    rb'|(?![^>]*t="str")[^>]*>%s(?:<v ?/>|<v></v>)?</c>)' % (_FORMULA, _FORMULA)
)


def read_sheet(
    path: Path, sheet: str | None, decimal: str | None, codes: Sequence[str]
) -> pd.DataFrame:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
                limits.check_size(f"'{path}'", size, limits.MOST_BYTES, "bytes")
                _warn_of_errors(archive, path)
        with CalamineWorkbook.from_path(str(path)) as book:
            sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
            filled = [name for name, each in sheets.items() if each.height]
            name = choose_part(path, "sheet", filled, sheet)
            cells = sheets[name].to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"'{path}' cannot be read as a workbook: {error}. Save it again."
        ) from error
    lines = {number: list(map(_text, row)) for number, row in enumerate(cells, 1)}
    fields = delimited.with_header(lines, path)
    # A cell that holds a number needs no decimal mark, so only text can leave that in doubt.
    is_number = fields.map(lambda field: isinstance(field, _Number))
    decimal = decimal or delimited.decimal_mark(fields.mask(is_number, ""), ",", codes)
    marked = fields.mask(is_number, fields.map(lambda field: field.replace(".", decimal)))
    return delimited.typed_table(marked, decimal, codes)


class _Number(str):
    """The text of a cell that holds a number."""


def _warn_of_errors(archive: zipfile.ZipFile, path: Path) -> None:
    """calamine reads a cell such as #DIV/0! as blank, which would pass for "not surveyed"."""
    sheets = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/"))
    if cells := [cell.decode() for sheet in sheets for cell in _ERROR.findall(sheet)]:
        warn(
            f"'{path}' has formulas with an error or no result in cell {listing(cells)}, which "
            "are read as missing. Open it in a spreadsheet, mend them and save it."
        )


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return _Number(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(cell).strip())
