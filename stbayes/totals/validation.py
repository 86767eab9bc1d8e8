"""What both models' cross-validation shares: dealing the folds, and scoring the predictions."""

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, warn
from stbayes.tables import checks
from stbayes.tables.netcdf import savable
from stbayes.totals.groups import Groups
from stbayes.totals.results import FIGURES


def deal(units: np.ndarray, by: object, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold, from the number of the unit that it is left out with."""
    if not units.any():
        raise InputError(f"by={by!r} puts every surveyed row in one fold. Choose something else.")
    count = units.max() + 1
    return units if count <= folds else (rng.permutation(count) % folds)[units]


def scored(
    table: pd.DataFrame,
    rows: np.ndarray,
    observed: np.ndarray,
    values: np.ndarray,
    fold: np.ndarray,
    level: float,
    response: str,
) -> xr.Dataset:
    """`values` (4, n) has the `FIGURES` of these rows of the table."""
    known = ~np.isnan(values[0])
    cause = "a coefficient rests on what is left out"
    if not known.any():
        raise InputError(f"No row can be predicted, because {cause}. Leave out by something else.")
    if not known.all():
        warn(
            f"The rest of the data cannot predict {checks.name_rows(table, rows[~known])}"
            f", because {cause}. They are NaN, and not in the bias, RMSPE or coverage."
        )
    errors, is_covered = values[0] - observed, (values[2] <= observed) & (observed <= values[3])
    over_rows = {"observed": observed, **dict(zip(FIGURES, values, strict=True)), "fold": fold}
    found = xr.Dataset(
        {
            "bias": errors[known].mean(),
            "rmspe": np.mean(errors[known] ** 2) ** 0.5,
            "coverage": is_covered[known].mean(),
            **{name: ("row", each) for name, each in over_rows.items()},
        },
        {"row": Groups.each_row(table).coords["row"][rows]},
        {"level": float(level), "response": response, "quantity": "prediction"},
    )
    return savable(found)
