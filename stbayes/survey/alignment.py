"""Another table's places, times and units, recognised as the survey's own."""

import numpy as np
import pandas as pd

from stbayes.geometry.lattices import nearest
from stbayes.tables import dates

# Shares of the distance between sites. Within the first, two places are always one. Within the
# second, they are if too many pairs are that close for chance.
SAME, ROUNDED = 1e-3, 0.05


def same_sites(sites: np.ndarray, known: np.ndarray, within: float, is_listed: bool) -> np.ndarray:
    """The distinct `sites`, each moved onto the `known` one that it is but for rounding.

    Both are complex. `is_listed` says that the known sites are a population, and no mere sample.
    """
    if len(known) < 2 or np.isin(sites, known).all():
        return sites
    gaps, which = nearest(sites, known)
    apart, cell = nearest(known, known, 2)[0], nearest(sites, sites[which], 2)[0]
    spacing = np.minimum(np.minimum(apart, np.median(apart)), cell)
    is_same = gaps < within * spacing
    if is_same.sum() < max(0.2 * np.sum(gaps <= spacing), 1 if is_listed else 3):
        is_same = gaps < SAME * spacing
    sites = sites.copy()
    sites[which[is_same]] = known[is_same]
    return sites


def in_days(times: pd.Series, own: pd.Series) -> np.ndarray:
    """Dates on the survey's clock. Where one has no zone, it is local time unless UTC fits."""
    instants, known = dates.in_days(times), dates.in_days(own)
    if times.dt.tz is None and own.dt.tz is not None:
        local = times.dt.tz_localize(own.dt.tz, ambiguous=True, nonexistent="shift_forward")
    elif times.dt.tz is not None and own.dt.tz is None:
        local = times.dt.tz_localize(None)
    else:
        local = times
    readings = dates.in_days(local), instants
    days = max(readings, key=lambda each: np.isin(known, each).sum())
    # A survey that has one time a day is dated by the day, whatever the hour or the zone.
    ours, theirs = _by_day(own, known), _by_day(times, days)
    ours = ours[~ours.isin(days)]
    shared = theirs[~theirs.isin(known)].index.intersection(ours.index)
    if not len(shared) or (np.diff(np.unique(known)) < 0.9).any():
        return days
    moved = pd.Series(ours[shared].to_numpy(), theirs[shared].to_numpy()).reindex(days).to_numpy()
    return np.where(np.isnan(moved), days, moved)


def _by_day(times: pd.Series, days: np.ndarray) -> pd.Series:
    """The times that are alone in their day, under its date."""
    distinct, first = np.unique(days, return_index=True)
    found = pd.Series(distinct, times.iloc[first].dt.tz_localize(None).dt.normalize().array)
    return found[~found.index.duplicated(keep=False)]


def same_times(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Times, with those that are the survey's but for single precision made so."""
    distinct, index = np.unique(times, return_inverse=True)
    gaps, which = nearest(distinct, known)
    spacing = np.minimum(nearest(known, known, 2)[0], nearest(distinct, distinct[which], 2)[0])
    is_same = gaps < np.minimum(1e-7 * abs(known), 0.1 * spacing)
    distinct[which[is_same]] = known[is_same]
    return distinct[index]


def kinds(
    table: pd.DataFrame, places: np.ndarray, own: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Codes for the rows of both tables, from labels such as a season that both have.

    Only labels that tell apart the first table's rows at one of its `places` are used.
    """
    codes = np.zeros(len(table) + len(own), dtype=int)
    for name in table.columns.intersection(own.columns) if not pd.Index(places).is_unique else ():
        ours, theirs = own[name], table[name]
        if ours.ndim > 1 or theirs.ndim > 1 or ours.hasnans or theirs.hasnans:
            continue
        if ours.dtype.kind == "f" and theirs.dtype.kind == "f" and (theirs % 1 != 0).any():
            continue  # A measurement, and no label.
        values = pd.factorize(pd.concat([theirs, ours]).astype(object).map(_text))[0]
        first, second = values[: len(table)], values[len(table) :]
        is_shared = np.isin(first, second).all() or np.isin(second, first).all()
        if is_shared and pd.Series(first).groupby(places).nunique().max() > 1:
            codes = pd.factorize(codes * len(values) + values)[0]
    return codes[: len(table)], codes[len(table) :]


def _text(label: object) -> str:
    return str(label).removesuffix(".0")
