"""Labelled results as tidy tables: one row for each estimate, with its labels first."""

import re

import pandas as pd
import xarray as xr

_PARAMETER = re.compile(r"nugget|dispersion|sigma|\w+_(var|range|slope)")


def rows_of(results: xr.Dataset) -> pd.DataFrame:
    if not results.sizes:
        return pd.DataFrame({n: results[n].values[None] for n in (*results.coords, *results)})
    return results.to_dataframe(dim_order=results[list(results)[-1]].dims).reset_index()


def of_study(study: xr.Dataset) -> pd.DataFrame:
    figures = study.drop_dims("replicate", errors="ignore").drop_vars("covariance", errors="ignore")
    figures = figures[list(figures.data_vars)]
    figures = figures if figures.sizes else figures.expand_dims("row")
    return figures.to_dataframe().reset_index()


def are_terms(results: xr.Dataset) -> bool:
    """Coefficients, or an ANOVA table. A total may be grouped by a column named 'term'."""
    has_figures = bool({"estimate", "se", "z", "chi2", "p_value"} & {*results})
    return "term" in results.coords and "level" not in results.attrs and has_figures


def of_terms(terms: xr.Dataset) -> pd.DataFrame:
    table = _without_padding(rows_of(terms), list(terms))
    return table.astype({"df": int}) if "df" in terms else table


def are_parameters(results: xr.Dataset) -> bool:
    is_named = any(_PARAMETER.fullmatch(str(name)) for name in results)
    return (is_named or not results.variables) and "draw" not in results.dims


def of_parameters(params: xr.Dataset) -> pd.DataFrame:
    if not params:
        return pd.DataFrame({"parameter": [], "value": []})
    values = params.to_dataarray("parameter").transpose(..., "parameter")
    return _without_padding(rows_of(values.to_dataset(name="value")), ["value"])


def _without_padding(table: pd.DataFrame, figures: list) -> pd.DataFrame:
    """Strata and parts share their labels, and are NaN where they have no such term."""
    is_joined = len(table.columns) > len(figures) + 1
    return table.dropna(how="all", subset=figures, ignore_index=True) if is_joined else table
