"""Tweedie catches in 150 new tows in each of three years, on a square of side 100."""

from functools import partial

import numpy as np
import pandas as pd

import stbayes as stb
from populations import PLACE, Answer, Case

SETTINGS = {**PLACE, "time": "year", "covariance": "two_field", "time_corr": "independent"}


def index(rng, **params):
    """The power is 1.5, and about two tows in five catch nothing."""
    grid = stb.make_grid(np.array([[0, 0], [100, 0], [100, 100], [0, 100]]), 5)
    mesh = stb.make_mesh(grid, "x", "y", vertices=150)
    tows = pd.DataFrame(rng.uniform(0, 100, (450, 2)), columns=["x", "y"])
    tows["year"] = np.arange(450) % 3
    whole = pd.concat([tows, *(grid.assign(year=year) for year in range(3))])
    field = stb.simulate_field(
        whole, params | {"nugget": 0}, mean=2, mesh=mesh, seed=rng, **SETTINGS
    )
    mean, cells = np.split(np.exp(field.values), [450])
    tows["density"] = rng.standard_gamma(rng.poisson(mean**0.5 / 3)) * 3 * mean**0.5
    model = stb.SpaceTimeModel(
        "density ~ 0 + factor(year)", tows, family="tweedie", mesh=mesh, **SETTINGS
    )
    found = model.fit().total(frame=grid, weights="area", target="expected")
    return {"index on a mesh": Answer(found, cells.reshape(3, -1) @ grid["area"].to_numpy())}


CASES = [
    Case("smooth stock", partial(index, space_var=1, interaction_var=0.5, space_range=20), 50),
    Case("patchy stock", partial(index, space_var=3, interaction_var=1.5, space_range=10), 50),
]
