"""The pieces of text that the summaries of both models share."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from stbayes.inference.mixing import Mixing
from stbayes.inference.sampling import Sampler
from stbayes.output.text import align, significant
from stbayes.totals.groups import names_of

_MIXING = ("R-hat", "bulk ESS", "tail ESS")


def how_fitted(method: str, converged: bool, loglik: float, aic: float) -> str:
    state = "converged" if converged else "DID NOT CONVERGE"
    fit = f"-2 log-likelihood {-2 * loglik:.2f}, AIC {aic:.2f}"
    return f"Fitted by {method.upper()}, {state}. {fit}."


def how_sampled(sampler: Sampler, converged: bool) -> str:
    chains, draws = sampler.shape
    how = f"Laplace approximation (APPROXIMATE), {chains * draws:,} draws"
    if sampler.method == "nuts":
        how = f"NUTS, {chains} × {draws:,} draws after {sampler.warmup:,} of warm-up"
    if sampler.method == "prior":
        return f"THE PRIOR ALONE, which ignores the counts: {chains * draws:,} draws."
    state = "" if converged else " THERE ARE WARNINGS: see the notes."
    return f"Posterior by {how}, seed {sampler.seed}.{state}"


def detection_line(detection: object) -> str:
    return textwrap.fill(f"Detection: {detection} Totals are of the animals present.", 88)


def coefficient_table(coefficients: xr.Dataset) -> str:
    rows = [["coefficient", "estimate", "se", "z", "p"]]
    for term in coefficients["term"].values:
        estimate, se, z, p = map(float, coefficients.sel(term=term).values())
        rows.append([term, *map(significant, (estimate, se)), f"{z:.2f}", f"{p:.2g}"])
    return align(rows)


def draws_table(draws: xr.Dataset, terms: Sequence[str], names: Sequence[str]) -> str:
    chains = {term: draws["coefficients"].sel(term=term).values for term in terms}
    chains |= {name: draws[name].values for name in names}
    with_checks = draws.attrs["method"] == "nuts"
    header = ["", "mean", "sd", "5%", "50%", "95%"]
    rows = [[*header, *_MIXING] if with_checks else header]
    for name, values in chains.items():
        numbers = (values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.5, 0.95]))
        checks = _mixing(*Mixing.of(values)) if with_checks else []
        rows.append([name, *(f"{number:.4g}" for number in numbers), *checks])
    return align(rows)


def diagnostics_table(totals: xr.Dataset, found: xr.Dataset) -> str:
    columns = {"estimate": totals["estimate"], "se": totals["se"], "MC error": found["mcse"]}
    mixing = [found[name] for name in Mixing._fields if name in found]
    rows = [[totals.attrs.get("quantity", "total"), *columns, *_MIXING[: len(mixing)]]]
    every = zip(*(each.values.ravel() for each in (*columns.values(), *mixing)), strict=True)
    for name, numbers in zip(names_of(totals["estimate"]), every, strict=True):
        checks = _mixing(*numbers[3:]) if mixing else []
        rows.append([name, *map(significant, numbers[:2]), f"{numbers[2]:.2g}", *checks])
    return align(rows)


def _mixing(r_hat: float, bulk: float, tail: float) -> list[str]:
    return [f"{r_hat:.3f}", f"{bulk:.0f}", f"{tail:.0f}"]


def freedom_table(freedoms: Mapping[str, float]) -> list[str]:
    """A table of the penalised terms, if there are any."""
    rows = [[name, f"{count:.2f}"] for name, count in freedoms.items()]
    return [align([["penalised term", "effective df"], *rows])] if rows else []
