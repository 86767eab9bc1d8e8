"""Amounts above zero, among rows that hold zeros too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from stbayes.families.base import Surface, check_not_negative
from stbayes.families.latent import LatentFamily
from stbayes.runtime import Array, Params


class SkippingZeros(dist.Distribution):
    """A distribution of positive values, to whose log density and its gradient a zero adds 0."""

    support = dist.constraints.nonnegative
    pytree_data_fields = ("positive",)

    def __init__(self, positive: dist.Distribution) -> None:
        self.positive = positive
        super().__init__(batch_shape=positive.batch_shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return jnp.where(value == 0, 0, self.positive.log_prob(jnp.where(value == 0, 1.0, value)))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.positive.sample(key, sample_shape)

    @property
    def mean(self) -> Array:
        return self.positive.mean

    @property
    def variance(self) -> Array:
        return self.positive.variance


class PositivePart(LatentFamily):
    """A delta family's amount, whose mean where there is any is μ. Zeros say nothing of it."""

    modelled = "log mean {} where present"

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        check_not_negative(table, name, values, "delta")

    def informs(self, values: np.ndarray) -> np.ndarray:
        return values != 0

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        logs, is_positive = np.log(np.where(values == 0, 1, values) / areas), values > 0
        return np.where(values == 0, logs[is_positive].mean() if is_positive.any() else 0.0, logs)

    def given(self, surface: Array, log_areas: Array, params: Params) -> dist.Distribution:
        return SkippingZeros(self.distribution(log_areas + surface, params))

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        if values[rows].any() or not (values > 0).any():
            return None
        typical = np.exp(self.link(values, areas)[rows]) * areas[rows]
        return np.where(np.arange(len(typical)) == 0, typical, 0.0)

    def tails_in_blocks(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        """A zero has no place in this distribution, and gets NaN."""
        return super().tails_in_blocks(np.where(values == 0, np.nan, values), surface, params)
