"""Dates in their usual spellings. The order of day and month is never guessed."""

import re

import numpy as np
import pandas as pd
from pandas.api.typing import NaTType

from stbayes.errors import InputError, quoted, warn
from stbayes.tables import checks

_CLOCK = r"([ T,]+\d{1,2}:\d\d.*)?"
_NUMERIC = re.compile(rf"(\d{{1,2}})[-./] ?(\d{{1,2}})[-./] ?(\d{{4}}|\d\d){_CLOCK}")
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-./](\d{{1,2}})[-./](\d{{1,2}}){_CLOCK}")
_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d|\d{1,2}/\d{4}")
_SHORT_YEAR = re.compile(rf"([^:]*?[a-z\d][-./ ,]*?)(?<!\d)(\d\d)({_CLOCK})", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _GAP = r"\d{1,2}(st|nd|rd|th|\.)?", r"[-/ ,]*"
_NAMED = re.compile(
    rf"([a-z]+day,? |[a-z]{{3}}, )?({_DAY}{_GAP}{_MONTH}|{_MONTH}{_GAP}{_DAY}(?!\d))"
    rf"{_GAP}(\d{{4}}|\d\d){_CLOCK}"
    rf"|{_MONTH}{_GAP}\d{{4}}|\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}",
    re.IGNORECASE,
)


def times(table: pd.DataFrame, name: checks.Column) -> tuple[np.ndarray, bool]:
    """Times as numbers, and whether they were dates. Dates count in days."""
    values = as_times(table, name)
    if values.dtype.kind != "M":
        return checks.numbers(table, name, "time"), False
    return in_days(values), True


def in_days(values: pd.Series) -> np.ndarray:
    """Since 1970. Dates without a zone are taken to be in UTC."""
    since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(dtype=float)


def as_times(table: pd.DataFrame, name: checks.Column, dayfirst: bool | None = None) -> pd.Series:
    """The time column, with text read as dates, and a period as its start."""
    values = checks.complete(table, name, "time")
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.start_time
    if values.dtype.kind not in "biufM" and checks.unreadable(pd.Series(values.unique())).all():
        return parse(table, name, dayfirst)
    return values


def warn_of_packed_dates(table: pd.DataFrame, name: checks.Column) -> None:
    values = checks.column(table, name, "time")
    if values.dtype.kind in "iuf" and values.between(18000101, 22001231).all():
        warn(
            f"Column '{name}' (time) looks like dates written as {values.iloc[0]:.0f}, but is used "
            "as plain numbers, so months and years seem far apart. Write dates like 2020-11-30."
        )


def are_dates(values: pd.Series) -> bool:
    patterns = (_NUMERIC, _YEAR_FIRST, _NAMED, _YEAR_AND_MONTH)
    return all(any(p.fullmatch(str(each).strip()) for p in patterns) for each in values.unique())


def is_numeric_dates(values: pd.Series) -> bool:
    distinct = values.dropna().unique()
    return len(distinct) > 0 and all(_NUMERIC.fullmatch(each.strip()) for each in distinct)


def day_comes_first(values: pd.Series) -> bool | None:
    """What days above 12 show of the order, or None if they show nothing or both."""
    numeric = [m for each in values.unique() if (m := _NUMERIC.fullmatch(str(each).strip()))]
    days_lead, months_lead = (any(int(m[place]) > 12 for m in numeric) for place in (1, 2))
    return None if days_lead == months_lead else days_lead


def parse(table: pd.DataFrame, name: checks.Column, dayfirst: bool | None) -> pd.Series:
    codes, distinct = pd.factorize(checks.column(table, name, "time"))
    texts = [str(each).strip() for each in distinct]
    dayfirst = day_comes_first(pd.Series(texts)) if dayfirst is None else dayfirst
    unequal = [m[0] for m in map(_NUMERIC.fullmatch, texts) if m and int(m[1]) != int(m[2])]
    if dayfirst is None and unequal:
        raise InputError(
            f"Column '{name}' (time) could have its day or its month first, as in '{unequal[0]}' "
            f"on {checks.name_rows(table, codes == texts.index(unequal[0]))}. Say which with "
            "read_table's dayfirst= (--day-first or --month-first), or write dates like 2020-11-30."
        )
    if all(re.fullmatch(r"\d{4}-\d\d", t) and int(t[5:]) == (int(t[:4]) + 1) % 100 for t in texts):
        raise InputError(
            f"Column '{name}' (time) has '{texts[0]}', which could be a month or a winter. Write "
            "a winter as one year, or a month as a date like 2020-11-01."
        )
    with_days = (text for text in texts if _NUMERIC.fullmatch(text) or _NAMED.fullmatch(text))
    if short := [text for text in with_days if not re.search(r"\d{4}", text)]:
        warn(
            f"Column '{name}' (time) has two-digit years: '{short[0]}' is read as "
            f"{str(_one(short[0], bool(dayfirst)))[:10]}. If that is wrong, write years in full."
        )
    read = pd.to_datetime([_one(text, bool(dayfirst)) for text in texts])
    if read.hasnans:
        raise InputError(
            f"Column '{name}' (time) has {quoted(np.array(texts)[read.isna()], 3)} on "
            f"{checks.name_rows(table, np.isin(codes, np.flatnonzero(read.isna())))}. Write times "
            "as numbers, or as dates like 2020-11-30."
        )
    return pd.Series(read.take(codes, allow_fill=True, fill_value=pd.NaT), table.index, name=name)


def _one(text: str, dayfirst: bool) -> pd.Timestamp | NaTType:
    if not re.search(r"\d{4}", text) and (found := _SHORT_YEAR.fullmatch(text)):
        if not (_NUMERIC.fullmatch(text) or _NAMED.fullmatch(text)):
            return pd.NaT
        # A fixed turn of the century, so that a file means the same in every year.
        text = f"{found[1]}{19 if int(found[2]) >= 50 else 20}{found[2]}{found[3]}"
    if found := _NUMERIC.fullmatch(text):
        day, month = (found[1], found[2]) if dayfirst else (found[2], found[1])
        text = f"{found[3]}-{month}-{day}{found[4] or ''}"
    if found := _YEAR_FIRST.fullmatch(text):
        if int(found[2]) > 12:
            return pd.NaT
        text = f"{found[1]}-{found[2]:0>2}-{found[3]:0>2}{found[4] or ''}"
    elif not (_NAMED.fullmatch(text) or _YEAR_AND_MONTH.fullmatch(text)):
        return pd.NaT
    try:
        moment = pd.Timestamp(text)
    except (ValueError, OverflowError):
        return pd.NaT
    return moment.tz_convert(None) if moment.tzinfo else moment
