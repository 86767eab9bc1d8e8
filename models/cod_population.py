"""A trawl survey's field inside a model of the stock: Pacific cod in Queen Charlotte Sound.

`model.preconditioned(grid)` samples the survey's whole model, in coordinates that NUTS can cross,
and gives the density in every cell. The stock's model then says how the biomass may change from
one survey to the next. Unlike `stb.survey_likelihood`, this lets it use any part of the field.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

import stbayes as stb


def model(survey: Callable[[], jax.Array], areas: np.ndarray, years: np.ndarray) -> None:
    """Log biomass returns toward a usual level, by `1 - memory` of the gap each year (Gompertz)."""
    densities = survey()  # (years, cells)
    logs = jnp.log(numpyro.deterministic("biomass", densities @ areas))
    usual = numpyro.sample("usual", dist.Normal(logs[0], 1))
    memory = numpyro.sample("memory", dist.Beta(2, 2))
    spread = numpyro.sample("spread", dist.Gamma(2, 4))  # of log biomass about that level
    kept = memory ** np.diff(years)
    step = dist.Normal(usual + kept * (logs[:-1] - usual), spread * jnp.sqrt(1 - kept**2))
    # factor(year) gives each log biomass a flat prior, so this density becomes its only one.
    numpyro.factor("dynamics", step.log_prob(logs[1:]).sum())
    numpyro.deterministic("next_median", jnp.exp(usual + memory * (logs[-1] - usual)))


def analyse(tows: pd.DataFrame, grid: pd.DataFrame, mesh: stb.Mesh, draws: int = 500) -> MCMC:
    fields = {"covariance": "two_field", "time_corr": "independent", "mesh": mesh}
    place = {"x": "x", "y": "y", "time": "year"}
    trawl = stb.SpaceTimeModel(
        "density ~ 0 + factor(year)", tows, family="tweedie", **place, **fields
    )
    kernel = NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    given = trawl.preconditioned(grid), grid["area"].to_numpy(), np.unique(tows["year"])
    mcmc.run(jax.random.key(0), *given)
    return mcmc


if __name__ == "__main__":
    numpyro.enable_x64()
    cod, cells = stb.datasets.cod(), stb.datasets.cod_grid()
    # Every step visits every cell, so one cell stands for eight.
    cells = cells[::8].assign(area=cells["area"].sum() / len(cells[::8]))
    samples = analyse(cod, cells, stb.make_mesh(cod, "x", "y", vertices=200)).get_samples(True)
    shown = ("biomass", "usual", "memory", "spread", "next_median", "space_range")
    numpyro.diagnostics.print_summary({name: samples[name] for name in shown})
