"""Thorson's (2018) delta model: groups that lie at random, n to a unit of area, each of weight w.

With n = exp η₁, w = exp η₂ and the area a, a row holds any with the chance p = 1 − exp(−an), and
then has the mean anw / p. So its mean is a exp(η₁ + η₂), and the two parts are one joint fit.
The methods for totals take that sum as their surface, and any η₁ among their `params`.
"""

import copy
from typing import ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from stbayes.covariance import blocks
from stbayes.families.base import Family, Surface, check_not_negative
from stbayes.families.delta import Presence, ZeroOrPositive
from stbayes.families.latent import LatentFamily
from stbayes.families.positive import PositivePart
from stbayes.runtime import Array, Params, Scalar, namespace

FIRST = "first predictor"
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS /= _WEIGHTS.sum()


def _log_chance(log_groups: Array) -> np.ndarray:
    """log p, from log an. Beyond these limits it is log an, or 0, to rounding."""
    xp = namespace(log_groups)
    inner = xp.clip(log_groups, -30, 6)
    return xp.log(-xp.expm1(-xp.exp(inner))) + xp.minimum(log_groups + 30, 0)


class Groups(Presence):
    """The first part by itself, which gives the joint fit its checks and its first values."""

    modelled, link_name, has_exposure = "log groups of {}", "log", True

    def needs_nugget(self, areas: np.ndarray) -> bool:
        return False

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return np.log(-np.log((1.5 - values) / 2) / areas)

    def extremes(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return super().extremes(values, np.ones(len(values)))

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        return super().pseudo_counts(values, np.ones(len(values)), rows)


class PresenceAndAmount(dist.Distribution):
    """Pairs: 1 if there is any, or a fraction as a pseudo-count; and how much."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("log_groups", "amount")

    def __init__(self, log_groups: Array, amount: dist.Distribution) -> None:
        self.log_groups, self.amount = log_groups, amount
        super().__init__(jnp.shape(log_groups), (2,), validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return _of_presence(value[..., 0], self.log_groups) + self.amount.log_prob(value[..., 1])

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        amount = self.amount.sample(second, sample_shape)
        has_any = jax.random.bernoulli(first, jnp.exp(_log_chance(self.log_groups)), amount.shape)
        return jnp.stack([has_any, has_any * amount], axis=-1)


def _of_presence(has_any: Array, log_groups: Array) -> Array:
    return has_any * _log_chance(log_groups) - (1 - has_any) * jnp.exp(log_groups)


class PoissonLink(LatentFamily):
    """A subclass names its `positive` part. What the likelihood sees is `PresenceAndAmount`."""

    predictors = 2
    positive: ClassVar[PositivePart]

    def __init_subclass__(cls) -> None:
        weight = copy.copy(cls.positive)
        vars(weight).update(modelled="log weight of a group of {}", has_exposure=False)
        cls.parts = {"presence": Groups(), "positive": weight}
        cls.parameters = cls.positive.parameters

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        check_not_negative(table, name, values, self.name)

    def informs(self, values: np.ndarray) -> np.ndarray:
        return np.ones(len(values), bool)

    def given(self, surface: Array, log_areas: Array, params: Params) -> dist.Distribution:
        groups = log_areas + surface[0]
        amount = self.positive.given(surface[1], groups - _log_chance(groups), params)
        return PresenceAndAmount(groups, amount)

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        groups = log_areas + surface[0]
        size = groups - _log_chance(groups)
        amount = self.positive.kernel(values[..., 1], surface[1], size, params)
        return _of_presence(values[..., 0], groups) + amount

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        found, ones = values[rows], np.ones(len(values))
        for side, part in enumerate(self.parts.values()):
            assert isinstance(part, LatentFamily)
            if (own := part.pseudo_counts(values[:, side], ones, rows)) is not None:
                found[:, side] = own
        return None if np.array_equal(found, values[rows]) else found

    def clumping(self, params: Params) -> Scalar:
        return self.positive.clumping(params)

    def as_one(self, surface: np.ndarray, params: Params) -> tuple[np.ndarray, Params]:
        first, second = np.split(surface, 2, axis=-1)
        return first + second, {**params, FIRST: first}

    def respond(
        self, rng: np.random.Generator, surface: np.ndarray, areas: np.ndarray, params: Params
    ) -> np.ndarray:
        chance = np.exp(_log_chance(np.log(areas) + params[FIRST]))
        amounts = self.positive.draw(rng, self.mean(surface, areas) / chance, params)
        return np.where(rng.random(amounts.shape) < chance, amounts, 0)

    def scatter(self, mean: np.ndarray, areas: np.ndarray, params: Params) -> np.ndarray:
        chance = np.exp(_log_chance(np.log(areas) + params[FIRST]))
        return (self.positive.scatter(mean, areas, params) + (1 - chance) * mean**2) / chance

    def at_rows(self, surface: Surface) -> tuple[Family, Surface]:
        """The chance of any, and a lognormal mean where there is, given a normal (η₁, η₂)."""
        (first, second), ((v11, v12), (_, v22)) = surface.mean.reshape(2, -1), surface.variance  # type: ignore[misc]
        sd = np.sqrt(np.maximum(v11, 1e-12))
        groups = np.log(surface.areas) + first + sd * _NODES[:, None]
        weights = _WEIGHTS[:, None] * np.exp(_log_chance(groups))
        chance, logs = (
            weights.sum(axis=0),
            groups - _log_chance(groups) + v12 / sd * _NODES[:, None],
        )
        spread = np.sum(weights * (logs - np.sum(weights * logs, axis=0) / chance) ** 2, axis=0)
        variance = spread / chance + np.maximum(v22 - (v12 / sd) ** 2, 0)
        mean = first + second + (v11 + 2 * v12 + v22 - variance) / 2 - np.log(chance)
        return ZeroOrPositive(chance, self.positive), Surface(mean, variance, surface.areas)

    def log_mixed(
        self, values: Array, mean: Array, variance: Array, log_areas: Array, params: Params
    ) -> jax.Array:
        """Over η₁ by Gauss-Hermite. Given that, the positive part mixes over η₂ itself."""
        (first, second), ((sd, _), (slope, rest)) = mean.reshape(2, -1), blocks.root(variance)

        def at(node: Array) -> Array:
            groups = log_areas + first + sd * node
            given = second + slope * node, rest**2 + 1e-12, groups - _log_chance(groups)
            amount = self.positive.log_mixed(values[:, 1], *given, params)
            return _of_presence(values[:, 0], groups) + amount

        return jax.nn.logsumexp(jax.lax.map(at, _NODES), axis=0, b=_WEIGHTS[:, None])

    def _needs_both(self, *arguments: object, **named: object) -> NoReturn:
        raise NotImplementedError("A Poisson link needs both predictors. Use given or at_rows.")

    distribution = draw = variance = tails = _needs_both
