"""Building the full frame from the separate tables that agencies hold."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from stbayes.errors import InputError, check_choice, explaining_memory, quoted, warn
from stbayes.survey import matching
from stbayes.survey.slips.review import announce
from stbayes.survey.slips.slip import Records, label
from stbayes.survey.slips.times import stray_times
from stbayes.tables import checks, dates, names, origins
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.checks import Column

# Flights this close together, over different sites, are more likely one survey than two.
_DAYS_IN_A_SURVEY = 14
_SUM = re.compile(r"(?i)(grand )?totals?:?")


@explaining_memory()
@quiet_arithmetic
def build_frame(
    sites: checks.Table,
    counts: checks.Table,
    *,
    site: str | Sequence[str],
    time: str | None,
    times: Iterable[object] | None = None,
    repeats: str | None = None,
    merge_spellings: names.Merging = False,
    must_agree: Collection[str] | None = None,
) -> pd.DataFrame:
    """One row for every site at every time, with counts where there are any.

    Args:
        sites: One row for each site of the region, surveyed or not, with its coordinates or its
            geometry, and its covariates. If it has the time column too, it holds one row for each
            site and time, which suits strata that change.
        counts: One row for each site and time that was surveyed. Zeros must be written out.
        site: The column, or columns, that identify a site in both tables.
        time: The time column of `counts`, or None for a single survey. Text is read as dates.
        times: Further times wanted, past or future. Those in `counts` are always included.
        repeats: "visits" or "units", as in the model. A site may then have several counts at one
            time, and gets a row for each.
        merge_spellings: Take codes and names of sites, such as "a1" and "A1", to be the same. In
            other columns, words such as "High" and "HIGH" become one anyway, with a notice.
            "never" leaves all text as it was typed.
        must_agree: The columns that may not differ between the tables: by default, all. Any other
            that differs is kept twice, with "_counts" after the name of the counts' own.
    """
    key = checks.column_list(site)
    when: list[Column] = [] if time is None else [time]
    if repeats is not None:
        check_choice("repeats", repeats, ["visits", "units"])
    if not key or time in key:
        raise InputError("site= (--site) must name the column of sites, and not that of times.")
    if time is None and times is not None:
        raise InputError("times= needs the time column, as time=.")
    sites = _keyed(sites, "sites", key, time)
    counts = _keyed(counts, "counts", [*key, *when], time)
    names.check_merging(merge_spellings)
    if merge_spellings != "never":
        sites, counts = _with_levels_merged(sites, counts, key, codes=bool(merge_spellings))
    merge_spellings = merge_spellings not in (False, "never")
    _check_once(sites, "sites", [*key, *when] if time in sites.columns else key, merge_spellings)
    _check_repeats(counts, key, time, repeats, merge_spellings)
    listed, counted = matching.numbered([sites, counts], key, merge_spellings)
    if (unknown := ~np.isin(counted, listed)).any():
        matching.refuse_unknown(sites, counts, key, unknown, _title(sites, "sites"))

    frame = sites if time is None else _over_times(sites, counts, time, times)
    cells, counted_cells = matching.numbered([frame, counts], [*key, *when], merge_spellings)
    if (unlisted := ~np.isin(counted_cells, cells)).any():
        _refuse_unlisted(sites, counts, [*key, *when], unlisted)
    if time is not None:
        _review_times(counts, time, counted)
    rows, source = _paired(cells, counted_cells)
    frame = frame.iloc[rows].set_axis(_index(frame.index[rows], counts.index, source))
    for name in counts.columns.difference([*key, *when], sort=False):
        values = counts[name].reset_index(drop=True).reindex(source).set_axis(frame.index)
        if name in frame.columns:
            if not (differs := _differs(frame[name], values, merge_spellings)).any():
                continue
            if str(values.dtype) != "geometry" and (must_agree is None or name in must_agree):
                _refuse_difference(frame[name], counts, source, differs)
            while name in frame.columns or name in counts.columns:
                name = f"{name}_counts"
        frame[name] = values
    return frame


def _with_levels_merged(
    sites: pd.DataFrame, counts: pd.DataFrame, key: list[Column], codes: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The counts take the spellings of the sites. Sites' names are matched, and never rewritten."""

    def merged(table: pd.DataFrame, like: pd.DataFrame | None) -> pd.DataFrame:
        factors = [name for name in names.likely_factors(table) if name not in key]
        return names.with_levels_merged(table, factors, like, codes)

    sites = merged(sites, None)
    return sites, merged(counts, sites)


