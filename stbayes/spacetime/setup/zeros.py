"""Groups of sites in which every count is zero. The unsurveyed ones need not all be empty too."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from stbayes.families.latent import LatentFamily
from stbayes.totals.intervals import variance_of_zeros

# Jeffreys's prior for a Poisson rate is worth half a count.
HALF = 0.5


def with_pseudo_counts(
    family: LatentFamily, values: np.ndarray, areas: np.ndarray, factors: Mapping[str, pd.Series]
) -> tuple[np.ndarray, list[tuple[str, Hashable]]]:
    """The values with the family's pseudo-counts on each level of zeros, and those levels.

    The level's mean would otherwise be infinite on the scale of the link.
    """
    observed, levels = values.copy(), []
    for name, column in factors.items() if values.any() else ():
        codes, labels = pd.factorize(column)
        for code, label in enumerate(labels):
            if (found := family.pseudo_counts(observed, areas, rows := codes == code)) is not None:
                observed[rows] = found
                levels.append((name, label))
    return observed, levels


def variance(every_count: np.ndarray, areas: np.ndarray, sites: int) -> float:
    """The nugget of a Gaussian stratum of zeros, whose surveyed rows have these areas.

    Visits to an empty site say little more than the first did, so its mean is as sure as that of
    its distinct `sites`.
    """
    return variance_of_zeros(every_count, sites) * len(areas) / sites / float(areas.mean()) ** 2
