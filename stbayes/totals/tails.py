"""Whether a total that comes through exp() rests on a few extreme draws or places."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, ndtr

from stbayes.totals.groups import Groups

# A prediction this many times the largest count has left the data behind.
FAR_ABOVE = 3.0
TEMPERED_ABOVE = 2.0
_MOST_IN_TAIL = 0.05
_FAR_SHORT = 2.0  # In the draws' standard deviations: a shortfall that is warned of.
DELTA_METHOD = "delta method"


def tempered(surface: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """The log of exp(surface), with exp() continued as its tangent above the ceiling.

    Far above every count, the lognormal's tail is an assumption that no data can check.
    """
    return np.minimum(surface, ceiling) + np.log1p(np.maximum(surface - ceiling, 0))


def tempered_mean(mean: np.ndarray, variance: np.ndarray, ceiling: float) -> np.ndarray:
    """The mean of exp(`tempered`) over a normal surface."""
    sd = np.sqrt(np.maximum(variance, 1e-12))
    score = (mean - ceiling) / sd
    below = np.exp(mean + variance / 2 + log_ndtr(-score - sd))
    above = (1 + sd * score) * ndtr(score) + sd * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return below + np.exp(ceiling) * above


def damping(variance: np.ndarray) -> np.ndarray:
    """What to take off a surface with this variance, for exp() to gain 1 + v/2 and not exp(v/2)."""
    return variance / 2 - np.log1p(variance / 2)


def heavy_tails(groups: Groups, observed: np.ndarray, unobserved: np.ndarray) -> Iterator[str]:
    """For draws (draws, k) of the unobserved part: where the top 1% of them moves the mean."""
    sizes = np.sort(abs(unobserved), axis=0)
    tail = sizes[-max(len(sizes) // 100, 1) :]
    excess = (tail - sizes[-len(tail) - 1]).sum(axis=0) / len(sizes)
    # Less than one animal is no matter, however it comes about.
    is_heavy = ~(excess <= np.maximum(_MOST_IN_TAIL * (abs(observed) + sizes.mean(axis=0)), 1))
    if is_heavy.any():
        yield (
            f"The estimate for {groups.name(is_heavy)} is driven by the upper tail: a few extreme "
            "draws make up much of the mean and its standard error. Rely on the median and the "
            "interval, and try a simpler model or tighter priors."
        )


def to_first_order(
    totals: xr.Dataset, groups: Groups, linearised: np.ndarray, shortfall: np.ndarray
) -> xr.Dataset:
    """With the `se` and `covariance` of linearised draws (draws, k).

    The interval stays the draws'. Its far limit grows by the share that they fall short of the
    posterior's mean, so that it holds under either estimator.
    """
    covariance = np.atleast_2d(np.cov(linearised, rowvar=False))
    estimate, lower, upper = (abs(totals[n].values.ravel()) for n in ("estimate", "lower", "upper"))
    limit = np.where(shortfall < 0, lower, upper)
    excess = abs(shortfall) * np.clip(limit / np.maximum(estimate, 1e-300), 1, 2)
    return totals.assign(
        se=groups.label(np.diagonal(covariance) ** 0.5),
        covariance=groups.label_pairs(covariance),
        lower=totals["lower"] - groups.label(excess * (shortfall < 0)),
        upper=totals["upper"] + groups.label(excess * (shortfall > 0)),
    ).assign_attrs(se=DELTA_METHOD)


def far_short(groups: Groups, totals: xr.Dataset, shortfall: np.ndarray) -> Iterator[str]:
    estimate, se = (totals[name].values.ravel() for name in ("estimate", "se"))
    if (is_short := abs(shortfall) > np.maximum(_FAR_SHORT * se, 0.01 * abs(estimate))).any():
        share = np.max(abs(shortfall[is_short] / estimate[is_short]))
        yield (
            f"Much of the frame is far from any survey for {groups.name(is_short)}, beside the "
            f"fitted range. The posterior's mean is up to {share:.0%} above this estimate, whose "
            "bias correction is of first order. The upper limit allows for that. Use "
            "sample('laplace'), or add covariates or a time_corr that carries the field on."
        )
