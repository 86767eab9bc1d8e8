"""Totals from several methods, side by side."""

import pandas as pd
import xarray as xr

from stbayes.errors import InputError, listing, quoted
from stbayes.totals.results import SUMMARIES, check_totals


def compare_totals(**totals: xr.Dataset) -> xr.Dataset:
    """Join results along a new `method` dimension, labelled by the arguments' names.

    A total that one method lacks is NaN for that method. Posterior draws stay with the results
    that they came from. Pick a method with `.sel({"method": "reml"})`, because xarray reads
    `.sel(method=...)` as an option of its own.
    """
    if not totals:
        raise InputError("Name the totals to compare, as in compare_totals(reml=fit.total()).")
    for name, result in totals.items():
        check_totals(name, result)
    groupings = {name: list(result["estimate"].dims) for name, result in totals.items()}
    if len({frozenset(dims) for dims in groupings.values()}) > 1:
        found = listing(
            f"{name} by {quoted(dims) or 'nothing'}" for name, dims in groupings.items()
        )
        raise InputError(f"The totals are grouped differently: {found}. Give each the same by=.")
    if len({result.attrs["level"] for result in totals.values()}) > 1:
        found = listing(f"{name} {result.attrs['level']}" for name, result in totals.items())
        raise InputError(
            f"The intervals have different levels: {found}. Give each the same level=."
        )
    shared = [
        name for name in (*SUMMARIES, "covariance") if all(name in t for t in totals.values())
    ]
    joined = xr.concat(
        [result[shared] for result in totals.values()],
        pd.Index(list(totals), name="method", dtype=object),
        join="outer",
        coords="different",
        compat="equals",
        combine_attrs="drop_conflicts",
    )
    joined.attrs.pop("method", None)
    return joined
