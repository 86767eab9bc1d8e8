"""The verdicts on a space-time result, for its report."""

from collections.abc import Iterator, Mapping

import xarray as xr

from stbayes.output.contents import Effort, Extent, Verdict
from stbayes.output.report import verdicts
from stbayes.runtime import Params
from stbayes.spacetime.checks import health
from stbayes.spacetime.checks.spread import uneven_spread
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.tables.checks import name_rows


def of_fit(
    spec: Specification, held_out: xr.Dataset, found: xr.DataArray, totals: xr.Dataset
) -> Iterator[Verdict]:
    frame, family = spec.survey.frame, spec.family
    rows, is_calibrated = frame.table[frame.surveyed], totals.attrs.get("interval") == "calibrated"
    yield verdicts.cross_validation(held_out)
    yield verdicts.residuals(
        found.values,
        lambda where: name_rows(rows, where),
        skew_matters=family.is_linear and not is_calibrated,
        allows=family.is_linear and is_calibrated,
    )
    if family.is_latent:
        yield verdicts.dispersion(found.values, family.name.replace("_", " "))


def of_model(spec: Specification, params: Mapping[Label, Params]) -> Iterator[Verdict]:
    """Those that hold however it was fitted."""
    strata = [s for s in spec.strata.values() if s.free and not s.family.is_latent]
    if any(each.factors or spec.survey.time is not None for each in strata):
        is_uneven = any(next(uneven_spread(spec, each), None) for each in strata)
        problem = "Some groups vary much more than the model allows. The warning says which."
        clean = "No stratum or time varies clearly more than the model allows."
        yield verdicts.judged("Spread", [problem] if is_uneven else [], clean)
    if spec.mesh:
        problem = "It is too coarse to follow the field. The warning gives a finer one."
        clean = "It is fine enough for the range of the field."
        yield verdicts.judged("Mesh", [problem] if health.doubts_at(spec, params) else [], clean)


def of_effort(
    spec: Specification, effort: Effort, extent: Extent, totals: xr.Dataset
) -> Iterator[Verdict]:
    own = spec.survey.frame
    sizes, occupied = extent.sizes or totals, int((own.counts[own.surveyed] != 0).sum())
    if "surveyed" in sizes:
        thin = _thin_strata(effort, spec.survey.time) if extent.sizes else []
        yield verdicts.sample_size(sizes, occupied, effort.noun, thin)
        yield from verdicts.unsurveyed(sizes)


def _thin_strata(effort: Effort, time: object) -> list[str]:
    """A stratum with one surveyed site or none, at a time that had a survey."""
    table, stratum = effort.table, effort.stratum
    if stratum is None or stratum not in table.index.names:
        return []
    names = [name for name in table.index.names if name in (time, stratum)]
    table = table.groupby(level=names, observed=True).sum().round(6)
    made = table["surveyed"]
    in_all = made.groupby(level=time).transform("sum") if time in names else made.sum()
    thin = table.index[(made < 2) & (made < table.get("sites", 2)) & (in_all > 0)]
    words = f"Fewer than 2 {effort.noun} were surveyed for {verdicts.naming(thin)}"
    return [f"{words}, so that part rests on the model."] if len(thin) else []
