"""Under a log link, rows on which a penalised term is hardly determined.

Beyond the surveyed range, or among nothing but zeros, such a term may have a standard error of 20
on the log scale. exp() of its upper tail would swamp a total. Zeros refute that tail, but Laplace's
approximation does not show it. So on those rows a draw of the mean may rise above its estimate only
as far as the best surveyed row's estimate, and by a factor of e to e³.
"""

import numpy as np
from scipy.special import log_ndtr

from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.setup.stratum import Stratum

_LOOSE = 1.0  # a standard error on the log scale
_RISE = 1.0, 3.0


def are_loose(stratum: Stratum, design: np.ndarray, root: np.ndarray) -> np.ndarray:
    """`root` is L, with LL′ the covariance of the coefficients."""
    if not stratum.mean.penalised or stratum.family.link_name != "log":
        return np.zeros(len(design), bool)
    return np.linalg.norm(design @ root, axis=1) > _LOOSE


def excess(stratum: Stratum, design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Of the draws (rows, draws) of such rows' means, from draws (draws, p) of the coefficients."""
    estimate = coefficients.mean(axis=0)
    rises = design @ (coefficients - estimate).T
    return np.maximum(rises - _most_rise(stratum, design, estimate)[:, None], 0)


def held_moments(
    stratum: Stratum, given: Conditional, design: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal moments of the surface whose exp() has the mean that such draws would give."""
    is_loose = are_loose(stratum, design, given.root)
    sd = np.linalg.norm(design[is_loose] @ given.root, axis=1)
    gap = _most_rise(stratum, design[is_loose], given.coefficients)
    mean, variance = mean.copy(), variance.copy()
    mean[is_loose] += np.logaddexp(sd**2 / 2 + log_ndtr(gap / sd - sd), gap + log_ndtr(-gap / sd))
    variance[is_loose] = np.maximum(variance[is_loose] - sd**2, 0)
    return mean, variance


def _most_rise(stratum: Stratum, design: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    return np.clip((stratum.matrix @ estimate).max() - design @ estimate, *_RISE)
