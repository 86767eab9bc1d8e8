"""The Matérn correlation for any smoothness, which JAX can differentiate in that too.

The Bessel function comes from K_ν(v) = ∫ exp(−v cosh t) cosh(νt) dt. That is too slow for every
pair of sites, so it is tabulated over log v and interpolated, to about 1e-11.
"""

import functools
import math
from types import ModuleType

import jax.scipy.special
import numpy as np
import scipy.special

from stbayes.runtime import Array, Scalar, namespace

SMOOTHNESS_LIMITS = (0.1, 10.0)

_LOG_V = np.linspace(-24, 7, 1024)
_ORDER = 6
# For each v, the trapezoid rule's nodes, out to where the integrand has died away.
_STEP = np.arccosh(1 + 90 * np.exp(-_LOG_V)) / 127
_T = _STEP[:, None] * np.arange(128)
_LOG_WEIGHTS = np.log(_STEP[:, None] * np.append(0.5, np.ones(127)))
_LOG_WEIGHTS -= 2 * np.exp(_LOG_V)[:, None] * np.sinh(_T / 2) ** 2


def matern(distance: Array, scale: Scalar, smoothness: Scalar) -> Array:
    """2^(1−ν) v^ν K_ν(v) / Γ(ν), with v = √(2ν) u."""
    xp = namespace(distance, scale, smoothness)
    table = _kept_table(float(smoothness)) if xp is np else _table(smoothness, xp)
    v = xp.where(distance > 0, distance, 1) * (xp.sqrt(2 * smoothness) / scale)
    place = (xp.clip(xp.log(v), _LOG_V[0], _LOG_V[-1]) - _LOG_V[0]) / (_LOG_V[1] - _LOG_V[0])
    first = xp.clip(place.astype(int) - _ORDER // 2 + 1, 0, len(table) - _ORDER)
    # Newton's forward-difference form of the polynomial through the nearest entries.
    value = 0.0
    for order in reversed(range(_ORDER)):
        value = xp.diff(table, order)[first] + value * (place - first - order) / (order + 1)
    return xp.where(distance > 0, xp.exp(value - v), 1)


def _table(smoothness: Scalar, xp: ModuleType = np) -> Array:
    """The log of the correlation, plus v, which is smooth at both ends."""
    gammaln = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
    power = smoothness * (_LOG_V[:, None] - math.log(2)) + _LOG_WEIGHTS - gammaln(smoothness)
    return xp.log((xp.exp(power + smoothness * _T) + xp.exp(power - smoothness * _T)).sum(axis=1))


# Large frames are taken in many small blocks, each of which would make the table again.
_kept_table = functools.lru_cache(maxsize=64)(_table)
