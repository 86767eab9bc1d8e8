"""Bias and coverage of totals of the animals present, with a covariate and 100 trials.

Usage: detection_coverage.py [CASE ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import shapely
from common import heading, row
from scipy.spatial.distance import cdist
from scipy.special import expit

import stbayes as stb

SITES = pd.DataFrame(np.indices((15, 15)).reshape(2, -1).T, columns=["x", "y"])
ROOT = np.linalg.cholesky(np.exp(-cdist(SITES, SITES) / 3))
REGION = shapely.box(-0.5, -0.5, 14.5, 14.5)


def chance(cover):
    """From 0.9 in the open to 0.38 under full cover."""
    return expit(2.2 - 2.7 * cover)


def detection(rng):
    cover = rng.uniform(size=100)
    trials = pd.DataFrame({"cover": cover, "seen": rng.random(100) < chance(cover)})
    return stb.Detection.from_trials("seen ~ cover", trials)


def survey(rng, flown, years=1):
    """Poisson counts on a lognormal field. Cover is recorded only where the plane went."""
    lasting, tables = 0.6 * ROOT @ rng.normal(size=len(SITES)), []
    for year in range(years):
        cover = rng.uniform(size=len(SITES))
        present = rng.poisson(5 * np.exp(lasting + 0.3 * rng.normal(size=len(SITES))))
        table = SITES.assign(cover=cover, count=rng.binomial(present, chance(cover)), year=year)
        table.loc[rng.permutation(len(SITES)) >= flown * len(SITES), ["cover", "count"]] = np.nan
        tables.append(table.assign(present=present))
    return pd.concat(tables, ignore_index=True)


def sites(rng, flown=0.3, family="gaussian", method=None):
    table = survey(rng, flown)
    model = stb.SpaceTimeModel(
        "count ~ 1", table, x="x", y="y", family=family, detection=detection(rng)
    )
    result = model.sample(method, draws=500) if method else model.fit(draws=1000)
    return result.total(), table["present"].sum()


def design(rng, flown=0.3):
    table = survey(rng, flown)
    return stb.design_total(table, "count", detection=detection(rng)), table["present"].sum()


def change(rng):
    table = survey(rng, 0.3, years=2)
    settings = {"x": "x", "y": "y", "time": "year", "covariance": "separable"}
    model = stb.SpaceTimeModel("count ~ factor(year)", table, detection=detection(rng), **settings)
    first, second = table.groupby("year")["present"].sum()
    return stb.ratio(model.fit().total(), 1, 0), second / first


def plots(rng):
    """Photographs of a quarter of a smooth surface."""
    mean = 2 + 10 * np.exp(-((SITES["x"] - 9) ** 2 + (SITES["y"] - 6) ** 2) / 30)
    inside, cover = rng.poisson(mean / 4), rng.uniform(size=len(SITES))
    table = SITES.assign(cover=cover, count=rng.binomial(inside, chance(cover)))
    settings = {"width": 0.5, "knots": (2, 5), "detection": detection(rng)}
    totals = stb.IntensityModel("count ~ 1", table, REGION, **settings).fit().total()
    return totals, inside.sum() + rng.poisson(0.75 * mean.sum())


CASES = {
    "design": (design, 4000),
    "design, all flown": (partial(design, flown=1), 4000),
    "gaussian": (sites, 1000),
    "gaussian, 80% flown": (partial(sites, flown=0.8), 500),
    "ratio of two years": (change, 500),
    "poisson": (partial(sites, family="poisson"), 400),
    "poisson, 80% flown": (partial(sites, flown=0.8, family="poisson"), 300),
    "laplace": (partial(sites, method="laplace"), 300),
    "plots": (plots, 500),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", stb.StbayesWarning)
    heading("case", "surveys", "coverage", "bias", "RMSE", "se")
    for name in sys.argv[1:] or CASES:
        case, count = CASES[name]
        found = []
        for seed in range(count):
            totals, truth = case(np.random.default_rng(seed))
            found.append([float(totals[n]) / truth for n in ("estimate", "se", "lower", "upper")])
        estimate, se, lower, upper = np.transpose(found)
        covered, errors = np.mean((lower <= 1) & (upper >= 1)), estimate - 1
        figures = errors.mean(), np.mean(errors**2) ** 0.5, np.mean(se**2) ** 0.5
        coverage = f"{covered:.3f} ± {np.sqrt(covered * (1 - covered) / count):.3f}"
        row(name, count, coverage, *(f"{each:.3f}" for each in figures))
