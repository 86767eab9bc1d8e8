"""A herd that grows and is harvested, seen through aerial surveys: the Taylor corridor's moose.

The survey is fitted once, by itself. `stb.survey_likelihood` then brings what it says of each
year's total into the herd's own model, which is small and quick. docs/population.md walks through
it. The harvests here are made up, as an illustration: put in your own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

import stbayes as stb


def project(start: jax.Array, rates: jax.Array, harvest: jax.Array) -> jax.Array:
    """The herd at each later survey: what the harvest leaves, times exp(that year's rate)."""

    def step(herd: jax.Array, year: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rate, taken = year
        # Hunters cannot take more than there is.
        herd = jnp.maximum(herd - taken, 0.01 * herd) * jnp.exp(rate)
        return herd, herd

    return jax.lax.scan(step, start, (rates, jnp.asarray(harvest, float)))[1]


def model(
    totals: xr.Dataset,
    at: np.ndarray,
    guess: float,
    harvest: np.ndarray,
    plan: np.ndarray | None = None,
) -> None:
    """The `totals` are `at` these years from the first. `harvest` has every year but the last.

    `plan` is the harvest after the last survey, and in each year of a forecast but its last.
    """
    first = numpyro.sample("first", dist.LogNormal(jnp.log(guess), 1))
    growth = numpyro.sample("growth", dist.Normal(0, 0.2))  # a year's mean, on the log scale
    noise = numpyro.sample("noise", dist.Gamma(2, 15))  # how much years differ: 0.02 to 0.3
    with numpyro.plate("step", len(harvest)):
        luck = numpyro.sample("luck", dist.Normal())
    herd = jnp.append(first, project(first, growth + noise * luck, harvest))
    stb.survey_likelihood("survey", totals, numpyro.deterministic("herd", herd)[at])
    if plan is not None:
        with numpyro.plate("ahead", len(plan)):
            luck = numpyro.sample("future_luck", dist.Normal())
        numpyro.deterministic("forecast", project(herd[-1], growth + noise * luck, plan))


def arguments(
    totals: xr.Dataset, harvest: pd.Series
) -> tuple[xr.Dataset, np.ndarray, float, np.ndarray]:
    """The model's, checked. `harvest` has what was taken in each year, after any survey."""
    if totals["estimate"].ndim != 1:
        raise ValueError("The model takes one total for each year. Pick an area with .sel().")
    years = totals.get_index(totals["estimate"].dims[0]).to_numpy(int)
    if (taken := harvest.reindex(range(years.min(), years.max()))).isna().any():
        raise ValueError(f"harvest lacks the years {list(taken.index[taken.isna()])}.")
    return totals, years - years.min(), float(totals["estimate"].median()), taken.to_numpy(float)


def fit(totals: xr.Dataset, harvest: pd.Series, draws: int = 1500, seed: int = 0) -> MCMC:
    kernel = NUTS(model, target_accept_prob=0.995, dense_mass=True, init_strategy=init_to_median)
    lengths = {"num_warmup": draws // 2, "num_samples": draws, "num_chains": 2}
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(seed), *arguments(totals, harvest))
    return mcmc


def forecast(
    mcmc: MCMC, totals: xr.Dataset, harvest: pd.Series, levels: list[float], years: int = 5
) -> xr.DataArray:
    """Draws of the herd, past and future, with each of these `levels` taken every year."""
    predictive, given = (
        Predictive(model, mcmc.get_samples(), parallel=True),
        arguments(totals, harvest),
    )
    # One key gives every level the same good and bad years, so they differ by the harvest alone.
    runs = [predictive(jax.random.key(1), *given, np.full(years, level)) for level in levels]
    herds = np.array([np.hstack([run["herd"], run["forecast"]]) for run in runs])
    first = totals.get_index(totals["estimate"].dims[0]).min()
    labels = {"harvest": levels, "year": first + np.arange(herds.shape[2])}
    return xr.DataArray(herds, labels, ("harvest", "draw", "year"))


def risks(herds: xr.DataArray, target: float, since: int) -> pd.DataFrame:
    """For each harvest: the last year's herd, and the chance of being below the target."""
    last, future = herds.isel(year=-1, drop=True), herds.sel(year=slice(since, None))
    found = {f"{share:.0%}": last.quantile(share, "draw").round() for share in (0.05, 0.5, 0.95)}
    found["below at the end"] = (last < target).mean("draw").round(2)
    found["below at any time"] = (future < target).any("year").mean("draw").round(2)
    return pd.DataFrame({name: each.to_series() for name, each in found.items()})


def plot(herds: xr.DataArray, totals: xr.Dataset, target: float) -> Figure:
    """A panel for each harvest, with the surveys that the model saw."""
    figure = Figure((10, 4), layout="constrained")
    flown = stb.as_table(totals)[totals["surveyed"].values > 0]
    own = flown.get("own_level", flown["estimate"]), 1.645 * flown.get("own_level_se", flown["se"])
    panels = figure.subplots(1, herds.sizes["harvest"], sharey=True, squeeze=False)[0]
    for ax, herd in zip(panels, herds, strict=True):
        lower, median, upper = herd.quantile([0.05, 0.5, 0.95], "draw")
        ax.fill_between(herd["year"], lower, upper, alpha=0.2, label="90% interval")
        ax.plot(herd["year"], median, label="herd")
        ax.errorbar(flown.iloc[:, 0], *own, fmt="o", color="black", ms=4, lw=1, label="survey")
        ax.axhline(target, color="firebrick", linestyle="--", label="target")
        ax.set(title=f"{herd['harvest']:,.0f} taken a year", xlabel="year")
        ax.locator_params("x", integer=True)
    panels[0].set(ylabel="animals", ylim=(0, None))
    panels[0].legend(loc="upper left", frameon=False)
    return figure


if __name__ == "__main__":
    numpyro.enable_x64()
    moose = stb.datasets.moose()
    totals = stb.SpaceTimeModel("count ~ stratum", moose, x="x", y="y", time="year").fit().total()
    harvest = pd.Series(100, index=range(2014, 2020))
    mcmc = fit(totals, harvest)
    mcmc.print_summary(exclude_deterministic=False)
    herds = forecast(mcmc, totals, harvest, levels=[100, 250])
    print(risks(herds, target=2500, since=2021))
    plot(herds, totals, target=2500).savefig("population.png", dpi=150)
