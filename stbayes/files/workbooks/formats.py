"""The sheets of each format of workbook. A file's content tells its format, whatever its name."""

import contextlib
import datetime
import io
import re
from collections.abc import Iterator
from pathlib import Path

from stbayes.errors import InputError
from stbayes.files import archives
from stbayes.files.parts import choose_part
from stbayes.files.workbooks import scanning
from stbayes.files.workbooks.cells import Sheet, check_extent

# A format of elapsed time, such as [h]:mm, after any colour or other bracket.
_ELAPSED = re.compile(r"(?i)(\[[^]]*\])*\[(h+|m+|s+)\]")


def sheets_of(path: Path, asked: str | None) -> dict[str, Sheet]:
    """The one that is asked for, or else all."""
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"PK"
    with _failure_named(path):
        return _zipped(path, asked) if is_zipped else _excel_97(path, asked)


def _zipped(path: Path, asked: str | None) -> dict[str, Sheet]:
    """.xlsx, .xlsm, .xlsb and .ods."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with archives.checked_zip(path) as archive:
        if "content.xml" in archive.namelist():
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                raise _locked(path)
            sheets, letters = scanning.open_document_sheets(archive)
            archives.check_unpacked(path, letters)
        else:
            parts = scanning.excel_parts(archive)
            wanted = _wanted(path, list(parts), asked)
            sheets = {name: scanning.excel_sheet(archive, parts[name]) for name in wanted}
    check_extent(sheets, path)
    sheets = {name: sheets[name] for name in _wanted(path, list(sheets), asked)}
    with CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes())) as book:
        for each in book.sheets_metadata:
            if each.name in sheets and each.typ == SheetTypeEnum.WorkSheet:
                sheet = sheets[each.name]
                cells = book.get_sheet_by_name(each.name, load_merged_cells=False)
                sheet.fill(cells.to_python(skip_empty_area=False))
                sheet.is_hidden = each.visible != SheetVisibleEnum.Visible
    return sheets


def _excel_97(path: Path, asked: str | None) -> dict[str, Sheet]:
    """By xlrd, which tells of error cells where calamine does not."""
    import xlrd

    content = path.read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise _locked(path)
    _check_chains(content)
    options = {"on_demand": True, "ragged_rows": True, "formatting_info": True}
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), **options)

    elapsed = {
        key for key, each in book.format_map.items() if _ELAPSED.match(each.format_str or "")
    }

    def value(cell: xlrd.sheet.Cell) -> object:
        kind, stored = cell.ctype, cell.value
        if isinstance(stored, float) and book.xf_list[cell.xf_index].format_key in elapsed:
            with contextlib.suppress(OverflowError, ValueError):
                return datetime.timedelta(milliseconds=round(stored * 86_400_000))
        if kind == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError, ValueError):
                moment = xlrd.xldate_as_datetime(stored, book.datemode)
                return moment if stored >= 1 else moment.time()
        if kind == xlrd.XL_CELL_ERROR:
            return ""
        return bool(stored) if kind == xlrd.XL_CELL_BOOLEAN else stored

    sheets = {}
    for name in _wanted(path, book.sheet_names(), asked):
        page = book.sheet_by_name(name)
        sheet = sheets[name] = Sheet(is_hidden=page.visibility != 0)
        sheet.merged = [((a, c), (b - 1, d - 1)) for a, b, c, d in page.merged_cells]
        rows = []
        for number in range(page.nrows):
            kinds, stored = page.row_types(number), page.row_values(number)
            rows.append(row := list(map(value, page.row(number))))
            while row and row[-1] == "":
                row.pop()
            sheet.reach(number * bool(row), len(row) - 1)
            wrong = (place for place, kind in enumerate(kinds) if kind == xlrd.XL_CELL_ERROR)
            sheet.errors += [
                (number, place)
                for place in wrong
                if xlrd.error_text_from_code.get(stored[place]) != "#N/A"
            ]
        check_extent(sheets, path)
        sheet.fill(row + [""] * (sheet.last[1] + 1 - len(row)) for row in rows)
    return sheets


def _check_chains(content: bytes) -> None:
    """xlrd would follow a circle of short sectors until the memory is full."""
    from xlrd import compdoc

    if content.startswith(compdoc.SIGNATURE):
        document = compdoc.CompDoc(content, logfile=io.StringIO())
        for stream in document.dirlist:
            if stream.name.lower() in ("workbook", "book"):
                sector, seen = stream.first_SID, set()
                while stream.tot_size < document.min_size_std_stream and sector >= 0:
                    if sector in seen:
                        raise ValueError("its sectors form a circle")
                    seen.add(sector)
                    sector = document.SSAT[sector]


def _wanted(path: Path, names: list[str], asked: str | None) -> list[str]:
    return names if asked is None else [choose_part(path, "sheet", names, asked)]


def _locked(path: Path) -> InputError:
    return InputError(f"'{path}' has a password. Save it without one.")


@contextlib.contextmanager
def _failure_named(path: Path) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # Neither library keeps to its own errors, and a panic in Rust is not even an Exception.
        is_failure = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if isinstance(error, InputError | MemoryError) or not is_failure:
            raise
        if "encrypted" in str(error):
            raise _locked(path) from error
        raise InputError(
            f"'{path}' cannot be read as a workbook ({type(error).__name__}: {error}). Open it in "
            "a spreadsheet and save it again or, if it is text, give it the suffix .csv."
        ) from error
