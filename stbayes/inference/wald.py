"""Wald tests of coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import chdtrc, ndtr


def wald_tests(terms: Sequence[str], estimate: np.ndarray, root: np.ndarray) -> xr.Dataset:
    """`estimate`, `se`, `z` and the two-sided `p_value`. `root` L has the covariance LL′."""
    se = np.linalg.norm(root, axis=1)
    z = estimate / se
    columns = {"estimate": estimate.copy(), "se": se, "z": z, "p_value": 2 * ndtr(-abs(z))}
    variables = {name: ("term", values) for name, values in columns.items()}
    return xr.Dataset(variables, coords={"term": np.array(terms, dtype=object)})


def joint_tests(
    columns_of: Mapping[str, Sequence[int]], estimate: np.ndarray, root: np.ndarray
) -> xr.Dataset:
    """`chi2`, `df` and `p_value` for all the coefficients of each `term` being zero."""
    chi2 = []
    for columns in map(list, columns_of.values()):
        se = np.linalg.norm(root[columns], axis=1)
        scores = np.linalg.lstsq(root[columns] / se[:, None], estimate[columns] / se)[0]
        chi2.append(scores @ scores)
    df = np.array([len(columns) for columns in columns_of.values()])
    variables = {"chi2": np.array(chi2), "df": df, "p_value": chdtrc(df, chi2)}
    terms = np.array([{"1": "Intercept"}.get(term, term) for term in columns_of], dtype=object)
    return xr.Dataset({name: ("term", v) for name, v in variables.items()}, {"term": terms})
