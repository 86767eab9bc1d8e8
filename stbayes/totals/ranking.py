"""A table of fits in order of AIC, with each one's totals."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from stbayes.errors import UnsoundTotalError, warn
from stbayes.totals.results import RANKING, SUMMARIES


def ranked(
    fits: Mapping[str, Any],
    figures: Mapping[str, tuple[float, int, float]],
    totals_of: Callable[[Any], xr.Dataset | None],
) -> xr.Dataset:
    """`figures` has each fit's log-likelihood, number of parameters and BIC."""
    aics = {name: 2 * count - 2 * loglik for name, (loglik, count, _) in figures.items()}
    names, rows = sorted(fits, key=aics.__getitem__), []
    for name in names:
        (loglik, count, bic), aic = figures[name], aics[name]
        values = (loglik, count, aic, aic - aics[names[0]], bic, fits[name].converged)
        row = xr.Dataset(dict(zip(RANKING, values, strict=True)))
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
