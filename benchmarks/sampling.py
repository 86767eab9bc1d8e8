"""Posterior sampling: python benchmarks/sampling.py [moose] [oregon] [counts] [plain]

"plain" adds a dense NumPyro model with the same priors and NumPyro's default NUTS, its two chains
in a process each. It takes many minutes.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import common
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import plain_numpyro
from numpyro.infer import MCMC, NUTS
from threadpoolctl import threadpool_limits

from stbayes.inference.mixing import ess, r_hat
from stbayes.spacetime.marginal import declare

PLAIN_WARMUP, PLAIN_DRAWS = 200, 200


def timed_posterior(model: Any, method: str) -> tuple[Any, Any, float]:
    start = time.perf_counter()
    posterior = model.sample(method)
    return posterior, posterior.total(), time.perf_counter() - start


def describe(name: str, posterior: Any, seconds: float, target: str) -> float:
    """Report a NUTS run, and return the least effective sample size of a covariance parameter."""
    draws = [values.values for values in posterior.draws.drop_vars("coefficients").values()]
    diverging = posterior._thetas_of[None].draws.statistics["diverging"]
    common.row(f"{name}: NUTS, compiling included", f"{seconds:.0f} s", target)
    common.row(f"{name}: least bulk ESS", f"{(least := min(map(ess, draws))):.0f}", "400")
    common.row(f"{name}: effective draws a second", f"{least / seconds:.1f}", "")
    common.row(f"{name}: worst R-hat", f"{max(map(r_hat, draws)):.4f}", "1.01")
    common.row(f"{name}: divergences", f"{diverging.mean():.2%}", "0.5%")
    return least


def oregon() -> None:
    start = time.perf_counter()
    posterior = common.oregon_model().sample()
    describe("Oregon", posterior, time.perf_counter() - start, "40 s")


def counts() -> None:
    posterior, _, seconds = timed_posterior(common.moose_model(family="negative_binomial"), "nuts")
    describe("negative binomial moose", posterior, seconds, "")


def moose(with_plain: bool) -> None:
    model, before = common.moose_model(), common.unit(487)
    posterior, nuts, seconds = timed_posterior(model, "nuts")
    least = describe("moose", posterior, seconds, "62 s")
    common.row("the same, in U(487)", f"{2 * seconds / (before + common.unit(487)):,.0f}", "15,000")
    total = nuts.sel(Surveyyear=2020)
    common.row(
        "moose: effective draws of the 2020 total", f"{ess(total['draws'].values):.0f}", "400"
    )
    common.row(
        "moose: 2020 total", f"{total['estimate']:.0f} ± {total['se']:.0f}", "near 2939 ± 267"
    )
    model.sample("laplace", seed=1).total()
    _, laplace, quick = timed_posterior(model, "laplace")
    common.row("moose: Laplace and totals, once compiled", f"{quick:.1f} s", "8.8 s")
    shift, spread = (
        (laplace["estimate"] - nuts["estimate"]) / nuts["se"],
        laplace["se"] / nuts["se"] - 1,
    )
    common.row("moose: Laplace against NUTS, worst mean", f"{abs(shift).max():.2f} sd", "0.15")
    common.row("each year's se", " ".join(f"{each:+.1%}" for each in spread.values), "10%")
    if with_plain:
        start = time.perf_counter()
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            chains = list(pool.map(plain_chain, range(2)))
        theirs = time.perf_counter() - start
        their_least = min(
            ess(np.array([chain[name] for chain in chains])) for name in common.PARAMS
        )
        common.row(
            "effective draws a second, plain NumPyro",
            f"{their_least / theirs:.2f} ({their_least:.0f} in {theirs:.0f} s)",
            "",
        )
        common.row("their ratio", f"{least / seconds * theirs / their_least:.1f}", "28")


def plain_chain(seed: int) -> dict[str, np.ndarray]:
    numpyro.enable_x64()
    stratum = common.moose_model().spec.strata[None]
    response = plain_numpyro.distribution(stratum.cells.points, stratum.design.matrix)

    def model() -> None:
        params = declare(stratum, with_priors=False).sample_parameters()
        flat = dist.ImproperUniform(dist.constraints.real, (), (2,))
        numpyro.sample("y", response(params, numpyro.sample("beta", flat)), obs=stratum.response)

    mcmc = MCMC(NUTS(model), num_warmup=PLAIN_WARMUP, num_samples=PLAIN_DRAWS, progress_bar=False)
    with threadpool_limits(1):
        mcmc.run(jax.random.key(seed))
        return jax.device_get(mcmc.get_samples())


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["moose", "oregon", "counts", "plain"]
    common.heading("case", "measured", "target")
    if {"moose", "plain"} & set(wanted):
        moose("plain" in wanted)
    for case in (oregon, counts):
        if case.__name__ in wanted:
            jax.clear_caches()
            case()
