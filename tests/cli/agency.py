"""A list of sites, the counts of those that were flown, and sightability trials."""

import numpy as np
import pandas as pd
import pytest

import stbayes as stb

_RNG = np.random.default_rng(3)
SITES = pd.DataFrame(
    {
        "unit": [f"U{number:02}" for number in range(30)],
        "x": 1000.0 * (np.arange(30) % 6),
        "y": 1000.0 * (np.arange(30) // 6),
        "stratum": ["high", "low"] * 15,
    }
)


def _flown(year, mean):
    rows = np.sort([*2 * _RNG.permutation(15)[:8], *2 * _RNG.permutation(15)[:6] + 1])
    bulls, cows = _RNG.poisson(np.outer([0.3, 0.7], mean + 3 * (rows % 2 == 0)))
    columns = {"unit": SITES["unit"][rows], "year": year, "count": bulls + cows}
    return pd.DataFrame(
        {**columns, "bulls": bulls, "cows": cows, "cover": _RNG.integers(0, 80, 14)}
    )


COUNTS = pd.concat(map(_flown, (2018, 2019, 2021), (12, 11, 9)), ignore_index=True)
TRIALS = pd.DataFrame({"cover": np.arange(60) * 3 // 2})
TRIALS["seen"] = (_RNG.uniform(size=60) < 0.95 - TRIALS["cover"] / 200).astype(int)

MODEL = "--formula 'count ~ stratum' --covariance independent"
JOIN = f"total counts.csv --sites sites.csv --site unit {MODEL}"
PLAIN = f"{JOIN} --x x --y y --time year"
WHOLE = f"total whole.csv {MODEL} --x x --y y --time year"
PLACE = {"x": "x", "y": "y", "time": "year", "covariance": "independent"}


def merged(sites=SITES, counts=COUNTS, years=(2018, 2019, 2021)):
    """By hand, so that nothing is shared with `build_frame`."""
    every = pd.DataFrame({"year": years}).merge(sites, how="cross")
    return every.merge(counts, on=["unit", "year"], how="left")


def fit(table=None, formula="count ~ stratum", **settings):
    table = merged() if table is None else table
    return stb.SpaceTimeModel(formula, table, **PLACE | settings).fit()


def assert_same(records, totals, names=("estimate", "se", "lower", "upper")):
    for name in names:
        assert [each[name] for each in records] == pytest.approx(totals[name].values.ravel(), 1e-5)
