"""Counts in photographs."""

import numpy as np
import pandas as pd
import shapely

import stbayes as stb
from populations import Answer, Case, lattice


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


def large_herds(rng):
    """40 herds of about 50. A quarter of the region is photographed."""
    animals = np.repeat(rng.uniform(0, 40, (40, 2)), rng.geometric(1 / 50, 40), axis=0)
    animals = (animals + rng.normal(0, 0.1, animals.shape)) % 40
    counts = np.histogram2d(*animals.T, bins=40, range=[[0, 40]] * 2)[0].ravel()
    photos = (lattice(40, 40) + 0.5).assign(count=counts).sample(frac=0.25, random_state=rng)
    model = stb.IntensityModel("count ~ 1", photos, shapely.box(0, 0, 40, 40), width=1)
    return answers(model, len(animals))


CASES = [
    Case("photographs that overlap by 60%", overlapping),
    Case("photographs of large herds", large_herds, 100),
]
