"""A total is what was counted plus a prediction of the rest. Every model and method ends here."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, check_probability
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.totals import tables

FIGURES = ("estimate", "se", "lower", "upper")
_ALWAYS = (*FIGURES, "observed")
SUMMARIES = (*_ALWAYS, "median")
RANKING = ("loglik", "parameters", "aic", "delta_aic", "bic", "converged")
BY_LOO = ("elpd_loo", "elpd_se", "delta_elpd", "delta_elpd_se", "unreliable_rows", "converged")
# What a calibrated total carries, so that differences and ratios can be calibrated too.
ERROR, FREEDOM = "calibrated_covariance", "degrees_of_freedom"
# The totals with each surveyed time at its own level.
OWN = ("own_level", "own_level_se", "own_level_covariance", "own_level_draws")
OWN_LEVEL, OWN_SE, OWN_COVARIANCE, OWN_DRAWS = OWN
# With each total at its own level, where that is not the same. `survey_likelihood` takes these.
EVIDENCE = ("evidence", "evidence_covariance")
# Beyond this many totals, only each time has a level of its own.
MOST_WITH_LEVELS = 500
MATRICES = ("covariance", ERROR, OWN_COVARIANCE, EVIDENCE[1])
# Where the frame differs between times, the totals over like frames share this number.
GROUND = "ground"
# 1 for a total of a stratum or a level in which every count was zero, and which is so only a bound.
# −1 if that holds of its own level alone.
ONLY_ZEROS = "only_zeros"
_OTHERS = ("surveyed", "covariance", "draws", "draw", "chain", "estimator", ERROR, FREEDOM, GROUND)
# With detection=, the three parts of se².
SOURCES = ("survey_variance", "missed_variance", "detection_variance")
OF_TRENDS = ("probability_of_decline", "start", "end")
RESERVED = (*SUMMARIES, *_OTHERS, *SOURCES, *OWN, *EVIDENCE, ONLY_ZEROS)


def twin(dimension: object) -> str:
    """The name that a dimension has on the second side of a covariance."""
    return f"{dimension}_other"


def critical_value(level: float) -> float:
    check_probability("level", level, "0.90")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def from_moments(
    observed: xr.DataArray, mean: xr.DataArray, spread: xr.DataArray, level: float
) -> xr.Dataset:
    """Totals with normal intervals, from the moments of the unobserved part.

    `spread` is its variance, or its covariance over the dimensions and their twins.
    """
    is_joint = spread.ndim == 2 * mean.ndim
    variance = np.diagonal(spread.values.reshape(mean.size, -1)) if is_joint else spread.values
    # Rounding can take a variance that is truly zero just below it.
    se = np.sqrt(np.maximum(variance, 0)).reshape(mean.shape)
    estimate, margin = observed.values + mean.values, critical_value(level) * se
    totals = _assemble(observed, level, estimate, se, estimate - margin, estimate + margin)
    return totals.assign(covariance=spread) if is_joint else totals


def from_draws(
    observed: xr.DataArray, unobserved: xr.DataArray, level: float, joint: bool = True
) -> xr.Dataset:
    """Totals with equal-tailed intervals, from draws (chain, draw, ...) of the unobserved part."""
    critical_value(level)
    unobserved, counted = unobserved.transpose("chain", "draw", *observed.dims), observed.values
    rest = np.concatenate(unobserved.values)
    lower, upper = counted + np.quantile(rest, [(1 - level) / 2, (1 + level) / 2], axis=0)
    totals = _assemble(observed, level, counted + rest.mean(0), rest.std(0, ddof=1), lower, upper)
    totals["median"] = observed + np.median(rest, axis=0)
    totals["draws"] = unobserved + counted
    if not joint:
        return totals
    twins = {twin(name): observed[name].values for name in observed.dims}
    covariance = np.cov(rest.reshape(len(rest), -1), rowvar=False).reshape(2 * observed.shape)
    return totals.assign_coords(twins).assign(covariance=((*observed.dims, *twins), covariance))


def on_log_scale(totals: xr.Dataset, floor: xr.DataArray) -> xr.Dataset:
    """Positive totals with the interval exp(log T ± z se / T), which stops at `floor`.

    Ver Hoef and Jansen (2015), equation 18. Where se exceeds T that would explode, so from there
    the spread grows only as a lognormal's does.
    """
    estimate = totals["estimate"]
    relative = totals["se"] / estimate.where(estimate > 0, 1)
    spread = np.minimum(relative, np.sqrt(1 + 2 * np.log(np.maximum(relative, 1))))
    ratio = np.exp(critical_value(totals.attrs["level"]) * spread)
    return totals.assign(lower=np.maximum(estimate / ratio, floor), upper=estimate * ratio)


def scaled(totals: xr.Dataset, factor: xr.DataArray) -> xr.Dataset:
    """Each total multiplied by a positive number."""
    other = factor.rename({name: twin(name) for name in factor.dims})
    factors: dict[str, xr.DataArray | int] = {
        "covariance": factor * other,
        ERROR: factor * other,
        FREEDOM: 1,
    }
    factors |= dict.fromkeys(["process_variance", "parameter_variance", *SOURCES], factor**2)
    return totals.assign({name: v * factors.get(str(name), factor) for name, v in totals.items()})


def is_result(totals: object, variable: str) -> bool:
    return isinstance(totals, xr.Dataset) and variable in totals and "level" in totals.attrs


def is_of_fit(totals: xr.Dataset) -> bool:
    return totals.attrs.get("method") in ("reml", "ml", "map", "wls")


def check_totals(argument: str, totals: object) -> None:
    if not is_result(totals, "estimate"):
        raise InputError(
            f"'{argument}' must be a result of total(), mean() or design_total(), not a "
            f"{type(totals).__name__}. For a fit, pass fit.total()."
        )


@quiet_arithmetic
def as_table(totals: xr.Dataset) -> pd.DataFrame:
    """A result as a tidy table, with a column for each of its dimensions.

    It takes totals, means, predictions, differences, ratios, trends and compositions; comparisons
    of totals or of models; studies and plans; and `coefficients`, `anova()` and `params`. A term or
    a parameter that a stratum does not have gets no row.
    """
    if isinstance(totals, xr.Dataset):
        if totals.attrs.get("quantity") in ("study", "plan"):
            return tables.of_study(totals)
        if totals.attrs.get("quantity") == "diagnostics":
            return tables.rows_of(totals)
        if is_result(totals, "estimate") or "converged" in totals:
            ranking = (*RANKING[:-1], *BY_LOO) if "model" in totals.coords else ()
            wanted = (*ranking, *SUMMARIES, *SOURCES, OWN_LEVEL, OWN_SE, *OF_TRENDS)
            return tables.rows_of(totals[[name for name in wanted if name in totals.data_vars]])
        if tables.are_terms(totals):
            return tables.of_terms(totals)
        if tables.are_parameters(totals):
            return tables.of_parameters(totals)
    raise InputError(
        "'totals' must be a result of total(), mean() or design_total(), or a fit's coefficients, "
        f"anova() or params, not this {type(totals).__name__}. For a fit, pass fit.total(). Any "
        "other xarray result has .to_dataframe()."
    )


def _assemble(observed: xr.DataArray, level: float, *summaries: np.ndarray) -> xr.Dataset:
    arrays = zip(_ALWAYS, (*summaries, observed.values), strict=True)
    variables = {name: (observed.dims, values) for name, values in arrays}
    return xr.Dataset(variables, coords=observed.coords, attrs={"level": float(level)})
