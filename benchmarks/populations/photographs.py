"""Counts in photographs. Most cases have a quarter of a region's cells, at random or in lines."""

import functools
from functools import partial

import numpy as np
import pandas as pd
import shapely
from common import data_file

import stbayes as stb
from populations import Answer, Case, lattice

SQUARE = shapely.box(0, 0, 40, 40)


def answers(model, truth):
    return {"total": Answer(model.fit().total(), truth, model.design_total())}


def overlapping(rng):
    animals = rng.uniform(0, 100, (1500, 2))
    x, y = (each.ravel() for each in np.meshgrid(np.arange(5, 100, 10), np.arange(2.5, 98, 2)))
    is_in = (abs(animals[:, :1] - x) < 2) & (abs(animals[:, 1:] - y) < 2.5)
    photos, region = (
        pd.DataFrame({"x": x, "y": y, "count": is_in.sum(0)}),
        shapely.box(0, 0, 100, 100),
    )
    return answers(stb.IntensityModel("count ~ 1", photos, region, width=4, height=5), 1500)


@functools.cache
def census(name):
    """Its cells, in units of their side. The fires are those of their peak year."""
    table = pd.read_csv(data_file(f"censuses/{name}.csv"))
    table = table[table["year"] == 2004] if "year" in table else table
    places = table[["x", "y"]] - table[["x", "y"]].min()
    side = np.diff(np.unique(places["x"].round(6))).min()
    cells = ((places / side).round() + 0.5).assign(count=table["count"])
    return cells, shapely.union_all(
        shapely.box(*(cells[["x", "y"]].values.T - 0.5), *(cells[["x", "y"]].values.T + 0.5))
    )


def counted(animals):
    counts = np.histogram2d(*(animals % 40).T, bins=40, range=[[0, 40]] * 2)[0].ravel()
    return (lattice(40, 40) + 0.5).assign(count=counts)


def herds(rng, number, size):
    animals = np.repeat(rng.uniform(0, 40, (number, 2)), rng.geometric(1 / size, number), axis=0)
    return counted(animals + rng.normal(0, 0.1, animals.shape)), SQUARE


def quarter(rng, cells, in_lines):
    """Random cells, or random columns of them."""
    if not in_lines:
        return cells.sample(frac=0.25, random_state=rng)
    lines = cells["x"].unique()
    return cells[cells["x"].isin(rng.choice(lines, round(len(lines) / 4), replace=False))]


def photographed(rng, population, in_lines):
    cells, region = census(population) if isinstance(population, str) else herds(rng, *population)
    model = stb.IntensityModel("count ~ 1", quarter(rng, cells, in_lines), region, width=1)
    return answers(model, cells["count"].sum())


def idle_covariate(rng, population, method=None):
    """The answer is exp(coefficient), which is 1."""
    cells, region = census(population) if isinstance(population, str) else herds(rng, *population)
    phase = rng.uniform(0, 2 * np.pi, 2)
    model = stb.IntensityModel(
        "count ~ z",
        quarter(rng, cells, False),
        region,
        width=1,
        covariates=lambda x, y: {"z": np.sin(x / 1.3 + phase[0]) + np.cos(y / 1.1 + phase[1])},
    )
    if method:
        draws = model.sample(method, draws=300).draws["coefficients"].sel(term="z")
        limits = np.quantile(draws, [0.05, 0.5, 0.95])
    else:
        slope = model.fit().coefficients.sel(term="z")
        limits = slope["estimate"].item() + 1.645 * slope["se"].item() * np.array([-1, 0, 1])
    found = dict(zip(("lower", "estimate", "upper"), np.exp(limits), strict=True))
    return {"a covariate with no effect": Answer(found, 1.0)}


def flights(rng, in_lines, lasts=True):
    """300 herds of 5, falling by a tenth a year. They gather round six places, which may move."""
    centres, tables, truth = rng.uniform(4, 36, (6, 2)), [], []
    for year in range(5):
        centres = centres if lasts else rng.uniform(4, 36, (6, 2))
        number = rng.poisson(300 * 0.9**year)
        places = centres[rng.integers(6, size=number)] + rng.normal(0, 3, (number, 2))
        cells = counted(np.repeat(places, rng.geometric(1 / 5, number), axis=0))
        tables.append(quarter(rng, cells, in_lines).assign(year=year))
        truth.append(cells["count"].sum())
    model = stb.IntensityModel("count ~ 1", pd.concat(tables), SQUARE, width=1, time="year")
    totals, design = model.fit().total(), model.design_total()
    alone = stb.IntensityModel("count ~ 1", tables[-1], SQUARE, width=1).fit().total()
    rate = np.expm1(np.polyfit(range(5), np.log(truth), 1)[0])
    return {
        "`trend`": Answer(stb.trend(totals), rate, stb.trend(design)),
        "last total": Answer(totals.sel(year=4), truth[4], design.sel(year=4)),
        "the same, fitted alone": Answer(alone, truth[4]),
    }


def crowded(rng, effort):
    """400 of 10,000 cells, with this many times the effort near ten small colonies."""
    cells, colonies = lattice(100, 100) + 0.5, rng.uniform(10, 90, (10, 2))
    gaps = np.linalg.norm(cells.to_numpy()[:, None] - colonies, axis=2)
    cells["count"] = rng.poisson(0.1 + 5.3 * np.exp(-(gaps**2) / 18).sum(axis=1))
    chances = np.where(gaps.min(axis=1) < 6, effort, 1)
    photos = cells.iloc[rng.choice(10_000, 400, replace=False, p=chances / chances.sum())]
    model = stb.IntensityModel("count ~ 1", photos, shapely.box(0, 0, 100, 100), width=1)
    return answers(model, cells["count"].sum())


def by_line(rng):
    """Each line has a density of its own."""
    cells = lattice(40, 40) + 0.5
    cells["line"] = cells["x"].astype(int)
    cells["count"] = rng.poisson(2 * rng.lognormal(0, 0.5, 40)[cells["line"]])
    model = stb.IntensityModel("count ~ (1 | line)", quarter(rng, cells, True), SQUARE, width=1)
    return answers(model, cells["count"].sum())


POPULATIONS = {
    "rainforest trees": "bei",
    "maples": "maples",
    "gorilla nests": "gorillas",
    "forest fires": "clmfires",
    "20 herds of 100": (20, 100),
    "40 herds of 50": (40, 50),
    "200 herds of 10": (200, 10),
    "2,000 lone animals": (2000, 1),
}
LAYOUTS = {"random cells": False, "flight lines": True}
CASES = [
    Case("photographs that overlap by 60%", overlapping),
    *(
        Case(f"{name}, {layout}", partial(photographed, population=each, in_lines=in_lines))
        for name, each in POPULATIONS.items()
        for layout, in_lines in LAYOUTS.items()
    ),
    *(Case(f"colonies, {n} times the effort", partial(crowded, effort=n), 100) for n in (3, 10)),
    Case("a random intercept for each line", by_line, 100),
    Case("200 herds, fit", partial(idle_covariate, population=(200, 10))),
    Case("200 herds, Laplace", partial(idle_covariate, population=(200, 10), method="laplace")),
    Case("200 herds, NUTS", partial(idle_covariate, population=(200, 10), method="nuts")),
    Case("rainforest trees, fit", partial(idle_covariate, population="bei")),
    *(Case(f"five flights, {name}", partial(flights, in_lines=v)) for name, v in LAYOUTS.items()),
    Case("five flights over herds that move", partial(flights, in_lines=True, lasts=False), 100),
]
