"""A table of fits in order of AIC, or of posteriors by leaving rows out, with each one's totals."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import UnsoundTotalError, listing, warn
from stbayes.totals.results import BY_LOO, RANKING, SUMMARIES

# Above this Pareto k, importance sampling cannot leave a row out.
_MOST_K = 0.7
# That is said once it holds of this share of the rows.
_MOST_UNRELIABLE = 0.02


def ranked(
    fits: Mapping[str, Any],
    figures: Mapping[str, tuple[float, int, float]],
    totals_of: Callable[[Any], xr.Dataset | None],
) -> xr.Dataset:
    """`figures` has each fit's log-likelihood, number of parameters and BIC."""
    aics = {name: 2 * count - 2 * loglik for name, (loglik, count, _) in figures.items()}
    least, rows = min(aics.values()), {}
    for name in sorted(fits, key=aics.__getitem__):
        (loglik, count, bic), aic = figures[name], aics[name]
        values = (loglik, count, aic, aic - least, bic, fits[name].converged)
        rows[name] = dict(zip(RANKING, values, strict=True))
    return _with_totals(fits, rows, totals_of)


def ranked_by_loo(
    posteriors: Mapping[str, Any],
    scores: Mapping[str, tuple[np.ndarray, np.ndarray]],
    totals_of: Callable[[Any], xr.Dataset | None],
) -> xr.Dataset:
    """`scores` has each row's log density given the others, and its Pareto k."""
    is_known = np.isfinite([each for each, _ in scores.values()]).all(axis=0)
    known = {name: each[is_known] for name, (each, _) in scores.items()}
    names, rows = sorted(known, key=lambda name: -known[name].sum()), {}
    for name in names:
        own, root = known[name], is_known.sum() ** 0.5
        loss, unreliable = known[names[0]] - own, int(np.sum(scores[name][1] > _MOST_K))
        values = own.sum(), root * own.std(), loss.sum(), root * loss.std(), unreliable
        rows[name] = dict(zip(BY_LOO, (*values, posteriors[name].converged), strict=True))
    if rough := [
        f"'{n}'" for n in names if rows[n][BY_LOO[4]] > _MOST_UNRELIABLE * np.size(is_known)
    ]:
        warn(
            f"Many rows bear too heavily on {listing(rough)} to be left out by reweighting, so "
            "elpd_loo may flatter it. Confirm the order with cross_validate(refit=True)."
        )
    return _with_totals(posteriors, rows, totals_of)


def _with_totals(
    fits: Mapping[str, Any],
    figures: Mapping[str, Mapping[str, object]],
    totals_of: Callable[[Any], xr.Dataset | None],
) -> xr.Dataset:
    names, rows = list(figures), []
    for name in names:
        row = xr.Dataset(figures[name])
        try:
            if (totals := totals_of(fits[name])) is not None:
                summaries = totals[[each for each in SUMMARIES if each in totals]]
                row = row.merge(summaries).assign_attrs(totals.attrs)
        except UnsoundTotalError as error:
            warn(f"The model '{name}' is ranked, but its totals are NaN. {error}")
        rows.append(row)
    labels = pd.Index(names, name="model", dtype=object)
    if not all("median" in row for row in rows if "estimate" in row):
        rows = [row.drop_vars("median", errors="ignore") for row in rows]
    return xr.concat(rows, labels, data_vars="all", join="outer", combine_attrs="drop_conflicts")
