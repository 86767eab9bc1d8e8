"""A table with a column for each year, turned into a row for each site and year."""

import difflib
import re
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted, warn
from stbayes.files.grids.missing import Missing
from stbayes.tables import limits, names

# R puts an X before a name that starts with a digit, and points for its hyphens.
_NAME = re.compile(r"(\D*)((?:1[89]|20)\d\d(?:[-./]\d\d[-./]\d\d)?)(\D*)")
_BARE = {"", "x", "y", "yr", "year"}


def year_columns(columns: Iterable[Hashable]) -> dict[str, dict[str, Hashable]]:
    """By what they hold, such as 'bulls' for bulls_2022 or '' for 2022, and then by time."""
    groups: dict[str, dict[str, Hashable]] = {}
    spelt = dict.fromkeys(_BARE, "")
    for name in columns:
        if found := _NAME.fullmatch(str(name)):
            held = "_".join(filter(None, (part.strip(" _.-()") for part in found.group(1, 3))))
            held = spelt.setdefault(held.casefold(), held)
            group, time = groups.setdefault(held, {}), re.sub("[./]", "-", found[2])
            if time in group:
                raise InputError(f"Both {quoted([group[time], name])} are for {time}. Rename one.")
            group[time] = name
    return groups


def stacked(
    table: pd.DataFrame, values: str | None, time: str | None, missing: Missing
) -> pd.DataFrame:
    """Each year's rows in turn. They keep their index, so that messages still name the line."""
    groups = year_columns(table.columns)
    if not groups:
        raise InputError(
            "wide= (--wide) needs columns named like 2022, X2022, count_2022 or 2022-11-30, but "
            f"the columns are {quoted(table.columns, 20)}. Name a winter by one year."
        )
    likeliest = max(groups, key=lambda held: (held == "", len(groups[held])))
    main = asked if (asked := str(names.match(values, groups))) in groups else likeliest
    times = sorted(groups[main])
    if len(set(map(len, times))) > 1:
        raise InputError(f"The columns {quoted(groups[main].values())} mix years and dates.")
    # A column such as cover_2011 is a covariate, unless its years are those of the counts.
    least = min(2, len(times))
    groups = {
        held: group
        for held, group in groups.items()
        if len(group) >= least and set(group) <= set(times)
    }
    is_dated = len(times[0]) > 4
    time = time or ("date" if is_dated else "year")
    called = {held: held or values or "count" for held in groups}
    if values and len(groups) == 1:
        called[main] = values
    rest = table.drop(columns=[name for group in groups.values() for name in group.values()])
    if strays := _strays(rest.columns, [n for group in groups.values() for n in group.values()]):
        warn(
            f"{quoted(strays)} is not named quite like the other years, such as "
            f"'{groups[main][times[0]]}', so its values are in no year's rows. If it holds a "
            "year's counts, name it as they are."
        )
    new = [time, *called.values()]
    known = Counter(str(name).casefold() for name in [*rest.columns, *new])
    if taken := [name for name in new if known[name.casefold()] > 1]:
        raise InputError(
            f"The table has a column for each year, and also one named {quoted(taken[:1])}. Rename "
            "that, or leave out wide= (--wide)."
        )
    rows, subject = len(table) * len(times), "With a row for each year, the table"
    limits.check_size(subject, rows, limits.MOST_ROWS, "rows")
    limits.check_size(subject, 8 * rows * (rest.shape[1] + len(new)), limits.MOST_BYTES, "bytes")
    added = {time: np.repeat(times if is_dated else list(map(int, times)), len(table))}
    blank = pd.Series(np.nan, table.index)
    for held, group in groups.items():
        parts = [table[group[each]] if each in group else blank for each in times]
        # Codes may have been given for the column by its new name.
        frames = (missing.among_values(part.to_frame(called[held]), None, ()) for part in parts)
        parts = [frame[called[held]] for frame in frames]
        if not all(part.dtype.kind in "iuf" for part in parts):
            parts = [part.astype(object) for part in parts]
        added[called[held]] = pd.concat(parts).infer_objects().array
    return rest.iloc[np.tile(np.arange(len(table)), len(times))].assign(**added)


def _strays(rest: Iterable[Hashable], taken: Iterable[Hashable]) -> list[Hashable]:
    """Such as 2021*, 2021/22 or counts2021, which start as the years' columns do."""

    def start(name: Hashable) -> str | None:
        found = _NAME.match(str(name))
        text = found[1].strip(" _.-()*").casefold() if found else None
        return "" if text in _BARE else text

    usual = {start(name) or "" for name in taken}
    starts = ((name, start(name)) for name in rest)
    return [n for n, s in starts if s is not None and difflib.get_close_matches(s, usual, 1, 0.8)]
