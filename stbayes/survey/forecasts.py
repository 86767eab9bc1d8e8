"""Rows for times that a table lacks, so that a model predicts them."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted, warn
from stbayes.survey.frame import Frame, Survey
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import Slip, label
from stbayes.tables import checks, dates, origins
from stbayes.tables.checks import Column

# A time may lie this many times the surveys' span from them, within these limits in years.
_MOST_SPANS, _MOST_YEARS = 20, (50, 500)
_MOST_SPANS_OF_ANY_UNIT = 200  # which may be days, of a survey that took two
_YEAR = pd.Timedelta(days=365.25)


def read_times(texts: Sequence[str], known: pd.Series) -> pd.Index:
    """Times as they were typed, in the type of a table's own."""
    if known.dtype.kind == "M":
        times = pd.to_datetime(list(texts), format="%Y-%m-%d", errors="coerce")
        is_bad, times = times.isna(), times.tz_localize(known.dt.tz)
        kind = "a date like 2030-11-30"
    else:
        times = pd.Index(pd.to_numeric(list(texts), errors="coerce"))
        is_bad, kind = ~np.isfinite(times), f"a number like {label(known.max())}"
    if is_bad.any():
        raise InputError(
            f"A time to forecast must be {kind}, as in column '{known.name}', not "
            f"{quoted(np.array(texts)[is_bad])}. Give the option once for each time."
        )
    return times.unique().sort_values()


def far_from_surveys(times: pd.Index, surveyed: pd.Series) -> Iterator[Slip]:
    """Times that are asked for by name."""
    first, last = surveyed.min(), surveyed.max()
    far = times[(times - last > last - first) | (first - times > last - first)]
    if found := list(mistyped(times, surveyed)):
        yield from found
    elif len(far) and last > first:
        yield Slip(
            f"{surveyed.name} {quoted(map(label, far))} is further from the surveys "
            f"({label(first)} to {label(last)}) than they are long, so its total shows what the "
            "model assumes more than what was counted. Check that it is the time you meant."
        )


def mistyped(times: pd.Index, surveyed: pd.Series) -> Iterator[Slip]:
    """Such as a year with a digit too many or too few."""
    first, last = surveyed.min(), surveyed.max()
    gaps, span = np.maximum(times - last, first - times), last - first
    if surveyed.dtype.kind == "M":
        gaps, span = gaps / _YEAR, span / _YEAR
    if surveyed.dtype.kind == "M" or (first >= 1800 and last <= 2200):
        most = np.clip(_MOST_SPANS * span, *_MOST_YEARS)
    else:
        most = _MOST_SPANS_OF_ANY_UNIT * span or np.inf
    if len(far := times[gaps > most]):
        yield Slip(
            f"The total is asked for {surveyed.name} {quoted(map(label, far))}, so far from the "
            f"surveys ({label(first)} to {label(last)}) that they say nothing of it. Write times "
            "as the survey does.",
            check="times",
        )


def refuse_if_mistyped(survey: Survey, frame: Frame, accept: Collection[str] = ()) -> None:
    """A frame's times, before they are found to miss their counts."""
    announce(mistyped_in(survey, frame.table), accept)


def mistyped_in(survey: Survey, table: pd.DataFrame) -> Iterator[Slip]:
    if (time := survey.time) is None:
        return

    def read(rows: pd.DataFrame) -> pd.Series:
        if not survey.has_dates:
            return pd.Series(checks.numbers(rows, time, "time"), name=time)
        return dates.as_times(rows, time).dt.tz_localize(None).rename(time)

    own = survey.frame
    yield from mistyped(pd.Index(read(table).unique()), read(own.table)[own.surveyed])


def with_times(
    table: pd.DataFrame,
    time: str,
    times: pd.Index,
    place: Sequence[Column],
    needed: Collection[Column],
    counted: Collection[Column],
    has_visits: bool = False,
) -> pd.DataFrame:
    """The table, and for each new time the sites of the time before it (or else of the first).

    Args:
        place: The columns that tell sites apart. Without any, the geometry does.
        needed: The columns that a prediction uses. Any other that changes over time is left blank.
        counted: The counts and their flag, which are left blank.
        has_visits: Whether rows at one place and time are one site.
    """
    table = table.assign(**{time: dates.as_times(table, time)})
    known = pd.Index(table[time].unique()).sort_values()
    if not len(times := times.difference(known)):
        return table
    keys = [checks.column(table, name, "the site") for name in place] or [table.geometry.to_wkb()]
    site = pd.MultiIndex.from_arrays(keys).factorize()[0]
    copy = pd.Series(site).groupby([site, table[time].to_numpy()]).cumcount().to_numpy()
    is_site = (copy == 0) | (not has_visits)
    sources = known[np.maximum(known.searchsorted(times) - 1, 0)]
    parts = [np.flatnonzero((table[time] == source).to_numpy() & is_site) for source in sources]

    others = [n for n in table.columns if n != time and str(table[n].dtype) != "geometry"]
    changing = [n for n in others if _changes(table[n][is_site], site[is_site], copy[is_site])]
    _review([table[n] for n in changing if n in needed], table[time], times, sources)
    rows = np.concatenate([np.arange(len(table)), *parts])
    is_new = np.arange(len(rows)) >= len(table)
    longer = table.iloc[rows].set_axis(_index(table.index[rows], is_new))
    longer[time] = pd.Index(table[time]).append(times.repeat(list(map(len, parts))))
    for name in others:
        if name in counted or (name in changing and name not in needed):
            longer[name] = longer[name].mask(is_new)
    return longer


def _changes(values: pd.Series, *site: np.ndarray) -> bool:
    codes = pd.Series(pd.factorize(values.astype(str))[0])
    return bool((codes.groupby(list(site)).nunique() > 1).any())


def _review(changing: list[pd.Series], time: pd.Series, new: pd.Index, sources: pd.Index) -> None:
    """Columns that a prediction needs, and whose values at the new times nobody has given."""
    wanted = f"{time.name} {quoted(map(label, new))}"
    cure = f"give the table rows for {wanted}, with those values and no counts"
    for values in changing:
        if (values.groupby(time.to_numpy()).nunique() <= 1).all():
            raise InputError(
                f"Column '{values.name}' has one value for each {time.name}, and none is known for "
                f"{wanted}. Do without that column, or {cure}."
            )
    if changing:
        warn(
            f"{quoted(values.name for values in changing)} changes over time, and for {wanted} "
            f"each site is taken to be as it was in {quoted(map(label, sources.unique()))}. The "
            f"error allows for no doubt about that. To assume otherwise, {cure}."
        )


def _index(rows: pd.Index, is_new: np.ndarray) -> pd.MultiIndex:
    """A new row is named by the line that it was copied from, but by no line of joined counts."""
    levels = [rows.get_level_values(n) for n in range(rows.nlevels) if rows.names[n] != checks.COPY]
    if len(origins.files(rows)) > 1:
        levels[-1] = levels[-1].where(~is_new, 0)
    copy = pd.Series(is_new).groupby(levels[0].to_numpy()).cumcount().rename(checks.COPY)
    return pd.MultiIndex.from_arrays([copy, *levels])
