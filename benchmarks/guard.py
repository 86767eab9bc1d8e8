"""How often the guard refuses the total of a clean survey, simulated from the model that is fitted.

Usage: guard.py [SURVEYS]
"""

import sys
import warnings

import numpy as np
from common import heading, row
from populations import PLACE, lattice

import stbayes as stb

FAMILIES = {
    "poisson": {},
    "negative_binomial": {"dispersion": 1.5},
    "tweedie": {"dispersion": 2.0, "power": 1.5},
    "gamma": {"dispersion": 2.0},
    "lognormal": {},
    "binomial": {},
}


def is_refused(family: str, seed: int) -> bool:
    """60 of 196 sites are counted. The field's variance is 0.2 to 1.5, and its range 1 to 6."""
    rng, table = np.random.default_rng(seed), lattice(14, 14)
    table["cover"] = rng.normal(size=196)
    params = {"space_var": rng.uniform(0.2, 1.5), "space_range": rng.uniform(1, 6), "nugget": 0.2}
    mean = rng.uniform(-0.5, 2) + 0.5 * table["cover"]
    values = stb.simulate_field(
        table, params | FAMILIES[family], mean=mean, family=family, seed=rng, **PLACE
    )
    table["count"] = np.where(rng.permutation(196) < 60, values, np.nan)
    try:
        stb.SpaceTimeModel("count ~ cover", table, family=family, **PLACE).fit(draws=500).total()
    except stb.InputError as error:
        print(family, seed, error, file=sys.stderr)
        return True
    return False


if __name__ == "__main__":
    warnings.simplefilter("ignore", stb.StbayesWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 70
    heading("family", "surveys", "refused")
    for number, name in enumerate(FAMILIES):
        row(name, count, sum(is_refused(name, 10_000 * number + seed) for seed in range(count)))
