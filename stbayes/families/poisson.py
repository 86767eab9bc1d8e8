"""Counts with the variance μ."""

import numpy as np

from stbayes.families.counts import CountFamily
from stbayes.runtime import Params

_MOSTLY_EMPTY = 0.75


class Poisson(CountFamily):
    name = "poisson"

    def dispersion(self, params: Params) -> None:
        return None

    def has_short_tail(self, values: np.ndarray) -> bool:
        # The field alone must explain the clumps, and a few groups hardly show their size.
        return bool(np.mean(values == 0) > _MOSTLY_EMPTY)


FAMILY = Poisson()
