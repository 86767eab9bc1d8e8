"""Cross-validation: how well each plot's count is predicted without it."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from stbayes.errors import InputError, check_count, warn
from stbayes.intensity.estimation import Optimum, inverse_root
from stbayes.intensity.prediction.places import Anchors, Places
from stbayes.progress import each_of
from stbayes.runtime import generator
from stbayes.tables import checks
from stbayes.totals.results import critical_value
from stbayes.totals.validation import deal, scored

_MOST_REFITS = 200


def cross_validate(
    optimum: Optimum, by: checks.Column, folds: int, refit: bool, level: float, seed: int
) -> xr.Dataset:
    """The estimate, and the variance of its log, give a negative binomial for each count."""
    spec, survey = optimum.spec, optimum.spec.survey
    critical_value(level)
    fold = np.arange(len(survey.counts))
    if by is not None:
        check_count("folds", folds, 2)
        units = pd.factorize(checks.complete(survey.table, by, "by"), sort=True)[0]
        fold = deal(units, by, folds, generator(seed))
    if by is None and not refit:
        means, variances = _one_step(optimum)
    elif fold.max() >= _MOST_REFITS:
        raise InputError(
            f"That would take {fold.max() + 1:,} fits, and the limit is {_MOST_REFITS}. Give by= a "
            "column such as the flight line, and fewer folds."
        )
    else:
        means, variances = _by_fold(optimum, fold, refit)
    factor = optimum.scatter.whole
    spread = factor * means * (1 + optimum.clumping * means) + means**2 * variances
    chance = np.minimum(means / np.maximum(spread, 1e-300), 1 - 1e-9).clip(1e-12)
    law = stats.nbinom(np.maximum(means * chance / (1 - chance), 1e-12), chance)
    values = np.array([means, np.sqrt(spread), law.ppf((1 - level) / 2), law.ppf((1 + level) / 2)])
    rows = np.arange(len(fold))
    return scored(survey.table, rows, survey.counts, values, fold, level, spec.formula.response)


def _one_step(optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """One Newton step away from the fit, for each plot."""
    variances = optimum.leverages / np.maximum(optimum.weights, 1e-300) / (1 - optimum.leverages)
    scores = optimum.gains * (optimum.spec.survey.counts - optimum.fitted)
    return optimum.fitted * np.exp(-np.clip(variances * scores, -5, 5)), variances


def _by_fold(optimum: Optimum, fold: np.ndarray, refit: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each fold is predicted as unsampled ground is. A flight's level needs some of its animals."""
    spec, flights, failed = optimum.spec, optimum.spec.flights.index, 0
    means, variances = np.full((2, len(fold)), np.nan)
    for number in each_of("Cross-validating", np.unique(fold)):
        held = fold == number
        is_known = (np.bincount(flights, spec.survey.counts * ~held) > 0) | spec.has_only_zeros
        if not is_known[flights[held]].any():
            continue
        state = optimum.without(held & is_known[flights], refit)
        at, root = (state["values"], state["effects"]), inverse_root(state["hessian"])
        anchors, failed = Anchors(spec, ~held), failed + (not state["converged"])
        for flight in np.unique(flights[held & is_known[flights]]):
            rows = np.flatnonzero(held & (flights == flight))
            where = spec.survey.centres[rows], flight, spec.matrix[rows]
            places = Places(spec, optimum.declaration, anchors, *where)
            means[rows] = spec.efforts[rows] * places.intensity(*at)
            variances[rows] = places.log_variances(*at, root).sum(axis=0)
    if failed:
        warn(f"{failed} of the {fold.max() + 1} fits did not converge. Their predictions are kept.")
    return means, variances
