"""Several regions that pool what they know of the covariance.

Each region has its own mean and its own overall standard deviation, drawn from a common
distribution. The ranges and the split of the variance are shared, so a thinly surveyed region
borrows them from the rest.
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
    "typical_sd": 3.0,
    "spread": 0.3,
    "space_range": 2.0,
    "time_range": 3.0,
    "shares": np.array([0.4, 0.35, 0.25]),
}


def model(
    layouts: dict[str, stb.SpaceTimeLayout], counts: dict | None = None, predict: bool = False
) -> None:
    typical_sd = numpyro.sample("typical_sd", dist.LogNormal(1, 1))
    spread = numpyro.sample("spread", dist.LogNormal(-1, 0.5))
    space_range = numpyro.sample("space_range", stb.priors.pc_range(0.5, 0.05))
    time_range = numpyro.sample("time_range", dist.LogNormal(1, 1))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    for region, layout in layouts.items():
        with numpyro.handlers.scope(prefix=region):
            sd = numpyro.sample("sd", dist.LogNormal(jnp.log(typical_sd), spread))
            params = dict.fromkeys(layout.parameters, 0.0)
            params |= dict(
                zip(["space_var", "interaction_var", "nugget"], sd**2 * shares, strict=True)
            )
            params |= {"space_range": space_range, "time_range": time_range}
            # The design integrates out the region's mean; `loc` only centres simulated data.
            response = stb.SpaceTimeNormal(
                layout, params, loc=20, design=jnp.ones((len(layout), 1))
            )
            seen = numpyro.sample("count", response, obs=None if counts is None else counts[region])
            if predict:
                numpyro.deterministic("frame", response.conditional(numpyro.prng_key(), seen))


def lay_out(frame: pd.DataFrame) -> dict[str, stb.SpaceTimeLayout]:
    return {
        str(region): stb.SpaceTimeLayout(
            part, x="x", y="y", time="year", surveyed=part["count"].notna()
        )
        for region, part in frame.groupby("region")
    }


def simulate(seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    grid = pd.MultiIndex.from_product([list("ABC"), range(6), range(6), range(2021, 2025)])
    frame = grid.to_frame(index=False, name=["region", "x", "y", "year"])
    truth = numpyro.handlers.condition(model, TRUTH)
    draws = Predictive(truth, num_samples=1)(jax.random.key(seed), lay_out(frame.assign(count=0)))
    frame["truth"] = np.concatenate([draws[f"{region}/count"][0] for region in "ABC"])
    effort = frame["region"].map({"A": 0.6, "B": 0.5, "C": 0.2})
    return frame.assign(count=frame["truth"].where(rng.uniform(size=len(frame)) < effort))


def analyse(frame: pd.DataFrame, draws: int = 500, seed: int = 0) -> tuple[dict, xr.Dataset]:
    """The parameters' draws, and the totals by region and year."""
    frame, (first, second) = (
        frame.sort_values("region", kind="stable"),
        jax.random.split(jax.random.key(seed)),
    )
    layouts = lay_out(frame)
    counts = {region: part.dropna().to_numpy() for region, part in frame.groupby("region")["count"]}
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(first, layouts, counts)
    predicted = Predictive(model, mcmc.get_samples())(second, layouts, counts, predict=True)
    rows = np.hstack([predicted[f"{region}/frame"] for region in layouts])
    return mcmc.get_samples(), stb.total_from_draws(
        frame, rows, observed="count", by=["region", "year"]
    )


if __name__ == "__main__":
    numpyro.enable_x64()
    survey = simulate()
    truth = survey.groupby(["region", "year"])["truth"].sum().to_numpy()
    print(stb.as_table(analyse(survey)[1]).assign(truth=truth).round())
