"""The table among a file's rows: what is above it, below it and between its rows is passed over."""

import itertools
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from stbayes.errors import InputError, listing, quoted, warn
from stbayes.files.grids import footer, header
from stbayes.files.grids.header import Rows
from stbayes.tables import limits


def table_in(
    lines: Rows, path: Path, separator: str = "", quotes_text: bool = False
) -> pd.DataFrame:
    """The fields as text, indexed by line. The last two arguments describe a text file."""
    rows = {line: row for line, row in lines.items() if any(row)}
    if len(rows) < 2:
        raise InputError(f"'{path}' needs a line of column names and at least one line of data.")
    limits.check_size(f"'{path}'", max(map(len, rows.values())), limits.MOST_COLUMNS, "columns")
    start, names = header.find(rows)
    named = max(index for index, name in enumerate(names) if name) + 1
    body = {line: row for line, row in rows.items() if line > start}
    if not body:
        raise InputError(f"'{path}' has no data below the column names on line {start}.")
    passed = _take_out_others(body, names, named, path)
    if separator and _has_row_names(body, named, names, separator, quotes_text):
        if [row[0] for row in body.values()] == list(map(str, range(1, len(body) + 1))):
            body = {line: row[1:] for line, row in body.items()}
            is_sure = quotes_text or (separator in " \t" and all(r[-1] for r in body.values()))
        else:
            names, named, is_sure = ["row_names", *names], named + 1, quotes_text
        if not is_sure:
            warn(
                f"Line {start} of '{path}' has one name fewer than the other lines have fields. "
                "As in R, their first field is taken as a row name. If it is another column that "
                "lacks a name, give it one."
            )
    if ragged := [n for n, row in body.items() if len(row) < named or any(row[len(names) :])]:
        raise InputError(
            f"Line {start} of '{path}' names {named} columns, but line {listing(ragged, 5)} has "
            "another number of fields. Give every line all its fields, put quotes around text "
            "that holds the separator, and remove any notes above or below the table."
        )
    check_names(filter(None, names), path)
    if not body:
        raise InputError(f"'{path}' has no data below the column names on line {start}.")
    if passed:
        warn(f"Reading '{path}' passed over {listing(passed)}, as no part of the table.")
    return _tabulated(body, names, named, path)


def check_names(names: Iterable[object], path: Path) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"'{path}' has several columns named {quoted(repeated)}. Rename them.")


def _take_out_others(body: Rows, names: list[str], named: int, path: Path) -> list[str]:
    """Remove the rows that are not data, and say what they were."""
    passed = []

    def take_out(lines: list[int], what: str) -> None:
        if lines:
            text = " ".join(filter(None, body[lines[0]]))
            sample = text if len(text) < 50 else f"{text[:45]}..."
            passed.append(
                f"{what} on line{'s' if len(lines) > 1 else ''} {listing(lines, 5)} ('{sample}')"
            )
        for line in lines:
            del body[line]

    first, *below = itertools.islice(body.items(), 50)
    if named > 1 and header.is_units(first[1], [row for _, row in below]):
        take_out([first[0]], "the units")
    if named > 1:
        take_out([line for line, row in body.items() if row == names], "the repeated names")
    if body:
        take_out(footer.note_rows(body, named), "the text")
    if body:
        sums, doubtful, repeated = footer.sum_rows(body)
        take_out(sums, "the totals")
        if doubtful:
            warn(
                f"Line {doubtful[0]} of '{path}' says 'Total' but is not the sum of the lines "
                "above, so it is kept as data. Remove it or, if it is a site, rename it."
            )
        if repeated:
            warn(
                f"Line {listing(repeated, 5)} of '{path}' holds the totals of the lines above it, "
                "but is kept as data, since it may be a class of its own. If it is no site, remove "
                "it, or its animals are counted twice."
            )
    return passed


def _has_row_names(
    body: Rows, named: int, names: list[str], separator: str, quotes_text: bool
) -> bool:
    """R's write.table gives them no name in the header."""
    if len(names) > named or not all(len(row) == named + 1 for row in body.values()):
        return False
    firsts = [row[0] for row in body.values()]
    if not any(row[-1] for row in body.values()) or len(set(firsts) - {""}) < len(firsts):
        return False
    # A decimal comma that was left unquoted also makes one field more.
    return quotes_text or separator != "," or firsts == list(map(str, range(1, len(firsts) + 1)))


def _tabulated(body: Rows, names: list[str], named: int, path: Path) -> pd.DataFrame:
    """Without the columns that have neither a name nor an entry."""
    rows = list(body.values())
    width = named
    if len(names) > named:
        extra = (i for row in rows for i in range(named, len(row)) if row[i])
        width = max(extra, default=named - 1) + 1
    if set(map(len, rows)) != {width}:
        most = max(10**6, 20 * sum(map(len, rows)))
        limits.check_size(f"'{path}'", len(rows) * width, most, "cells")
        rows = [row[:width] + [""] * (width - len(row)) for row in rows]
    cells = np.array(rows, dtype=object)
    columns = {}
    for place, name in enumerate(names[:width]):
        if name or cells[:, place].any():
            name = name or f"column_{place + 1}"
            while not names[place] and name in names:
                name += "_"
            columns[name] = cells[:, place]
    return pd.DataFrame(columns, pd.Index(np.array(list(body)), name="line"), dtype=object)
