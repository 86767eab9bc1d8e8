"""Totals from the draws of a user's own model."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError
from stbayes.tables import checks
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import MOST_JOINT, Groups
from stbayes.totals.results import from_draws


@quiet_arithmetic
def total_from_draws(
    frame: pd.DataFrame,
    draws: ArrayLike,
    *,
    observed: str | None = None,
    by: checks.Columns = (),
    weights: checks.RowValues | None = None,
    level: float = 0.90,
) -> xr.Dataset:
    """The Dataset that a posterior's `total` gives, from draws of the frame's rows.

    Args:
        frame: One row for each site and time.
        draws: An array (draw, row) or (chain, draw, row). With `observed`, it may hold the
            unsurveyed rows alone.
        observed: A column of counts. Rows that have one keep it, whatever their draws.
        by, weights, level: As in `total`. The default is one total over all rows.
    """
    table = checks.as_table(frame, "frame")
    groups, counts = Groups.of(table, by, weights), np.full(len(table), np.nan)
    if observed is not None:
        counts = checks.numbers(table, observed, "observed", may_be_missing=True)
    rest = np.flatnonzero(np.isnan(counts))
    try:
        values = np.asarray(draws, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "draws must be an array of numbers. Call total_from_draws on finished draws, outside "
            "the model and outside jax.jit."
        ) from error
    has_draws = values.ndim in (2, 3) and values.shape[-2] >= 2
    if not has_draws or values.shape[-1] not in (len(table), len(rest)):
        raise InputError(
            f"draws must have the shape (draw, row) or (chain, draw, row), with two or more draws "
            f"of all {len(table):,} rows or of the {len(rest):,} unsurveyed ones, "
            f"not {values.shape}."
        )
    shape = (1, *values.shape[:-1])[-2:]
    values = values.reshape(shape[0] * shape[1], values.shape[-1])
    values = values[:, rest] if values.shape[1] == len(table) else values
    if (bad := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(
            f"Some draws are NaN or infinite on {checks.name_rows(table, rest[bad])}. Check the "
            "model's predictions there."
        )
    unobserved = groups.label((values @ groups.weights[rest]).reshape(*shape, -1), "chain", "draw")
    unobserved = unobserved.assign_coords(chain=np.arange(shape[0]), draw=np.arange(shape[1]))
    counted = groups.label(groups.weights.T @ np.nan_to_num(counts))
    return savable(from_draws(counted, unobserved, level, groups.count <= MOST_JOINT))
