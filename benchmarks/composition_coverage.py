"""Coverage of the 90% intervals of `stb.composition`: 225 sites, four years, a fifth flown.

Usage: composition_coverage.py [CASE ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import heading, row
from scipy.special import expit

import stbayes as stb

SITES, YEARS, SURVEYS = 225, 4, 150


def wave(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    across, along = rng.uniform(0, 2 * np.pi, 2)
    return np.sin(table["x"] / 2.5 + across) * np.cos(table["y"] / 3 + along)


def herd(rng, ratio=0.35, skew=0.2, apart=0.0, varying=0.0, stratified=False, seen=None):
    """`skew` is the variance of a factor that both classes share. `apart` separates them."""
    sites = pd.DataFrame(np.mgrid[:15, :15].reshape(2, -1).T, columns=["x", "y"])
    sites["quality"], sites["side"] = wave(sites, rng), wave(sites, rng)
    sites["own"] = rng.normal(size=SITES)
    sites["stratum"] = np.where(sites["quality"].rank() > 150, "high", "low")
    table = pd.DataFrame({"year": range(YEARS)}).merge(sites, how="cross")
    size, is_high = len(table), table["stratum"] == "high"
    level = np.exp(1.2 + (0.6 + 0.6 * stratified) * table["quality"] * (not apart))
    level *= rng.gamma(1 / skew, skew, size) * 0.9 ** table["year"]
    split = apart * (table["side"] + 0.5 * table["own"])
    drift = varying * (table["side"] - 0.3 * (table["year"] - 1.5)) - 0.5 * stratified * is_high
    table["all_bulls"] = rng.poisson(level * ratio * np.exp(split + drift))
    table["all_cows"] = rng.poisson(level * np.exp(-split))
    table["cover"] = table["side"] + rng.normal(0, 0.7, size)
    chance = 1 if seen is None else expit(seen - table["cover"])
    share = np.where(is_high, 0.36, 0.12) if stratified else 0.2
    draw = pd.Series(rng.random(size)).groupby([table["year"], is_high & stratified])
    for name in ("bulls", "cows"):
        counted = pd.Series(rng.binomial(table[f"all_{name}"], chance))
        table[name] = counted.where(draw.rank(pct=True) <= share + 1e-9)
    return table.assign(year=2020 + table["year"])


def detection(rng: np.random.Generator, seen: float) -> stb.Detection:
    cover = rng.normal(0, 0.9, 100)
    trials = pd.DataFrame({"cover": cover, "seen": rng.binomial(1, expit(seen - cover))})
    return stb.Detection.from_trials("seen ~ cover", trials)


STRATIFIED = {"stratified": True}
CASES = {
    "together": ({}, {}),
    "apart": ({"apart": 0.8, "skew": 0.01}, {}),
    "varying": ({"varying": 1.0}, {}),
    "skewed": ({"skew": 4.0, "varying": 0.5}, {}),
    "few": ({"ratio": 0.03}, {}),
    "strata": (STRATIFIED, {"strata": "stratum"}),
    "covariate": (STRATIFIED, {"formula": "~ stratum"}),
    "each_stratum": (STRATIFIED, {"by": ["year", "stratum"]}),
    "detection": ({"varying": 1.0, "seen": 0.7}, {}),
}


def survey(name: str, seed: int) -> tuple[pd.DataFrame, xr.Dataset, xr.DataArray]:
    rng, (population, settings) = np.random.default_rng(seed), CASES[name]
    table = herd(rng, **population)
    if "seen" in population:
        settings = {"detection": detection(rng, population["seen"])}
    ratios = stb.composition(table, "bulls", "cows", x="x", y="y", time="year", **settings)
    totals = table.groupby(settings.get("by", "year"))[["all_bulls", "all_cows"]].sum()
    return table, ratios, (totals["all_bulls"] / totals["all_cows"]).to_xarray()


def covers(result: xr.Dataset, truth: xr.DataArray) -> float:
    return float(((result["lower"] <= truth) & (truth <= result["upper"])).mean())


def figures(table: pd.DataFrame, ratios: xr.Dataset, truth: xr.DataArray) -> list[float]:
    change = stb.difference(ratios, {"year": 2023}, {"year": 2020})
    return [
        table["all_bulls"].corr(table["all_cows"]),
        float(truth.mean()),
        float((ratios["estimate"] / truth - 1).mean()),
        covers(ratios, truth),
        covers(change, truth.sel(year=2023) - truth.sel(year=2020)),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", stb.StbayesWarning)
    heading("case", "correlation", "true ratio", "bias", "coverage", "of the change")
    for name in sys.argv[1:] or CASES:
        means = np.mean([figures(*survey(name, seed)) for seed in range(SURVEYS)], axis=0)
        row(name, *(f"{each:.3f}" for each in means))
