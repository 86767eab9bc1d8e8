"""The papers' equations with whole matrices in NumPy. It shares no code with stbayes."""

import numpy as np
from scipy.spatial.distance import cdist

CORRELATIONS = {
    "exponential": lambda h, r: np.exp(-h / r),
    "gaussian": lambda h, r: np.exp(-((h / r) ** 2)),
    "spherical": lambda h, r: (1 - 1.5 * h / r + 0.5 * (h / r) ** 3) * (h < np.real(r)),
    "matern32": lambda h, r: (1 + 3**0.5 * h / r) * np.exp(-(3**0.5) * h / r),
    "matern52": lambda h, r: (
        (1 + 5**0.5 * h / r + 5 * h**2 / (3 * r**2)) * np.exp(-(5**0.5) * h / r)
    ),
    "ar1": lambda h, r: r ** np.rint(h).astype(int),
}


def covariance(table, params, space_corr="exponential", time_corr="exponential"):
    """Higham et al., equation 8, or for the separable structure Dumelle et al., equation 10."""
    h = cdist(table[["x", "y"]], table[["x", "y"]])
    m = cdist(table[["t"]], table[["t"]])
    r_s = CORRELATIONS[space_corr](h, params.get("space_range", 1))
    r_t = CORRELATIONS[time_corr](m, params.get("time_range", params.get("time_ar1", 1)))
    if "space_nugget_share" in params:
        v_s, v_t = params["space_nugget_share"], params["time_nugget_share"]
        in_space, in_time = (1 - v_s) * r_s + v_s * (h == 0), (1 - v_t) * r_t + v_t * (m == 0)
        return params["interaction_var"] * in_space * in_time
    matrices = {
        "space_var": r_s,
        "space_nugget": h == 0,
        "time_var": r_t,
        "time_nugget": m == 0,
        "interaction_var": r_s * r_t,
        "nugget": np.eye(len(table)),
    }
    return sum(params.get(name, 0) * matrix for name, matrix in matrices.items())


def design(table):
    """For the formula `count ~ cover`."""
    return np.column_stack([np.ones(len(table)), table["cover"]])


def gls(sigma, x, y):
    spread = np.linalg.inv(x.T @ np.linalg.solve(sigma, x))
    return spread @ x.T @ np.linalg.solve(sigma, y), spread


def log_likelihood(table, params, method="reml", **correlations):
    seen = table.dropna(subset="count")
    sigma, x, y = covariance(seen, params, **correlations), design(seen), seen["count"].to_numpy()
    beta, spread = gls(sigma, x, y)
    r = y - x @ beta
    deviance = (
        np.linalg.slogdet(sigma)[1] + r @ np.linalg.solve(sigma, r) + len(y) * np.log(2 * np.pi)
    )
    if method == "reml":
        deviance -= np.linalg.slogdet(2 * np.pi * spread)[1]
    return -deviance / 2


def gradient(table, params, method="reml", **correlations):
    """tr[(aa′ − P) Σᵢ] / 2, with each Σᵢ from a complex step, which is exact to rounding."""
    seen = table.dropna(subset="count")
    sigma, x, y = covariance(seen, params, **correlations), design(seen), seen["count"].to_numpy()
    inverse = np.linalg.inv(sigma)
    projection = inverse - inverse @ x @ gls(sigma, x, y)[1] @ x.T @ inverse
    a = projection @ y
    weight = np.outer(a, a) - (projection if method == "reml" else inverse)
    return {
        name: np.sum(
            weight * covariance(seen, {**params, name: value + 1e-30j}, **correlations).imag
        )
        / 2e-30
        for name, value in params.items()
    }


def totals(table, params, weights, **correlations):
    """Higham et al., equations 11, 13 and 14: estimates and covariance for weights (N, k)."""
    sigma, x = covariance(table, params, **correlations), design(table)
    o = table["count"].notna().to_numpy()
    system = np.block([[sigma[o][:, o], x[o]], [x[o].T, np.zeros((2, 2))]])
    kriging = np.linalg.solve(system, np.vstack([sigma[o] @ weights, x.T @ weights]))[:-2]
    error = -np.array(weights, dtype=float)
    error[o] += kriging
    return kriging.T @ table["count"].to_numpy()[o], error.T @ sigma @ error


def indicators(column):
    return (column.to_numpy()[:, None] == np.unique(column)).astype(float)
