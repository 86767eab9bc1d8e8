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
    return np.linalg.norm(_contrasts(stratum, design) @ root, axis=1) > _LOOSE


def excess(
    stratum: Stratum, design: np.ndarray, coefficients: np.ndarray, drawn: np.ndarray
) -> np.ndarray:
    """Of the surface's draws (rows, draws) on such rows, from draws (draws, p) of the coefficients.

    A rise that a field cancels is no excess.
    """
    estimate = coefficients.mean(axis=0)
    rises = _contrasts(stratum, design) @ (coefficients - estimate).T
    rises = np.minimum(rises, drawn - drawn.mean(axis=1, keepdims=True))
    return np.maximum(rises - _most_rise(stratum, design, estimate)[:, None], 0)


def held_moments(
    stratum: Stratum, given: Conditional, design: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal moments of the surface whose exp() has the mean that such draws would give."""
    if not (is_loose := are_loose(stratum, design, given.root) & (variance > 0)).any():
        return mean, variance
    sd = np.linalg.norm(_contrasts(stratum, design[is_loose]) @ given.root, axis=1)
    sd = np.minimum(sd, np.sqrt(variance[is_loose]))
    gap = _most_rise(stratum, design[is_loose], given.coefficients)
    mean, variance = mean.copy(), variance.copy()
    mean[is_loose] += np.logaddexp(sd**2 / 2 + log_ndtr(gap / sd - sd), gap + log_ndtr(-gap / sd))
    variance[is_loose] = np.maximum(variance[is_loose] - sd**2, 0)
    return mean, variance


def _contrasts(stratum: Stratum, design: np.ndarray) -> np.ndarray:
    """The penalised terms' columns, less their values where the surveyed animals are.

    The level is left out, since it is vague wherever a field has a long range.
    """
    straight = [name for term in stratum.structure.penalised for name in term.straight]
    is_own = np.append(np.isin(stratum.design.terms, straight), np.ones(stratum.mean.penalised))
    return is_own * (design - np.average(stratum.matrix, 0, stratum.counts + 1e-300))


def _most_rise(stratum: Stratum, design: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    return np.clip((stratum.matrix @ estimate).max() - design @ estimate, *_RISE)