def _title(table: pd.DataFrame, which: str) -> str:
    return next((file for _, file in origins.files(table.index).values()), f"the {which} table")


def _keyed(given: checks.Table, which: str, key: list[Column], time: Column) -> pd.DataFrame:
    """A copy, with a whole key under the names that were asked for."""
    table = checks.as_table(given, which, keep_geometry=which == "sites")
    table = names.as_asked(table, [*key, time])
    has_time = time is not None and time in table.columns
    for name in dict.fromkeys([*key, time] if has_time else key):
        role = f"the key of the {which} table"
        values = checks.column(table, name, f"the key of {_title(table, which)}")
        text = values.astype(str).str.strip()
        checks.complete(values.mask((text == "").to_numpy()).to_frame(name), name, role)
        if _SUM.fullmatch(str(text.iloc[-1])) and (text == text.iloc[-1]).sum() == 1:
            raise InputError(
                f"Column '{name}' has '{text.iloc[-1]}' on "
                f"{checks.name_rows(table, np.array([-1]))}, which looks like a sum of the rows "
                "above. Remove it or, if it is a site, rename it."
            )
    if has_time and names.is_text(table[time]) and dates.are_dates(table[time]):
        table[time] = dates.as_times(table, time)
    return table


def _repeated(table: pd.DataFrame, key: list[Column], merge_spellings: bool) -> np.ndarray:
    (codes,) = matching.numbered([table], key, merge_spellings)
    return pd.Series(codes).duplicated(keep=False).to_numpy()


def _each(table: pd.DataFrame, key: list[Column], chosen: np.ndarray) -> str:
    """A line for each value of the key among the chosen rows."""
    rows = np.flatnonzero(chosen)
    groups = pd.Series(rows).groupby(matching.numbered([table.iloc[rows]], key, False)[0])
    lines = []
    for _, (_, group) in zip(range(matching.MOST_NAMED), groups, strict=False):
        values = ", ".join(label(table[name].iloc[group.iloc[0]]) for name in key)
        lines.append(f"\n  '{values}' on {checks.name_rows(table, group.to_numpy())}")
    if more := groups.ngroups - len(lines):
        lines.append(f"\n  and {more:,} more")
    return "".join(lines) + "\n"


def _check_once(
    table: pd.DataFrame, which: str, key: list[Column], merge_spellings: bool, cure: str = ""
) -> None:
    if (repeated := _repeated(table, key, merge_spellings)).any():
        raise InputError(
            f"The {which} table repeats the same {quoted(key)} on "
            f"{checks.name_rows(table, repeated)}:{_each(table, key, repeated)}"
            f"Keep one row for each{cure or ', or give each site a name of its own'}."
        )


def _check_repeats(
    counts: pd.DataFrame, site: list[Column], time: Column, repeats: str | None, merge: bool
) -> None:
    key = site if time is None else [*site, time]
    if repeats is None:
        cure = ", adding up any rows that are single groups of animals"
        if time is None:
            cure += ". If they are separate surveys, name the time column (--time)"
        cure += ". If the site was counted again, give repeats='visits' (--repeats visits)"
        _check_once(counts, "counts", key, merge, cure)
    elif repeats == "units" and (repeated := _repeated(counts, key, merge)).any():
        warn(
            f"The same {quoted(key)} is on {checks.name_rows(counts, repeated)}. As units, each of "
            "those rows adds to a total over the sites, so such a site counts more than once. If "
            "they are repeated counts of one site, give repeats='visits' (--repeats visits)."
        )


def _over_times(
    sites: pd.DataFrame, counts: pd.DataFrame, time: str, times: Iterable[object] | None
) -> pd.DataFrame:
    wanted = _wanted_times(counts[time], times)
    if time not in sites.columns:
        rows = np.tile(np.arange(len(sites)), len(wanted))
        return sites.iloc[rows].assign(**{time: wanted.repeat(len(sites))})
    listed = set(sites[time])
    if absent := [value for value in wanted if value not in listed]:
        counted = counts[time].isin(absent).to_numpy()
        where = f" See the counts on {checks.name_rows(counts, counted)}." if counted.any() else ""
        raise InputError(
            f"There is a column '{time}' in {_title(sites, 'sites')}, but no rows for "
            f"{quoted(map(label, absent))}.{where} Add those rows, or drop that column if the "
            "sites are the same at every time."
        )
    return sites if times is None else sites[sites[time].isin(wanted)]


