"""Totals with each surveyed time at its own level, between which a change is measured.

The usual totals borrow from other times. That lowers their error, and shrinks any change.
"""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from stbayes.totals.groups import Groups
from stbayes.totals.results import (
    ERROR,
    ONLY_ZEROS,
    OWN_COVARIANCE,
    OWN_DRAWS,
    OWN_LEVEL,
    OWN_SE,
    critical_value,
)

# The attribute that names the dimension which parts the times.
ALONG = "own_level_along"
_NAMES = {OWN_LEVEL: "estimate", OWN_SE: "se", OWN_COVARIANCE: "covariance", OWN_DRAWS: "draws"}


def with_levels(
    totals: xr.Dataset, groups: Groups, name: str, shift: np.ndarray, covariance: np.ndarray
) -> xr.Dataset:
    """With `own_level` or `evidence`, from its shift (k,) and its whole covariance (k, k)."""
    found = {name: totals["estimate"] + groups.label(shift)}
    if name == OWN_LEVEL:
        found[OWN_SE] = groups.label(np.sqrt(np.maximum(np.diagonal(covariance), 0)))
    return totals.assign(found | {f"{name}_covariance": groups.label_pairs(covariance)})


def reaching_own_level(totals: xr.Dataset, is_positive: xr.DataArray) -> xr.Dataset:
    """One limit allows for a bias as large as the gap to the time's own level."""
    if OWN_LEVEL not in totals:
        return totals
    estimate, lower, upper = (totals[name] for name in ("estimate", "lower", "upper"))
    gap = critical_value(totals.attrs["level"]) * (totals[OWN_LEVEL] - estimate)
    below = estimate - np.hypot(estimate - lower, gap)
    below = below.clip(min=totals["observed"].clip(max=lower).where(is_positive, -np.inf))
    above = estimate + np.hypot(upper - estimate, gap)
    return totals.assign(lower=below.where(gap < 0, lower), upper=above.where(gap > 0, upper))


def compared(totals: xr.Dataset, across: Collection[Hashable]) -> xr.Dataset:
    """The totals to use for a change across these dimensions. Their limits are left out."""
    own = totals[[name for name in _NAMES if name in totals]]
    totals = totals.drop_vars(list(own))
    if OWN_COVARIANCE not in own or totals.attrs.get(ALONG) not in [*map(str, across)]:
        return totals
    if ONLY_ZEROS in totals:
        totals[ONLY_ZEROS] = abs(totals[ONLY_ZEROS])
    if ERROR in totals:
        totals[ERROR] = totals[ERROR] + own[OWN_COVARIANCE] - totals["covariance"]
    totals = totals.drop_vars(["lower", "upper", "median", "draws"], errors="ignore")
    return totals.assign({_NAMES[str(name)]: values for name, values in own.items()})


def as_if_own_level(totals: xr.Dataset) -> xr.Dataset:
    """For totals that borrow nothing, beside others that do."""
    return totals.assign(
        {own: totals[name] for own, name in _NAMES.items() if name in totals and own not in totals}
    )
