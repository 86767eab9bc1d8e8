"""Herds that change over the years. A fifth of 144 sites is flown each year."""

from functools import partial

import numpy as np
import pandas as pd

import stbayes as stb
from populations import PLACE, Answer, Case, lattice

STEADY, FALLING, CRASH = np.ones(6), 0.92 ** np.arange(6), np.r_[np.ones(5), 0.7]


def herd(rng, levels):
    """The survey, and each year's true total."""
    sites = lattice(12, 12)
    habitat = 0.6 * np.sin(sites.x / 2) * np.cos(sites.y / 2.5)
    sites["mean"] = rng.gamma(6, 1 / 6, 144) * np.exp(1.4 + habitat)
    sites["stratum"] = np.where(habitat > 0.1, "high", "low")
    table = pd.DataFrame({"year": range(len(levels))}).merge(sites, how="cross")
    mean = table.pop("mean") * levels[table.year] * rng.gamma(6, 1 / 6, len(table))
    present = pd.Series(rng.poisson(mean))
    table["count"] = present.where(np.concatenate([rng.permutation(144) < 29 for _ in levels]))
    return table, present.groupby(table.year).sum().to_numpy()


def changing(rng, levels, question, is_sampled=False, **options):
    table, truth = herd(rng, levels)
    model = stb.SpaceTimeModel("count ~ stratum", table, time="year", **PLACE, **options)
    totals = (model.sample("laplace") if is_sampled else model.fit()).total()
    design = stb.design_total(table, "count", strata="stratum", time="year")
    answers = {"last total": Answer(totals.sel(year=5), truth[5], design.sel(year=5))}
    if question == "ratio":
        ours, theirs = (stb.ratio(each, 5, 4) for each in (totals, design))
        answers["`ratio` to the year before"] = Answer(ours, truth[5] / truth[4], theirs)
    if question == "trend":
        rate = np.expm1(np.polyfit(range(6), np.log(truth), 1)[0])
        answers["`trend`"] = Answer(stb.trend(totals), rate, stb.trend(design))
    return answers


def forecast(rng):
    table, truth = herd(rng, rng.lognormal(0, 0.1, 8))
    settings = {"time": "year", "family": "poisson", "time_corr": "random_walk"}
    fit = stb.SpaceTimeModel("count ~ stratum", table[table.year < 3], **PLACE, **settings).fit()
    later = table[table.year == 7].drop(columns="count")
    return {"total five years on": Answer(fit.total(frame=later).squeeze(), truth[7])}


CASES = [
    Case("steady herd", partial(changing, levels=STEADY, question=None)),
    Case("30% crash", partial(changing, levels=CRASH, question="ratio")),
    Case("fall of 8% a year", partial(changing, levels=FALLING, question="trend")),
    Case(
        "30% crash, negative binomial",
        partial(changing, levels=CRASH, question="ratio", family="negative_binomial"),
        40,
    ),
    Case(
        "fall of 8% a year, Laplace posterior",
        partial(changing, levels=FALLING, question="trend", is_sampled=True),
        40,
    ),
    Case("three surveys, Poisson random walk", forecast),
]
