"""A model of your own: two strata, each with its own mean and variance, that share a range."""

import os

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import stbayes as stb

DRAWS = 100 if "STBAYES_QUICK" in os.environ else 1000

numpyro.enable_x64()
frame = stb.datasets.simulated_survey().query("year == 2025").sort_values("stratum")
strata = dict(list(frame.groupby("stratum")))
layouts = {
    name: stb.SpaceTimeLayout(part, x="x", y="y", surveyed=part["count"].notna())
    for name, part in strata.items()
}


def model(predict=False):
    reach = numpyro.sample("range", stb.priors.pc_range(below=4, probability=0.05))
    share = numpyro.sample("share", dist.Uniform())
    for name, layout in layouts.items():
        variance = numpyro.sample(f"{name}_sd", dist.LogNormal(1.5, 1)) ** 2
        params = {"space_var": share * variance, "nugget": (1 - share) * variance}
        mean = np.ones((len(layout), 1))
        response = stb.SpaceTimeNormal(layout, {**params, "space_range": reach}, design=mean)
        counts = numpyro.sample(name, response, obs=strata[name]["count"].dropna().to_numpy())
        if predict:
            numpyro.deterministic(f"{name}_sites", response.conditional(numpyro.prng_key(), counts))


mcmc = MCMC(NUTS(model), num_warmup=DRAWS, num_samples=DRAWS, progress_bar=False)
mcmc.run(jax.random.key(0))
drawn = Predictive(model, mcmc.get_samples())(jax.random.key(1), predict=True)
sites = np.hstack([drawn[f"{name}_sites"] for name in strata])
print(stb.as_table(stb.total_from_draws(frame, sites, observed="count", by="stratum")))
