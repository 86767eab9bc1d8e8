"""Animals that observers miss."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import stbayes as stb
from populations import PLACE, Answer, Case, lattice


def answers(survey, truth, detection, **options):
    model = stb.SpaceTimeModel("count ~ 1", survey, **PLACE, detection=detection, **options)
    design = stb.design_total(survey, "count", detection=detection)
    return {"total": Answer(model.fit().total(), truth, design)}


def in_groups(rng, mean_size):
    """Each of 400 groups is seen with a known chance of 0.6. Four fifths of the sites are flown."""
    site, size = rng.integers(200, size=400), rng.geometric(1 / mean_size, 400)
    seen = np.bincount(site, size * (rng.random(400) < 0.6), 200)
    survey = lattice(20, 10).assign(count=np.where(rng.permutation(200) < 160, seen, np.nan))
    return answers(survey, size.sum(), stb.Detection(0.6, se=0))


def under_cover(rng, **options):
    """The chance falls from 0.9 in the open to 0.38 under cover, and 100 trials measure it."""
    sites, cover = lattice(15, 15), rng.uniform(size=325)
    field = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 3)) @ rng.normal(size=225)
    present = rng.poisson(5 * np.exp(0.6 * field + 0.3 * rng.normal(size=225)))
    seen = rng.binomial(np.append(present, np.ones(100, int)), expit(2.2 - 2.7 * cover))
    trials = pd.DataFrame({"cover": cover[225:], "seen": seen[225:]})
    flown = pd.DataFrame({"cover": cover[:225], "count": seen[:225]})[rng.permutation(225) < 68]
    detection = stb.Detection.from_trials("seen ~ cover", trials)
    return answers(sites.join(flown), present.sum(), detection, **options)


CASES = [
    Case("missed in groups of four", partial(in_groups, mean_size=4)),
    Case("missed one by one", partial(in_groups, mean_size=1)),
    Case("missed under cover", under_cover, 200),
    Case("the same, Poisson", partial(under_cover, family="poisson"), 60),
]
