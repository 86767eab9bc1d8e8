"""The pieces of text that the summaries of both models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stbayes.inference.diagnostics import ess, r_hat
from stbayes.inference.sampling import Sampler
from stbayes.output.text import align, significant


def how_fitted(fit: Any) -> str:
    state = "converged" if fit.converged else "DID NOT CONVERGE"
    return (
        f"Fitted by {fit.method.upper()}, {state}. "
        f"-2 log-likelihood {-2 * fit.loglik:.2f}, AIC {fit.aic:.2f}."
    )


def how_sampled(posterior: Any, sampler: Sampler) -> str:
    chains, draws = sampler.shape
    how = f"Laplace approximation (APPROXIMATE), {chains * draws:,} draws"
    if sampler.method == "nuts":
        how = f"NUTS, {chains} × {draws:,} draws after {sampler.warmup:,} of warm-up"
    state = "" if posterior.converged else " THERE ARE WARNINGS: see the notes."
    return f"Posterior by {how}, seed {sampler.seed}.{state}"


def coefficient_table(coefficients: xr.Dataset) -> str:
    rows = [["coefficient", "estimate", "se", "z", "p"]]
    for term in coefficients["term"].values:
        estimate, se, z, p = map(float, coefficients.sel(term=term).values())
        rows.append([term, *map(significant, (estimate, se)), f"{z:.2f}", f"{p:.2g}"])
    return align(rows)


def draws_table(chains: Mapping[str, np.ndarray], with_checks: bool) -> str:
    rows = [["", "mean", "sd", "5%", "50%", "95%", *["R-hat", "ESS"] * with_checks]]
    for name, values in chains.items():
        numbers = (values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.5, 0.95]))
        checks = [f"{r_hat(values):.3f}", f"{ess(values):.0f}"] if with_checks else []
        rows.append([name, *(f"{number:.4g}" for number in numbers), *checks])
    return align(rows)
