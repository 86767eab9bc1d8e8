"""Coverage of 90% intervals in simulation: where the model is true, a herd falls, or few are seen.

Usage: intervals.py [CASE ...]
"""

import functools
import sys

import numpy as np
import pandas as pd
from common import heading, row

import stbayes as stb

IN_SPACE = {"space_var": 4, "space_range": 3, "nugget": 3}
STEADY = {**IN_SPACE, "space_var": 3, "space_nugget": 1, "interaction_var": 2, "time_range": 2}
STEADY |= {"time_var": 0, "time_nugget": 0}
CHANGING = {**STEADY, "time_var": 0.4, "time_nugget": 0.1}


def lattice(side: int, years: int = 1) -> pd.DataFrame:
    grid = pd.MultiIndex.from_product(map(range, (side, side, years)), names=["x", "y", "year"])
    return grid.to_frame(index=False)


def surveyed(table: pd.DataFrame, truth: np.ndarray, rng: np.random.Generator):
    """A fifth of the rows are counted. The targets are each year's total, and the whole change."""
    totals = pd.Series(truth).groupby(table["year"]).sum().to_numpy()
    table = table.assign(
        count=np.where(rng.permutation(len(table)) < len(table) / 5, truth, np.nan)
    )
    change = {"last over first": totals[-1] / totals[0]} if len(totals) > 1 else {}
    return table, {"totals": totals, **change}


def from_the_model(params: dict[str, float], rng: np.random.Generator):
    table, time = (lattice(12, 6), "year") if "time_var" in params else (lattice(20), None)
    truth = stb.simulate_field(table, params, mean=20, x="x", y="y", time=time, seed=rng)
    return surveyed(table, truth.values, rng)


def falling_herd(rng: np.random.Generator):
    """By 8% a year."""
    table = lattice(12, 6)
    habitat = np.repeat(rng.gamma(6, 1 / 6, 144), 6)
    habitat *= np.exp(1.4 + 0.6 * np.sin(table["x"] / 2) * np.cos(table["y"] / 2.5))
    return surveyed(table, rng.poisson(habitat * 0.92 ** table["year"]), rng)


def rare_animal(rng: np.random.Generator):
    """Small groups in six patches, with about five sites in six empty."""
    table = lattice(20)
    patches = rng.uniform(0, 19, (6, 2))
    near = np.min([np.hypot(table["x"] - x, table["y"] - y) for x, y in patches], axis=0)
    truth = rng.binomial(1, np.where(near < 2.5, 0.5, 0.04)) * rng.geometric(0.28, 400)
    return surveyed(table, truth, rng)


def estimate(table: pd.DataFrame, formula="count ~ 1", family="gaussian", interval=None):
    time = "year" if table["year"].any() else None
    model = stb.SpaceTimeModel(formula, table, x="x", y="y", time=time, family=family)
    totals = model.fit(draws=512).total("year", interval=interval)
    return {"totals": totals, "last over first": time and stb.ratio(totals, 5, 0)}


BOTH = {"calibrated": estimate, "normal": functools.partial(estimate, interval="normal")}
BY_YEAR = {"factor(year)": functools.partial(estimate, formula="count ~ factor(year)")}
COUNTS = {n: functools.partial(estimate, family=n) for n in ("poisson", "negative_binomial")}
CASES = {
    "spatial": (functools.partial(from_the_model, IN_SPACE), BOTH, 500),
    "changing": (functools.partial(from_the_model, CHANGING), BOTH, 200),
    "steady": (functools.partial(from_the_model, STEADY), BOTH, 100),
    "falling": (falling_herd, BOTH | BY_YEAR, 200),
    "rare": (rare_animal, {"calibrated": estimate} | COUNTS, 80),
}

if __name__ == "__main__":
    heading("case", "surveys", "estimator", "target", "coverage", "bias", "RMSE", "width", "failed")
    for name in sys.argv[1:] or CASES:
        study = stb.run_study(*CASES[name])
        for line in stb.as_table(study).itertuples():
            shares = (f"{each / line.truth:.3f}" for each in (line.bias, line.rmspe, line.length))
            coverage, failed = f"{line.coverage:.3f} ± {line.coverage_se:.3f}", line.failure_rate
            row(name, CASES[name][2], line.estimator, line.target, coverage, *shares, failed)
