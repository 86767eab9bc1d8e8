"""Bias and coverage of a Tweedie index, where the model is true and on mapped populations.

Usage: index_coverage.py [CASE ...]
"""

import functools
import sys

import numpy as np
import pandas as pd
from censuses import census
from common import heading, row

import stbayes as stb

TWO = {"x": "x", "y": "y", "covariance": "two_field", "time_corr": "independent"}
GRID = stb.make_grid(np.array([[0, 0], [100, 0], [100, 100], [0, 100]]), 5)
MESH = stb.make_mesh(GRID, "x", "y", vertices=150)
YEARS = 3


def trawl(variances: tuple[float, float], scale: float, tows: int, rng: np.random.Generator):
    """New places every year. The power is 1.5, and about two tows in five catch nothing."""
    table = pd.DataFrame(rng.uniform(0, 100, (tows * YEARS, 2)), columns=["x", "y"])
    table["year"] = np.arange(len(table)) % YEARS
    whole = pd.concat([table, *(GRID.assign(year=year) for year in range(YEARS))])
    params = dict(zip(["space_var", "interaction_var"], variances, strict=True))
    params |= {"space_range": scale, "nugget": 0}
    field = stb.simulate_field(whole, params, mean=2, time="year", mesh=MESH, seed=rng, **TWO)
    root, cells = np.split(np.exp(field.values), [len(table)])
    table["density"] = rng.standard_gamma(rng.poisson(root**0.5 / 3)) * 3 * root**0.5
    return table, {"index": cells.reshape(YEARS, -1) @ GRID["area"].values}


def index(table: pd.DataFrame):
    settings = {**TWO, "time": "year", "family": "tweedie", "mesh": MESH}
    fit = stb.SpaceTimeModel("density ~ 0 + factor(year)", table, **settings).fit(draws=1000)
    return {"index": fit.total(frame=GRID, weights="area", target="expected")}


def mapped(name: str, rng: np.random.Generator):
    table = census(name)
    counts = table["count"].where(rng.permutation(len(table)) < len(table) / 5)
    return table.assign(count=counts), {"total": table["count"].sum()}


def total(table: pd.DataFrame):
    model = stb.SpaceTimeModel("count ~ 1", table, family="tweedie", mesh=True, **TWO)
    return {"total": model.fit(draws=1000).total()}


CASES = {
    "smooth": (functools.partial(trawl, (1, 0.5), 20, 150), index, 300),
    "patchy": (functools.partial(trawl, (3, 1.5), 10, 150), index, 100),
    **{n: (functools.partial(mapped, n), total, 100) for n in ("bei", "maples", "gorillas")},
}

if __name__ == "__main__":
    heading("case", "surveys", "coverage", "bias", "RMSE", "width", "failed")
    for name in sys.argv[1:] or CASES:
        scenario, estimator, surveys = CASES[name]
        line = stb.as_table(stb.run_study(scenario, {"fit": estimator}, surveys)).iloc[0]
        shares = (f"{line[each] / line.truth:.3f}" for each in ("bias", "rmspe", "length"))
        coverage = f"{line.coverage:.3f} ± {line.coverage_se:.3f}"
        row(name, surveys, coverage, *shares, line.failure_rate)
