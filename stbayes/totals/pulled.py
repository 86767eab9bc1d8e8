"""What a change between totals does about the pull of other times on them."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import warn

# A posterior's totals name their time column here. Their changes keep the posterior's own limits.
WARNS_OF_PULL = "warns_of_pull_along"
# A bias of this many standard errors takes a 90% interval's coverage to 0.87.
_MATTERS = 0.4


def allows_for(pull: ArrayLike, se: ArrayLike, totals: xr.Dataset) -> bool:
    """Whether a change's interval should reach further by its pull. If not, a large one is told."""
    if WARNS_OF_PULL not in totals.attrs or "draws" not in totals:
        return True
    if np.any(np.abs(pull) > _MATTERS * np.asarray(se)):
        time = totals.attrs[WARNS_OF_PULL]
        warn(
            f"The formula has no term for '{time}', so each total is pulled toward those of other "
            "times. This change is probably understated, and a posterior's interval does not "
            f"allow for that. Add factor({time}) to the formula."
        )
    return False
