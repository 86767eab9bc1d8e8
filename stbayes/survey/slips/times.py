"""Times that are mistyped, or that lack some of their sites."""

from collections.abc import Iterator

import numpy as np

from stbayes.errors import listing
from stbayes.survey.slips.places import outliers
from stbayes.survey.slips.slip import Records, Slip, label


def stray_times(records: Records) -> Iterator[Slip]:
    """A time with a row or two, far from the others or where they have dozens."""
    period, times = records.periods
    if len(times) < 2 or times.dtype.kind not in "iufM":
        return
    sizes, is_date = np.bincount(period), times.dtype.kind == "M"
    usual = np.median(sizes[period])
    along = (times - times[0]).to_numpy().astype(float)[period]
    stray = outliers(abs(along - np.median(along)), 4)
    stray &= sizes[period] <= max(usual / 5, 1)
    if not is_date and usual >= 20:
        stray |= sizes[period] <= max(min(usual / 20, 3), 1)
    if stray.any() and stray.mean() <= 0.05:
        which, rest = np.unique(period[stray]), times[np.unique(period[~stray])]
        span = listing(dict.fromkeys([label(rest[0]), label(rest[-1])])).replace(" and ", " to ")
        count = "one site" if stray.sum() == 1 else f"{stray.sum()} sites"
        yield Slip(
            f"{records.time} {listing(map(label, times[which]))} has only {count}, on "
            f"{records.rows(stray)}, where the other times ({span}) have about {usual:,.0f}. It "
            "gets a total of its own, and is missing from that of its true time. If it is "
            f"mistyped, correct '{records.time}' there."
        )


def flown_rows_only(records: Records) -> Iterator[Slip]:
    """A time whose every row was surveyed, and which has far fewer rows than the fullest."""
    period, times = records.periods
    sizes, blanks = np.bincount(period), np.bincount(period, ~records.surveyed)
    short = (blanks == 0) & (sizes < 0.9 * sizes.max()) & (sizes > 3) & (blanks[sizes.argmax()] > 0)
    if short.any():
        each = (f"{label(times[i])} has {sizes[i]:,}" for i in np.flatnonzero(short))
        yield Slip(
            f"Some times have fewer sites than the {sizes.max():,} of {records.time} "
            f"{label(times[sizes.argmax()])}: {listing(each)}, on {records.rows(short[period])}. "
            "All of those were surveyed, so they are totalled as a census with no error, and about "
            f"{1 - sizes[short].min() / sizes.max():.0%} of the region is left out. Add a row with "
            "an empty count for each site that was not surveyed: see stb.build_frame.",
            check="sites" if (short[period] & records.wanted).any() else None,
        )


def lacking_sites(records: Records, sites: np.ndarray) -> Iterator[Slip]:
    """In a table of the same sites at each time, the times that lack some."""
    period, times = records.periods
    sizes, blanks = np.bincount(period), np.bincount(period, ~records.surveyed)
    frequency = np.bincount(sites)
    fullest = np.bincount(period, frequency[sites]).argmax()
    usual = np.isin(sites, sites[period == fullest])
    if not blanks.any() or sizes[fullest] < 0.9 * np.count_nonzero(frequency):
        return
    lacks = len(np.unique(sites[period == fullest])) - np.bincount(period, usual).astype(int)
    # The checks above name a stray time, and one that has only its surveyed rows.
    short = (lacks > 0) & (sizes > 3) & ((blanks > 0) | (sizes >= 0.9 * sizes.max()))
    if short.any():
        worst = np.argmax(lacks * short)
        absent = (period == fullest) & ~np.isin(sites, sites[period == worst])
        each = (f"{label(times[i])} lacks {lacks[i]:,}" for i in np.flatnonzero(short))
        hint = ""
        if (new := ~usual & short[period]).any():
            hint = f"The coordinates on {records.rows(new)} may be mistyped. "
        yield Slip(
            f"Of the {sizes[fullest]:,} sites of {records.time} {label(times[fullest])}, "
            f"{listing(each)}, such as {'those' if absent.sum() > 1 else 'that'} on "
            f"{records.rows(absent)}. {hint}"
            f"The total for {label(times[worst])} leaves out {lacks[worst] / sizes[fullest]:.1%} "
            "of those sites. Give every site a row at every time: see stb.build_frame."
        )


def fewer_rows(records: Records) -> Iterator[Slip]:
    """As `lacking_sites`, where nothing names the sites but most times have as many rows."""
    period, times = records.periods
    sizes, blanks = np.bincount(period), np.bincount(period, ~records.surveyed)
    short = (sizes < sizes.max()) & (sizes > 3) & ((blanks > 0) | (sizes >= 0.9 * sizes.max()))
    if short.any() and np.sum(sizes == sizes.max()) >= max(2, len(sizes) / 2):
        each = (f"{label(times[i])} has {sizes[i]:,}" for i in np.flatnonzero(short))
        yield Slip(
            f"Most values of '{records.time}' have {sizes.max():,} sites, but {listing(each)}, so "
            f"a total leaves out up to {1 - sizes[short].min() / sizes.max():.1%} of the region. "
            "Give every site a row at every time: see stb.build_frame."
        )
