"""One year's survey of 200 sites in two strata, and of a rare animal."""

from functools import partial

import numpy as np

import stbayes as stb
from populations import PLACE, Answer, Case, lattice


def stratified(rng, high=0.6, low=0.13):
    """The survey, flown at these rates, and the whole population."""
    table = lattice(20, 10).assign(stratum=np.where(rng.permutation(200) < 50, "high", "low"))
    is_high, patch = table.stratum == "high", rng.gamma(2, 0.5, 200)
    table["cows"] = rng.poisson(np.where(is_high, 12, 1.5) * patch)
    table["bulls"] = rng.poisson(np.where(is_high, 2.4, 0.9) * patch)
    flown = rng.random(200) < np.where(is_high, high, low)
    return table.assign(cows=table.cows.where(flown), bulls=table.bulls.where(flown)), table


def flown_alike(rng):
    survey, population = stratified(rng, 0.22, 0.22)
    ours = stb.SpaceTimeModel("cows ~ stratum", survey, **PLACE).fit().total(by="stratum")
    theirs = stb.design_total(survey, "cows", strata="stratum", by="stratum")
    high, truth = {"stratum": "high"}, population.query("stratum == 'high'").cows.sum()
    return {"total of the high one": Answer(ours.sel(high), truth, theirs.sel(high))}


def flown_unevenly(rng, formula):
    survey, population = stratified(rng)
    found = stb.SpaceTimeModel(formula, survey, **PLACE).fit().total()
    design = stb.design_total(survey, "cows", strata="stratum")
    return {"total": Answer(found, population.cows.sum(), design)}


def composition(rng):
    survey, population = stratified(rng)
    truth = population.bulls.sum() / population.cows.sum()
    return {"`composition`": Answer(stb.composition(survey, "bulls", "cows", **PLACE), truth)}


def rare(rng):
    """Small groups in six patches, with about five sites in six empty. A fifth is flown."""
    table, patches = lattice(20, 20), rng.uniform(0, 19, (6, 2))
    near = np.min([np.hypot(table.x - x, table.y - y) for x, y in patches], axis=0)
    present = rng.binomial(1, np.where(near < 2.5, 0.5, 0.04)) * rng.geometric(0.28, 400)
    table["count"] = np.where(rng.permutation(400) < 80, present, np.nan)
    found = stb.SpaceTimeModel("count ~ 1", table, **PLACE).fit().total()
    return {"total": Answer(found, present.sum(), stb.design_total(table, "count"))}


def by_elevation(rng):
    """Patchy counts that peak at a middling elevation. A quarter of 300 sites is flown."""
    table = lattice(20, 15).assign(elevation=rng.gamma(4, 150, 300))
    mean = 0.3 + 8 * np.exp(-(((table.elevation - 550) / 200) ** 2))
    present = rng.poisson(mean * rng.gamma(1.5, 1 / 1.5, 300))
    table["count"] = np.where(rng.permutation(300) < 75, present, np.nan)
    found = stb.SpaceTimeModel("count ~ s(elevation)", table, **PLACE).fit().total()
    return {"total": Answer(found, present.sum(), stb.design_total(table, "count"))}


CASES = [
    Case("strata flown alike", flown_alike),
    Case("high stratum flown more", partial(flown_unevenly, formula="cows ~ stratum")),
    Case("the same, left out of the formula", partial(flown_unevenly, formula="cows ~ 1")),
    Case("the same, for bulls to cows", composition),
    Case("rare animal in groups", rare),
    Case("a smooth of elevation", by_elevation),
]
