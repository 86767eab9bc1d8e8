"""Telling sums and notes from the rows of a table. When in doubt, a row is data."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from stbayes.files.grids import numerals
from stbayes.files.grids.columns import is_error
from stbayes.files.grids.header import Rows

_SUM = (
    r"(?:grand |sub-? ?|sous-)?tota(?:ls?|le|al|lt|ux)|sum(?:me|ma|a)?|somme|gesamt(?:summe)?"
    r"|ergebnis|yhteensä|итого|всего|合計|合计"
)
_is_sum = re.compile(rf"(?i)(?:{_SUM})(?:\W.{{0,40}})?|.{{1,40}} (?:{_SUM})\W?").fullmatch
_is_statistic = re.compile(
    r"(?i)(mean|average|avg|median|minimum|maximum|std\.? ?dev)[.:]?"
).fullmatch
# Sites are called N, SE or Max too, so these count only below a total or a mean.
_is_lesser_statistic = re.compile(r"(?i)(n|s\.?[de]|cv|min|max|count|var(iance)?)[.:]?").fullmatch
# These name a total only on a row that adds up.
_ALL = r"(?:all|overall|combined)(?: \w{1,20}){0,2}:?"
_is_all = re.compile(rf"(?i){_ALL}").fullmatch
_SUM_WORDS = ("tota", "sum", "somme", "gesamt", "ergebnis", "yhteensä", "итого", "всего", "合")
_MARKED = re.compile(r"(?i)[*†‡#©¹²³]+ ?[^\W\d]|(notes?|sources?|n\.?b\.?)\b|.*(:$|: | = )")
_MOST_NOTES = 100


class Sums(NamedTuple):
    """Lines of a table."""

    found: list[int]  # totals and subtotals
    unequal: list[int]  # a last row that only says it is a total
    repeated: list[int]  # rows that add up, but may be a class like "cows"


def sum_rows(body: Rows) -> Sums:
    # A total is named in the first columns, or on the last row.
    cells = {cell for row in body.values() for cell in row[:3]}
    words = "\n".join([*cells, *body[next(reversed(body))]]).lower()
    has_sum = any(word in words for word in _SUM_WORDS)
    found, unequal = _plain_sums(body, _labelled(body) if has_sum else {})
    if not has_sum and not re.search(f"(?m)^{_ALL}$", words):
        return Sums(found, unequal, [])
    more, repeated = _worded_sums(body, set(found))
    return Sums(sorted([*found, *more]), [n for n in unequal if n not in more], repeated)


def _worded_sums(body: Rows, found: set[int]) -> tuple[list[int], list[int]]:
    """Totals with other text on their row, or named All; and those that may be a class."""
    distinct = {cell for row in body.values() for cell in row}
    named = {cell for cell in distinct if _is_sum(cell) or _is_all(cell)}
    labels = {
        line: next(place for place, cell in enumerate(row) if cell in named)
        for line, row in body.items()
        if line not in found and not named.isdisjoint(row)
    }
    data = [row for line, row in body.items() if line not in labels and line not in found]
    if not labels or not data:
        return [], []
    full, whole = _always_filled(data), _sums(data, 2)
    # Sites' names do not repeat, whereas classes do.
    names = {p: [row[p] for row in data if p < len(row)] for p in set(labels.values())}
    of_sites = {place for place, each in names.items() if len(set(each)) == len(each)}
    sure: list[int] = []
    repeated: list[int] = []
    run: list[list[str]] = []
    for line, row in body.items():
        if line not in labels and line not in found:
            run.append(row)
            continue
        has_gaps = _has_gaps(row, full)
        # Further along a full row, such a word is a remark.
        if line in labels and (has_gaps or not any(row[: labels[line]])):
            is_sure = has_gaps or len(labels) == 1 or labels[line] in of_sites
            if _adds_up(row, run, whole):
                (sure if is_sure else repeated).append(line)
        run = []
    return sure, repeated


def _adds_up(row: list[str], run: list[list[str]], whole: dict[tuple[int, str], float]) -> bool:
    """Whether half its numbers or more are sums, of the whole table or of the rows just above."""
    # A year that all the rows share is no sum.
    shared = {p for p, each in enumerate(zip(row, *run, strict=False)) if len(set(each)) == 1}
    own = ["" if run and place in shared else cell for place, cell in enumerate(row)]
    tries = (_agreeing(own, whole), _agreeing(own, _sums(run, 2)))
    return any(any(each) and 2 * sum(each) >= len(each) for each in tries)


def _has_gaps(row: list[str], full: list[int]) -> bool:
    return any(place >= len(row) or not row[place] for place in full)


def _foot(body: Rows, labelled: dict[int, str]) -> set[int]:
    """The last lines, from the first that names a total or a mean."""

    def is_sure(line: int) -> bool:
        return line in labelled or _is_summary(body[line], _is_statistic)

    ends = itertools.takewhile(
        lambda n: is_sure(n) or _is_summary(body[n], _is_lesser_statistic), reversed(body)
    )
    return set(itertools.dropwhile(lambda n: not is_sure(n), reversed(list(ends))))


def _plain_sums(body: Rows, labelled: dict[int, str]) -> tuple[list[int], list[int]]:
    """Totals with no other text on their row; and any last row that only says it is one."""
    last = next(reversed(body))
    if not (foot := _foot(body, labelled)) and not labelled:
        return ([last] if _is_unlabelled_sum(list(body.values())) else []), []
    data = {n: row for n, row in body.items() if n not in labelled and n not in foot}
    if not data:
        return [], []
    full, whole = _always_filled(data.values()), _sums(data.values(), 2)
    found: list[int] = []
    run: list[list[str]] = []
    for line, row in body.items():
        if line in data:
            run.append(row)
            continue
        has_gaps = _has_gaps(row, full)
        if line not in labelled:
            is_sum = has_gaps or bool(found and found[-1] in foot)
        elif has_gaps:
            is_sum = line in foot or any(_agreeing(row, whole) + _agreeing(row, _sums(run, 1)))
        else:
            # Where many full rows say just "Total", it is a class like "cows".
            is_class = len(labelled) > 1 and re.fullmatch(r"(?i)(?!sub)\w+", labelled[line])
            is_sum = not is_class and any(_agreeing(row, whole) + _agreeing(row, _sums(run, 2)))
        if is_sum:
            found.append(line)
        run = []
    is_bare = len(labelled) == 1 and labelled.get(last, "").lower().rstrip("s:") == "total"
    return found, [last] if is_bare and last not in found else []


def _is_unlabelled_sum(rows: list[list[str]]) -> bool:
    """The last row lacks its site, and every number in it is the sum of those above."""
    *above, last = rows
    if len(above) < 3 or last[0] or not _only_numbers(last):
        return False
    agree = _agreeing(last, _sums(above, 2))
    return _has_gaps(last, _always_filled(above)) and bool(agree) and all(agree)


def _always_filled(rows: Iterable[list[str]]) -> list[int]:
    return [place for place, column in enumerate(zip(*rows, strict=False)) if all(column)]


def _labelled(body: Rows) -> dict[int, str]:
    """Rows whose only text is a word such as Total."""
    found = {}
    for line, row in body.items():
        label = next(filter(_is_sum, row), None)
        others = [cell for cell in row if cell != label]
        if label and any(others) and _only_numbers(others):
            found[line] = label
    return found


def _only_numbers(cells: list[str]) -> bool:
    entries = numerals.present(cells)
    return all(numerals.is_number(cell) or is_error(cell) or cell == "-" for cell in entries)


def _is_summary(row: list[str], is_label: Callable[[str], object]) -> bool:
    label, *others = filter(None, row)
    return bool(is_label(label) and others and _only_numbers(others))


def _sums(rows: Iterable[list[str]], least: int) -> dict[tuple[int, str], float]:
    """For each column and decimal mark, where at least so many numbers are not zero."""
    entries = defaultdict(list)
    for row in rows:
        for place, cell in enumerate(row):
            if cell:
                entries[place].append(cell)
    sums = {}
    for place, column in entries.items():
        read = {cell: numerals.readings(cell) for cell in set(column)}
        for mark in ".,":
            if len(numbers := [read[c][mark] for c in column if read[c].get(mark)]) >= least:
                sums[place, mark] = sum(numbers)
    return sums


def _agreeing(row: list[str], sums: dict[tuple[int, str], float]) -> list[bool]:
    """For each number in the row but 0, whether it is its column's sum, as it was displayed."""
    return [
        any(math.isclose(n, sums.get((place, m), math.nan), rel_tol=1e-4) for m, n in read.items())
        for place, read in enumerate(map(numerals.readings, row))
        if any(read.values())
    ]


