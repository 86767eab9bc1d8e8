"""Rows of cells, written as each format of workbook. None is an empty cell."""

import io
import struct
import zipfile
from pathlib import Path

import openpyxl
import xlwt
from odf import opendocument, table, text

SAVED = Path(__file__).parent / "workbooks"


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return saved(book)


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("counts")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    return saved(book)


def ods(rows):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="counts")
    book.spreadsheet.addElement(sheet)
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for cell in row:
            if isinstance(cell, str):
                line.addElement(element := table.TableCell(valuetype="string"))
                element.addElement(text.P(text=cell))
            else:
                number = {} if cell is None else {"valuetype": "float", "value": repr(cell)}
                line.addElement(table.TableCell(**number))
    return saved(book)


def xlsb(rows):
    """In the records that Excel writes. Bytes are the code of a formula's error."""
    size = struct.pack("<4I", 0, len(rows) - 1, 0, max(map(len, rows)) - 1)
    records = [(129, b""), (148, size), (145, b"")]
    for i, row in enumerate(rows):
        records.append((0, struct.pack("<I13x", i)))
        for j, cell in enumerate(row):
            place = struct.pack("<2I", j, 0)
            if isinstance(cell, str):
                letters = cell.encode("utf-16-le")
                records.append((6, place + struct.pack("<I", len(letters) // 2) + letters))
            elif isinstance(cell, bytes):
                records.append((11, place + cell + bytes(10)))
            else:
                records.append((1, place) if cell is None else (5, place + struct.pack("<d", cell)))
    records += [(146, b""), (130, b"")]
    sheet = b"".join(_short(kind) + _short(len(body)) + body for kind, body in records)
    return with_member(SAVED / "survey.xlsb", "xl/worksheets/sheet1.bin", lambda _: sheet)


def _short(number):
    return bytes([number] if number < 128 else [number & 127 | 128, number >> 7])


def saved(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def with_member(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    changed = change(members[name])
    assert changed != members[name]
    return zipped(members | {name: changed})
