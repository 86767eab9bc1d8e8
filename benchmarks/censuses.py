"""Every route to a total, on fully mapped real populations of which a fifth of the sites is drawn.

Usage: censuses.py [ROUTE ...] [--surveys N] [--save FOLDER]
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import data_file, heading, row

import stbayes as stb

POPULATIONS = ("bei", "maples", "gorillas", "clmfires")
SHARE, LEVEL = 0.2, 0.9
# Surveys of one year and of six years. The routes that draw every cell take seconds for each.
ROUTES = {
    "gaussian": (500, 500),
    "design": (500, 500),
    "laplace": (60, 10),
    "poisson": (100, 10),
    "negative_binomial": (60, 10),
}


def census(name: str) -> pd.DataFrame:
    table = stb.read_table(data_file(f"censuses/{name}.csv"))
    return table if "year" in table else table.assign(year=0)


def survey(name: str, seed: int) -> pd.DataFrame:
    """A fresh simple random sample in each year."""
    table = census(name)
    order = pd.Series(np.random.default_rng(seed).random(len(table))).groupby(table["year"])
    return table.assign(count=table["count"].where(order.rank(pct=True) <= SHARE))


def estimate(route: str, name: str, seed: int) -> xr.Dataset:
    table = survey(name, seed)
    if route == "design":
        total = functools.partial(stb.design_total, table, "count", time="year")
        return stb.compare_totals(default=total(), normal=total(interval="normal"))
    time = "year" if table["year"].nunique() > 1 else None
    family = "gaussian" if route == "laplace" else route
    model = stb.SpaceTimeModel("count ~ 1", table, x="x", y="y", time=time, family=family)
    if route == "gaussian":
        total = functools.partial(model.fit().total, "year")
        return stb.compare_totals(default=total(), normal=total(interval="normal"))
    if route == "laplace":
        total = functools.partial(model.sample("laplace", draws=256, seed=seed).total, "year")
        return stb.compare_totals(default=total(), calibrated=total(interval="calibrated"))
    return stb.compare_totals(default=model.fit(draws=512, seed=seed).total("year"))


def run(route: str, name: str, count: int | None, folder: Path | None) -> xr.Dataset:
    """The totals as shares of the truth, over `survey`, `method` and `year`."""
    truth = census(name).groupby("year")["count"].sum().to_xarray()
    seeds = {str(seed): seed for seed in range(count or ROUTES[route][truth.size > 1])}
    path = folder and folder / f"{route}-{name}.sqlite"
    with warnings.catch_warnings(action="ignore"):  # They are counted instead.
        found = stb.fit_surveys(seeds, functools.partial(estimate, route, name), path=path)
    return found.assign({part: found[part] / truth for part in ("estimate", "lower", "upper")})


def scores(found: xr.Dataset) -> pd.DataFrame:
    """For each method and year. A survey that failed is in none of the figures but `failed`."""
    kept = found.isel(survey=found["failure"].values == "")
    error, lower, upper = kept["estimate"] - 1, kept["lower"], kept["upper"]
    missed = (lower - 1).clip(min=0) + (1 - upper).clip(min=0)
    each = {
        "bias": error,
        "RMSE": error**2,
        "coverage": missed == 0,
        "above": upper < 1,
        "width": upper - lower,
        "score": upper - lower + 2 / (1 - LEVEL) * missed,  # Gneiting and Raftery (2007)
        "warned": kept["warning"] != "",
    }
    table = xr.Dataset(each).mean("survey").to_dataframe(["method", "year"])
    failed = 1 - kept.sizes["survey"] / found.sizes["survey"]
    return table.assign(RMSE=table["RMSE"] ** 0.5, failed=failed, surveys=found.sizes["survey"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("routes", nargs="*", default=list(ROUTES))
    parser.add_argument("--surveys", type=int)
    parser.add_argument("--save", type=Path, help="an existing folder in which a run can resume")
    given = parser.parse_args()
    figures = ["bias", "RMSE", "coverage", "above", "width", "score", "warned", "failed"]
    heading("route", "interval", "population", "surveys", *figures)
    for route in given.routes:
        found = {n: scores(run(route, n, given.surveys, given.save)) for n in POPULATIONS}
        for method, table in pd.concat(found, names=["population"]).groupby("method"):
            means = table.groupby("population", sort=False).mean()
            lines = {f"{n} {y or ''}".strip(): line for (n, _, y), line in table.iterrows()}
            for name, line in {**lines, **dict(means.iterrows()), "mean": means.mean()}.items():
                count = "" if name == "mean" else int(line["surveys"])
                row(route, method, name, count, *(f"{line[each]:.3f}" for each in figures))


if __name__ == "__main__":
    main()
