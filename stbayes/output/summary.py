"""The readable summary of a result."""

from typing import Any

import numpy as np
import xarray as xr

from stbayes.errors import listing
from stbayes.inference.diagnostics import ess, r_hat
from stbayes.inference.sampling import Sampler
from stbayes.output.text import Text, align, bullets, significant
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.posterior import SpaceTimePosterior
from stbayes.spacetime.specification import Specification
from stbayes.spacetime.stratum import Stratum


def summarise_fit(fit: SpaceTimeFit, spec: Specification) -> Text:
    state = "converged" if fit.converged else "DID NOT CONVERGE"
    sections = [
        f"{_title(spec)}\nFitted by {fit.method.upper()}, {state}. "
        f"-2 log-likelihood {-2 * fit.loglik:.2f}, AIC {fit.aic:.2f}."
    ]
    for label, stratum in spec.strata.items():
        coefficients, params, errors = (
            _part(spec, label, each) for each in (fit.coefficients, fit.params, fit.params_se)
        )
        tests = [["coefficient", "estimate", "se", "z", "p"]]
        for term in stratum.design.terms:
            estimate, se, z, p = map(float, coefficients.sel(term=term).values())
            tests.append([term, *map(significant, (estimate, se)), f"{z:.2f}", f"{p:.2g}"])
        estimates = [["parameter", "estimate", "se"]]
        for name in stratum.structure.parameters:
            error = "fixed" if name in stratum.fixed else significant(float(errors[name]))
            estimates.append([name, significant(float(params[name])), error])
        sections += [_describe(spec, label, stratum), align(tests), align(estimates)]
    return _with_notes(sections, fit.notes)


def summarise_posterior(
    posterior: SpaceTimePosterior, spec: Specification, sampler: Sampler
) -> Text:
    is_nuts, (chains, draws) = sampler.method == "nuts", sampler.shape
    how = f"Laplace approximation (APPROXIMATE), {chains * draws:,} draws"
    if is_nuts:
        how = f"NUTS, {chains} × {draws:,} draws after {sampler.warmup:,} of warm-up"
    state = "" if posterior.converged else " THERE ARE WARNINGS: see the notes."
    sections = [f"{_title(spec)}\nPosterior by {how}, seed {sampler.seed}.{state}"]
    for label, stratum in spec.strata.items():
        part = _part(spec, label, posterior.draws)
        chains_of = {
            term: part["coefficients"].sel(term=term).values for term in stratum.design.terms
        }
        rows = [["", "mean", "sd", "5%", "50%", "95%", *["R-hat", "ESS"] * is_nuts]]
        for name, values in [*chains_of.items(), *((n, part[n].values) for n in stratum.free)]:
            numbers = (values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.5, 0.95]))
            checks = [f"{r_hat(values):.3f}", f"{ess(values):.0f}"] if is_nuts else []
            rows.append([name, *(f"{number:.4g}" for number in numbers), *checks])
        description = _describe(spec, label, stratum)
        if stratum.fixed:
            description += (
                f"\nFixed: {listing(f'{n} = {v:.5g}' for n, v in stratum.fixed.items())}."
            )
        if statistics := posterior._ensembles[label].draws.statistics:
            description += f"\nDivergences: {statistics['diverging'].sum()}."
        sections += [description, align(rows)]
    return _with_notes(sections, posterior.notes)


def _with_notes(sections: list[str], notes: list[str]) -> Text:
    return Text("\n\n".join([*sections, f"Notes\n{bullets(notes)}"] if notes else sections))


def _title(spec: Specification) -> str:
    per_area = "" if spec.area is None else f", per unit of '{spec.area}'"
    return f"Model: {spec.formula.text}{per_area}"


def _describe(spec: Specification, label: Any, stratum: Stratum) -> str:
    structure, (sites, times) = stratum.structure, stratum.cells.shape
    when = "" if spec.survey.time is None else f" and {times:,} time{'s' * (times > 1)}"
    correlations = {
        "independent": "",
        "spatial": f", {structure.space_corr}",
    }.get(structure.name, f", {structure.space_corr} in space and {structure.time_corr} in time")
    return spec.in_stratum(
        label,
        f"{len(stratum.rows):,} observations at {sites:,} sites{when}.\n"
        f"Covariance: {structure.name}{correlations}. Solver: {stratum.solver.name}.",
    )


def _part(spec: Specification, label: Any, results: xr.Dataset) -> xr.Dataset:
    return results if label is None else results.sel({spec.strata_column: label})