def note_rows(body: Rows, width: int) -> list[int]:
    """The lines of text under the table."""
    lines = list(body)
    ends = itertools.takewhile(lambda n: _is_wordy(body[n]), lines[: -_MOST_NOTES - 1 : -1])
    if not (count := len(list(ends))):
        return []
    first = len(lines) - count or (len(lines) + 1) // 2
    above = [body[line][: width + 1] for line in lines[:first][-500:]]
    is_after_sum = any(map(_is_sum, above[-1]))
    above = above[: -1 if is_after_sum and len(above) > 1 else None]
    columns = list(itertools.zip_longest(*above, fillvalue=""))
    step = max((b - a for a, b in itertools.pairwise(lines[:first][-20:])), default=1)
    notes: list[int] = []
    for place in range(first, len(lines)):
        is_apart = is_after_sum or bool(notes) or lines[place] - lines[place - 1] > step
        if _is_note(body[lines[place]], columns, width, is_apart):
            notes.append(lines[place])
        else:
            notes, is_after_sum = [], False
    return notes


def _is_wordy(row: list[str]) -> bool:
    cells = list(filter(None, row))
    return cells[0].endswith(":") or not any(map(numerals.is_number, cells))


def _is_note(row: list[str], columns: list[tuple[str, ...]], width: int, is_apart: bool) -> bool:
    place, text = next((place, cell) for place, cell in enumerate(row) if cell)
    entries = numerals.present(columns[place]) if place < len(columns) else []
    if _shape(text) in map(_shape, entries) or text.lower() in numerals.MISSING:
        return False
    if _is_sum(text) and text.endswith(":") and sum(map(bool, row)) > 1:
        return False
    is_ragged = len(row) < width or any(row[len(columns) :])
    gaps = sum(all(column) and not cell for column, cell in zip(columns, row, strict=False))
    is_lone = sum(map(bool, row)) == 1 and width > 1
    is_misfit = is_ragged or gaps > 0 or (is_lone and all(map(numerals.is_number, entries)))
    words, usual = len(text.split()), max((len(each.split()) for each in entries), default=0)
    if _MARKED.match(text) and not any(map(_MARKED.match, entries)):
        return is_misfit or is_apart or is_lone
    if width == 1:
        return is_ragged
    if words > usual + 1 and not text.istitle():
        is_sentence = text.endswith(".") or words > usual + 3
        return is_apart or is_ragged or (is_lone and (is_misfit or is_sentence))
    return is_apart and (is_ragged or (is_misfit and words > usual) or gaps > 1)


def _shape(text: str) -> str:
    """A5 is shaped like A12."""
    return re.sub(r"\d+", "0", text)
