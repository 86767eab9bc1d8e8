"""Under a log link, rows on which a penalised term is hardly determined.

Beyond the surveyed range, or among nothing but zeros, such a term may have a standard error of 20
on the log scale. exp() of its upper tail would swamp a total. So on those rows, no draw of the mean
may pass the best surveyed row's, or else pass its own estimate by more than a factor of e.
"""

import numpy as np
from scipy.special import log_ndtr

from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.setup.stratum import Stratum

_LOOSE = 1.0  # a standard error on the log scale


def are_loose(stratum: Stratum, design: np.ndarray, root: np.ndarray) -> np.ndarray:
    """`root` is L, with LL′ the covariance of the coefficients."""
    if not stratum.mean.penalised or stratum.family.link_name != "log":
        return np.zeros(len(design), bool)
    return np.linalg.norm(design @ root, axis=1) > _LOOSE


def excess(means: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Of draws (rows, draws) of such rows' means, given each draw's highest surveyed one."""
    return np.maximum(means - np.maximum(highest, means.mean(axis=1, keepdims=True) + _LOOSE), 0)


def held_moments(
    stratum: Stratum, given: Conditional, design: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal moments of the surface whose exp() has the mean that such draws would give."""
    is_loose = are_loose(stratum, design, given.root)
    centre, sd = (
        design[is_loose] @ given.coefficients,
        np.linalg.norm(design[is_loose] @ given.root, axis=1),
    )
    gap = np.maximum((stratum.matrix @ given.coefficients).max() - centre, _LOOSE)
    mean, variance = mean.copy(), variance.copy()
    mean[is_loose] += np.logaddexp(sd**2 / 2 + log_ndtr(gap / sd - sd), gap + log_ndtr(-gap / sd))
    variance[is_loose] = np.maximum(variance[is_loose] - sd**2, 0)
    return mean, variance
