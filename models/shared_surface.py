"""Repeated photo surveys of one fjord that share an intensity surface.

The animals keep to the same places, but their number changes from survey to survey. A survey with
few photographs then borrows the pattern from the others, and has only its own level to estimate.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import shapely
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive

import stbayes as stb

REGION = shapely.box(0, 0, 10, 6)
KNOTS = np.array([(x, y) for x in (1.25, 3.75, 6.25, 8.75) for y in (1.5, 4.5)])
TRUTH = {"range": 2.0, "level": np.array([2.5, 2.9, 2.2])}
SIDE = 0.25


def model(places: pd.DataFrame, predict: bool = False) -> None:
    """`places` has a row for each plot and, with `predict`, for each cell of unsampled area."""
    reach = numpyro.sample("range", dist.LogNormal(jnp.log(2.5), 0.3))
    level = numpyro.sample("level", dist.Normal(2, 2).expand([places["survey"].max() + 1]))
    surface = stb.basis_field("weights", places[["x", "y"]], KNOTS, reach, dist.Normal(0, 1))
    mean = places["area"].to_numpy() * jnp.exp(level[places["survey"].to_numpy()] + surface)
    numpyro.sample("count", dist.Poisson(mean), obs=None if predict else places["count"].to_numpy())


def lay_out(photos: pd.DataFrame) -> pd.DataFrame:
    """Each survey's plots, and then the cells of the area that it missed, which have no count."""
    tables = []
    for survey, plots in photos.groupby("survey"):
        one = stb.IntensityModel(
            "count ~ 1", plots, REGION, width=SIDE, knots=(0, 0), resolution=0.5
        )
        tables += [part.to_dataframe().assign(survey=survey) for part in (one.plots, one.unsampled)]
    return pd.concat(tables, ignore_index=True)


def simulate(seed: int = 0) -> pd.DataFrame:
    """The photographs. `truth` spreads each survey's true total evenly over them."""
    rng = np.random.default_rng(seed)
    grid = pd.MultiIndex.from_product([range(3), range(40), range(24)])
    cells = grid.to_frame(index=False, name=["survey", "x", "y"])
    cells[["x", "y"]] = SIDE * (cells[["x", "y"]] + 0.5)
    truth = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)
    cells["count"] = truth(jax.random.key(seed), cells.assign(area=SIDE**2), True)["count"][0]
    photos = cells[rng.uniform(size=len(cells)) < np.array([0.25, 0.25, 0.08])[cells["survey"]]]
    each = cells.groupby("survey")["count"].sum() / photos.groupby("survey").size()
    return photos.assign(truth=photos["survey"].map(each))


def analyse(photos: pd.DataFrame, draws: int = 500, seed: int = 0) -> tuple[dict, xr.Dataset]:
    """The parameters' draws, and each survey's total."""
    places, (first, second) = lay_out(photos), jax.random.split(jax.random.key(seed))
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(first, places.dropna(subset="count"))
    counts = Predictive(model, mcmc.get_samples())(second, places, predict=True)["count"]
    return mcmc.get_samples(), stb.total_from_draws(places, counts, observed="count", by="survey")


if __name__ == "__main__":
    numpyro.enable_x64()
    survey = simulate()
    truth = survey.groupby("survey")["truth"].sum().to_numpy()
    print(stb.as_table(analyse(survey)[1]).assign(truth=truth).round())