def _wanted_times(surveyed: pd.Series, times: Iterable[object] | None) -> pd.Index:
    known = pd.Index(surveyed.unique().tolist())
    if times is None:
        return known.sort_values()
    further = pd.Index(list(times) if pd.api.types.is_list_like(times) else [times])
    if known.inferred_type in ("datetime64", "date") and further.dtype.kind not in "iuf":
        further = pd.to_datetime(further, format="ISO8601", errors="coerce").tz_localize(None)
        has_clock = known.dtype.kind == "M"
        further = further.tz_localize(known.tz) if has_clock else pd.Index(further.date)
    kinds = {i.dtype.kind in "iuf" or i.inferred_type for i in (known, further) if len(i)}
    if further.hasnans or len(kinds) > 1:
        raise InputError(
            f"times must be values like those in column '{surveyed.name}', such as "
            f"{quoted(known, 2)}."
        )
    return known.union(further.unique()).sort_values() if len(further) else known.sort_values()


def _refuse_unlisted(
    sites: pd.DataFrame, counts: pd.DataFrame, key: list[Column], unlisted: np.ndarray
) -> None:
    raise InputError(
        f"There is a column '{key[-1]}' in {_title(sites, 'sites')}, so it needs a row for each "
        f"site and time. It has none for these counts:{_each(counts, key, unlisted)}Add those "
        "rows, or drop that column if the sites are the same at every time."
    )


def _review_times(counts: pd.DataFrame, time: str, site: np.ndarray) -> None:
    """Once every site has a row at every time, nothing would show these."""
    records = Records(counts, "", np.zeros(len(counts)), (), time=time)
    announce(stray_times(records))
    period, times = records.periods
    if times.dtype.kind != "M":
        return
    for first in np.flatnonzero(np.diff(times) <= pd.Timedelta(days=_DAYS_IN_A_SURVEY)):
        if not np.isin(site[period == first], site[period == first + 1]).any():
            warn(
                f"Different sites were counted on {label(times[first])} and "
                f"{label(times[first + 1])}, and each of the {len(times)} dates in '{time}' gets a "
                "total of its own. If a survey took several days, give its rows one date, or use "
                "a column of years as the time."
            )
            return


def _paired(cells: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the join: its row of the frame, and its row of the counts or −1."""
    position = pd.Index(cells).get_indexer(counted)
    unsurveyed = np.setdiff1d(np.arange(len(cells)), position)
    rows = np.append(position, unsurveyed)
    source = np.append(np.arange(len(counted)), np.full(len(unsurveyed), -1))
    order = np.argsort(rows, kind="stable")
    return rows[order], source[order]


def _index(in_sites: pd.Index, counts: pd.Index, source: np.ndarray) -> pd.Index:
    """Tables that know their files' lines pass them on."""
    if any(each.nlevels > 1 or not origins.files(each) for each in (in_sites, counts)):
        return pd.RangeIndex(len(source))
    copy = pd.Series(in_sites).groupby(in_sites.to_numpy()).cumcount()
    levels = [copy, in_sites, np.append(counts, 0)[source]]
    return pd.MultiIndex.from_arrays(levels, names=[checks.COPY, in_sites.name, counts.name])


def _differs(in_sites: pd.Series, in_counts: pd.Series, merge_spellings: bool) -> np.ndarray:
    given = in_counts.notna().to_numpy()
    if str(in_counts.dtype) == "geometry":
        return given
    if {in_sites.dtype.kind, in_counts.dtype.kind} <= set("biuf"):
        ours, theirs = (v.to_numpy(float, na_value=np.nan) for v in (in_sites, in_counts))
        # A spreadsheet keeps 15 digits, and its CSV about 10.
        return given & ~np.isclose(ours, theirs, rtol=1e-9, atol=0)
    ours, theirs = (matching.spelt(v, merge_spellings) for v in (in_sites, in_counts))
    return given & (ours != theirs)


def _refuse_difference(
    in_sites: pd.Series, counts: pd.DataFrame, source: np.ndarray, differs: np.ndarray
) -> None:
    name, first = in_sites.name, np.flatnonzero(differs)[source[differs].argmin()]
    ours, theirs = in_sites.iloc[first], counts[name].iloc[source[first]]
    listed = "blank" if pd.isna(ours) else f"'{label(ours)}'"
    if origins.files(in_sites.index):
        listed += f" on {origins.name(in_sites.index[[first]].droplevel(-1))}"
    raise InputError(
        f"Column '{name}' is in both tables, and they disagree for the counts on "
        f"{checks.name_rows(counts, np.sort(source[differs]))}. The first has '{label(theirs)}', "
        f"where its site's is {listed}. Correct it, or drop the column from one table. If it "
        "changes over time, give the sites table the time column and a row for each site and time."
    )
