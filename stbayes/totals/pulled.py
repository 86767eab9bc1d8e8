"""What a change between totals does about the pull of other times on them."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import warn

# A posterior's totals name their time column here. Their changes keep the posterior's own limits.
WARNS_OF_PULL = "warns_of_pull_along"
# In standard errors. A steady herd's pull is often this large, so the change must be clear too.
_MATTERS, _CLEAR = 0.15, 1.645


def allows_for(pull: ArrayLike, change: ArrayLike, se: ArrayLike, totals: xr.Dataset) -> bool:
    """Whether a change's interval should reach further by its pull. If not, a large one is told."""
    if WARNS_OF_PULL not in totals.attrs or "draws" not in totals:
        return True
    se = np.asarray(se)
    if np.any((np.abs(pull) > _MATTERS * se) & (np.abs(change) > _CLEAR * se)):
        time = totals.attrs[WARNS_OF_PULL]
        warn(
            f"The formula has no term for '{time}', so each total is pulled toward those of other "
            "times. This change is probably understated, and a posterior's interval does not "
            f"allow for that. Add factor({time}) to the formula."
        )
    return False
