"""Counts that do not look like those of a complete survey."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stbayes.errors import listing
from stbayes.survey.slips.slip import Correction, Records, Slip, are_whole, for_which, label, number

_TAIL = 10  # how many of the next largest values show what a large one is
_SURELY_MISSING = 15  # zeros: chance does not leave out as many


def deciding_rows(records: Records, known: np.ndarray) -> Iterator[Slip]:
    """Up to three values far above the rest, by the measure of the survey's own tail.

    `known` marks the rows that other checks have named.
    """
    rows = np.flatnonzero(records.surveyed & ~known)
    values = (records.counts / records.areas)[rows]
    if len(rows) < 10:
        return
    sizes = abs(values - np.median(values)) if np.quantile(values, 0.1) < 0 else abs(values)
    order = np.argsort(-sizes)[: _TAIL + 4]
    order, period = order[sizes[order] > 0], records.periods[0][rows]
    for count in (3, 2, 1):
        top = order[:count]
        if not _stand_apart(np.log(sizes[order]), count):
            continue
        share = sizes[top].sum() / sizes[np.isin(period, period[top])].sum()
        # One animal in a tiny plot is a great density, but no slip.
        if share > 0.2 and abs(records.counts[rows[top]]).min() > np.median(
            abs(records.counts[rows[order[count:]]])
        ):
            where = np.isin(np.arange(len(known)), rows[top])
            found = listing(f"{value:.10g}" for value in records.counts[where])
            named = records.rows(where)
            when = "" if records.time is None else " at that time"
            yield Slip(
                f"'{records.response}' is {found} on {named}, where the next largest "
                f"is {records.counts[rows[order[count]]]:.6g}. That is {share:.0%} of what was "
                f"counted{when}, so it decides the total. "
                f"If it is mistyped, correct it or {records.set_aside}. If it is real, expect the "
                "total to be far less certain than usual.",
                Correction(f"without the {found} in '{records.response}' on {named}", where),
            )
            return


def _stand_apart(logs: np.ndarray, count: int) -> bool:
    """In a Pareto tail, gaps between the largest logs are about the mean excess of the next."""
    tail = logs[count : count + _TAIL + 1]
    if len(tail) < 3:
        return False
    gap, usual = logs[count - 1] - tail[0], np.mean(tail[:-1] - tail[-1])
    least = np.log(5 if len(tail) > _TAIL else 30)
    return bool(gap > min(max(least, 4 * usual), np.log(30)))


def missing_zeros(records: Records) -> Iterator[Slip]:
    """Where ones are common, so are zeros."""
    counts, (period, times) = records.counts[records.surveyed], records.periods
    if counts.min() < 0 or not are_whole(counts):
        return
    cure = "give it a row with a count of 0"
    if counts.min() > 0:
        parts, least = {"": counts}, 4.0
    else:
        period, least = period[records.surveyed], 7.0
        has_zero = np.bincount(period, counts == 0, len(times)) > 0
        has_ones = np.bincount(period, counts == 1, len(times)) >= least
        parts = {
            f" for {records.time} {label(times[index])}": counts[period == index]
            for index in np.flatnonzero(~has_zero & has_ones)[:3]
        }
    for when, part in parts.items():
        if (zeros := _zeros_expected(part)) >= least:
            is_sure = (
                zeros >= _SURELY_MISSING and zeros * part.mean() > part.std() * len(part) ** 0.5
            )
            yield Slip(
                f"'{records.response}' is never zero{when}, although {np.sum(part == 1):,} of its "
                f"{len(part):,} counts are 1. That suggests {zeros:,.0f} or more missing rows of "
                f"zeros, which would make the total at least {zeros / len(part):.0%} too high. If "
                f"a site was surveyed and nothing was seen, {cure}.",
                check="zeros" if is_sure else None,
            )


def _zeros_expected(counts: np.ndarray) -> float:
    """From the ratios of the ones, twos and threes: as Poisson counts or, if clumped, geometric."""
    ones, twos, threes = (int(np.sum(counts == value)) for value in (1, 2, 3))
    if ones < 4 or len(counts) < 10 or ones == len(counts):
        return 0.0
    zeros = ones * (ones + twos) / max(2 * twos + 3 * threes, ones / 2)
    is_clumped = counts.var() > 1.5 * counts.mean() and ones >= max(twos, threes, len(counts) / 8)
    return float(max(zeros, ones) if is_clumped else zeros)


def below_the_count(totals: xr.Dataset, is_positive: np.ndarray) -> Iterator[Slip]:
    """`is_positive` marks the totals in which no count and no weight is negative."""
    estimate, observed, se = (totals[n].values.ravel() for n in ("estimate", "observed", "se"))
    # Among many small totals, a linear model leaves some just below by chance.
    short = is_positive & (observed - estimate > se * (0.1 if len(se) <= 20 else 2)) & (se > 0)
    if short.any():
        worst = np.argmax(np.where(short, observed - estimate, 0))
        which = for_which(totals["estimate"], worst)
        more = f", as are {short.sum() - 1:,} more" if short.sum() > 1 else ""
        yield Slip(
            f"The estimate{which}, {number(estimate[worst])}, is below the "
            f"{number(observed[worst])} that were counted{more}, because the model predicts "
            "negative counts. Use a family with a log link, such as 'negative_binomial', or a "
            "formula that does not extrapolate."
        )
