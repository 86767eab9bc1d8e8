"""Columns that the call does not name, and that show the data are not what it assumes."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from stbayes.errors import InputError, listing, quoted, unheard
from stbayes.survey import flags
from stbayes.survey.slips.slip import Correction, Records, Slip, are_whole, as_floats, label, number
from stbayes.tables import dates
from stbayes.tables.checks import Column

_FLOWN = re.compile(r"fl(own|ew|y|ight)|surveyed|sampled|visited|searched|counted|effort", re.I)
_DONE = re.compile(r"done|complete|skip|^ok$", re.I)
_PRESENT = re.compile(r"presen|occup|occur|detect|seen|sight|positive|zero|absen|empty|^pa$", re.I)
_YEAR = r"years?|yr|yyyy|season|winter|date|ann[eé]e|jahr|a[nñ]n?o|[aå]r"
_SURELY_TIME = re.compile(rf"((survey|sampl|obs|count|flight|tow)[a-z]*[\W_]*)?({_YEAR})", re.I)
_MAYBE_TIME = re.compile(
    r"year|yr|season|month|period|occasion|session|round|visit|^t(ime)?$", re.I
)
COORDINATE = re.compile(
    r"(utm|km|centr[a-z]*)?[\W_]*([xy]|lon|long|longitude|lat|latitude|east(ing)?|north(ing)?)"
    r"[\W_]*(coords?|km|m|utm)?",
    re.I,
)
_SITE = re.compile(r"(site|unit|plot|cell|station|block|quadrat|su)?[\W_]*(id|no|name)?", re.I)
_MOST_PERIODS = 60
_DAYS_BETWEEN_SURVEYS = 75


def flown_flag(records: Records) -> Iterator[Slip]:
    """A column with two values, one of which goes only with zeros and blanks."""
    is_zero = records.counts == 0
    for name, values in records.unused.items():
        if not (is_zero.any() or _FLOWN.search(str(name))) or values.iloc[:200].nunique() > 12:
            continue
        flag = flags.read(values)
        is_readable = not np.isnan(flag[values.notna().to_numpy()]).any()
        levels = np.nan_to_num(flag) if is_readable else pd.factorize(values)[0]
        distinct = np.unique(levels)
        for level in distinct if len(distinct) == 2 else ():
            off, is_usual = levels == level, is_readable and level == 0
            if not _marks_unflown(records, off, str(name), is_usual):
                continue
            used, shown = off & records.surveyed, values[off].dropna().map(label).unique()
            what = "count 0" if is_zero[used].all() else "have a count"
            cure = "remove those rows"
            if records.has_frame:
                cure = "leave their counts empty"
                if is_usual:
                    cure = f'give surveyed="{name}" (--surveyed {name})'
            # Otherwise it may mark a habitat in which nothing lives.
            words = [str(name), *map(str, values.dropna().unique())]
            is_named = any(_FLOWN.search(each) or _DONE.search(each) for each in words)
            is_sure = is_named and is_zero[used].all() and records.is_moved_by(used, records.counts)
            yield Slip(
                f"The unused column '{name}' is {quoted(shown, 3) or 'blank'} on {used.sum():,} "
                f"rows that all {what}: {records.rows(used)}. They are taken as surveyed, which "
                f"moves the mean, and so the total, from {number(np.nanmean(records.counts[~off]))}"
                f" to {number(np.nanmean(records.counts))} a row. If they were not, {cure}.",
                Correction(f"with the {used.sum():,} rows that '{name}' marks as unsurveyed", used),
                "flown" if is_sure else None,
            )
            return


def _marks_unflown(records: Records, off: np.ndarray, name: str, is_usual: bool) -> bool:
    inside, outside = records.counts[~off], records.counts[off & records.surveyed]
    blanks, inside = np.isnan(inside).sum(), inside[~np.isnan(inside)]
    # A habitat in which nothing lives has unsurveyed rows on both sides.
    if not len(outside) or not inside.any() or blanks > max(2, len(inside) / 10):
        return False
    if _FLOWN.search(name) and is_usual and not re.match(r"(not?|un)", name, re.I):
        return True
    if outside.any() or _PRESENT.search(name):
        return False
    if inside.all():
        # So far this may only say whether anything was seen. Then small counts would be common.
        is_gap = are_whole(inside) and np.sum(inside == 1) <= len(outside) / 25
        return len(outside) >= 3 and (is_gap or bool(_FLOWN.search(name)))
    return bool(len(outside) * np.log(np.mean(records.counts[records.surveyed] == 0)) < -9)


def pooled_times(records: Records) -> Iterator[Slip]:
    """A column that sorts the surveyed rows into years or seasons."""
    counts = (records.counts / records.areas)[records.surveyed]
    period = records.periods[0][records.surveyed]
    for name, values in records.unused.items():
        if records.time is not None and "season" not in str(name).lower():
            continue
        levels = _as_periods(values[records.surveyed], str(name))
        if levels is None:
            continue
        codes, labels = pd.factorize(levels, sort=True)
        sizes = np.bincount(codes[codes >= 0], minlength=1)
        if np.sum(sizes >= 3) < 2 or len(sizes) > _MOST_PERIODS:
            continue
        if len(np.unique(period * (len(sizes) + 1) + codes + 1)) == len(np.unique(period)):
            continue
        is_sure = records.time is None and _SURELY_TIME.fullmatch(str(name))
        if is_sure or _differ(counts[codes >= 0], codes[codes >= 0]):
            means = np.bincount(codes[codes >= 0], counts[codes >= 0]) / sizes
            each = (f"{number(m)} in {label(n)}" for n, m in zip(labels, means, strict=True))
            cure = f'give time="{name}" (--time {name}), or keep the rows of one'
            if not records.has_frame or records.time is not None:
                cure = "analyse the rows of each separately"
            yield Slip(
                f"The unused column '{name}' splits the counts into {len(labels)} times, with "
                f"means of {listing(each, 6)}. They are pooled as one survey, so the total is that "
                f"of none of them. If they are separate surveys, {cure}."
            )
            return


def _as_periods(values: pd.Series, name: str) -> pd.Series | None:
    """The values if they can be years or seasons; for dates, the start of each bout of them."""
    first = values.iloc[:50].dropna()
    numbers = as_floats(values)
    if numbers is not None and len(first) and first.between(19000101, 21001231).all():
        values = pd.to_datetime(values.astype(float), format="%Y%m%d", errors="coerce")
    elif values.dtype.kind == "O" and len(first) and dates.are_dates(first):
        values = _as_dates(values)
        first = values.iloc[:50].dropna()
    elif values.dtype.kind != "M" and re.search("date", name, re.I):
        return None
    if values.dtype.kind == "M":
        days = values.dropna().drop_duplicates().sort_values()
        starts = days.where(~(days.diff() < pd.Timedelta(days=_DAYS_BETWEEN_SURVEYS))).ffill()
        return values.map(dict(zip(days, starts.dt.date, strict=True)))
    is_year = first.astype(str).str.match(r"(19[5-9]|20[0-6])\d(\.0$|$|[-/_ ]\D*\d*$)")
    is_named = _MAYBE_TIME.search(name) or _SURELY_TIME.fullmatch(name)
    if not is_named and not (len(first) and is_year.all()):
        return None
    return values if numbers is not None else values.astype(str).where(values.notna())


def _as_dates(values: pd.Series) -> pd.Series:
    """Dates or, if they are in doubt, their years."""
    try:
        with unheard():
            return dates.parse(values.to_frame("date"), "date", dates.day_comes_first(values))
    except InputError:
        return values.astype(str).str.extract(r"(\d{4})", expand=False)


def _differ(counts: np.ndarray, codes: np.ndarray) -> bool:
    """Kruskal and Wallis's test, at one in a thousand."""
    ranks, sizes = pd.Series(counts).rank().to_numpy(), np.bincount(codes)
    between = np.sum(np.bincount(codes, ranks - ranks.mean()) ** 2 / sizes)
    return bool(ranks.var() > 0 and chdtrc(len(sizes) - 1, between / ranks.var()) < 0.001)


