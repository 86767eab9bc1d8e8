"""Bulls and cows at 225 sites over four years, a fifth of them flown each year."""

from functools import partial

import numpy as np
import pandas as pd

import stbayes as stb
from populations import PLACE, Answer, Case, lattice


def wave(table, rng):
    across, along = rng.uniform(0, 2 * np.pi, 2)
    return np.sin(table.x / 2.5 + across) * np.cos(table.y / 3 + along)


def ratios(rng, ratio=0.35, skew=0.2, varying=0.0):
    """`skew` is the variance of a factor that both classes share."""
    sites = lattice(15, 15)
    sites = sites.assign(quality=wave(sites, rng), side=wave(sites, rng))
    table = pd.DataFrame({"year": range(4)}).merge(sites, how="cross")
    level = np.exp(1.2 + 0.6 * table.pop("quality")) * rng.gamma(1 / skew, skew, len(table))
    drift = varying * (table.pop("side") - 0.3 * (table.year - 1.5))
    present = pd.DataFrame({"bulls": level * ratio * np.exp(drift), "cows": level})
    present = present.apply(rng.poisson)
    flown = np.concatenate([rng.permutation(225) < 45 for _ in range(4)])
    table = table.join(present[flown])
    totals = present.groupby(table.year).sum()
    found = stb.composition(table, "bulls", "cows", time="year", **PLACE)
    return {"`composition`": Answer(found, (totals.bulls / totals.cows).to_numpy())}


CASES = [
    Case("bulls to cows vary in space and time", partial(ratios, varying=1.0), 50),
    Case("both are in a few large groups", partial(ratios, skew=4.0, varying=0.5), 50),
    Case("very few bulls", partial(ratios, ratio=0.03), 50),
]
