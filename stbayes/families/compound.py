"""The Tweedie distribution for 1 < p < 2, which is a Poisson number of gamma lumps.

There are λ = μ^(2−p) / φ(2−p) lumps on average, each with the shape α = (2−p) / (p−1) and the
scale φ(p−1) μ^(p−1). Its density and its tails are sums over the number of lumps (Dunn and Smyth).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from stbayes.runtime import Array, Scalar, namespace, own_settings

# The density's series takes this many terms, of which so many lie before the largest.
_TERMS, _BEFORE = 38, 16
# Skipping terms changes a sum by a share of about exp(−this).
_DENSITY_ACCURACY, _TAIL_ACCURACY = 21.0, 14.0
_TAIL_REACH = 5.0  # standard deviations
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


class CompoundPoisson(dist.Distribution):
    """Amounts with the variance φ μ^p, and an atom at zero."""

    support = dist.constraints.nonnegative
    pytree_data_fields = ("log_mean", "dispersion", "power")

    def __init__(self, log_mean: Array, dispersion: Scalar, power: Scalar) -> None:
        self.log_mean, self.dispersion, self.power = log_mean, dispersion, power
        shape = jnp.broadcast_shapes(*map(jnp.shape, (log_mean, dispersion, power)))
        super().__init__(batch_shape=shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        logs, power = jnp.log(jnp.where(value == 0, 1.0, value)), self.power
        log_peak = (2 - power) * logs - jnp.log(self.dispersion * (2 - power))
        series = _log_series(*jnp.broadcast_arrays(jnp.where(value == 0, 0, log_peak), power))
        rest = jnp.where(value == 0, 0, series - logs)
        return rest - misfit(value, self.log_mean, self.dispersion, power)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        rate = lump_rate(self.log_mean, self.dispersion, self.power)
        lumps = jax.random.poisson(first, rate, sample_shape + self.batch_shape)
        sizes = jax.random.gamma(second, jnp.maximum(lumps, 1) * lump_shape(self.power))
        return jnp.where(lumps > 0, sizes * lump_scale(self.mean, self.dispersion, self.power), 0)

    @property
    def mean(self) -> jax.Array:
        return jnp.exp(self.log_mean)

    @property
    def variance(self) -> Array:
        return self.dispersion * self.mean**self.power


def lump_rate(log_mean: Array, dispersion: Scalar, power: Scalar) -> np.ndarray:
    exponent = (2 - power) * log_mean
    return namespace(exponent).exp(exponent) / (dispersion * (2 - power))


def lump_shape(power: Scalar) -> Scalar:
    return (2 - power) / (power - 1)


def lump_scale(mean: Array, dispersion: Scalar, power: Scalar) -> Array:
    return dispersion * (power - 1) * mean ** (power - 1)


def misfit(values: Array, log_mean: Array, dispersion: Scalar, power: Scalar) -> np.ndarray:
    """Minus the terms of the log density that depend on μ."""
    xp = namespace(values, log_mean, dispersion, power)
    in_lumps = values * xp.exp((1 - power) * xp.where(values == 0, 0, log_mean))
    return lump_rate(log_mean, dispersion, power) + in_lumps / (dispersion * (power - 1))


def split_at(
    values: np.ndarray, log_mean: np.ndarray, dispersion: float, power: float
) -> tuple[np.ndarray, np.ndarray]:
    """The chances below and above each of n positive values. The one away from μ is summed."""
    rate, peak = (lump_rate(at, dispersion, power) for at in (log_mean, np.log(values)))
    limit, is_high = values / lump_scale(np.exp(log_mean), dispersion, power), peak > rate
    # The terms are largest near the density's, but on one side fall only as the Poisson's do.
    near, wide = _TAIL_REACH * np.sqrt(peak * (power - 1)) + 1, _TAIL_REACH * np.sqrt(rate)
    first = np.where(is_high, peak - near, np.minimum(peak - near, rate - wide))
    last = np.where(is_high, np.maximum(peak + near, rate + wide), peak + near) + 4
    first, stride = np.floor(np.maximum(first, 0)), _stride(peak, power, _TAIL_ACCURACY)
    counts = np.ceil((last - first) / stride).astype(int) + 1
    owner = np.repeat(np.arange(len(values)), counts)
    steps = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    lumps = first[owner] + stride[owner] * steps
    terms = np.exp(special.xlogy(lumps, rate[owner]) - rate[owner] - special.gammaln(lumps + 1))
    shapes = np.maximum(lumps * lump_shape(power), 1e-300)
    for side, tail in ((is_high[owner], special.gammaincc), (~is_high[owner], special.gammainc)):
        terms[side] *= tail(shapes[side], limit[owner[side]])
    away = np.minimum(stride * np.bincount(owner, terms, len(values)), 1)
    return np.where(is_high, 1 - away, away), np.where(is_high, away, 1 - away)


def _stride(peak: Array, power: Scalar, accuracy: float) -> np.ndarray:
    """The largest h for which every h-th term, taken h times, gives the whole sum.

    The error is the series turned by an h-th root of unity, whose relative size is about
    exp(−N (1 − cos θ)), with N = peak / (p − 1) and θ = 2π (p − 1) / h.
    """
    xp = namespace(peak, power)
    needed = accuracy * (power - 1) / (2 * peak)
    half_angle = xp.arcsin(xp.sqrt(xp.minimum(needed, 1)))
    return xp.maximum(xp.floor(xp.pi * (power - 1) / half_angle), 1)


@jax.custom_jvp
def _log_series(log_peak: jax.Array, power: jax.Array) -> jax.Array:
    """log Σⱼ zʲ / j! Γ(jα), where z is such that the terms are largest near j = exp(log_peak)."""
    return _series_and_slopes(log_peak, power)[0]


@_log_series.defjvp
@own_settings
def _tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    value, in_peak, in_power = _series_and_slopes(*primals)
    return value, in_peak * tangents[0] + in_power * tangents[1]


@jax.jit
def _series_and_slopes(log_peak: jax.Array, power: jax.Array) -> tuple[jax.Array, ...]:
    """One term at a time with its derivative, so that the memory is that of a few columns."""
    peak, held = jax.lax.stop_gradient((jnp.exp(log_peak), power))
    stride = _stride(peak, held, _DENSITY_ACCURACY)
    first = jnp.maximum(jnp.round(peak) - _BEFORE * stride, 1)

    def log_term(lumps: jax.Array, power: jax.Array) -> jax.Array:
        leading = lumps * (1 + log_peak - jnp.log(lumps)) / (power - 1)
        return leading - _stirling_error(lumps) - _stirling_error(lumps * lump_shape(power))

    either_side = jnp.maximum(jnp.floor(peak), 1), jnp.floor(peak) + 1
    top = jax.lax.stop_gradient(jnp.maximum(*(log_term(each, power) for each in either_side)))

    def add(sums: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        lumps = first + stride * step
        term, slope = jax.jvp(lambda p: log_term(lumps, p), (power,), (jnp.ones_like(power),))
        # Only rounding, among absurdly many lumps, takes a term far from the top.
        weight = jnp.exp(jnp.clip(term - top, -80, 1))
        return sums + weight * jnp.stack([jnp.ones_like(lumps), lumps, slope]), None

    blank = jnp.zeros((3, *top.shape), top.dtype)
    total, lumps, slope = jax.lax.scan(add, blank, jnp.arange(_TERMS, dtype=top.dtype))[0]
    value = top + jnp.log(total * stride * jnp.sqrt(lump_shape(power)) / (2 * math.pi))
    return value, lumps / total / (power - 1), slope / total - 0.5 / ((2 - power) * (power - 1))


def _stirling_error(x: jax.Array) -> jax.Array:
    """log Γ(x) less Stirling's formula, by way of x + 6. It is much quicker than gammaln."""
    inverse = 1 / (x + 6)
    series = inverse * sum(each * inverse ** (2 * i) for i, each in enumerate(_STIRLING))
    rising = math.prod((x + i) * inverse for i in range(6))
    return series - 6 - (x - 0.5) * jnp.log(x * inverse) - jnp.log(rising)
