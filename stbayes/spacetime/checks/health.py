"""What a user should know about a fit, in plain words."""

from collections.abc import Iterator, Mapping

import numpy as np

from stbayes.errors import listing, quoted
from stbayes.inference import diagnostics
from stbayes.runtime import Params
from stbayes.spacetime.checks.spread import uneven_spread
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.variance import Variance
from stbayes.tables.names import as_asked

NOT_CONVERGED = (
    "The fit did not converge, so do not trust its totals. Try more starts, a simpler "
    "covariance, or fixing a parameter that the data hardly determine."
)
SINGLE_TIME = "Only a single time point was surveyed, so the purely spatial model was fitted."


def doubts(spec: Specification) -> list[str]:
    """What anyone who uses this model's totals must be told, however it is fitted."""
    return spec.gather({label: _doubts(spec, label) for label in spec.strata})


def _doubts(spec: Specification, label: Label) -> Iterator[str]:
    stratum = spec.strata[label]
    yield from uneven_spread(spec, stratum)
    levels = listing(f"{name} '{level}'" for name, level in stratum.zero_levels)
    where = f" for {levels}" if levels else ""
    if where and (stratum.family.link_name != "log" or not stratum.family.is_discrete):
        yield (
            f"The response is at its limit on every row{where}, which leaves that mean with no "
            "finite estimate. A small pseudo-count was put there, so take its total as a rough "
            "bound."
        )
    elif stratum.family.is_discrete and (stratum.is_empty or where):
        yield (
            f"Every count is zero{where}, so half an animal was spread over those surveys to give "
            "the mean an estimate and an upper limit. Those take animals to be scattered at "
            "random, and a herd in the unsurveyed sites could be larger."
        )
    elif stratum.is_empty:
        yield (
            "Every count is zero, so the estimate is zero, and no covariate, fixed= or priors= "
            f"applies. The upper limit allows for 3 in {len(stratum.cells.sites):,} sites being "
            "thinly occupied. A herd in the unsurveyed sites could be larger."
        )


def doubts_at(spec: Specification, params: Mapping[Label, Params]) -> list[str]:
    """Those that the terms have about these values."""
    found = {
        label: [d for term in each.structure.terms for d in term.doubts(params[label], each.scales)]
        for label, each in spec.strata.items()
    }
    return spec.gather(found)


def unsurveyed_levels(spec: Specification) -> list[str]:
    found = {}
    for label, stratum in spec.strata.items():
        if not isinstance(stratum.variance, Variance):
            continue
        table = as_asked(spec.survey.frame.table, stratum.variance.formula.covariates)
        levels = stratum.variance.unknown_levels(table := table[spec.belongs(label)])
        found[label] = [
            f"No row with {name} {quoted(table[name][is_new].unique())} was surveyed, so variance= "
            "gives it the spread of an average row."
            for name, is_new in levels.items()
        ]
    return spec.gather(found)


def notes(optimum: Optimum) -> Iterator[str]:
    if not optimum.converged:
        yield NOT_CONVERGED
    if optimum.stratum.is_snapshot:
        yield SINGLE_TIME
    peak, structure = optimum.peak, optimum.stratum.structure
    for name, extra in structure.extra.items():
        if reason := {1: extra.at_limit, -1: extra.at_floor}.get(peak.sides.get(name, 0)):
            yield f"{reason}, so {name} is at its limit."

    def on_bound(kind: str) -> str:
        names = (n for n, each in structure.parameters.items() if each.boundary == kind)
        return listing(f"{n} = {optimum.values[n]:.3g}" for n in names if peak.sides.get(n))

    if at_limit := on_bound("limit"):
        yield f"At the limit of what is allowed, with no standard error: {at_limit}."
    if absent := on_bound("absent"):
        yield (
            f"The fit lies on a boundary: {absent}. That is common, and means that the data show "
            "no such variation. These estimates have no standard error."
        )
    for term in structure.terms:
        yield from term.notes(peak)
    if confounded := _confounded(optimum):
        yield (
            f"The data cannot tell {listing(confounded)} from the other terms of the model, so "
            "their values are not identified. Totals over surveyed sites and times hardly change."
        )


def sampling_problems(thetas: ParameterDraws, shape: tuple[int, int]) -> Iterator[str]:
    draws = thetas.draws
    chains = {name: draws.by_chain(name, shape) for name in thetas.declaration.free}
    for name in draws.nodes.keys() & {"surface", "weights"}:
        if draws.nodes[name].size:
            chains["the field's mean"] = draws.by_chain(name, shape).mean(axis=2)
    return diagnostics.review(draws, chains)


def _confounded(optimum: Optimum) -> list[str]:
    """Variances that lie along a direction in which the likelihood is exactly flat."""
    names, variances = optimum.objective.coordinates.names, optimum.stratum.structure.variances
    sides = optimum.peak.sides
    chosen = [i for i, name in enumerate(names) if name in variances and not sides[name]]
    if optimum.search is None or not chosen:
        return []
    curvature = optimum.search.point.curvature[np.ix_(chosen, chosen)]
    scale = np.maximum(np.diagonal(curvature), 1e-6) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    involved = np.linalg.norm(vectors[:, values < 1e-9], axis=1) > 0.1
    return [names[index] for index in np.array(chosen)[involved]]
