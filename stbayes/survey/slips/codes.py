"""Numbers such as -9999 that stand for 'no data', and others as far out of place."""

import re
from collections.abc import Iterator

import numpy as np

from stbayes.errors import listing
from stbayes.survey.slips.places import outliers
from stbayes.survey.slips.slip import Correction, Records, Slip, are_whole, as_floats, number
from stbayes.tables.checks import Column

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_LONG = [*_NINES, 99.9, 99.99, 999.9, 999.99, 9999.9, 777, 888, 998, 7777, 8888, 9998, 32767]
_CODES = np.array([-1, -9, -77, -88, -32768, 65535, *_LONG, *np.negative(_LONG)])
_RASTER_BLANK = 1e30
_SIGNED = re.compile(r"temp|^t_?(min|max|mean|avg|air)|sst|celsius|deg|anomal|diff|change", re.I)


def codes_among(values: np.ndarray, name: Column, is_count: bool = False) -> np.ndarray:
    """Which values are a usual code, and also do not belong with the column's other values."""
    is_candidate = np.isin(values, _CODES) | (abs(values) > _RASTER_BLANK)
    rest = values[~is_candidate & ~np.isnan(values)]
    if not is_candidate.any() or len(rest) < 3:
        return np.zeros(len(values), dtype=bool)
    found = [
        code
        for code, repeats in zip(*np.unique(values[is_candidate], return_counts=True), strict=True)
        if _is_apart(code, repeats, rest) or _is_lone_negative(code, rest, name, is_count)
    ]
    return np.isin(values, found)


def _is_apart(code: float, repeats: int, rest: np.ndarray) -> bool:
    if abs(code) < 10:
        return False
    gap = max(code - rest.max(), rest.min() - code)
    # A real 99 is common enough among skewed counts to need more evidence than a real 999.
    if gap > np.ptp(rest) * (1.5 if 0 < code < 100 else 0.25):
        return True
    return bool(repeats >= 3 and repeats > 2 * np.sum(abs(rest - code) < abs(code) / 5))


def _is_lone_negative(code: float, rest: np.ndarray, name: Column, is_count: bool) -> bool:
    if code > 0 or rest.min() < 0:
        return False
    if _SIGNED.search(str(name)):
        return bool(rest.min() - code > np.ptp(rest) / 2)
    # A covariate with a few whole values, such as -1, 0 and 1, is a score.
    return is_count or code < -1 or len(np.unique(rest)) > (20 if are_whole(rest) else 5)


def are_unmistakable(codes: np.ndarray, low: float, high: float) -> bool:
    """Whether a covariate's codes lie too far from its range to be real values."""
    gaps = np.maximum(codes - high, low - codes)
    return bool(((gaps > high - low) & ((codes < -9) | (codes > 99))).any())


def spelt(codes: np.ndarray) -> str:
    return listing((f"{code:.10g}" for code in np.unique(codes)), 3)


def in_the_response(records: Records) -> Iterator[Slip]:
    for name in records.summands:
        values = as_floats(records.table[name])
        if values is not None and (coded := codes_among(values, name, is_count=True)).any():
            rows, rest = records.rows(coded), values[~coded]
            is_sure = values[coded].min() < -9 or records.is_moved_by(coded, values)
            yield Slip(
                f"'{name}' is {spelt(values[coded])} on {rows}, although its other values run from "
                f"{np.nanmin(rest):g} to {np.nanmax(rest):g}. Taken as it stands, that moves "
                f"its mean, and so the total, from {number(np.nanmean(rest))} to "
                f"{number(np.nanmean(values))} a row. If it is a code for 'not surveyed', "
                f"{records.set_aside}.",
                Correction(f"without the {spelt(values[coded])} in '{name}' on {rows}", coded),
                "codes" if is_sure else None,
            )


def in_covariates(records: Records) -> Iterator[Slip]:
    """Those that reach the fit. Any on unsurveyed rows alone are found as extrapolation."""
    for name in records.covariates:
        if (values := as_floats(records.table[name])) is None:
            continue
        odd = codes_among(values, name)
        if not (is_code := odd[records.surveyed].any()):
            odd = outliers(np.nan_to_num(abs(values - np.nanmedian(values))), 20)
        if odd[records.surveyed].any():
            rows, rest = records.rows(odd), values[~odd]
            usual, limits = float(np.nanmedian(rest)), (np.nanmin(rest), np.nanmax(rest))
            yield Slip(
                f"'{name}' is {spelt(values[odd])} on {rows}, out of place among its other values "
                f"of {limits[0]:.4g} to {limits[1]:.4g}. Taken as it stands, "
                "that distorts the fit and the total. If it is mistyped, or a code for 'no data', "
                f"fill in the true values or do without '{name}'.",
                Correction(
                    f"with '{name}' at its median of {usual:.4g} on {rows}", odd, name, usual
                ),
                "codes" if is_code and are_unmistakable(values[odd], *limits) else None,
            )
