"""Which dimension of some totals is time, and where its labels lie in years."""

import numbers
import re
from collections.abc import Hashable
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, listing, quoted, suggestion
from stbayes.tables import checks, dates

# On totals over another frame: JSON of the time column's name, and its first and last survey.
SURVEY_TIMES = "survey_times"
_DAYS_A_YEAR = 365.25
_NAMED_AS_TIME = re.compile(r"(?i)^t$|year|yr|time|date|season")


def time_dimension(totals: xr.Dataset, name: Hashable | None) -> Hashable:
    """Strata are often numbered, so numbers alone do not make a dimension time."""
    dimensions = [each for each in totals["estimate"].dims if each != "estimator"]
    if name in dimensions:
        return name
    grouped = f"These totals are grouped by {quoted(dimensions) or 'nothing'}"
    if name is not None:
        raise InputError(f"{grouped}, not by '{name}'.{suggestion(name, dimensions)}")
    dated = [each for each in dimensions if _are_years_or_dates(totals[each].values)]
    named = [each for each in dimensions if _NAMED_AS_TIME.search(str(each))]
    for found in ([each for each in dated if each in named], dated, named):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{grouped}, and a trend needs a total for each time. Put the time column in by=, or if "
        "one of these is the time, name it with time=."
    )


class Times:
    """The labels of a time dimension. Numbers are taken as years, and dates by the local clock."""

    def __init__(self, labels: xr.DataArray) -> None:
        index = labels.to_index()
        self.name, self.zone = labels.name, getattr(index, "tz", None)
        self.labels = index.tz_localize(None).to_numpy() if self.zone else labels.values
        # xarray's `.values` give dates with a zone as plain ones in UTC, or as nanoseconds.
        self._from_utc = dict(zip(index.tz_convert(None), index, strict=True)) if self.zone else {}
        table = pd.DataFrame({self.name: _as_numbers(self.labels)})
        values, self.are_dates = dates.times(table, self.name)
        self.years = values / _DAYS_A_YEAR if self.are_dates else values

    def within(self, start: object, end: object) -> np.ndarray:
        """A mask of the inclusive span. None leaves that side open."""
        first = -np.inf if start is None else self._bounds("start", start)[0]
        last = np.inf if end is None else self._bounds("end", end)[1]
        if first > last:
            raise InputError(f"start={start!r} is after end={end!r}. Swap them.")
        return (first <= self.years) & (self.years <= last)

    def words(self, where: np.ndarray) -> str:
        return f"{self.name} {listing(pd.Index(self.labels[where]).astype(str), 12)}"

    def _bounds(self, argument: str, value: object) -> tuple[float, float]:
        """Among dates, 2020 or "2020-11" stands for the whole year or month."""
        value = np.asarray(value)[()] if isinstance(value, xr.DataArray) else value
        try:
            if self.are_dates:
                if isinstance(value, datetime | np.datetime64 | int):
                    value = self._from_utc.get(pd.Timestamp(value), value)
                return _period(value, self.zone)
            if isinstance(value, numbers.Real | str) and np.isfinite(number := float(value)):
                return number, number
        except (ValueError, TypeError, OverflowError):
            pass
        kind = "a year or a date like '2020-11-30'" if self.are_dates else "a number"
        raise InputError(f"{argument} must be {kind}, as '{self.name}' is, not {value!r}.")


def _period(value: object, zone: tzinfo | None) -> tuple[float, float]:
    if isinstance(value, numbers.Real):
        value = f"{float(value):g}"
    if isinstance(value, str):
        if not re.match(r"\d{4}($|-)", value):
            raise ValueError("The order of day and month is never guessed.")
        period = pd.Period(value)
    else:
        moment = pd.to_datetime(value)
        if moment.tz:
            moment = moment.tz_convert(zone).tz_localize(None)
        period = moment.to_period("D" if moment == moment.normalize() else "s")
    # The last second, since a float of years cannot tell a nanosecond from the next day.
    ends = period.start_time, period.end_time.floor("s")
    first, last = ((end - pd.Timestamp(0)) / pd.Timedelta(days=1) / _DAYS_A_YEAR for end in ends)
    return first, last


def _as_numbers(labels: np.ndarray) -> pd.Series:
    """Years that came as text or as categories become numbers."""
    values = pd.Series(labels).infer_objects()
    is_text = values.dtype.kind == "O" and not checks.unreadable(values).any()
    return pd.to_numeric(values.astype(str)) if is_text else values


def _are_years_or_dates(labels: np.ndarray) -> bool:
    values = _as_numbers(labels)
    if values.dtype.kind in "iuf":
        return bool(values.between(1800, 2200).all())
    return values.dtype.kind == "M" or dates.are_dates(values)
