"""Two species caught in the same tows, which share one field on a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive

import stbayes as stb

TRUTH = {"log_mean": np.array([1.5, 1.0]), "loading": -0.6, "sd": 0.8, "space_range": 2.0}
SPECIES = ["cod", "sole"]


def model(layout: stb.SpaceTimeLayout, counts=None, predict=False) -> None:
    params = {
        "space_var": numpyro.sample("sd", stb.priors.pc_sd(2, 0.05)) ** 2,
        "space_range": numpyro.sample("space_range", stb.priors.pc_range(1, 0.05)),
    }
    habitat = stb.latent_field("habitat", layout, params)
    log_mean = numpyro.sample("log_mean", dist.Normal(1, 1).expand([2]).to_event(1))
    loadings = jnp.array([1.0, numpyro.sample("loading", dist.Normal(0, 1))])
    rates = jnp.exp(log_mean[:, None] + loadings[:, None] * habitat)
    numpyro.sample("count", dist.Poisson(rates[:, layout.surveyed]).to_event(2), obs=counts)
    if predict:
        numpyro.sample("frame", dist.Poisson(rates).to_event(2))


def lay_out(places: pd.DataFrame, surveyed=None) -> stb.SpaceTimeLayout:
    mesh = stb.make_mesh(places, "x", "y", vertices=80)
    return stb.SpaceTimeLayout(places, x="x", y="y", surveyed=surveyed, mesh=mesh, nugget=False)


def simulate(seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.uniform(0, 10, (300, 2)), columns=["x", "y"])
    truth = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)
    counts = np.asarray(truth(jax.random.key(seed), lay_out(places))["count"][0])
    towed = np.tile(rng.uniform(size=len(places)) < 0.3, 2)
    frame = pd.concat([places.assign(species=name) for name in SPECIES], ignore_index=True)
    return frame.assign(truth=counts.ravel(), count=np.where(towed, counts.ravel(), np.nan))


def analyse(frame: pd.DataFrame, draws: int = 500, seed: int = 0) -> tuple[dict, xr.Dataset]:
    """The parameters' draws, and each species' total."""
    first, second = jax.random.split(jax.random.key(seed))
    places = frame[frame["species"] == SPECIES[0]]
    counts = frame["count"].dropna().to_numpy(dtype=int).reshape(2, -1)
    data = (lay_out(places, places["count"].notna()), counts)
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(first, *data)
    rows = Predictive(model, mcmc.get_samples())(second, *data, predict=True)["frame"]
    rows = rows.reshape(draws, -1)
    return mcmc.get_samples(), stb.total_from_draws(frame, rows, observed="count", by="species")


if __name__ == "__main__":
    numpyro.enable_x64()
    survey = simulate()
    truth = survey.groupby("species")["truth"].sum().to_numpy()
    print(stb.as_table(analyse(survey)[1]).assign(truth=truth).round())
