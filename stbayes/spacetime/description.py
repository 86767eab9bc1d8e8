"""The readable summary of a space-time fit or posterior."""

from typing import Any

import xarray as xr

from stbayes.errors import listing
from stbayes.inference.sampling import Sampler
from stbayes.output.tables import coefficient_table, draws_table, how_fitted, how_sampled
from stbayes.output.text import Text, align, significant, with_notes
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.posterior import SpaceTimePosterior
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum


def summarise_fit(fit: SpaceTimeFit, spec: Specification) -> Text:
    sections = [f"{_title(spec)}\n{how_fitted(fit)}"]
    for label, stratum in spec.strata.items():
        coefficients, params, errors = (
            _part(spec, label, each) for each in (fit.coefficients, fit.params, fit.params_se)
        )
        tests = coefficient_table(coefficients.sel(term=stratum.design.terms))
        estimates = [["parameter", "estimate", "se"]]
        for name in stratum.structure.parameters:
            error = "fixed" if name in stratum.fixed else significant(float(errors[name]))
            estimates.append([name, significant(float(params[name])), error])
        sections += [_describe(spec, label, stratum), tests, align(estimates)]
    return with_notes(sections, fit.notes)


def summarise_posterior(
    posterior: SpaceTimePosterior, spec: Specification, sampler: Sampler
) -> Text:
    sections = [f"{_title(spec)}\n{how_sampled(posterior, sampler)}"]
    for label, stratum in spec.strata.items():
        part = _part(spec, label, posterior.draws)
        chains_of = {
            term: part["coefficients"].sel(term=term).values for term in stratum.design.terms
        }
        chains_of |= {name: part[name].values for name in stratum.free}
        description = _describe(spec, label, stratum)
        if stratum.fixed:
            description += (
                f"\nFixed: {listing(f'{n} = {v:.5g}' for n, v in stratum.fixed.items())}."
            )
        if statistics := posterior._ensembles[label].draws.statistics:
            description += f"\nDivergences: {statistics['diverging'].sum()}."
        sections += [description, draws_table(chains_of, sampler.method == "nuts")]
    return with_notes(sections, posterior.notes)


def _title(spec: Specification) -> str:
    per_area = "" if spec.area is None else f", per unit of '{spec.area}'"
    family = "" if spec.family == "gaussian" else f", {spec.family} with a log link"
    return f"Model: {spec.formula.text}{per_area}{family}"


def _describe(spec: Specification, label: Any, stratum: Stratum) -> str:
    structure, (sites, times) = stratum.structure, stratum.cells.shape
    when = "" if spec.survey.time is None else f" and {times:,} time{'s' * (times > 1)}"
    correlations = {
        "independent": "",
        "spatial": f", {structure.space_corr}",
    }.get(structure.name, f", {structure.space_corr} in space and {structure.time_corr} in time")
    correlations += ", anisotropic" * structure.anisotropy
    return spec.in_stratum(
        label,
        f"{len(stratum.rows):,} observations at {sites:,} sites{when}.\n"
        f"Covariance: {structure.name}{correlations}. Solver: {stratum.solver.name}.",
    )


def _part(spec: Specification, label: Any, results: xr.Dataset) -> xr.Dataset:
    return results if label is None else results.sel({spec.strata_column: label})
