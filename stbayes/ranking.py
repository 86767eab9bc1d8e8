"""Ranking fits of either model by AIC."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from stbayes.errors import InputError, given_to, warn_of_idle
from stbayes.intensity import ranking as of_plots
from stbayes.intensity.fit import IntensityFit
from stbayes.runtime import own_settings
from stbayes.spacetime import ranking as of_sites
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.tables.checks import Columns, RowValues, Table
from stbayes.totals.ranking import ranked


@own_settings
def compare_models(
    fits: Mapping[str, SpaceTimeFit] | Mapping[str, IntensityFit],
    *,
    by: Columns = None,
    level: float = 0.90,
    frame: Table | None = None,
    weights: RowValues | None = None,
    target: str = "realised",
) -> xr.Dataset:
    """Rank fits of the same data, the lowest AIC first. `stb.as_table` makes the result a table.

    Args:
        fits: By name. Space-time fits must all be by ML, or all by REML with the same fixed
            effects. Intensity fits are ranked at one overdispersion, as by QAIC.
        by, level, frame, weights, target: For each model's totals. Intensity fits take `level`.

    Returns:
        `loglik`, the number of `parameters`, `aic`, `delta_aic`, `bic` and `converged` over
        `model`, and each model's totals.
    """
    named: Any = fits
    if isinstance(fits, list | tuple):
        named = {f"model {number}": fit for number, fit in enumerate(fits, 1)}
    kinds = {type(fit) for fit in named.values()} if isinstance(named, Mapping) else set()
    if kinds not in ({SpaceTimeFit}, {IntensityFit}):
        raise InputError("fits must be a dictionary of fits of one kind of model, by name.")
    asked = {"by": by, "level": level, "frame": frame, "weights": weights, "target": target}
    given = given_to(compare_models, asked)
    if kinds == {SpaceTimeFit}:
        return of_sites.compare(named, asked, given)
    idle = dict.fromkeys(
        asked.keys() - {"level"}, "on fits to plots, whose totals are the region's"
    )
    warn_of_idle(idle, given)
    return ranked(named, of_plots.figures(named), lambda fit: fit.total(level=level))
