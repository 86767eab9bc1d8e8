"""A small survey of points, and its models with whole matrices. No numerics come from stbayes."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import stbayes as stb

PLACE = {"x": "x", "y": "y", "time": "year"}
_rng = np.random.default_rng(0)
_lattice = np.indices((6, 6)).reshape(2, -1).T * 3.0 - 2.5
TRIANGULATION = Delaunay(_lattice + _rng.uniform(-0.6, 0.6, _lattice.shape))
MESH = stb.Mesh(TRIANGULATION.points, TRIANGULATION.simplices)


def tows(count=60, years=(2001, 2002, 2004), seed=1):
    """Each has a Gaussian `level`, and a `catch` with zeros."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"])
    table = table.assign(year=np.resize(years, count), depth=rng.normal(size=count))
    table = table.assign(vessel=rng.choice(list("abcd"), count), swept=rng.uniform(0.5, 2, count))
    shift = table["vessel"].map({"a": -0.6, "b": 0.0, "c": 0.2, "d": 0.7})
    field = np.sin(table["x"] / 2) + np.cos(table["y"] / 2 + table["year"]) + shift
    mean = table["swept"] * np.exp(field + 0.3 * table["depth"])
    catch = rng.standard_gamma(rng.poisson(mean**0.5)) * mean**0.5
    return table.assign(level=5 + field + rng.normal(0, 0.5, count), catch=catch)


def cells(years=(2001, 2002, 2003, 2004, 2006), side=4):
    """With a year between the surveys, one after them, and a vessel that is new."""
    axis = (np.arange(side) + 0.5) * 10 / side
    table = pd.MultiIndex.from_product([years, axis, axis], names=["year", "x", "y"])
    table = table.to_frame(index=False)
    vessels = np.resize(np.array(["a", "new", None], dtype=object), len(table))
    return table.assign(depth=table["x"] / 10 - 0.5, vessel=vessels, swept=(10 / side) ** 2)


def on_mesh(table, scale):
    """A Q⁻¹ A′, with the finite elements built one triangle at a time."""
    points, size = TRIANGULATION.points, len(TRIANGULATION.points)
    mass, stiffness = np.zeros(size), np.zeros((size, size))
    for corners in TRIANGULATION.simplices:
        affine = np.column_stack([np.ones(3), points[corners]])
        area, slopes = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
        mass[corners] += area / 3
        stiffness[np.ix_(corners, corners)] += area * slopes.T @ slopes
    k2 = 2 / scale**2
    precision = k2**2 * np.diag(mass) + 2 * k2 * stiffness + stiffness / mass @ stiffness
    weights = np.zeros((len(table), size))
    for row, point in enumerate(table[["x", "y"]].to_numpy()):
        corners = TRIANGULATION.simplices[TRIANGULATION.find_simplex(point)]
        weights[row, corners] = np.linalg.solve([[1, 1, 1], *points[corners].T], [1, *point])
    return 4 * np.pi * k2 * weights @ np.linalg.solve(precision, weights.T)


def covariance(table, params, mesh=True, time_corr="ar1", repeats=None, smooth=False):
    xy, year = table[["x", "y"]].to_numpy(), table["year"].to_numpy(float)
    distance, lag, scale = cdist(xy, xy), abs(year[:, None] - year), params["space_range"]
    space = on_mesh(table, scale) if mesh else np.exp(-distance / scale)
    time = {
        "independent": lambda: lag == 0,
        "ar1": lambda: params["time_ar1"] ** lag,
        "exponential": lambda: np.exp(-lag / params["time_range"]),
        "random_walk": lambda: 1 + np.minimum(year[:, None], year) - year.min(),
    }[time_corr]()
    vessel, own = table["vessel"].to_numpy(object), np.eye(len(table))
    terms = {
        "space_var": space,
        "interaction_var": space * time,
        "time_var": time,
        "time_nugget": lag == 0,
        "space_nugget": distance == 0,
        "vessel_var": (vessel[:, None] == vessel) & pd.notna(vessel),
        "nugget": (own if repeats == "units" else (distance == 0) & (lag == 0)) * (not smooth),
        "visit_var": own * (not smooth),
    }
    return sum(params.get(name, 0) * matrix for name, matrix in terms.items())


def reml(sigma, design, values):
    inverse = np.linalg.inv(sigma)
    information = design.T @ inverse @ design
    errors = values - design @ np.linalg.solve(information, design.T @ inverse @ values)
    log_dets = np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(information)[1]
    free = len(values) - design.shape[1]
    return -(log_dets + errors @ inverse @ errors + free * np.log(2 * np.pi)) / 2


def krige(seen, whole, design, values):
    """The mean and covariance of the rows of `whole` that follow those of `seen`."""
    n, inverse = len(values), np.linalg.inv(seen)
    spread = np.linalg.inv(design[:n].T @ inverse @ design[:n])
    beta, slopes = spread @ design[:n].T @ inverse @ values, whole[n:, :n] @ inverse
    drift = design[n:] - slopes @ design[:n]
    mean = design[n:] @ beta + slopes @ (values - design[:n] @ beta)
    return mean, whole[n:, n:] - slopes @ whole[:n, n:] + drift @ spread @ drift.T


def laplace(sigma, loc, log_density):
    """log ∫ p(y | η) N(η; loc, Σ) dη, with derivatives by differences."""
    values, vectors = np.linalg.eigh(sigma)
    root, h = vectors * np.sqrt(np.maximum(values, 0)), 1e-3
    scores = np.zeros(len(loc))
    for _ in range(40):
        below, at, above = (log_density(loc + root @ scores + step) for step in (-h, 0, h))
        hessian = np.eye(len(loc)) + root.T * ((2 * at - below - above) / h**2) @ root
        step = np.linalg.solve(hessian, root.T @ (above - below) / (2 * h) - scores)
        scores += step / max(1, abs(root @ step).max())
    return at.sum() - scores @ scores / 2 - np.linalg.slogdet(hessian)[1] / 2
