"""What calamine does not tell of a zipped workbook: its error cells, merged cells and extent.

It reads a cell such as #DIV/0! as blank, which would pass for "not surveyed". Whatever is
malformed here raises a ValueError, a LookupError or an ExpatError.
"""

import functools
import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from typing import IO
from xml.parsers import expat

from stbayes.files.grids.columns import is_error
from stbayes.files.workbooks.cells import Place, Sheet

Attributes = dict[str, str]

# The kinds of record in an .xlsb file. A short cell has no column, and follows the one before.
_ROW, _SHEET, _MERGED = 0, 156, 176
_CELLS, _NEXT_CELLS = {*range(1, 12), 62}, {*range(12, 19)}
_BLANKS, _ERRORS = {1, 12}, {3, 11, 14}
_NOT_AVAILABLE = 0x2A
_NOT_AVAILABLE_TEXTS = ("#N/A", "#NV", "#N/D", "#N/B")


def excel_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of an .xlsx or .xlsb file that holds each sheet."""
    members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    book = "workbook.bin" if "xl/workbook.bin" in members else "workbook.xml"
    links = _elements(archive.open(members[f"xl/_rels/{book}.rels"]), "Relationship")
    targets = {link["Id"]: posixpath.join("/xl", link["Target"]) for link in links}
    file = archive.open(members[f"xl/{book}"])
    if book == "workbook.xml":
        ids = {sheet["name"]: sheet["id"] for sheet in _elements(file, "sheet")}
    else:
        ids = dict(_name_and_link(body) for kind, body in _records(file) if kind == _SHEET)
    return {n: members[posixpath.normpath(targets[i]).lstrip("/").lower()] for n, i in ids.items()}


def excel_sheet(archive: zipfile.ZipFile, member: str) -> Sheet:
    with archive.open(member) as file:
        if member.lower().endswith(".bin"):
            return _binary_sheet(file)
        reader = _ExcelSheet()
        _parse(file, reader.start, reader.end, reader.text)
        return reader.sheet


def open_document_sheets(archive: zipfile.ZipFile) -> tuple[dict[str, Sheet], int]:
    """Also how many letters they hold, since a cell or a space may be repeated at will."""
    reader = _OpenDocument()
    _parse(archive.open("content.xml"), reader.start, reader.end, reader.text)
    return reader.sheets, reader.letters


class _ExcelSheet:
    def __init__(self) -> None:
        self.sheet = Sheet()
        self._row = self._column = -1
        self._kind = self._tag = self._value = ""
        self._has_formula = False

    def start(self, tag: str, attributes: Attributes) -> None:
        self._tag = tag = _local(tag)
        if tag == "c":
            address = attributes.get("r")
            self._row, self._column = _place(address) if address else (self._row, self._column + 1)
            self._kind, self._value, self._has_formula = attributes.get("t", ""), "", False
        elif tag in ("v", "is", "f"):
            self._has_formula |= tag == "f"
            self.sheet.reach(self._row, self._column)
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            if self._row < 0:
                raise ValueError("a row is numbered below 1")
        elif tag == "mergeCell":
            corners = attributes["ref"].split(":")
            self.sheet.merged.append((_place(corners[0]), _place(corners[-1])))

    def text(self, text: str) -> None:
        if self._tag == "v":
            self._value = self._value or text.strip()

    def end(self, tag: str) -> None:
        if (self._kind == "e" or self._has_formula) and _local(tag) == "c":
            is_unsaved = not self._value and self._kind not in ("str", "inlineStr")
            if is_unsaved or (self._kind == "e" and self._value != "#N/A"):
                self.sheet.errors.append((self._row, self._column))


class _OpenDocument:
    def __init__(self) -> None:
        self.sheets: dict[str, Sheet] = {}
        self.letters = 0
        self._sheet, self._shown = Sheet(), ""
        self._cell: Attributes | None = None
        self._row = self._column = self._comments = 0
        self._height = self._width = 1

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "table:table":
            if (name := attributes["table:name"]) in self.sheets:
                raise ValueError(f"two sheets are named {name}")
            self._sheet = self.sheets[name] = Sheet()
            self._row = 0
        elif tag == "table:table-row":
            self._column, self._height = 0, _count(attributes, "table:number-rows-repeated")
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._cell, self._shown = attributes, ""
            self._width = _count(attributes, "table:number-columns-repeated")
        elif tag == "text:s":
            self.letters += _count(attributes, "text:c") * self._height * self._width
        self._comments += tag == "office:annotation"

    def text(self, text: str) -> None:
        if self._cell is not None and not self._comments:
            self._shown = (self._shown + text.strip())[:40]
            self.letters += len(text) * self._height * self._width

    def end(self, tag: str) -> None:
        if tag == "table:table-row":
            self._row += self._height
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._note(self._cell or {}, self._shown)
            self._column, self._cell = self._column + self._width, None
        self._comments -= tag == "office:annotation"

    def _note(self, cell: Attributes, shown: str) -> None:
        row, column, sheet = self._row, self._column, self._sheet
        has_value = any(name.startswith("office:") for name in cell)
        if has_value or shown or "table:formula" in cell:
            sheet.reach(row + self._height - 1, column + self._width - 1)
        # Some programs store 0 for an error, and only its text tells.
        is_wrong = "table:formula" in cell and (is_error(shown) or not (has_value or shown))
        if is_wrong or cell.get("calcext:value-type") == "error" or shown == "#N/A":
            if len(sheet.errors) + len(sheet.absent) + self._height * self._width > 10**6:
                raise ValueError("over a million cells hold errors")
            places = sheet.absent if shown in _NOT_AVAILABLE_TEXTS else sheet.errors
            places += [
                (row + i, column + j) for i in range(self._height) for j in range(self._width)
            ]
        spans = [_count(cell, f"table:number-{axis}-spanned") for axis in ("rows", "columns")]
        if spans != [1, 1]:
            sheet.merged.append(((row, column), (row + spans[0] - 1, column + spans[1] - 1)))


def _count(attributes: Attributes, name: str) -> int:
    if (count := int(attributes.get(name, 1))) < 0 or count > 2**31:
        raise ValueError(f"{name} is {count}")
    return count


def _binary_sheet(file: IO[bytes]) -> Sheet:
    sheet, row, column = Sheet(), 0, -1
    for kind, body in _records(file):
        if kind == _ROW:
            row = int.from_bytes(body[:4], "little")
        elif kind in _CELLS or kind in _NEXT_CELLS:
            is_next = kind in _NEXT_CELLS
            column = column + 1 if is_next else int.from_bytes(body[:4], "little")
            if kind not in _BLANKS:
                sheet.reach(row, column)
            if kind in _ERRORS and body[4 if is_next else 8] != _NOT_AVAILABLE:
                sheet.errors.append((row, column))
        elif kind == _MERGED and len(body) == 16:
            top, bottom, left, right = struct.unpack("<4I", body)
            sheet.merged.append(((top, left), (bottom, right)))
    return sheet


def _records(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each has its kind and its length, in bytes of seven bits, and then its body."""
    data, at = file.read(), 0

    def number(most_bytes: int) -> int:
        nonlocal at
        total = 0
        for shift in range(0, 7 * most_bytes, 7):
            total, at = total | (data[at] & 0x7F) << shift, at + 1
            if data[at - 1] < 0x80:
                break
        return total

    while at < len(data):
        kind, length = number(2), number(4)
        if (at := at + length) > len(data):
            raise ValueError("a record is cut short")
        yield kind, data[at - length : at]


