"""New data from a model or a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.covariance.parameters import check_steps, check_values
from stbayes.errors import InputError, check_count, quoted
from stbayes.families.base import draw_response, poisson_means, structure_for
from stbayes.runtime import float64, generator
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.model import SpaceTimeModel
from stbayes.studies.fields import field_sampler
from stbayes.survey.frame import Frame, Survey
from stbayes.survey.intake import Intake
from stbayes.tables import checks
from stbayes.totals.groups import Groups

_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(["x", "y", "time", "area", "crs"]),
    **dict.fromkeys(["space_corr", "time_corr"], "exponential"),
    "covariance": "product_sum",
    "anisotropy": False,
    "family": "gaussian",
}


def simulate(
    source: Any,
    frame: pd.DataFrame | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    coefficients: Mapping[str, Any] | None = None,
    draws: int | None = None,
    seed: Any = 0,
) -> xr.DataArray:
    """A new response for every `row` of a frame, surveyed or not, in the model's own family.

    It is a fresh population: nothing is conditioned on the counts.

    Args:
        source: A `SpaceTimeModel` or its fit.
        frame: The sites and times. The default is the model's own.
        params: Covariance parameters, in place of the fitted or fixed ones.
        coefficients: By term, in place of the fitted ones or those of a plain regression.
        draws: How many populations, along `draw`. The default is one, without that dimension.
        seed: A whole number or a NumPy generator.
    """
    model, fit = model_and_fit(source)
    survey = model._spec.survey
    located = (
        survey.frame if frame is None else survey.locate(checks.as_table(frame, "frame", True))
    )
    survey.check_unique(located)
    return _label(_sampler(model, fit, located, params, coefficients), located, draws, seed).rename(
        model._spec.formula.response
    )


def simulate_field(
    frame: pd.DataFrame,
    params: Mapping[str, Any],
    *,
    mean: Any = 0.0,
    draws: int | None = None,
    seed: Any = 0,
    **settings: Any,
) -> xr.DataArray:
    """As `simulate`, where there are no data yet.

    Args:
        frame: One row for each site and time.
        params: Every parameter of the covariance, and any dispersion.
        mean: Of the Gaussian field: a number, a column, or an array in row order.
        draws, seed: As in `simulate`.
        settings: `x`, `y`, `time`, `covariance`, `space_corr`, `time_corr`, `anisotropy`, `family`,
            `area` and `crs`, as in `SpaceTimeModel`. The "lognormal" family is skewed.
    """
    given = {**_SETTINGS, **settings}
    if unknown := given.keys() - _SETTINGS.keys():
        raise InputError(f"simulate_field takes {quoted(_SETTINGS, 20)}, not {quoted(unknown)}.")
    table, structure = checks.as_table(frame, "frame", True), structure_for(given)
    intake = Intake(table, given["x"], given["y"], given["time"], given["area"], given["crs"], [])
    table = intake(table)
    given |= {"x": intake.x, "y": intake.y, "area": intake.area}
    if structure.is_intrinsic:
        raise InputError(f"The {structure.space_corr} variogram has no covariance to simulate.")
    located = Survey(table, np.zeros(len(table)), given["x"], given["y"], given["time"]).frame
    check_steps(structure, located, np.arange(len(table)), given["time"])
    values = _complete(structure, params)
    is_number = np.ndim(mean) == 0 and not isinstance(mean, str)
    loc = checks.row_values(table, np.full(len(table), mean) if is_number else mean, "mean")
    areas = (
        np.ones(len(table))
        if given["area"] is None
        else checks.positive(table, given["area"], "area")
    )
    field = float64(field_sampler)(structure.covariance(values), located.cells)

    def draw(rng: np.random.Generator) -> np.ndarray:
        return draw_response(
            given["family"], rng, loc + field(rng), areas, values.get("dispersion")
        )

    return _label(draw, located, draws, seed)


def scenario_from(fit: Any, surveyed: Any = None, *, by: Any = None) -> Callable[..., Any]:
    """A scenario for `run_study`: populations like the fit's, surveyed as the real one was.

    Args:
        fit: Of either model.
        surveyed: For a space-time fit, another design: True or False for each row, a column of
            those, or a function of the table and a generator that returns them.
        by: As in `total`, for the true totals.
    """
    if type(fit).__name__ == "IntensityFit":
        from stbayes.studies.patterns import Rephotograph

        return Rephotograph(fit)
    if model_and_fit(fit)[1] is None:
        raise InputError("scenario_from takes a fit. To set the parameters, fit with fixed=.")
    check_untransformed(fit.model)
    return _Resurvey(fit, surveyed, by)


@dataclass(frozen=True)
class _Resurvey:
    fit: SpaceTimeFit
    surveyed: Any
    by: Any

    def __call__(self, rng: np.random.Generator) -> tuple[pd.DataFrame, xr.DataArray]:
        spec, table = self.fit._spec, self.fit.model._arguments["data"]
        values, chosen = simulate(self.fit, seed=rng).values, self.surveyed
        chosen = chosen(table, rng) if callable(chosen) else chosen
        chosen = (
            spec.survey.frame.surveyed if chosen is None else checks.mask(table, chosen, "surveyed")
        )
        by = [spec.survey.time] * (spec.survey.time is not None) if self.by is None else self.by
        groups = Groups.of(spec.survey.frame.table, by)
        data = table.assign(**{spec.formula.response: np.where(chosen, values, np.nan)})
        return data, groups.label(values @ groups.weights)


def model_and_fit(source: Any) -> tuple[SpaceTimeModel, SpaceTimeFit | None]:
    if isinstance(source, SpaceTimeFit):
        return source.model, source
    if isinstance(source, SpaceTimeModel):
        return source, None
    raise InputError(
        f"This takes a SpaceTimeModel or its fit, not a {type(source).__name__}. For plots, see "
        "stb.simulate_points."
    )


def check_untransformed(model: SpaceTimeModel) -> None:
    if model._spec.formula.is_transformed:
        raise InputError(
            f"The response '{model._spec.formula.response}' is transformed, so it has no total."
        )


@float64
def _sampler(
    model: SpaceTimeModel, fit: SpaceTimeFit | None, frame: Frame, params: Any, coefficients: Any
) -> Callable[[np.random.Generator], np.ndarray]:
    spec, parts = model._spec, []
    for label, rows in spec.split(frame.table, np.arange(len(frame.table))):
        stratum, table = spec.strata[label], frame.table.iloc[rows]
        stratum.require_covariance("simulation")
        check_steps(stratum.structure, frame, rows, spec.survey.time)
        if stratum.is_snapshot and frame.cells.take(rows).shape[1] > 1:
            raise InputError("Only one time was surveyed, which says nothing of other times.")
        values, estimate = stratum.fixed, stratum.mean.least_squares
        if fit is not None:
            values, estimate = (
                fit._optima[label].params,
                fit._optima[label].conditional.coefficients,
            )
        values = _complete(
            stratum.structure, {**values, **spec.select(label, "params", params or {})}
        )
        covariance = stratum.structure.covariance(values)
        if fit is None and stratum.has_counts:
            means = poisson_means(stratum.design.matrix, stratum.counts, stratum.areas)
            surface = np.log(np.maximum(means / stratum.areas, 1e-300)) - covariance.variance / 2
            estimate = np.linalg.lstsq(stratum.design.matrix, surface)[0]
        beta = dict(zip(stratum.design.terms, estimate, strict=True))
        beta |= spec.select(label, "coefficients", coefficients or {})
        if len(beta) > len(estimate) or not np.isfinite(list(beta.values())).all():
            raise InputError(
                f"coefficients takes finite numbers for {quoted(stratum.design.terms)}."
            )
        field = field_sampler(covariance, frame.cells.take(rows))
        mean = stratum.design.extend(table) @ np.array(list(beta.values()), dtype=float)
        parts.append((rows, mean, field, spec.areas(table), values.get("dispersion")))

    def draw(rng: np.random.Generator) -> np.ndarray:
        response = np.empty(len(frame.table))
        for rows, mean, field, areas, dispersion in parts:
            response[rows] = draw_response(spec.family, rng, mean + field(rng), areas, dispersion)
        return response

    return draw


def _complete(structure: Any, params: Mapping[str, Any]) -> dict[str, float]:
    values = check_values("params", params, structure)
    if missing := [name for name in structure.parameters if name not in values]:
        raise InputError(f"params lacks {quoted(missing)}.")
    return values


def _label(
    draw: Callable[..., np.ndarray], frame: Frame, draws: int | None, seed: Any
) -> xr.DataArray:
    rng, rows = generator(seed), Groups.each_row(frame.table)
    if draws is None:
        return rows.label(draw(rng))
    check_count("draws", draws, 1)
    return rows.label(np.array([draw(rng) for _ in range(draws)]), "draw")
