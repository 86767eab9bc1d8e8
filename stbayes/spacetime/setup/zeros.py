"""Groups of sites in which every count is zero. The unsurveyed ones need not all be empty too."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stbayes.totals.intervals import variance_of_zeros

# Jeffreys's prior for a Poisson rate is worth half a count.
HALF = 0.5


def with_halves(
    counts: np.ndarray, areas: np.ndarray, factors: Mapping[str, pd.Series]
) -> tuple[np.ndarray, list[str]]:
    """The counts with half an animal spread over each level of zeros, and those levels' names.

    The level's log mean would otherwise be minus infinity.
    """
    observed, levels = counts.copy(), []
    for name, values in factors.items() if counts.any() else ():
        codes, labels = pd.factorize(values)
        for code in np.flatnonzero(np.bincount(codes, counts) == 0):
            if not observed[rows := codes == code].any():
                observed[rows] = HALF * areas[rows] / areas[rows].sum()
                levels.append(f"{name} '{labels[code]}'")
    return observed, levels


def variance(every_count: np.ndarray, areas: np.ndarray, sites: int) -> float:
    """The nugget of a Gaussian stratum of zeros, whose surveyed rows have these areas.

    Visits to an empty site say little more than the first did, so its mean is as sure as that of
    its distinct `sites`.
    """
    return variance_of_zeros(every_count, sites) * len(areas) / sites / float(areas.mean()) ** 2
