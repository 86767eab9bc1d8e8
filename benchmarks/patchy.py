"""Latent families on patchy populations, beside the plain expansion of the same sample.

Usage: patchy.py [POPULATION ...] [--families ...] [--surveys N] [--mesh both|yes|no] [--save CSV]
"""

import argparse
import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from common import data_file, heading, row

import stbayes as stb

CENSUSES = [f"{n} {p}%" for n in ("bei", "maples", "gorillas", "clmfires") for p in (5, 20)]
POPULATIONS = ["k=0.05", "k=0.2", "k=1", "groups", *CENSUSES]


def survey(name: str, seed: int) -> tuple[pd.DataFrame, float]:
    """A simple random sample, and the true total. An invented population has 120 of 400 counted."""
    rng, size = np.random.default_rng(seed), 120
    table = pd.DataFrame(np.mgrid[:20, :20].reshape(2, -1).T, columns=["x", "y"])
    if name.startswith("k="):
        k = float(name.removeprefix("k="))
        table["count"] = rng.negative_binomial(k, k / (k + 10), 400)
    elif name == "groups":
        table["count"] = (rng.random(400) < 0.1) * rng.integers(20, 200, 400)
    else:
        census, share = name.removesuffix("%").split()
        table = pd.read_csv(data_file(f"censuses/{census}.csv"))
        if "year" in table:
            table = table[table.pop("year") == 2002 + seed % 6]
        size = round(len(table) * int(share) / 100)
    counted = table["count"].where(rng.permutation(len(table)) < size)
    return table.assign(count=counted), table["count"].sum()


def totals(name: str, family: str, mesh: bool, seeds: range) -> pd.DataFrame:
    """As shares of the truth. A refused survey has only its expansion."""
    lines = []
    for seed in seeds:
        table, truth = survey(name, seed)
        line = {"expansion": len(table) * table["count"].mean()}
        try:
            model = stb.SpaceTimeModel("count ~ 1", table, x="x", y="y", family=family, mesh=mesh)
            total = (fit := model.fit(draws=1000)).total()
            line |= {part: float(total[part]) for part in ("estimate", "lower", "upper")}
            line["failed"] = truth * (not fit.converged)
        except stb.InputError:
            pass
        lines.append(pd.Series(line) / truth)
    return pd.DataFrame(lines, columns=["expansion", "estimate", "lower", "upper", "failed"])


def scores(found: pd.DataFrame) -> dict[str, float]:
    kept = found.dropna()
    ratios = kept["estimate"] / kept["expansion"]
    errors = ((kept[["estimate", "expansion"]] - 1) ** 2).mean() ** 0.5
    return {
        "median over expansion": ratios.median(),
        "least": ratios.min(),
        "most": ratios.max(),
        "RMSE over expansion's": errors["estimate"] / errors["expansion"],
        "coverage": ((kept["lower"] <= 1) & (kept["upper"] >= 1)).mean(),
        "refused": 1 - len(kept) / len(found),
        "not converged": kept["failed"].mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("populations", nargs="*", default=POPULATIONS)
    parser.add_argument("--families", nargs="*", default=["negative_binomial", "tweedie"])
    parser.add_argument("--surveys", type=int, default=20)
    parser.add_argument("--save", help="a CSV file for every survey's figures")
    parser.add_argument("--mesh", choices=["both", "yes", "no"], default="both")
    given = parser.parse_args()
    meshes = {"both": [False, True], "yes": [True], "no": [False]}[given.mesh]
    warnings.simplefilter("ignore", stb.StbayesWarning)
    found, count = {}, given.surveys
    for number, (family, mesh) in enumerate(itertools.product(given.families, meshes)):
        for name in given.populations:
            # Each route has its own surveys, so that together they make a larger sample.
            seeds = range(number * count, (number + 1) * count)
            found[family, "mesh" if mesh else "no mesh", name] = totals(name, family, mesh, seeds)
            print(".", end="", file=sys.stderr, flush=True)
    every = pd.concat(found, names=["family", "mesh", "population"])
    if given.save:
        every.to_csv(given.save)
    for by in (["population"], ["family", "mesh"]):
        heading(", ".join(by), *scores(every))
        for labels, table in every.groupby(by, sort=False):
            row(", ".join(labels), *(f"{each:.2f}" for each in scores(table).values()))


if __name__ == "__main__":
    main()
