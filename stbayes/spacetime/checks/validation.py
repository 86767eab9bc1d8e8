"""Cross-validation: how well each surveyed row is predicted without it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.covariance import blocks
from stbayes.errors import InputError, check_count, quietly, warn
from stbayes.families.base import Family, Surface
from stbayes.progress import each_of, progress
from stbayes.result import Result
from stbayes.runtime import float64, generator, serial_blas
from stbayes.spacetime.estimation.conditional import AtValues, Conditional
from stbayes.spacetime.prediction.kriging import BLOCK_ENTRIES
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.tables import checks
from stbayes.totals.results import critical_value
from stbayes.totals.validation import deal, scored

_VARIABLES = ("estimate", "se", "lower", "upper")
_LARGEST_FOLD = 5000
_EFFORT = "area × detection"
_Refit: TypeAlias = Callable[[Mapping[str, object]], Result]  # from changes to the arguments


@float64
def cross_validate(
    spec: Specification,
    optima: Mapping[Label, AtValues],
    by: checks.Column,
    folds: int,
    refit: _Refit | None,
    level: float,
    seed: int,
) -> xr.Dataset:
    frame = spec.survey.frame
    critical_value(level)
    rng, surveyed = generator(seed), np.flatnonzero(frame.surveyed)
    fold = np.full(len(frame.table), -1)
    fold[surveyed] = np.arange(len(surveyed)) if by is None else _deal(spec, by, folds, rng)
    values = np.full((4, len(fold)), np.nan)
    if refit:
        _refit(spec, refit, fold, level, values)
    for parts in () if refit else spec.wholes(optima.items()):
        rows = parts[0].stratum.rows
        without = partial(left_out, folds=None if by is None else fold[rows])
        with serial_blas(not parts[0].stratum.cost.threaded):
            family, _, surface = of_response(spec.family, parts, without)
        values[:, rows] = family.predict(rng, surface, parts[-1].params, level)

    found = frame.counts[surveyed], values[:, surveyed], fold[surveyed]
    return scored(frame.table, surveyed, *found, level, spec.formula.response)


def of_response(
    family: Family, parts: Sequence[AtValues], surface_of: Callable[[AtValues], Surface]
) -> tuple[Family, np.ndarray, Surface]:
    """A family, values and a surface that describe the whole response, of however many parts."""
    if len(parts) > 1:
        family = family.with_presence(surface_of(parts[0]))
    family, surface = family.at_rows(surface_of(parts[-1]))
    return family, parts[-1].stratum.counts, surface


def left_out(optimum: AtValues, folds: np.ndarray | None) -> Surface:
    return Surface(*leave_out(optimum, folds), optimum.stratum.areas)


def leave_out(optimum: AtValues, folds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean and variance given the rows outside its fold, or given all the others.

    With a = Py, a fold's errors are P_FF⁻¹ a_F and their covariance is P_FF⁻¹. That allows for
    estimating β again. For a latent family the result is of the surface, and takes the other
    rows' working data as they are, which is an approximation.
    """
    given, count = optimum.conditional, optimum.stratum.family.predictors
    inverse = given.inverse_diagonal()
    if folds is None:
        precision = inverse - blocks.squares(given.correction, count)
        is_lone = blocks.determinants(precision) <= 1e-9 * blocks.determinants(inverse)
        variance = blocks.inverse(np.where(is_lone, np.nan, precision))
        errors = np.asarray(blocks.times(variance, given.weights))
    else:
        errors, variance = np.empty(len(given.weights)), np.empty(inverse.shape)
        for fold in each_of("Cross-validating", np.unique(folds)):
            rows = np.flatnonzero(np.tile(folds, count) == fold)
            scale = blocks.diagonal(inverse)[rows] ** -0.5
            values, vectors = np.linalg.eigh(_block(given, rows) * np.outer(scale, scale))
            root = scale[:, None] * vectors[:, values >= 1e-9] / np.sqrt(values[values >= 1e-9])
            shifts = given.weights[rows] @ root
            root[np.linalg.norm(vectors[:, values < 1e-9], axis=1) > 1e-5] = np.nan
            errors[rows], variance[..., folds == fold] = root @ shifts, blocks.squares(root, count)
            if not len(shifts):
                errors[rows] = np.nan
    if given.solution.working is None:
        return optimum.stratum.response - errors, np.asarray(variance)
    response, noise = (np.asarray(each)[..., : len(errors)] for each in given.solution.working)
    return response - errors, np.asarray(blocks.at_least(variance - noise, 1e-300))


def _block(given: Conditional, rows: np.ndarray) -> np.ndarray:
    """P_FF."""
    if len(rows) > _LARGEST_FOLD:
        raise InputError(
            f"A fold has {len(rows):,} rows, and the closed form takes {_LARGEST_FOLD:,} at most. "
            "Use more folds, or refit=True."
        )
    size, parts = len(given.weights), []
    for chunk in np.array_split(rows, -(-len(rows) * size // (BLOCK_ENTRIES // 4))):
        parts.append(given.project((np.arange(size)[:, None] == chunk).astype(float))[rows])
    return np.hstack(parts)


def _deal(
    spec: Specification, by: checks.Column, folds: int, rng: np.random.Generator
) -> np.ndarray:
    check_count("folds", folds, 2)
    cells, frame = spec.surveyed_cells, spec.survey.frame
    if isinstance(by, str) and by in ("site", "time"):
        units = cells.site_index if by == "site" else cells.time_index
    else:
        role = "by, which is 'site', 'time' or a column"
        units = pd.factorize(checks.complete(frame.table[frame.surveyed], by, role), sort=True)[0]
    return deal(units, by, folds, rng)


def _refit(
    spec: Specification,
    refit: _Refit,
    fold: np.ndarray,
    level: float,
    values: np.ndarray,
) -> None:
    failed, efforts, changes = 0, {}, dict[str, object](detection=None)
    if spec.detection is not None and not spec.family.has_trials:
        # The counts are of what was seen, which the same model gives for smaller areas.
        efforts[_EFFORT], changes["area"] = np.ones(len(fold)), _EFFORT
        efforts[_EFFORT][fold >= 0] = spec.efforts(np.flatnonzero(fold >= 0))
    with progress("Refitting", fold.max() + 1) as advance, quietly():
        for number in range(fold.max() + 1):
            held = fold == number
            try:
                refitted = refit({**changes, "data": spec.without(held).assign(**efforts)})
                predicted = refitted.predict(spec.given.assign(**efforts)[held], level)
            except InputError as error:
                raise InputError(f"With fold {number} left out: {error}") from error
            values[:, held] = [predicted[name] for name in _VARIABLES]
            failed += not refitted.converged
            advance(1)
    if failed:
        warn(f"{failed} of the {fold.max() + 1} fits did not converge. Their predictions are kept.")
