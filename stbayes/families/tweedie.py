"""Amounts that may be exactly zero, with the variance dispersion × μ^power."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from stbayes.families import compound
from stbayes.families.averaging import nodes_and_weights
from stbayes.families.base import Surface, check_not_negative
from stbayes.families.counts import draw_counts
from stbayes.families.latent import HALF, LatentFamily, shared_out
from stbayes.parameters import Extra, from_log, to_log
from stbayes.runtime import Array, Params, Scalar, namespace

_FIRST_POWER = 1.5
# Of the log dispersion. It is wide because the centre moves with the power, by the log of the unit.
_PRIOR_SD = 5.0

_DISPERSION = Extra(
    "dispersion",
    limits=(0, np.inf),
    search_limits=(1e-20, 1e20),
    starts=(1.0,),
    prior=lambda first: dist.LogNormal(to_log(first), _PRIOR_SD, validate_args=False),
    to_coordinate=to_log,
    from_coordinate=from_log,
    at_limit="The values vary more than a Tweedie can describe",
    is_like_nugget=False,
    at_floor="The covariates and fields explain all the variation",
)
_POWER = Extra(
    "power",
    limits=(1, 2),
    search_limits=(1.02, 1.98),
    starts=(_FIRST_POWER,),
    prior=lambda _: dist.TruncatedNormal(1.5, 0.25, low=1.0, high=2.0, validate_args=False),
    to_coordinate=lambda power: to_log((power - 1) / (2 - power)),
    from_coordinate=lambda coordinate: 1.5 + namespace(coordinate).tanh(coordinate / 2) / 2,
    at_limit="The values vary as a gamma's do, with hardly any zeros",
    is_like_nugget=False,
    at_floor="The values are like counts, or multiples of one amount",
)


class Tweedie(LatentFamily):
    name, parameters, allows_zeros = "tweedie", (_DISPERSION, _POWER), True
    has_dear_density = True

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        check_not_negative(table, name, values, self.name)

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        densities = values / areas
        typical = np.median(densities[values > 0]) if (values > 0).any() else 1.0
        return np.log(densities + typical / 5)

    def first_params(self, values: np.ndarray, areas: np.ndarray) -> dict[str, float]:
        """From the variance or the share of zeros. The field inflates both, so take the lesser."""
        values, areas = values[~np.isnan(values)], areas[~np.isnan(values)]
        if not values.any():
            return {"dispersion": 1.0, "power": _FIRST_POWER}
        mean = areas * values.sum() / areas.sum()
        unit = np.mean(mean ** (2 - _FIRST_POWER))
        guess = max(np.mean((values - mean) ** 2 / mean**_FIRST_POWER) / 2, 1e-3 * unit)
        if zeros := np.mean(values == 0):
            guess = min(guess, -unit / ((2 - _FIRST_POWER) * np.log(zeros)))
        return {"dispersion": float(guess), "power": _FIRST_POWER}

    def distribution(self, log_mean: Array, params: Params) -> dist.Distribution:
        return compound.CompoundPoisson(log_mean, params["dispersion"], params["power"])

    def kernel(self, values: Array, surface: Array, log_areas: Array, params: Params) -> Array:
        return -compound.misfit(values, log_areas + surface, params["dispersion"], params["power"])

    def pseudo_counts(
        self, values: np.ndarray, areas: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        if values[rows].any() or not (values > 0).any():
            return None
        return shared_out(HALF * values[values > 0].min(), areas[rows])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        dispersion, power = np.asarray(params["dispersion"]), np.asarray(params["power"])
        lumps = draw_counts(rng, mean ** (2 - power) / (dispersion * (2 - power)), None)
        sizes = rng.standard_gamma(lumps * compound.lump_shape(power))
        return sizes * compound.lump_scale(mean, dispersion, power)

    def variance(self, mean: np.ndarray, params: Params, spread: Scalar = 0.0) -> Array:
        power = params["power"]
        return params["dispersion"] * (1 + spread) ** (power * (power - 1) / 2) * mean**power

    def tails(self, values: np.ndarray, surface: Surface, params: Params) -> np.ndarray:
        own = float(params["dispersion"]), float(params["power"])
        chances = np.full((3, len(values)), np.nan)
        for rows, part in surface.blocks(256):
            known = np.isfinite(values[rows] + part.mean + part.variance + part.areas)
            part = Surface(*(np.asarray(each)[known] for each in part))
            chances[:, rows][:, known] = _tails(values[rows][known], part, *own)
        return chances


def _tails(values: np.ndarray, surface: Surface, dispersion: float, power: float) -> np.ndarray:
    def log_mean(at: np.ndarray) -> np.ndarray:
        return np.clip(np.log(surface.areas) + at, -500, 500)

    at, weights = nodes_and_weights(
        surface, lambda at: compound.misfit(values, log_mean(at), dispersion, power)
    )
    rate = compound.lump_rate(at := log_mean(at), dispersion, power)
    below, step, above = np.zeros_like(at), np.exp(-rate) * (values == 0), -np.expm1(-rate)
    each = np.broadcast_to(values, at.shape)
    some = each > 0
    below[some], above[some] = compound.split_at(each[some], at[some], dispersion, power)
    return np.sum(weights * [below, step, above], axis=1)


FAMILY = Tweedie()
