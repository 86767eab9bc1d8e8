"""The model of models/population.py on simulated herds, beside a census of the same herds.

Usage: population.py [HERDS [FAMILY]]. A fifth of 144 sites is flown in nine years of ten.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import NUTS, init_to_median
from populations import PLACE, lattice

import stbayes as stb
from stbayes.evidence import Evidence

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import population

YEARS, UNFLOWN, HARVEST = 10, 4, np.full(9, 30.0)


def simulate(rng):
    """The survey, the herd, and its mean and yearly growth rates."""
    growth = rng.normal(0.05, 0.03)
    rates = rng.normal(growth, rng.uniform(0.05, 0.15), YEARS - 1)
    herd = np.append(800, population.project(800.0, rates, HARVEST)).round()
    sites = lattice(12, 12)
    habitat = 0.6 * np.sin(sites.x / 2) * np.cos(sites.y / 2.5)
    sites["stratum"] = np.where(habitat > 0.1, "high", "low")
    shares = rng.gamma(6, size=144) * np.exp(habitat.to_numpy()) * rng.gamma(6, size=(YEARS, 144))
    present = rng.multinomial(herd.astype(int), shares / shares.sum(axis=1, keepdims=True))
    is_flown = np.array([(rng.permutation(144) < 29) & (t != UNFLOWN) for t in range(YEARS)])
    table = pd.DataFrame({"year": range(YEARS)}).merge(sites, how="cross")
    return table.assign(count=np.where(is_flown, present, np.nan).ravel()), herd, growth, rates


def noise_by_census(rates):
    """Its posterior mean under the same priors, on a grid."""
    growth, noise = np.linspace(-0.6, 0.6, 601)[:, None], np.linspace(0.002, 0.6, 300)
    squares = np.sum((rates - growth) ** 2, axis=1, keepdims=True)
    height = -len(rates) * np.log(noise) - squares / noise**2 / 2
    weights = np.exp(height - (growth / 0.2) ** 2 / 2 + np.log(noise) - 15 * noise).sum(axis=0)
    return np.average(noise, weights=weights)


@jax.jit
def sample(key, evidence, guess):
    """One chain, compiled once for all the herds."""
    kernel = NUTS(
        population.model, target_accept_prob=0.9, dense_mass=True, init_strategy=init_to_median
    )
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=700, progress_bar=False)
    mcmc.run(key, evidence, np.arange(YEARS), guess, HARVEST)
    return mcmc.get_samples()


def main(count=200, family="gaussian"):
    rows = []
    for seed in range(int(count)):
        table, herd, growth, rates = simulate(np.random.default_rng(seed))
        model = stb.SpaceTimeModel("count ~ stratum", table, time="year", family=family, **PLACE)
        totals = model.fit().total()
        borrowed = totals[["estimate", "se", "lower", "observed", "covariance"]]
        for name, each in {"survey_likelihood": totals, "the usual totals": borrowed}.items():
            draws = sample(
                jax.random.key(seed), Evidence.of(each), float(totals["estimate"].median())
            )
            lower, upper = np.quantile(
                np.column_stack([draws["growth"], draws["herd"]]), [0.05, 0.95], 0
            )
            truth = np.append(growth, herd)
            row = dict(
                zip(["growth", *range(YEARS)], (lower <= truth) & (truth <= upper), strict=True)
            )
            row |= {"noise": float(draws["noise"].mean()), "by census": noise_by_census(rates)}
            rows.append(row | {"bias": float(np.mean(draws["herd"] / herd)) - 1, "evidence": name})
    print("Coverage of 90% intervals for the growth rate and each year's herd; mean process noise")
    print(pd.DataFrame(rows).groupby("evidence").mean().round(3).to_string())


if __name__ == "__main__":
    numpyro.enable_x64()
    warnings.simplefilter("ignore", stb.StbayesWarning)
    main(*sys.argv[1:])