def sites_of(records: Records) -> np.ndarray | None:
    """A number for each row's site, where the call names no coordinates but the columns do."""
    key: list[Column] = [name for name in records.unused if COORDINATE.fullmatch(str(name))]
    if len(key) < 2:
        key = [name for name in records.unused if _SITE.fullmatch(str(name))]
    if not key:
        return None
    table = pd.DataFrame({index: records.unused[name].to_numpy() for index, name in enumerate(key)})
    return table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()


def repeated_sites(records: Records, sites: np.ndarray) -> Iterator[Slip]:
    """A column, each of whose levels lists the same sites again."""
    cells = pd.factorize(sites * len(records.periods[1]) + records.periods[0])[0]
    times = len(cells) / (cells.max() + 1)
    if times < 1.5 or cells.max() < 10:
        return
    for name, values in records.unused.items():
        codes, labels = pd.factorize(values)
        if len(labels) <= 1.5 * times and pd.Index(cells * (len(labels) + 1) + codes).is_unique:
            cure = "keep the rows of one"
            if records.time is None:
                cure = f'give time="{name}", or {cure}'
            # Otherwise it may name blocks, within each of which the sites are numbered afresh.
            is_time = _as_periods(values, str(name)) is not None
            yield Slip(
                f"The unused column '{name}' repeats the sites, for {listing(map(label, labels))}; "
                f"see {records.rows(cells == np.bincount(cells).argmax())}. They are summed as one "
                f"population, so the total is about {times:.3g} times that of one survey. If they "
                f"are separate surveys, {cure}.",
                check="times" if is_time else None,
            )
            return
