"""Building the full frame from the separate tables that agencies hold."""

from collections.abc import Iterable, Sequence

import pandas as pd

from stbayes.errors import InputError, quoted
from stbayes.tables import checks


def build_frame(
    sites: pd.DataFrame,
    counts: pd.DataFrame,
    *,
    site: str | Sequence[str],
    time: str,
    times: Iterable[object] | None = None,
) -> pd.DataFrame:
    """One row for every site at every time, with counts where there are any.

    Args:
        sites: One row for each site of the region, surveyed or not, with its coordinates and
            covariates. If it has the time column too, it holds one row for each site and time,
            which suits strata that change.
        counts: One row for each site and time that was surveyed. Zeros must be written out.
        site: The column, or columns, that identify a site in both tables.
        time: The time column of `counts`.
        times: Further times wanted, past or future. Those in `counts` are always included.
    """
    sites, counts = checks.as_table(sites, "sites"), checks.as_table(counts, "counts")
    key = checks.column_list(site)
    site_key = [*key, time] if time in sites.columns else key
    _check_key(sites, site_key, "sites")
    _check_key(counts, [*key, time], "counts")
    wanted = _wanted_times(counts[time], times)

    if time in sites.columns:
        if absent := [value for value in wanted if value not in set(sites[time])]:
            raise InputError(
                f"The sites table has a '{time}' column but no rows for {quoted(absent)}. Add "
                "them, or drop that column if the sites are the same at every time."
            )
        frame = sites if times is None else sites[sites[time].isin(wanted)]
    else:
        frame = pd.DataFrame({time: wanted}).merge(sites, how="cross")[[*sites.columns, time]]

    position = _index(frame, [*key, time]).get_indexer(_index(counts, [*key, time]))
    if (position < 0).any():
        examples = quoted(counts.loc[position < 0, key[0]].unique(), 3)
        raise InputError(
            f"The counts on {checks.name_rows(counts, position < 0)} are for sites ({examples} in "
            f"'{key[0]}') that the sites table lacks. Add those sites, or correct their names; "
            "a site must have the same spelling and type in both tables."
        )
    frame = frame.reset_index(drop=True)
    for name in counts.columns.difference([*key, time], sort=False):
        if name in frame.columns:
            _check_agreement(counts, name, frame[name].iloc[position])
        else:
            frame[name] = counts[name].set_axis(position).reindex(frame.index)
    return frame


def _index(table: pd.DataFrame, key: list[checks.Column]) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(table[key])


def _check_key(table: pd.DataFrame, key: list[checks.Column], which: str) -> None:
    for name in key:
        checks.complete(table, name, f"the key of the {which} table")
    if (repeated := table.duplicated(key, keep=False).to_numpy()).any():
        raise InputError(
            f"The {which} table repeats the same {quoted(key)} on "
            f"{checks.name_rows(table, repeated)}. Keep one row for each."
        )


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


def _check_agreement(counts: pd.DataFrame, name: str, in_sites: pd.Series) -> None:
    given = counts[name].notna().to_numpy()
    ours, theirs = (v.to_numpy(dtype=object, na_value=None) for v in (counts[name], in_sites))
    if (differs := given & (ours != theirs)).any():
        raise InputError(
            f"Column '{name}' is in both tables, and they disagree on the counts' "
            f"{checks.name_rows(counts, differs)}. Drop it from one table or, if it changes over "
            "time, give the sites table a row for each site and time."
        )
