"""The readable summary of a result."""

from typing import Any

import xarray as xr

from stbayes.output.text import Text, align, bullets, significant
from stbayes.spacetime.fit import SpaceTimeFit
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
    if fit.notes:
        sections.append(f"Notes\n{bullets(fit.notes)}")
    return Text("\n\n".join(sections))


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
