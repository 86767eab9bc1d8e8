"""New data from a model or a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.covariance.correlations import EXPONENTIAL
from stbayes.errors import (
    InputError,
    check_count,
    explaining_memory,
    given_to,
    quoted,
    warn_of_idle,
)
from stbayes.intensity.fit import IntensityFit
from stbayes.parameters import check_complete
from stbayes.progress import each_of
from stbayes.runtime import Seed, float64, generator, own_settings
from stbayes.spacetime.estimation.least_squares import regression_means
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.model import SpaceTimeModel
from stbayes.spacetime.setup.options import idle_in_model
from stbayes.spacetime.setup.settings import choose
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.terms import on_mesh, with_repeats
from stbayes.spacetime.setup.variance import scale_at
from stbayes.studies.patterns import Rephotograph
from stbayes.survey.frame import Frame, Survey
from stbayes.survey.intake import Intake
from stbayes.tables import checks
from stbayes.tables.checks import Columns, RowValues, Table
from stbayes.terms.structure import Structure
from stbayes.totals.groups import Groups

_Values: TypeAlias = Mapping[str, object]
_Design: TypeAlias = RowValues | Callable[[pd.DataFrame, np.random.Generator], RowValues] | None
_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(["x", "y", "time", "area", "crs", "repeats"]),
    **dict.fromkeys(["space_corr", "time_corr"], EXPONENTIAL),
    "covariance": "product_sum",
    "anisotropy": False,
    "share_range": True,
    "family": "gaussian",
    "mesh": None,
    "trials": 1,
}
_MOST_DRAWS, _MOST_VALUES, _MOST_TRIALS = 10**5, 10**8, 10**9


@explaining_memory()
@own_settings
def simulate(
    source: SpaceTimeModel | SpaceTimeFit,
    frame: Table | None = None,
    *,
    params: _Values | None = None,
    coefficients: _Values | None = None,
    draws: int | None = None,
    seed: Seed = 0,
) -> xr.DataArray:
    """A new response for every `row` of a frame, surveyed or not, in the model's own family.

    It is a fresh population: nothing is conditioned on the counts.

    Args:
        source: A `SpaceTimeModel` or its fit.
        frame: The sites and times. The default is the model's own.
        params: Covariance parameters, in place of the fitted or fixed ones.
        coefficients: By term, in place of the fitted ones or those of a plain regression.
        draws: How many populations, along `draw`. The default is one, without that dimension.
            The limit is 100,000, and 100 million values in all.
        seed: A whole number or a NumPy generator.
    """
    _check_source(source)
    source.spec.survey.check_unique(located := source.spec.locate(frame, "frame"))
    _check_draws(draws, len(located.table))
    sampler = _sampler(source, located, params or {}, coefficients or {})
    return _label(sampler, located, draws, seed).rename(source.spec.formula.response)


@explaining_memory()
@own_settings
def simulate_field(
    frame: Table,
    params: _Values,
    *,
    mean: RowValues = 0.0,
    draws: int | None = None,
    seed: Seed = 0,
    **settings: object,
) -> xr.DataArray:
    """As `simulate`, where there are no data yet.

    Args:
        frame: One row for each site and time.
        params: Every parameter of the covariance, and any dispersion.
        mean: Of the Gaussian field: a number, a column, or an array in row order.
        draws, seed: As in `simulate`.
        settings: `x`, `y`, `time`, `covariance`, `space_corr`, `time_corr`, `anisotropy`, `family`,
            `area`, `crs`, `mesh`, `share_range`, `repeats` and `trials`, as in `SpaceTimeModel`.
    """
    given = {**_SETTINGS, **settings}
    if unknown := given.keys() - _SETTINGS.keys():
        raise InputError(f"simulate_field takes {quoted(_SETTINGS, 20)}, not {quoted(unknown)}.")
    table, (family, structure) = checks.as_table(frame, "frame", True), choose(given)
    _check_draws(draws, len(table))
    if not family.has_trials and given["trials"] not in (None, 1):
        raise InputError(f"trials= is for the binomial family, not the {family.name}.")
    if family.has_trials and not isinstance(given["trials"], str):
        check_count("trials, unless it names a column,", given["trials"], 1, _MOST_TRIALS)
    idle = idle_in_model(given["covariance"], given["time"], family.is_latent)
    warn_of_idle(idle, given_to(SpaceTimeModel, settings))
    intake = Intake(table, given["x"], given["y"], given["time"], given["area"], given["crs"], [])
    table = intake(table)
    given |= {"x": intake.x, "y": intake.y}
    if structure.intrinsic:
        raise InputError(f"The {structure.intrinsic} variogram has no covariance to simulate.")
    if family.parts:
        raise InputError(f"The {family.name} family has two fields. Use stb.simulate on a model.")
    place = (given["x"], given["y"], given["time"])
    survey = Survey(table, np.zeros(len(table)), *place, repeats=given["repeats"])
    located, rows = survey.frame, np.arange(len(table))
    structure = on_mesh(structure, given["mesh"], survey)[0].over(located.cells)
    structure = with_repeats(structure, located.cells, family.is_latent)
    structure.check_times(located, rows, given["time"])
    values = _complete(structure, params)
    is_number = np.ndim(mean) == 0 and not isinstance(mean, str)
    loc = checks.row_values(table, np.full(len(table), mean) if is_number else mean, "mean")
    areas = np.ones(len(table))
    if intake.area is not None:
        areas = checks.positive(table, intake.area, "area")
    if family.has_trials:
        trials = given["trials"]
        areas = (
            checks.positive(table, trials, "trials") if isinstance(trials, str) else trials * areas
        )
    field = float64(structure.covariance(values).sampler)(structure.cells_of(located, rows))

    def draw(rng: np.random.Generator) -> np.ndarray:
        return family.respond(rng, loc + field(rng), areas, values)

    return _label(draw, located, draws, seed)


@own_settings
def scenario_from(
    fit: SpaceTimeFit | IntensityFit, surveyed: _Design = None, *, by: Columns = None
) -> "Rephotograph | _Resurvey":
    """A scenario for `run_study`: populations like the fit's, surveyed as the real one was.

    Args:
        fit: Of either model.
        surveyed: For a space-time fit, another design: True or False for each row, a column of
            those, or a function of the table and a generator that returns them.
        by: As in `total`, for the true totals.
    """
    if isinstance(fit, IntensityFit | SpaceTimeFit) and fit.spec.detection is not None:
        raise InputError(
            "This fit is of the animals present, and a survey records those seen. To simulate "
            "surveys, fit without detection=."
        )
    if isinstance(fit, IntensityFit):
        if surveyed is not None or by is not None:
            raise InputError(
                "surveyed= and by= are for a space-time fit. An intensity fit's scenario counts "
                "its own plots and has one total. For other plots, see stb.simulate_points."
            )
        return Rephotograph(fit)
    _check_source(fit)
    if not isinstance(fit, SpaceTimeFit):
        raise InputError("scenario_from takes a fit. To set the parameters, fit with fixed=.")
    check_untransformed(fit.spec)
    return _Resurvey(fit, surveyed, by)


@dataclass(frozen=True)
class _Resurvey:
    fit: SpaceTimeFit
    surveyed: _Design
    by: Columns

    def __call__(self, rng: np.random.Generator) -> tuple[pd.DataFrame, xr.DataArray]:
        spec, table = self.fit.spec, self.fit.spec.given
        values, chosen = simulate(self.fit, seed=rng).values, self.surveyed
        chosen = chosen(table, rng) if callable(chosen) else chosen
        frame = spec.survey.frame
        chosen = frame.surveyed if chosen is None else checks.mask(table, chosen, "surveyed")
        shares = spec.survey.shares(replace(frame, counts=np.where(chosen, values, np.nan)))
        groups = Groups.of(frame.table, spec.grouping(self.by)).times(shares)
        data = spec.with_counts(table, np.where(chosen, values, np.nan))
        return data, groups.label(values @ groups.weights)


def _check_source(source: object) -> None:
    if not isinstance(source, SpaceTimeModel | SpaceTimeFit):
        raise InputError(
            f"This takes a SpaceTimeModel or its fit, not a {type(source).__name__}. For plots, "
            "see stb.simulate_points."
        )


def check_untransformed(spec: Specification) -> None:
    if spec.formula.is_transformed:
        raise InputError(
            f"The response '{spec.formula.response}' is transformed, so it has no total."
        )


@float64
def _sampler(
    source: SpaceTimeModel | SpaceTimeFit, frame: Frame, params: _Values, coefficients: _Values
) -> Callable[[np.random.Generator], np.ndarray]:
    spec, parts = source.spec, []
    for label, rows in spec.split(frame.table, np.arange(len(frame.table))):
        stratum, table = spec.strata[label], frame.table.iloc[rows]
        stratum.require_covariance("simulation")
        stratum.structure.check_times(frame, rows, spec.survey.time)
        if stratum.is_snapshot and frame.cells.take(rows).shape[1] > 1:
            raise InputError("Only one time was surveyed, which says nothing of other times.")
        optimum = source.optima[label] if isinstance(source, SpaceTimeFit) else None
        values = optimum.params if optimum else stratum.fixed
        estimate = optimum.conditional.coefficients if optimum else stratum.mean.least_squares
        given = {} if stratum.is_empty else spec.select(label, "params", params)
        given = given if optimum else stratum.with_one_spread(given)
        values = _complete(stratum.structure, {**values, **given})
        estimate, fitted = np.split(estimate, [len(stratum.design.terms)])
        is_logged = stratum.family.is_latent and stratum.family.link_name == "log"
        if optimum is None and is_logged and not stratum.parts:
            means = regression_means(stratum)
            surface = np.log(np.maximum(means / stratum.areas, 1e-300)) - stratum.offset
            surface -= stratum.prior_variances(values) * stratum.scale(values) ** 2 / 2
            estimate = np.linalg.lstsq(stratum.design.matrix, surface)[0]
        beta = dict(zip(stratum.design.terms, estimate, strict=True))
        beta |= spec.select(label, "coefficients", coefficients)
        if len(beta) > len(estimate) or not np.isfinite(list(beta.values())).all():
            raise InputError(
                f"coefficients takes finite numbers for {quoted(stratum.design.terms)}."
            )
        field = stratum.structure.covariance(values).sampler(
            stratum.structure.cells_of(frame, rows)
        )
        areas, offset = stratum.exposure(table, spec.areas(table))
        mean = stratum.by_predictor(stratum.design.extend(table)) @ np.array(
            list(beta.values()), dtype=float
        )
        scale = scale_at(stratum.variance_at(table), stratum.structure.log_sd, values)
        # A fit keeps its smooths, as it does its coefficients. A model alone draws them.
        penalised = stratum.by_predictor(stratum.matrix_at(table))[:, len(beta) :]
        offset, scale = stratum.on_first(offset), np.resize(scale, len(mean))
        if optimum:
            if kept := [t.variance for t in stratum.structure.penalised if t.variance in given]:
                raise InputError(
                    f"A fit keeps its smooths, so params cannot change {quoted(kept)}. "
                    "Simulate from the model, with all its params, to draw new ones."
                )
            mean, penalised = mean + penalised @ fitted, penalised[:, :0]
        else:
            penalised = penalised * np.sqrt(np.asarray(stratum.structure.penalties(values)))
        parts.append((stratum.family, rows, mean + offset, penalised, scale, field, areas, values))

    def draw(rng: np.random.Generator) -> np.ndarray:
        response = np.ones(len(frame.table))  # A delta family's two parts multiply.
        for family, rows, mean, penalised, scale, field, areas, values in parts:
            surface = mean + penalised @ rng.normal(size=penalised.shape[1]) + scale * field(rng)
            surface, given = family.as_one(surface, values)
            response[rows] *= family.respond(rng, surface, areas, given)
        return response

    return draw


def _complete(structure: Structure, params: _Values) -> dict[str, float]:
    values = structure.checked("params", params)
    check_complete(values, structure.parameters)
    return values


def _check_draws(draws: int | None, rows: int) -> None:
    if draws is not None:
        check_count("draws", draws, 1, _MOST_DRAWS)
        check_count(f"draws times the {rows:,} rows", int(draws) * rows, 0, _MOST_VALUES)


def _label(
    draw: Callable[..., np.ndarray], frame: Frame, draws: int | None, seed: Seed
) -> xr.DataArray:
    rng, rows = generator(seed), Groups.each_row(frame.table)
    if draws is None:
        return rows.label(draw(rng))
    return rows.label(np.array([draw(rng) for _ in each_of("Simulating", range(draws))]), "draw")
