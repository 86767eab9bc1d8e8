"""Small simulated surveys, and the arguments that go with the real ones."""

import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from tests import plain

PRODUCT_SUM = {
    "space_var": 2.0,
    "space_nugget": 0.5,
    "space_range": 3.0,
    "time_var": 0.8,
    "time_nugget": 0.3,
    "time_range": 2.0,
    "interaction_var": 1.5,
    "nugget": 0.7,
}
PARAMS = {
    "product_sum": PRODUCT_SUM,
    "sum": {name: value for name, value in PRODUCT_SUM.items() if name != "interaction_var"},
    "separable": {
        "interaction_var": 3.0,
        "space_range": 3.0,
        "time_range": 2.0,
        "space_nugget_share": 0.3,
        "time_nugget_share": 0.2,
    },
    "independent": {"nugget": 2.0},
}
SPATIAL = {"space_var": 2.0, "space_range": 3.0, "nugget": 0.7}
TIMES = (0, 1, 2, 4, 5, 8)

MOOSE_COLUMNS = {"x": "xcoords", "y": "ycoords", "time": "Surveyyear"}
MOOSE_FORMULA = "totalmoosena ~ strat_origin"
# The paper's model gives both strata one variance, and is rightly warned of for that.
pools_strata = pytest.mark.filterwarnings("ignore:The residuals differ in spread by 'strat")


def simulate(seed=0, sites=16, times=TIMES, missing=20, lattice=False, params=PRODUCT_SUM):
    """A shuffled frame with `missing` cells unsurveyed, and every value in `truth`."""
    rng = np.random.default_rng(seed)
    side = round(sites**0.5)
    xy = (
        2.0 * np.array(np.divmod(np.arange(sites), side)).T
        if lattice
        else rng.uniform(0, 10, (sites, 2))
    )
    table = pd.DataFrame({"site": np.arange(sites), "x": xy[:, 0], "y": xy[:, 1]})
    table = table.assign(zone=np.where(table["site"] % 2, "east", "west"))
    table = table.merge(pd.DataFrame({"t": times}), how="cross")
    table["cover"], table["size"] = rng.normal(size=len(table)), rng.uniform(1, 3, len(table))
    noise = np.linalg.cholesky(plain.covariance(table, params)) @ rng.normal(size=len(table))
    table["truth"] = 10 + table["cover"] + noise
    table["count"] = table["truth"].where(rng.permutation(len(table)) >= missing)
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)


def model(table, formula="count ~ cover", **settings):
    settings = {"x": "x", "y": "y", "time": "t", "solver": "dense", **settings}
    return stb.SpaceTimeModel(formula, table, **settings)


def fixed_fit(table, formula="count ~ cover", **settings):
    return model(table, formula, **{"fixed": PRODUCT_SUM, **settings}).fit()


def floats(dataset):
    return {name: float(value) for name, value in dataset.items()}


def near(expected, **tolerance):
    """pytest.approx, for xarray too."""
    return pytest.approx(
        np.asarray(expected).tolist() if np.ndim(expected) == 0 else np.asarray(expected),
        **tolerance,
    )
