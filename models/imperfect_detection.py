"""Counts that miss some animals, with the detection rate informed by sightability trials.

A site holds Poisson(λ) animals, with log λ a space-time field. Each is seen with a probability p
that falls with tree cover. So the count is Poisson(λp), and independently of it the number missed
is Poisson(λ(1 − p)). In each trial, observers flew over one radio-collared animal.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive

import stbayes as stb

TRUTH = {
    "log_mean": 1.8,
    "site_sd": 0.6,
    "year_sd": 0.2,
    "space_range": 2.5,
    "open_logit": 1.5,
    "cover_effect": -2.5,
}


def model(
    layout: stb.SpaceTimeLayout, cover, trial_cover, counts=None, trial_seen=None, predict=False
) -> None:
    open_logit = numpyro.sample("open_logit", dist.Normal(0, 2))
    cover_effect = numpyro.sample("cover_effect", dist.Normal(0, 2))
    trials = dist.Bernoulli(logits=open_logit + cover_effect * trial_cover)
    numpyro.sample("trial_seen", trials.to_event(1), obs=trial_seen)

    params = {
        "space_var": numpyro.sample("site_sd", stb.priors.pc_sd(1.5, 0.05)) ** 2,
        "space_range": numpyro.sample("space_range", dist.LogNormal(1, 0.7)),
        "time_nugget": numpyro.sample("year_sd", stb.priors.pc_sd(0.5, 0.05)) ** 2,
        **{"space_nugget": 0, "time_var": 0, "time_range": 1, "nugget": 0},
    }
    log_mean = numpyro.sample("log_mean", dist.Normal(1, 2))
    animals = jnp.exp(log_mean + stb.latent_field("field", layout, params))
    flown = layout.surveyed
    detection = jax.nn.sigmoid(open_logit + cover_effect * cover[flown])
    numpyro.sample("count", dist.Poisson(animals[flown] * detection).to_event(1), obs=counts)
    if predict:
        numpyro.sample(
            "missed", dist.Poisson(animals.at[flown].multiply(1 - detection)).to_event(1)
        )


def lay_out(frame: pd.DataFrame, surveyed) -> stb.SpaceTimeLayout:
    return stb.SpaceTimeLayout(
        frame, x="x", y="y", time="year", surveyed=surveyed, covariance="sum"
    )


def simulate(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frame, and the sightability trials."""
    rng = np.random.default_rng(seed)
    grid = pd.MultiIndex.from_product([range(7), range(7), range(2022, 2025)])
    frame = grid.to_frame(index=False, name=["x", "y", "year"]).assign(
        cover=rng.uniform(size=49).repeat(3)
    )
    flown, trial_cover = rng.uniform(size=len(frame)) < 0.5, rng.uniform(size=200)
    truth = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)
    draws = truth(
        jax.random.key(seed),
        lay_out(frame, flown),
        frame["cover"].to_numpy(),
        trial_cover,
        predict=True,
    )
    frame.loc[flown, "count"] = np.asarray(draws["count"][0])
    frame["truth"] = frame["count"].fillna(0) + np.asarray(draws["missed"][0])
    return frame, pd.DataFrame({"cover": trial_cover, "seen": draws["trial_seen"][0]})


def analyse(
    frame: pd.DataFrame, trials: pd.DataFrame, draws: int = 500, seed: int = 0
) -> tuple[dict, xr.Dataset]:
    """The parameters' draws, and each year's total of animals, seen or not."""
    first, second = jax.random.split(jax.random.key(seed))
    layout = lay_out(frame, frame["count"].notna())
    columns = (frame["cover"], trials["cover"], frame["count"].dropna(), trials["seen"])
    data = (layout, *(column.to_numpy() for column in columns))
    mcmc = MCMC(
        NUTS(model, target_accept_prob=0.9), num_warmup=draws, num_samples=draws, progress_bar=False
    )
    mcmc.run(first, *data)
    missed = Predictive(model, mcmc.get_samples())(second, *data, predict=True)["missed"]
    # A count is not a census here, so it goes into the draws and not into `observed`.
    animals = frame["count"].fillna(0).to_numpy() + missed
    return mcmc.get_samples(), stb.total_from_draws(frame, animals, by="year")


if __name__ == "__main__":
    numpyro.enable_x64()
    survey, sightability = simulate()
    table = stb.as_table(analyse(survey, sightability)[1]).drop(columns="observed")
    print(table.assign(truth=survey.groupby("year")["truth"].sum().to_numpy()).round())
