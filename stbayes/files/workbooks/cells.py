"""A sheet, in the one form that every format's reader gives."""

import datetime
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from stbayes.errors import InputError

Place = tuple[int, int]  # the row and the column, from 0

# A sheet is held whole, up to its last cell. A filled cell takes a byte or more of the file.
FEW_CELLS = 2 * 10**6
MOST_CELLS = 5 * 10**7
_CELLS_IN_A_BYTE = 20


class Number(str):
    """The text of a cell that holds a number."""


@dataclass
class Sheet:
    rows: dict[int, list[str]] = field(default_factory=dict)  # by line, from 1
    errors: list[Place] = field(default_factory=list)  # other than #N/A, or results never stored
    absent: list[Place] = field(default_factory=list)  # #N/A, where it could be read as 0
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # first and last cell
    last: Place = (0, 0)
    is_hidden: bool = False

    def reach(self, row: int, column: int) -> None:
        if row > self.last[0] or column > self.last[1]:
            self.last = max(row, self.last[0]), max(column, self.last[1])

    def fill(self, cells: Iterable[Sequence[object]]) -> None:
        self.rows = {
            line: list(map(_text, row))
            for line, row in enumerate(cells, 1)
            if row.count("") < len(row)
        }

    def put(self, place: Place, text: str) -> None:
        row = self.rows.get(place[0] + 1, [])
        if place[1] < len(row):
            row[place[1]] = text


def check_extent(sheets: dict[str, Sheet], path: Path) -> None:
    """One stray cell in a far corner would take all the memory."""
    most = min(MOST_CELLS, max(FEW_CELLS, _CELLS_IN_A_BYTE * path.stat().st_size))
    sizes = {name: (each.last[0] + 1) * (each.last[1] + 1) for name, each in sheets.items()}
    if sum(sizes.values()) > most:
        name = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"Sheet '{name}' of '{path}' reaches to cell {label(sheets[name].last)}, and the limit "
            f"for a file of its size is {most:,} cells. Delete whatever lies beyond the table."
        )


def label(place: Place) -> str:
    """Such as C4."""
    letters, column = "", place[1] + 1
    while column > 0:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{place[0] + 1}"


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip())
    if isinstance(cell, float):
        return Number(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)
