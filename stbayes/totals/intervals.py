"""Intervals that keep their level on skewed populations. docs/totals.md gives the reasons."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from stbayes.totals.groups import Groups
from stbayes.totals.joint import diagonal
from stbayes.totals.results import ERROR, FIGURES, FREEDOM, critical_value

INTERVALS = ("calibrated", "normal")
# Beyond this, Student's t is the normal.
NORMAL_FREEDOM = 1e9
# Beyond this coefficient of variation an interval grows no more lopsided.
_MOST_SKEW = 1.0
_SIDES = np.array([[-1], [1]])


class Calibration(NamedTuple):
    """For the unobserved parts of k totals."""

    error: np.ndarray  # their mean squared errors (k,), or the whole matrix (k, k)
    freedom: np.ndarray  # (2, k): the degrees of freedom for the lower and for the upper limit
    is_positive: np.ndarray  # (k,): whether they cannot be negative
    extra: np.ndarray | float = 0  # (k,): more variance, for each total's own limits alone


def calibrate(totals: xr.Dataset, groups: Groups, calibration: Calibration) -> xr.Dataset:
    """The totals with new limits, and with what `difference` and `ratio` need for theirs."""
    error, freedom, is_positive, extra = calibration
    observed, estimate = (totals[name].values.ravel() for name in ("observed", "estimate"))
    spreads = np.sqrt(np.maximum(np.diagonal(error) if error.ndim == 2 else error, 0) + extra)
    margins, rest = t_value(freedom, totals.attrs["level"]) * spreads, estimate - observed
    lopsided = _on_log_scale(rest, margins, critical_value(totals.attrs["level"]))
    symmetric = rest + _SIDES * t_value(freedom[0], totals.attrs["level"]) * spreads
    lower, upper = observed + np.where(is_positive, lopsided, symmetric)
    totals = totals.assign(lower=groups.label(lower), upper=groups.label(upper))
    if error.ndim == 2:
        totals[ERROR] = groups.label_pairs(error)
        totals[FREEDOM] = groups.label(freedom[0])
    return totals.assign_attrs(interval="calibrated")


def as_normal(totals: xr.Dataset) -> xr.Dataset:
    margin = critical_value(totals.attrs["level"]) * totals["se"]
    limits = {"lower": totals["estimate"] - margin, "upper": totals["estimate"] + margin}
    return totals.assign(limits).assign_attrs(interval="normal")


def above_observed(totals: xr.Dataset, is_positive: xr.DataArray) -> xr.Dataset:
    """Gaussian draws can fall below what was counted, where the total cannot."""
    floor = totals["observed"].where(is_positive, -np.inf)
    return totals.assign({name: np.maximum(totals[name], floor) for name in ("lower", "upper")})


def with_longer_tail(totals: xr.Dataset, where: xr.DataArray) -> xr.Dataset:
    """The upper limit is at least that on the log scale of the unobserved part."""
    if not where.any():
        return totals
    z, rest = critical_value(totals.attrs["level"]), totals["estimate"] - totals["observed"]
    margins = np.tile(z * totals["se"].values.ravel(), (2, 1))
    upper = totals["observed"] + _on_log_scale(rest.values.ravel(), margins, z)[1].reshape(
        rest.shape
    )
    totals = totals.assign(upper=totals["upper"].where(~where, np.maximum(totals["upper"], upper)))
    return totals.assign_attrs(interval="equal-tailed with a longer upper tail")


def t_value(freedom: ArrayLike, level: float) -> np.ndarray:
    return stdtrit(freedom, (1 + level) / 2)


def implied_levels(totals: xr.Dataset) -> set[float]:
    """The levels that some totals' limits prove, for a join that has kept only one attribute.

    Each kind of limit is worked out again at each round level. No match proves nothing.
    """
    if not all(name in totals for name in ("lower", "upper", "observed")):
        return set()
    levels = np.union1d(np.arange(100, 200) / 200, [0.999, totals.attrs["level"]])[:, None]
    like = totals["estimate"]

    def flat(values: xr.DataArray) -> np.ndarray:
        return values.variable.set_dims(dict(like.sizes)).values.ravel()

    estimate, se, lower, upper, observed = (flat(totals[name]) for name in (*FIGURES, "observed"))
    z, rest = ndtri((1 + levels) / 2), estimate - observed

    def gives(limit: np.ndarray, found: np.ndarray) -> np.ndarray:
        return abs(found - limit) < 1e-10 * abs(estimate - limit)

    matches = gives(lower, estimate - z * se) | gives(upper, estimate + z * se)
    matches |= gives(upper, estimate * np.exp(z * se / estimate))
    if ERROR in totals and FREEDOM in totals:
        spread = np.sqrt(flat(diagonal(totals[ERROR], like)))
        margins = stdtrit(flat(totals[FREEDOM]), (1 + levels) / 2) * spread
        for row, margin, each in zip(matches, margins, z[:, 0], strict=True):
            low, high = observed + _on_log_scale(rest, np.array([margin, margin]), each)
            row |= gives(lower, estimate - margin) | gives(lower, low) | gives(upper, high)
    if "draws" in totals:
        rows = totals["draws"].transpose(*like.dims, ...).values.reshape(like.size, -1)
        for i, draws in enumerate(rows):
            if len(draws := draws[~np.isnan(draws)]):
                low, high = np.quantile(draws, (1 + _SIDES * levels.T) / 2)
                is_near = abs(low - lower[i]) + abs(high - upper[i]) < 1e-10 * se[i]
                matches[:, i] |= is_near
    return set(levels[matches[:, matches.sum(axis=0) == 1].any(axis=1), 0].tolist())


def freedom_of(residuals: np.ndarray, without: int = 0) -> float:
    """A variance from n values of kurtosis κ is as precise as a χ² on 2n / (κ − 1) degrees.

    κ is taken `without` that many of the largest.
    """
    every = np.sort(residuals[~np.isnan(residuals)] ** 2)
    squares = every[: len(every) - without]
    excess = squares.var() / squares.mean() ** 2 if squares.any() else np.inf
    return float(min(max(2 * len(squares) / max(excess, 1e-9), 2), max(len(every) - 1, 1)))


def freedoms_of(residuals: np.ndarray) -> np.ndarray:
    """For the lower and for the upper limit.

    The largest value has raised the estimate and its error already, so it casts doubt on the lower
    limit alone.
    """
    lower = freedom_of(residuals)
    return np.array([lower, max(lower, freedom_of(residuals, without=1))])


def pooled_freedom(
    variances: np.ndarray, freedoms: np.ndarray, known: np.ndarray | float = 0
) -> np.ndarray:
    """Satterthwaite's (2, k), for sums of independent variances (m, k) with freedoms (2, m, k).

    A further variance (k,) may be `known`.
    """
    total = variances.sum(axis=0) + known
    shares = variances / np.where(total > 0, total, 1)
    return 1 / np.maximum(np.sum(shares**2 / freedoms, axis=-2), 1 / NORMAL_FREEDOM)


def variance_of_zeros(every_count: np.ndarray, zeros: int) -> float:
    """A variance for one site of a stratum of zeros: as if one of those sites had been occupied.

    Its 95% upper limit is then that of the rule of three. The site is taken to hold what a thinly
    occupied one holds elsewhere: the lower quartile of the counts that are not zero.
    """
    sizes = abs(every_count[~np.isnan(every_count) & (every_count != 0)])
    return float((np.quantile(sizes, 0.25) if len(sizes) else 1) ** 2 / zeros)


def _on_log_scale(rest: np.ndarray, margins: np.ndarray, z: float) -> np.ndarray:
    """The limits (2, k) of a positive amount, from the margins of a symmetric interval.

    Student's t widens the standard deviation. Inside exp() it would explode.
    """
    rest, spreads = np.maximum(rest, 0), margins / z
    # A lognormal's upper limit would follow a small estimate down to zero, so it keeps its margin.
    centres = np.maximum([rest, np.maximum(rest, spreads[1] / _MOST_SKEW)], 1e-100)
    lower, upper = centres * np.exp(_SIDES * z * np.sqrt(np.log1p((spreads / centres) ** 2)))
    return np.array([np.minimum(lower, rest), rest + upper - centres[1]])
