"""A column that says which rows were surveyed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted
from stbayes.tables import checks, names
from stbayes.tables.checks import Column

_SPELLINGS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0.0),
}


def read(values: pd.Series) -> np.ndarray:
    """1 for on, 0 for off, and NaN for a blank or anything else."""
    codes, distinct = pd.factorize(values)
    known = [_SPELLINGS.get(str(each).strip().casefold(), np.nan) for each in distinct]
    return np.array([*known, np.nan])[codes]


def applied(table: pd.DataFrame, flag: Column, responses: Sequence[Column]) -> pd.DataFrame:
    """The table with its responses blank wherever the flag is off."""
    if flag is None:
        return table
    values = checks.column(table, flag, "surveyed")
    state, table = read(values), table.copy()
    given = {name: checks.column(table, name, "the response") for name in responses}
    if values.name in [each.name for each in given.values()]:
        raise InputError(f"surveyed= names the response '{flag}'. Name a column of flags.")
    has_count = np.any([each.notna() for each in given.values()], axis=0)
    # A blank flag beside a blank count can mean only one thing.
    if (bad := np.isnan(state) & (values.notna().to_numpy() | has_count)).any():
        found = quoted(values[bad].dropna().unique(), 3) or "blank"
        raise InputError(
            f"Column '{flag}' (surveyed) is {found} on {checks.name_rows(table, bad)}. Write 1 or "
            "0, TRUE or FALSE, or yes or no."
        )
    for name, column in given.items():
        if (blank := (state == 1) & column.isna().to_numpy()).any():
            raise InputError(
                f"Column '{flag}' says that {checks.name_rows(table, blank)} "
                f"{'were' if blank.sum() > 1 else 'was'} surveyed, but '{name}' is blank there. "
                "Write the count, with 0 if nothing was seen, or turn the flag off."
            )
        kept = column.astype(object if column.dtype.kind not in "iuf" else float).where(state == 1)
        # Words such as 'not flown' on the other rows make a file's whole column text.
        if kept.dtype == object and checks.unreadable(column).any():
            kept = kept if checks.unreadable(kept).any() else pd.to_numeric(kept)
        table[column.name] = kept
    return table


def set_to(table: pd.DataFrame, flag: Column, surveyed: np.ndarray) -> pd.DataFrame:
    """The table with its flag, if it is to have one, on for just these rows."""
    if flag is not None:
        table = table.copy()
        table[names.match(flag, table.columns)] = surveyed
    return table
