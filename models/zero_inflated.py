"""Zero-inflated counts over a latent field that is Matérn in space and AR(1) in time."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive

import stbayes as stb

TRUTH = {"log_mean": 1.5, "sd": 0.7, "space_range": 1.5, "time_ar1": 0.7, "empty": 0.25}


def model(layout: stb.SpaceTimeLayout, counts=None, predict=False) -> None:
    params = {
        "interaction_var": numpyro.sample("sd", stb.priors.pc_sd(1.5, 0.05)) ** 2,
        "space_range": numpyro.sample("space_range", stb.priors.pc_range(0.5, 0.05)),
        "time_ar1": numpyro.sample("time_ar1", dist.Uniform(-1, 1)),
        **dict.fromkeys(["space_var", "space_nugget", "time_var", "time_nugget", "nugget"], 0),
    }
    log_mean = numpyro.sample("log_mean", dist.Normal(1, 2))
    empty = numpyro.sample("empty", dist.Beta(1, 2))
    rate = jnp.exp(log_mean + stb.latent_field("field", layout, params))
    numpyro.sample(
        "count", dist.ZeroInflatedPoisson(empty, rate[layout.surveyed]).to_event(1), obs=counts
    )
    if predict:
        numpyro.sample("frame", dist.ZeroInflatedPoisson(empty, rate).to_event(1))


def lay_out(frame: pd.DataFrame, surveyed=None) -> stb.SpaceTimeLayout:
    correlations = {"space_corr": "matern32", "time_corr": "ar1"}
    return stb.SpaceTimeLayout(frame, x="x", y="y", time="year", surveyed=surveyed, **correlations)


def simulate(seed: int = 0) -> pd.DataFrame:
    grid = pd.MultiIndex.from_product([range(8), range(8), range(2020, 2025)])
    frame = grid.to_frame(index=False, name=["x", "y", "year"])
    truth = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)
    frame["truth"] = np.asarray(truth(jax.random.key(seed), lay_out(frame))["count"][0])
    flown = np.random.default_rng(seed).uniform(size=len(frame)) < 0.6
    return frame.assign(count=frame["truth"].where(flown))


def analyse(frame: pd.DataFrame, draws: int = 500, seed: int = 0) -> tuple[dict, xr.Dataset]:
    """The parameters' draws, and each year's total."""
    first, second = jax.random.split(jax.random.key(seed))
    data = (lay_out(frame, frame["count"].notna()), frame["count"].dropna().to_numpy(dtype=int))
    mcmc = MCMC(
        NUTS(model, target_accept_prob=0.9), num_warmup=draws, num_samples=draws, progress_bar=False
    )
    mcmc.run(first, *data)
    rows = Predictive(model, mcmc.get_samples())(second, *data, predict=True)["frame"]
    return mcmc.get_samples(), stb.total_from_draws(frame, rows, observed="count", by="year")


if __name__ == "__main__":
    numpyro.enable_x64()
    survey = simulate()
    truth = survey.groupby("year")["truth"].sum().to_numpy()
    print(stb.as_table(analyse(survey)[1]).assign(truth=truth).round())
