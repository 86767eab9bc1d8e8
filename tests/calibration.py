"""Simulation-based calibration: where the true total ranks among a posterior's draws."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import stbayes as stb
from tests import plain, points
from tests.surveys import model, simulate

VARIANCES = ("space_var", "space_nugget", "time_var", "time_nugget", "interaction_var", "nugget")
TIMES = [4, 2]


def replicate(seed, method, draws):
    """A survey, its true parameters, and draws of a surveyed time's total and an unsurveyed one's.

    The truth comes from the priors by plain NumPy. A flat prior on the coefficients is calibrated
    for any true value of them, because the model is unchanged by a shift.
    """
    rng = np.random.default_rng(seed)
    variances = np.exp(rng.normal(0.5, 0.5)) ** 2 * rng.dirichlet(np.ones(6))
    params = dict(zip(VARIANCES, variances, strict=True))
    params |= {name: np.exp(rng.normal(1, 0.7)) for name in ("space_range", "time_range")}
    table = simulate(0, sites=12, times=range(5), missing=22)
    table["count"] = table["count"].where(table["t"] != 2)
    noise = np.linalg.cholesky(plain.covariance(table, params)) @ rng.normal(size=len(table))
    table["truth"] = 10 + table["cover"] + noise
    table["count"] = table["truth"].where(table["count"].notna())
    priors = {name: dist.LogNormal(1.0, 0.7) for name in ("space_range", "time_range")}
    priors["total_sd"] = dist.LogNormal(0.5, 0.5)
    with warnings.catch_warnings(action="ignore", category=stb.StbayesWarning):
        posterior = model(table, priors=priors).sample(method, draws=draws, chains=1, seed=seed)
    return table, params, posterior.total()["draws"].sel(t=TIMES).values[0]


def rank_of_truth(seed, method="nuts", draws=200):
    """The share of draws below the truth, for each of the two times."""
    table, _, drawn = replicate(seed, method, draws)
    return np.mean(drawn < table.groupby("t")["truth"].sum()[TIMES].values, axis=0)


def chances_of_ranks(seed, method="nuts", draws=200):
    """The chance (draws + 1, 2) of each rank, over all the truths that go with these counts.

    Given the parameters they are Gaussian, so this has far less noise than one truth's rank.
    """
    table, params, drawn = replicate(seed, method, draws)
    mean, spread = plain.totals(table, params, plain.indicators(table["t"])[:, TIMES])
    below = stats.norm.cdf(np.sort(drawn, axis=0), mean, np.diagonal(spread) ** 0.5)
    return np.diff(below, axis=0, prepend=0, append=1)


def ranks_on_mesh(seed, method="nuts", draws=200):
    """The share of draws below the truth, for each parameter of a count model and for a total."""
    rng, table, grid = np.random.default_rng(seed), points.tows(90), points.cells([2004])
    logs = {"space_var": -0.7, "interaction_var": -1.2, "space_range": 1.0, "dispersion": 1.5}
    truth = {name: rng.lognormal(centre, 0.5) for name, centre in logs.items()}
    rows = pd.concat([table, grid], ignore_index=True)
    is_same_year = np.equal.outer(*[rows["year"].to_numpy()] * 2)
    variances = truth["space_var"] + truth["interaction_var"] * is_same_year
    covariance = points.on_mesh(rows, truth["space_range"]) * variances
    field = rng.multivariate_normal(np.zeros(len(rows)), covariance, method="eigh")
    at_tows, in_cells = np.split(np.exp(rng.normal(1, 0.5) + field), [len(table)])
    size = truth["dispersion"]
    table["count"] = rng.negative_binomial(size, size / (size + at_tows))

    priors = {name: dist.LogNormal(centre, 0.5) for name, centre in logs.items()}
    priors["Intercept"] = dist.Normal(1, 0.5)
    fields = {"covariance": "two_field", "time_corr": "independent", "mesh": points.MESH}
    with warnings.catch_warnings(action="ignore", category=stb.StbayesWarning):
        posterior = stb.SpaceTimeModel(
            "count ~ 1", table, family="negative_binomial", priors=priors, **fields, **points.PLACE
        ).sample(method, draws=draws, chains=1, seed=seed)
        total = posterior.total(frame=grid.drop(columns="vessel"), target="expected")["draws"]
    ranks = {name: float((posterior.draws[name] < value).mean()) for name, value in truth.items()}
    return ranks | {"total": float((total < in_cells.sum()).mean())}
