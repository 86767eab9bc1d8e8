"""Repeated photo surveys of one fjord that share an intensity surface.

The animals keep to the same places, but their number changes from survey to survey. A survey with
few photographs then borrows the pattern from the others, and has only its own level to estimate.
`IntensityModel(time=)` fits such a model for you. Start from this one to change it.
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
from scipy.spatial.distance import pdist

import stbayes as stb

REGION = shapely.box(0, 0, 10, 6)
KNOTS = np.array([(x, y) for x in (1.25, 3.75, 6.25, 8.75) for y in (1.5, 4.5)])
TRUTH = {"range": 2.0, "spread": 1.0}
SIDE, LEVELS, OVERDISPERSION = 0.25, np.array([3.5, 3.9, 3.2]), 5.0


def model(places: pd.DataFrame, knots: np.ndarray, omega: float, predict: bool = False) -> None:
    """`places` has a row for each plot and, with `predict`, for each cell of unsampled area.

    Animals go in herds, so a count's variance is `omega` times its mean.
    """
    reach = numpyro.sample("range", dist.LogNormal(np.log(pdist(knots).min()), 0.3))
    spread = numpyro.sample("spread", dist.Exponential(1))
    usual = -np.log(places["area"][places["count"].notna()].mean())  # one animal a plot
    level = numpyro.sample("level", dist.Normal(usual, 5).expand([places["survey"].max() + 1]))
    surface = stb.basis_field("weights", places[["x", "y"]], knots, reach, dist.Normal(0, spread))
    mean = places["area"].to_numpy() * jnp.exp(level[places["survey"].to_numpy()] + surface)
    counts = None if predict else places["count"].to_numpy()
    numpyro.sample("count", stb.QuasiPoisson(mean, omega), obs=counts)


def simulate(seed: int = 0) -> pd.DataFrame:
    """The photographs. `truth` spreads each survey's true total evenly over them."""
    rng = np.random.default_rng(seed)
    grid = pd.MultiIndex.from_product([range(3), range(40), range(24)])
    cells = grid.to_frame(index=False, name=["survey", "x", "y"])
    cells[["x", "y"]] = SIDE * (cells[["x", "y"]] + 0.5)
    truth = Predictive(numpyro.handlers.condition(model, {**TRUTH, "level": LEVELS}), num_samples=1)
    drawn = truth(
        jax.random.key(seed), cells.assign(area=SIDE**2, count=0), KNOTS, OVERDISPERSION, True
    )
    cells["count"] = drawn["count"][0]
    photos = cells[rng.uniform(size=len(cells)) < np.array([0.25, 0.25, 0.08])[cells["survey"]]]
    each = cells.groupby("survey")["count"].sum() / photos.groupby("survey").size()
    return photos.assign(truth=photos["survey"].map(each))


def analyse(photos: pd.DataFrame, draws: int = 500, seed: int = 0) -> tuple[dict, xr.Dataset]:
    plain = stb.IntensityModel(
        "count ~ 1", photos, REGION, time="survey", width=SIDE, knots=(0, KNOTS)
    )
    return sample(plain, draws, seed)


def sample(plain: stb.IntensityModel, draws: int, seed: int) -> tuple[dict, xr.Dataset]:
    """The parameters' draws, and each survey's total. The plain model gives the geometry and ω."""
    parts = plain.plots, plain.unsampled  # Unsampled cells have no count.
    places = pd.concat([part.to_dataframe() for part in parts], ignore_index=True)
    given = plain.knots[1], plain.fit().overdispersion()["model"].item()
    first, second = jax.random.split(jax.random.key(seed))
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(first, places.dropna(subset="count"), *given)
    counts = Predictive(model, mcmc.get_samples())(second, places, *given, predict=True)["count"]
    return mcmc.get_samples(), stb.total_from_draws(places, counts, observed="count", by="survey")


if __name__ == "__main__":
    numpyro.enable_x64()
    survey = simulate()
    truth = survey.groupby("survey")["truth"].sum().to_numpy()
    print(stb.as_table(analyse(survey)[1]).assign(truth=truth).round())
