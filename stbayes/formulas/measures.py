"""Durations, dates and other measurements that are not held as numbers.

Each distinct value would otherwise become a level of a factor, where a slope was meant.
"""

import re

import pandas as pd

from stbayes.errors import InputError

# By pandas' name for a column's kind: what it holds, a unit, and the code that gives that.
_DURATIONS = "durations", "hours", "pd.to_timedelta({0}).dt.total_seconds() / 3600"
_DATES = "dates", "days", "(pd.to_datetime({0}, utc=True) - pd.Timestamp('2000-01-01T00Z')).dt.days"
_KINDS = {
    **dict.fromkeys(("timedelta", "timedelta64"), _DURATIONS),
    **dict.fromkeys(("date", "datetime", "datetime64"), _DATES),
    "period": ("periods", "days", "({0}.dt.start_time - pd.Timestamp('2000-01-01')).dt.days"),
    "time": ("times of day", "hours", _DURATIONS[2].format("{0}.astype(str)")),
    "decimal": ("Decimal objects", "numbers", "{0}.astype(float)"),
}
# As `read_table` gives a workbook's cells of these kinds.
_AS_TEXT = {
    "timedelta": re.compile(r"(-?\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?"),
    "date": re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?"),
}


def kind_of(values: pd.Series) -> str | None:
    """None for numbers, categories and ordinary text."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "string" and len(words := values.dropna().unique()):
        return next(
            (name for name, form in _AS_TEXT.items() if all(map(form.fullmatch, words))), None
        )
    return kind if kind in _KINDS else None


def refuse(name: str, values: pd.Series, may_be_factor: bool = True) -> None:
    """If the column is of such a kind. No unit is guessed, since it sets the slope's meaning."""
    if kind := kind_of(values):
        held, unit, code = _KINDS[kind]
        column, term = f"table[{name!r}]", name if name.isidentifier() else f"`{name}`"
        levels = f" For a level at each value, write factor({term})." if may_be_factor else ""
        raise InputError(
            f"Covariate '{name}' holds {held}, and a slope needs plain numbers. Give it as {unit}, "
            f"in the survey and in any frame: {column} = {code.format(column)}.{levels}"
        )
