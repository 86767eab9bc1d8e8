"""R's dates and times, as R shows them."""

import time
import zoneinfo

import numpy as np
import pandas as pd

from stbayes.errors import listing, warn
from stbayes.files.r.objects import RObject
from stbayes.files.r.vectors import UnreadableError, Vectors

_DAY = 86_400
# The years 2 to 9998, which every zone can show.
_EARLIEST, _LATEST = -62_104_060_800, 253_370_764_800
_UNIVERSAL = ("UTC", "GMT", "Etc/UTC", "Etc/GMT")


def dates(vectors: Vectors, name: str, column: RObject) -> pd.Series:
    return _moments(name, np.floor(vectors.numbers(column)) * _DAY)


def instants(vectors: Vectors, name: str, column: RObject) -> pd.Series:
    """POSIXct. With no zone of its own, R shows it by this computer's clock."""
    moments = _moments(name, vectors.numbers(column))
    if (zone := _zone_name(vectors, column)) in _UNIVERSAL:
        return moments
    if zone:
        return moments.dt.tz_localize("UTC").dt.tz_convert(_zone(zone))
    # Clocks change only on a quarter of an hour.
    codes, quarters = pd.factorize(moments.dt.floor("15min"))
    offsets = np.array([*map(_local_offset, quarters), 0], "m8[s]")
    return moments + offsets[codes]


def clock_times(vectors: Vectors, name: str, column: RObject) -> pd.Series:
    """POSIXlt: a list of fields, which may be of unequal length or beyond their usual range."""
    fields = dict(vectors.members(column))
    wanted = ("year", "mon", "mday", "hour", "min", "sec", "isdst")
    parts = [vectors.numbers(fields[each]) for each in wanted]
    count = max(map(len, parts))
    vectors.reserve(8 * count * len(parts))
    year, month, day, hour, minute, second, summer = (np.resize(each, count) for each in parts)
    months = np.clip(12 * (year - 70) + month, -(10**6), 10**6)
    first = np.nan_to_num(months).astype("int64").astype("M8[M]").astype("M8[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, first + day - 1)
    moments = _moments(name, days * _DAY + 3600 * hour + 60 * minute + second)
    if not (zone := _zone_name(vectors, column)) or zone in _UNIVERSAL:
        return moments
    return moments.dt.tz_localize(_zone(zone), ambiguous=summer > 0, nonexistent="shift_forward")


def _moments(name: str, seconds: np.ndarray) -> pd.Series:
    if (impossible := (seconds < _EARLIEST) | (seconds > _LATEST)).any():
        warn(
            f"Column '{name}' has an infinite or impossible date on row "
            f"{listing(np.flatnonzero(impossible) + 1)}, which is read as missing. Correct it."
        )
    is_known = ~impossible & ~np.isnan(seconds)
    fraction, whole = np.modf(np.where(is_known, seconds, 0))
    ticks = whole.astype("int64") * 10**6 + np.round(fraction * 10**6).astype("int64")
    return pd.Series(ticks.view("M8[us]")).where(is_known)


def _zone_name(vectors: Vectors, column: RObject) -> str | None:
    return next(iter(vectors.texts(column["tzone"])), None)


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise UnreadableError(f"times in the unknown zone '{name}'") from error


def _local_offset(moment: pd.Timestamp) -> int:
    try:
        return time.localtime(moment.timestamp()).tm_gmtoff
    except (OSError, OverflowError):
        # Windows knows no offsets before 1970, so the same season of a leap year stands in.
        return time.localtime(moment.replace(year=1972).timestamp()).tm_gmtoff
