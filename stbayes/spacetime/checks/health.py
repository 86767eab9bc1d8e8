"""What a user should know about a fit, in plain words."""

from collections.abc import Iterator, Mapping

import numpy as np

from stbayes.covariance.kronecker import CORRELATED
from stbayes.covariance.parameters import is_shape
from stbayes.covariance.structures import RANGES
from stbayes.errors import listing, quoted
from stbayes.inference import diagnostics
from stbayes.runtime import Params
from stbayes.solvers.mesh.spde import PRACTICAL
from stbayes.spacetime.checks.spread import uneven_spread
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.variance import Variance
from stbayes.tables.names import as_asked

NOT_CONVERGED = (
    "The fit did not converge, so do not trust its totals. Try more starts, a simpler "
    "covariance, or fixing a parameter that the data hardly determine."
)
SINGLE_TIME = "Only a single time point was surveyed, so the purely spatial model was fitted."
_LONGEST_EDGE = 2 / 3  # of a mesh, as a share of the practical range
_VANISHED = {
    "space_var": "The lasting field has vanished: no pattern stays the same from time to time.",
    "interaction_var": "The changing field has vanished: the pattern is the same at every time.",
}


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
            "finite estimate. A small stand-in was put there, so take its total as a rough bound."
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


def coarse_mesh(spec: Specification, params: Mapping[Label, Params]) -> list[str]:
    found = {}
    for label, stratum in spec.strata.items():
        own, edge = params[label], stratum.scales.space_range.spacing
        has_field = own.get("space_var", 0) > 0 or own.get("interaction_var", 0) > 0
        if (
            stratum.mesh
            and has_field
            and edge > _LONGEST_EDGE * (reach := PRACTICAL * own["space_range"])
        ):
            found[label] = [
                f"The mesh's edges are about {edge:.3g} long, and the field's practical range is "
                f"{reach:.3g}, so the mesh is too coarse to follow the field. Totals and their "
                f"errors may depend on it. Try mesh=stb.make_mesh(..., cutoff={edge / 2:.2g}) "
                "(--mesh-cutoff)."
            ]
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
    correlation_parameters = [n for n in optimum.stratum.free if n in (*RANGES, "time_ar1")]
    slopes = optimum.stratum.structure.log_sd
    shapes = [name for name in optimum.stratum.free if is_shape(name) or name in slopes]
    apart = (*correlation_parameters, *shapes, *optimum.stratum.structure.extra)
    others = [name for name in optimum.stratum.free if name not in apart]
    for name, extra in optimum.stratum.structure.extra.items():
        if name in optimum.values and optimum.at_bound(name) > 0:
            yield f"{extra.at_limit}, so {name} is at its limit."
        elif name in optimum.values and optimum.at_bound(name) < 0 and extra.at_floor:
            yield f"{extra.at_floor}, so {name} is at its limit."
    for name, finding in _VANISHED.items() if optimum.stratum.structure.name == "two_field" else ():
        if name in optimum.values and optimum.at_bound(name) < 0:
            yield f"{finding} That is no failure: the totals are those of the model without it."
    if optimum.stratum.structure.is_intrinsic:
        yield "This variogram says nothing of the overall level, which so has no standard error."
    if at_limit := [f"{n} = {optimum.values[n]:.3g}" for n in shapes if optimum.at_bound(n)]:
        yield f"At the limit of what is allowed, with no standard error: {listing(at_limit)}."
    if on_bound := [f"{n} = {optimum.values[n]:.3g}" for n in others if optimum.at_bound(n)]:
        yield (
            f"The fit lies on a boundary: {listing(on_bound)}. That is common, and means that the "
            "data show no such variation. These estimates have no standard error."
        )
    in_time = [name for name in ("time_var", "time_nugget") if name in optimum.values]
    if in_time and not any(optimum.params.get(name) for name in ("time_var", "time_nugget")):
        yield (
            "No change common to all sites was found between times, so the standard error of a "
            "total for an unsurveyed time may be too small."
        )
    for name in correlation_parameters:
        if reason := _why_unidentified(optimum, name):
            yield f"{name} is not identified: {reason}"
    if confounded := _confounded(optimum):
        yield (
            f"The data cannot tell {listing(confounded)} from the other terms of the model, so "
            "their values are not identified. Totals over surveyed sites and times hardly change."
        )


def sampling_problems(ensemble: Ensemble, shape: tuple[int, int]) -> Iterator[str]:
    draws = ensemble.draws
    chains = {name: draws.by_chain(name, shape) for name in ensemble.declaration.free}
    if "surface" in draws.nodes:
        chains["the field's mean"] = draws.by_chain("surface", shape).mean(axis=2)
    return diagnostics.review(draws, chains)


def _why_unidentified(optimum: Optimum, name: str) -> str | None:
    assert optimum.search is not None
    axis = int(name != "space_range")
    points = ("sites", "times")[axis]
    weights = optimum.conditional.covariance.weights
    if not any(weight > 0 for term, weight in weights.items() if term[axis] == CORRELATED):
        return "every variance that it acts on is zero, so its value has no effect."
    spread = getattr(optimum.stratum.scales, RANGES[axis])
    correlation = optimum.stratum.structure.correlation(name.partition("_")[0], optimum.params)
    nearest, farthest = correlation(np.array([spread.closest, spread.extent]))
    if name in RANGES and nearest < 0.01:
        return (
            f"even the closest {points} are uncorrelated, so any shorter range fits as well, and "
            "the variances that it acts on cannot be told from the matching nuggets."
        )
    if farthest > 0.95 or optimum.at_bound(name) > 0:
        return (
            f"correlation hardly decays across the surveyed {points}, so a longer range with a "
            "larger variance fits as well. A trend in the formula may describe the data better."
        )
    index = optimum.objective.coordinates.names.index(name)
    if optimum.search.point.curvature[index, index] < 0.25:
        return (
            f"the likelihood is almost flat in it. Take care with totals for unsurveyed {points}."
        )
    return None


def _confounded(optimum: Optimum) -> list[str]:
    """Variances that lie along a direction in which the likelihood is exactly flat."""
    names, variances = optimum.objective.coordinates.names, optimum.stratum.structure.variances
    chosen = [i for i, name in enumerate(names) if name in variances and not optimum.at_bound(name)]
    if optimum.search is None or not chosen:
        return []
    curvature = optimum.search.point.curvature[np.ix_(chosen, chosen)]
    scale = np.maximum(np.diagonal(curvature), 1e-6) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    involved = np.linalg.norm(vectors[:, values < 1e-9], axis=1) > 0.1
    return [names[index] for index in np.array(chosen)[involved]]
