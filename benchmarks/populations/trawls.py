"""Catches in 150 new tows in each of three years, on a square of side 100."""

from functools import partial

import numpy as np
import pandas as pd

import stbayes as stb
from populations import PLACE, Answer, Case

SETTINGS = {**PLACE, "time": "year", "covariance": "two_field", "time_corr": "independent"}
GRID = stb.make_grid(np.array([[0, 0], [100, 0], [100, 100], [0, 100]]), 5)
MESH = stb.make_mesh(GRID, "x", "y", vertices=150)


def depth_at(rows):
    return 50 + 2 * rows["x"] + 40 * np.sin(rows["y"] / 8)


def places(rng):
    """The tows, and then the grid in each year."""
    tows = pd.DataFrame(rng.uniform(0, 100, (450, 2)), columns=["x", "y"])
    tows["year"] = np.arange(450) % 3
    return pd.concat([tows, *(GRID.assign(year=year) for year in range(3))]).assign(depth=depth_at)


def field(rng, rows, mean, **params):
    found = stb.simulate_field(
        rows, params | {"nugget": 0}, mean=mean, mesh=MESH, seed=rng, **SETTINGS
    )
    return np.exp(found.values)


def answer(rows, catches, means, family, terms=""):
    tows = rows[["x", "y", "year", "depth"]][:450].assign(density=catches)
    formula = f"density ~ 0 + factor(year){terms}"
    fit = stb.SpaceTimeModel(formula, tows, family=family, mesh=MESH, **SETTINGS).fit()
    found = fit.total(frame=GRID.assign(depth=depth_at), weights="area", target="expected")
    return {"index on a mesh": Answer(found, means[450:].reshape(3, -1) @ GRID["area"].to_numpy())}


def tweedie(rng, has_depth=False, **params):
    """The power is 1.5, and about two tows in five catch nothing."""
    rows = places(rng)
    curve = 2 * np.exp(-(((rows["depth"].to_numpy() - 140) / 50) ** 2)) - 1
    means = field(rng, rows, 2 + has_depth * curve, **params)
    catches = rng.standard_gamma(rng.poisson(means[:450] ** 0.5 / 3)) * 3 * means[:450] ** 0.5
    return answer(rows, catches, means, "tweedie", " + s(depth)" * has_depth)


def poisson_link(rng):
    """About half the tows catch nothing, and the rest have a CV of 1 about their mean."""
    rows = places(rng)
    groups = field(rng, rows, -0.5, space_var=1.5, interaction_var=0.3, space_range=15)
    weight = field(rng, rows, 2, space_var=0.3, interaction_var=0.4, space_range=15)
    means, chance = groups * weight, -np.expm1(-groups[:450])
    catches = (rng.random(450) < chance) * rng.exponential(means[:450] / chance)
    return answer(rows, catches, means, "delta_gamma_poisson_link")


SMOOTH = {"space_var": 1, "interaction_var": 0.5, "space_range": 20}
CASES = [
    Case("smooth stock", partial(tweedie, **SMOOTH), 50),
    Case("patchy stock", partial(tweedie, space_var=3, interaction_var=1.5, space_range=10), 50),
    Case("curved effect of depth, `s(depth)`", partial(tweedie, has_depth=True, **SMOOTH)),
    Case("patchy catches, Poisson link", poisson_link),
]
