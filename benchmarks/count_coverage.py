"""How often the 90% interval of a negative binomial total covers the truth."""

import numpy as np
import pandas as pd

import stbayes as stb

SETTINGS = {"x": "x", "y": "y", "time": "t", "family": "negative_binomial"}
PARAMS = {
    "space_var": 0.4,
    "space_nugget": 0.1,
    "space_range": 2.0,
    "time_var": 0.03,
    "time_nugget": 0.02,
    "time_range": 2.0,
    "interaction_var": 0.15,
    "nugget": 0.05,
    "dispersion": 2.0,
}


def scenario(rng: np.random.Generator):
    """144 sites in two strata over five years, with a third of the cells surveyed."""
    grid = pd.MultiIndex.from_product([range(12), range(12), range(5)], names=["x", "y", "t"])
    table = grid.to_frame(index=False).assign(high=np.repeat(rng.uniform(size=144) < 0.5, 5))
    counts = stb.simulate_field(
        table, PARAMS, mean=1 + 0.8 * table["high"], seed=rng, **SETTINGS
    ).values
    table["count"] = np.where(rng.permutation(len(table)) < 240, counts, np.nan)
    return table, counts[table["t"] == 4].sum()


def last_total(table: pd.DataFrame):
    return stb.SpaceTimeModel("count ~ high", table, **SETTINGS).fit(draws=1000).total().sel(t=4)


def last_posterior_total(table: pd.DataFrame):
    model = stb.SpaceTimeModel("count ~ high", table, **SETTINGS)
    return model.sample("laplace", draws=512).total().sel(t=4)


if __name__ == "__main__":
    print(
        stb.as_table(
            stb.run_study(scenario, {"fit": last_total, "laplace": last_posterior_total}, 300)
        )
        .round(3)
        .T
    )