def _name_and_link(body: bytes) -> tuple[str, str]:
    texts, at = [], 8
    for _ in range(2):
        end = at + 4 + 2 * int.from_bytes(body[at : at + 4], "little")
        texts.append(body[at + 4 : end].decode("utf-16-le"))
        at = end
    return texts[1], texts[0]


def _elements(file: IO[bytes], wanted: str) -> list[Attributes]:
    found = []

    def start(tag: str, attributes: Attributes) -> None:
        if _local(tag) == wanted:
            found.append({_local(name): value for name, value in attributes.items()})

    _parse(file, start)
    return found


def _parse(
    file: IO[bytes],
    start: Callable[[str, Attributes], None],
    end: Callable[[str], None] | None = None,
    text: Callable[[str], None] | None = None,
) -> None:
    def refuse(*_: object) -> None:
        raise ValueError("it defines XML entities")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = text, refuse
    parser.Parse(file.read(), True)


@functools.lru_cache(256)
def _local(tag: str) -> str:
    return tag.rpartition(":")[2]


def _place(address: str) -> Place:
    letters = address.rstrip("0123456789")
    if (row := int(address[len(letters) :])) < 1:
        raise ValueError(f"there is no cell {address}")
    return row - 1, _column(letters)


@functools.lru_cache(1024)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"there is no column {letters[:10]}")
    return functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters.upper(), 0) - 1
