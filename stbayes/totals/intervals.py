"""Intervals that keep their level on skewed populations. docs/totals.md gives the reasons."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from stbayes.totals.groups import Groups
from stbayes.totals.results import ERROR, FREEDOM

INTERVALS = ("calibrated", "normal")
# Beyond this, Student's t is the normal.
NORMAL_FREEDOM = 1e9
# n zeros put a Poisson rate's 95% upper limit at 3 / n. This is that 3 over the normal's 1.645.
_ZEROS = 1.82


class Calibration(NamedTuple):
    """For the unobserved parts of k totals."""

    error: np.ndarray  # their mean squared errors (k,), or the whole matrix (k, k)
    freedom: np.ndarray  # (k,): the degrees of freedom of those
    is_positive: np.ndarray  # (k,): whether they cannot be negative


def calibrate(totals: xr.Dataset, groups: Groups, calibration: Calibration) -> xr.Dataset:
    """The totals with new limits, and with what `difference` and `ratio` need for theirs."""
    error, freedom, is_positive = calibration
    observed, estimate = (totals[name].values.ravel() for name in ("observed", "estimate"))
    spread = np.sqrt(np.maximum(np.diagonal(error) if error.ndim == 2 else error, 0))
    quantile, rest = t_value(freedom, totals.attrs["level"]), estimate - observed
    symmetric = rest + np.outer([-1, 1], quantile * spread)
    lower, upper = observed + np.where(
        is_positive, _on_log_scale(rest, spread, quantile), symmetric
    )
    totals = totals.assign(lower=groups.label(lower), upper=groups.label(upper))
    if error.ndim == 2:
        totals = totals.assign({ERROR: groups.label_pairs(error), FREEDOM: groups.label(freedom)})
    return totals.assign_attrs(interval="calibrated")


def t_value(freedom: np.ndarray, level: float) -> np.ndarray:
    return stdtrit(freedom, (1 + level) / 2)


def freedom_of(residuals: np.ndarray, coefficients: int = 1) -> float:
    """A variance from n values of kurtosis κ is as precise as a χ² on 2n / (κ − 1) degrees."""
    squares = residuals[~np.isnan(residuals)] ** 2
    most = max(len(squares) - coefficients, 1)
    excess = squares.var() / squares.mean() ** 2 if squares.any() else 0
    return float(min(max(2 * len(squares) / max(excess, 1e-9), 2), most))


def pooled_freedom(variances: np.ndarray, freedoms: np.ndarray) -> np.ndarray:
    """Satterthwaite's, for sums (k,) of independent variances (m, k)."""
    total = variances.sum(axis=0)
    shares = variances / np.where(total > 0, total, 1)
    return 1 / np.maximum(np.sum(shares**2 / freedoms, axis=0), 1 / NORMAL_FREEDOM)


def variance_of_zeros(every_count: np.ndarray, zeros: int) -> float:
    """A variance for one site of a stratum of zeros, such that its mean gets an honest upper limit.

    Up to 3 in `zeros` of its sites may be occupied. Each is taken to hold what a thinly occupied
    site holds elsewhere: the lower quartile of the counts that are not zero.
    """
    sizes = abs(every_count[~np.isnan(every_count) & (every_count != 0)])
    return float((_ZEROS * (np.quantile(sizes, 0.25) if len(sizes) else 1)) ** 2 / zeros)


def _on_log_scale(rest: np.ndarray, spread: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    """The limits (2, k) of a positive amount, given an unbiased lognormal estimate of it."""
    rest = np.maximum(rest, 0)
    variance = np.log1p((spread / np.maximum(rest, 1e-9 * spread + 1e-300)) ** 2)
    lower, upper = rest * np.exp(np.outer([-1, 1], quantile * np.sqrt(variance)))
    # As the estimate nears zero, the lognormal's upper limit would follow it down.
    return np.array([lower, np.maximum(upper, rest + quantile * spread)])
