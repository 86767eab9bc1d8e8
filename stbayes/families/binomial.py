"""Successes out of trials, whose log odds are η. The trials take the place of areas."""

import functools
import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import gammaln
from scipy import special

from stbayes.errors import InputError
from stbayes.families.averaging import nodes_and_weights
from stbayes.families.base import Surface, as_floats, check_not_negative, scaled
from stbayes.families.latent import HALF, LatentFamily, shared_out
from stbayes.runtime import Array, Params, Scalar, namespace
from stbayes.tables.checks import name_rows

_MOST_NODES = 100
_GIVE_TRIALS = "Name the column that holds each row's number of trials with trials=."


class Successes(dist.Distribution):
    """A binomial whose density also takes fractions of a success."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("log_odds", "trials")

    def __init__(self, log_odds: Array, trials: Array) -> None:
        self.log_odds, self.trials = log_odds, trials
        shape = jnp.broadcast_shapes(jnp.shape(log_odds), jnp.shape(trials))
        super().__init__(batch_shape=shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        ways = gammaln(self.trials + 1.0) - gammaln(value + 1.0) - gammaln(self.trials - value + 1)
        return ways + _kernel(value, self.log_odds, self.trials)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        chance, shape = jax.nn.sigmoid(self.log_odds), sample_shape + self.batch_shape
        return jax.random.binomial(key, self.trials, chance, shape).astype(int)

    @property
    def mean(self) -> Array:
        return self.trials * jax.nn.sigmoid(self.log_odds)

    @property
    def variance(self) -> Array:
        return self.mean * jax.nn.sigmoid(-self.log_odds)


class Binomial(LatentFamily):
    name, modelled, link_name = "binomial", "log odds of {}", "logit"
    is_discrete, has_trials, allows_zeros = True, True, True

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        check_not_negative(table, name, values, self.name)
        if (bad := values % 1 > 0).any():
            raise InputError(
                f"Column '{name}' (the response) must hold numbers of successes, but is fractional "
                f"on {name_rows(table, bad)}. If these are proportions, multiply them by the "
                f"trials and round. {_GIVE_TRIALS}"
            )

    def check_areas(
        self, table: pd.DataFrame, name: str, values: np.ndarray, areas: np.ndarray
    ) -> None:
        self.check(table, name, values)
        if (bad := (areas % 1 > 0) | (areas < 1)).any():
            raise InputError(
                f"The trials for '{name}' must be whole numbers above zero, but are not on "
                f"{name_rows(table, bad)}. {_GIVE_TRIALS}"
            )
        if (bad := values > areas).any():
            cure = f"Each row has one trial unless you say otherwise. {_GIVE_TRIALS}"
            if (areas > 1).any():
                cure = "Correct those rows. trials= counts successes and failures together."
            raise InputError(
                f"Column '{name}' (the response) has more successes than trials on "
                f"{name_rows(table, bad)}. {cure}"
            )

    def needs_nugget(self, areas: np.ndarray) -> bool:
        """Single trials say nothing of one."""
        return bool((areas > 1).any())

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return np.log((values + HALF) / (areas - values + HALF))

    def given(self, surface: Array, log_areas: Array, params: Params) -> Successes:
        return Successes(surface, jnp.round(jnp.exp(log_areas)))

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        return _kernel(values, surface, jnp.round(jnp.exp(log_areas)))

    def extremes(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return np.where(values == 0, -1, np.where(values == areas, 1, 0))

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        sides = self.extremes(values[rows], areas[rows])
        if abs(sides.sum()) < len(sides):
            return None
        return values[rows] - sides * shared_out(HALF, areas[rows])

    def mean(self, surface: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return areas * special.expit(surface)

    def expected(
        self, surface: np.ndarray, areas: np.ndarray, variance: Scalar = 0.0
    ) -> np.ndarray:
        """By Gauss-Hermite. The usual probit shortcut is far too high where successes are rare."""
        surface = as_floats(surface)
        cap = 80 if surface.dtype == np.float32 else 700
        against = np.asarray(np.clip(surface, -cap, cap))
        np.exp(np.negative(against, out=against), out=against)
        if np.ndim(variance) == 0 and variance == 0:
            against += 1
            return scaled(np.reciprocal(against, out=against), areas)
        sd = np.sqrt(np.asarray(variance, surface.dtype))
        total = np.zeros(np.broadcast_shapes(against.shape, sd.shape), surface.dtype)
        term = np.empty_like(total)
        for node, weight in _rule(variance):
            odds = np.exp(np.clip(node * sd, -cap, cap))
            total += np.divide(weight * odds, np.add(against, odds, out=term), out=term)
        return scaled(np.minimum(total, 1, out=total), areas)

    def respond(
        self, rng: np.random.Generator, surface: np.ndarray, areas: np.ndarray, params: Params
    ) -> np.ndarray:
        chance = special.expit(surface)
        drawn = rng.binomial(np.rint(areas).astype(np.int64), np.nan_to_num(chance))
        return np.where(np.isnan(chance), np.nan, drawn)

    def scatter(self, mean: np.ndarray, areas: np.ndarray, params: Params) -> np.ndarray:
        mean = as_floats(mean)
        return mean * np.maximum(1 - mean / np.asarray(areas, mean.dtype), 0)

    def relative_covariance(self, covariance: Array, surface: Surface) -> np.ndarray:
        """To first order, each chance moves with η by its average slope, which is E[p(1 − p)]."""
        chance, slope = _chance_and_slope(surface)
        return np.asarray(covariance) * np.mean(slope / chance) ** 2

    def fitted(self, surface: Surface) -> np.ndarray:
        return self.expected(surface.mean, surface.areas, surface.variance)

    def residual_variance(self, surface: Surface, params: Params) -> Array:
        chance, within = _chance_and_slope(surface)
        between = np.maximum(chance * (1 - chance) - within, 0)
        return surface.areas * within + surface.areas**2 * between

    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        trials = surface.areas
        at, weights = nodes_and_weights(surface, lambda at: -_kernel(values, at, trials))
        failures = trials - values
        ways = -special.betaln(values + 1, failures + 1) - np.log1p(trials)
        below = special.betainc(failures + 1, np.maximum(values, 1), special.expit(-at))
        above = special.betainc(values + 1, np.maximum(failures, 1), special.expit(at))
        step = np.exp(ways + _kernel(values, at, trials))
        return np.sum(weights * [below * (values > 0), step, above * (failures > 0)], axis=1)

    def distribution(self, log_mean: Array, params: Params) -> NoReturn:
        raise NotImplementedError("A binomial needs its trials as well as its mean. Use given.")

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> NoReturn:
        raise NotImplementedError("A binomial needs its trials as well as its mean. Use respond.")

    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> NoReturn:
        raise NotImplementedError("A binomial needs its trials as well as its mean. Use scatter.")


def _kernel(values: Array, log_odds: Array, trials: Array) -> np.ndarray:
    """In terms of the rarer outcome, so that no derivative is a difference of near equals."""
    xp = namespace(values, log_odds, trials)
    is_likely = log_odds > 0
    rarer = xp.where(is_likely, -log_odds, log_odds)
    return xp.where(is_likely, trials - values, values) * rarer - trials * xp.log1p(xp.exp(rarer))


def _chance_and_slope(surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """E[p] and E[p(1 − p)]."""
    chance, slope = np.zeros((2, len(surface.mean)))
    for node, weight in _rule(surface.variance):
        at = surface.mean + node * np.sqrt(surface.variance)
        chance += (share := weight * special.expit(at))
        slope += share * special.expit(-at)
    return chance, slope


def _rule(variance: Scalar) -> list[tuple[float, float]]:
    """Enough nodes and weights for three or four digits of a chance, large or small."""
    widest = float(np.fmax.reduce(np.ravel(variance), initial=0))
    return _hermite(math.ceil(min(2.5 + 3.5 * widest, _MOST_NODES)))


@functools.cache
def _hermite(count: int) -> list[tuple[float, float]]:
    nodes, weights = special.roots_hermitenorm(count)
    pairs = zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True)
    return [(node, weight) for node, weight in pairs if weight > 1e-14]


FAMILY = Binomial()
