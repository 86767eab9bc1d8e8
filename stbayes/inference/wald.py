"""Wald tests of coefficients."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr


def wald_tests(terms: Sequence[str], estimate: np.ndarray, root: np.ndarray) -> xr.Dataset:
    """`estimate`, `se`, `z` and the two-sided `p_value`. `root` L has the covariance LL′."""
    se = np.linalg.norm(root, axis=1)
    z = estimate / se
    columns = {"estimate": estimate.copy(), "se": se, "z": z, "p_value": 2 * ndtr(-abs(z))}
    variables = {name: ("term", values) for name, values in columns.items()}
    return xr.Dataset(variables, coords={"term": np.array(terms, dtype=object)})
