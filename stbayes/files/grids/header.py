"""Finding the column names among the first rows."""

import itertools
import re
import statistics

from stbayes.files.grids import numerals

Rows = dict[int, list[str]]  # by line, without the empty ones

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[-–—=:_ ]+|%|°[cfnsew]?|#|n|no\.?|count|number|animals|individuals|years?"
    r"|units?:?|yyyy([-/.]mm[-/.]dd)?|utc|deg(rees?)?(_\w+)?|(kilo)?met(er|re)s?|feet|hectares"
    r"|acres|(sq\.? ?)?(mm|cm|m|km|ft|mi|nmi?|ha|g|kg|t|h|min|s)(\^?[23²³])?(/\w{1,3}(\^?2)?)?"
)


def find(rows: Rows) -> tuple[int, list[str]]:
    """The header's last line, and the names."""
    line = _likeliest(rows)
    for upper in (line - 1, line):
        if names := _joined(rows.get(upper, []), rows.get(upper + 1, []), rows.get(upper + 2, [])):
            return upper + 1, names
    return line, rows[line]


def is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether the row under the names holds units such as km and (ha), or is a rule of dashes."""
    if not all(_UNIT.fullmatch(cell) and not numerals.is_number(cell) for cell in row if cell):
        return False
    for place in (place for place, cell in enumerate(row) if cell):
        entries = numerals.present(each[place] for each in below if len(each) > place)
        if "---" in row[place] or (entries and all(map(numerals.is_number, entries))):
            return True
    return False


def _likeliest(rows: Rows) -> int:
    """Above the header may stand a title, or a few notes such as "Observer:, AB"."""
    first = {line: list(filter(None, row)) for line, row in itertools.islice(rows.items(), 200)}
    remarks = list(itertools.takewhile(lambda line: first[line][0].startswith("#"), first))
    rest = {line: cells for line, cells in first.items() if line not in remarks}
    # Unless numbers follow at once, in which case the names themselves began with #.
    if (
        remarks
        and rest
        and _could_be_names(next(iter(rest.values())))
        and _is_remark(first, remarks)
    ):
        first = rest
    usual = statistics.median_high(map(len, first.values()))
    names = None
    for line, cells in first.items():
        is_note = len(cells) < 2 or any(cell.endswith(":") for cell in cells)
        if names is not None and not is_note and len(cells) > len(first[names]) / 2:
            has_numbers = any(map(numerals.is_number, cells))
            if has_numbers and not _heads(rows[line], rows.get(line + 1, [])):
                break
        is_no_wider = names is not None and len(cells) <= len(first[names])
        if is_note or len(cells) <= usual / 2 or is_no_wider:
            continue
        names = line
        if len(cells) >= usual:
            break
    if names is None:
        return min(first)
    # Row names and a single column give a header with one name, which looks like a title.
    above = rows.get(names - 1, [])
    is_headed = len(above) == len(rows[names]) and not above[0] and all(above[1:])
    return names - 1 if is_headed and not _could_be_names(first[names]) else names


def _is_remark(first: Rows, lines: list[int]) -> bool:
    """'# Source: ...' is one, but a column may be called '#' or '# seen'."""
    return len(lines) > 1 or ":" in first[lines[0]][0] or len(first[lines[0]][0].split()) > 3


def _could_be_names(cells: list[str]) -> bool:
    return all(numerals.is_year(cell) or not numerals.is_number(cell) for cell in cells)


def _heads(row: list[str], below: list[str]) -> bool:
    """Whether this row names columns of numbers. Years do only if others do not follow them."""
    pairs = [pair for pair in zip(row, below, strict=False) if pair[0]]
    years = [under for cell, under in pairs if numerals.is_year(cell)]
    if not _could_be_names(row) or len(years) == 1 or any(map(numerals.is_year, years)):
        return False
    return len({*filter(numerals.is_year, row)}) > 1 or any(numerals.is_number(u) for _, u in pairs)


def _joined(upper: list[str], lower: list[str], below: list[str]) -> list[str] | None:
    """Names on two lines: 'site' stands above a blank, and 'count' above 2022 and 2023."""
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    filled = [pair for pair in pairs if any(pair)]
    spans = [i for i in range(1, len(pairs)) if pairs[i][1] and not pairs[i][0] and pairs[i - 1][1]]
    if not spans or filled[0][1] or not any(map(all, pairs)) or not _could_be_names(upper):
        return None
    if any(cell.endswith(":") for cell in upper) or not _heads(lower, below):
        return None
    is_repeated = len(set(filter(None, lower))) < sum(map(bool, lower))
    names, group = [], ""
    for top, bottom in pairs:
        group = top or group
        names.append(f"{group} {bottom}" if bottom and is_repeated else bottom or top)
    return names
