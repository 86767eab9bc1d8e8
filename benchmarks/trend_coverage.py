"""Coverage of the 90% interval of `stb.trend`, where a herd falls and a fifth of it is counted.

Usage: trend_coverage.py [CASE ...]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from common import heading, row

import stbayes as stb


def herd(rng: np.random.Generator, rate=-0.08, years=range(6), unflown=(), shocks=0.0):
    """144 sites of lasting, skewed quality. `shocks` moves each whole year off the trend."""
    sites = pd.DataFrame(np.mgrid[:12, :12].reshape(2, -1).T, columns=["x", "y"])
    quality = 0.6 * np.sin(sites["x"] / 2) * np.cos(sites["y"] / 2.5)
    sites["habitat"] = rng.gamma(6, 1 / 6, 144) * np.exp(1.4 + quality)
    sites["stratum"] = np.where(quality > 0.1, "high", "low")
    times = pd.DataFrame({"year": years, "shock": np.exp(rng.normal(0, shocks, len(years)))})
    table = times.merge(sites, how="cross")
    table["truth"] = rng.poisson(table["habitat"] * table["shock"] * (1 + rate) ** table["year"])
    is_flown = np.concatenate([rng.permutation(144) < 29 * (t not in unflown) for t in years])
    return table.assign(count=table["truth"].where(is_flown), year=2015 + table["year"])


def true_rate(table: pd.DataFrame) -> float:
    totals = table.groupby("year")["truth"].sum()
    return np.expm1(np.polyfit(totals.index, np.log(totals), 1)[0])


def modelled(table: pd.DataFrame, terms="1", family="gaussian", sample=False) -> xr.Dataset:
    model = stb.SpaceTimeModel(f"count ~ {terms}", table, x="x", y="y", time="year", family=family)
    return (model.sample("laplace", draws=250) if sample else model.fit(draws=512)).total()


def designed(table: pd.DataFrame) -> xr.Dataset:
    return stb.design_total(table, "count", time="year")


def by(*formulas: str, **how) -> dict[str, Callable[[pd.DataFrame], xr.Dataset]]:
    return {f"`~ {terms}`": partial(modelled, terms=terms, **how) for terms in formulas}


CASES = {
    "falling": (herd, by("1", "stratum", "factor(year)") | {"`design_total`": designed}, 400),
    "slow": (partial(herd, rate=-0.03), by("1", "factor(year)"), 300),
    "fast": (partial(herd, rate=-0.2), by("1", "factor(year)"), 300),
    "gaps": (
        partial(herd, rate=-0.05, years=range(9), unflown=(2, 5, 6), shocks=0.1),
        by("1"),
        300,
    ),
    "steady": (partial(herd, rate=0), by("1"), 300),
    "posterior": (herd, by("1", "factor(year)", sample=True), 150),
    "poisson": (herd, by("1", "factor(year)", family="poisson"), 150),
    "steady posterior": (partial(herd, rate=0), by("1", sample=True), 150),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", stb.StbayesWarning)
    columns = "true rate", "bias", "RMSE", "coverage", "finds the fall", "warns", "silent misses"
    heading("case", "surveys", "totals", *columns)
    for name in sys.argv[1:] or CASES:
        make, estimators, count = CASES[name]
        tables = [make(np.random.default_rng(seed)) for seed in range(count)]
        truth = np.array([true_rate(table) for table in tables])
        for label, estimator in estimators.items():
            trends = [stb.trend(estimator(table)) for table in tables]
            found = pd.concat(map(stb.as_table, trends))
            warns = np.array(["is pulled" in each.attrs.get("warning", "") for each in trends])
            error = found["estimate"] - truth
            covers = (found["lower"] <= truth) & (truth <= found["upper"])
            figures = truth.mean(), error.mean(), np.mean(error**2) ** 0.5, covers.mean()
            shares = map(np.mean, (found["upper"] < 0, warns, ~covers & ~warns))
            shown = (f"{each:.3f}" for each in (*figures, *shares))
            row(name, count, label, *shown)
