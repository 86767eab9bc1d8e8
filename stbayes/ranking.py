"""Ranking fits of either model by AIC, and posteriors by how they predict a row left out."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from stbayes.errors import InputError, given_to, warn_of_idle
from stbayes.intensity import ranking as of_plots
from stbayes.intensity.fit import IntensityFit
from stbayes.intensity.result import IntensityResult
from stbayes.posterior import Posterior, left_out
from stbayes.result import Fit
from stbayes.runtime import own_settings
from stbayes.spacetime import ranking as of_sites
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.tables.checks import Columns, RowValues, Table
from stbayes.totals.ranking import ranked, ranked_by_loo


@own_settings
def compare_models(
    fits: Mapping[str, SpaceTimeFit] | Mapping[str, IntensityFit] | Mapping[str, Posterior],
    *,
    by: Columns = None,
    level: float = 0.90,
    frame: Table | None = None,
    weights: RowValues | None = None,
    target: str = "realised",
) -> xr.Dataset:
    """Rank fits or posteriors of the same data, best first. `stb.as_table` makes a table of it.

    Args:
        fits: By name. Space-time fits must all be by ML, or all by REML with the same fixed
            effects. Intensity fits are ranked at one overdispersion, as by QAIC. Posteriors
            may differ in any way but their rows.
        by, level, frame, weights, target: For each model's totals. Intensity fits take `level`.

    Returns:
        `loglik`, the number of `parameters`, `aic`, `delta_aic`, `bic` and `converged` over
        `model`, and each model's totals. Posteriors have `elpd_loo` and `delta_elpd` with their
        standard errors, as from `az.compare`, and the number of `unreliable_rows`, whose Pareto k
        is above 0.7.
    """
    named: Any = fits
    if isinstance(fits, list | tuple):
        named = {f"model {number}": fit for number, fit in enumerate(fits, 1)}
    kinds = {type(fit) for fit in named.values()} if isinstance(named, Mapping) else set()
    if len(kinds) != 1 or not issubclass(kind := kinds.pop(), Fit | Posterior):
        raise InputError(
            "fits must be a dictionary, by name, of fits or else of posteriors of one kind of "
            "model. To rank a fit's model beside posteriors, give its model.sample('laplace')."
        )
    asked = {"by": by, "level": level, "frame": frame, "weights": weights, "target": target}
    given = given_to(compare_models, asked)
    if kind is SpaceTimeFit:
        return of_sites.compare(named, asked, given)
    if issubclass(kind, IntensityResult):
        reason = "on fits to plots, whose totals are the region's"
        warn_of_idle(dict.fromkeys(asked.keys() - {"level"}, reason), given)
        asked = {"level": level}

    def totals_of(each: Any) -> xr.Dataset | None:
        return None if each.spec.formula.is_transformed else each.total(**asked)

    if kind is IntensityFit:
        return ranked(named, of_plots.figures(named), totals_of)
    return ranked_by_loo(named, left_out(named), totals_of)
