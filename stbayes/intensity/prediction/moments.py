"""A fit's totals, by the delta method: Ver Hoef and Jansen (2015)."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import sparse, special

from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.setup.specification import Specification
from stbayes.runtime import Params
from stbayes.totals.detected import Correction, at_once, surveyed_with
from stbayes.totals.results import critical_value, from_moments, on_log_scale
from stbayes.totals.tails import FAR_ABOVE


def unsampled(optimum: Optimum, parts: Parts) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The nodes' areas by atom (m, a), and X (m, q) and λ (m,) there."""
    nodes, areas = parts.nodes(integration_grid(optimum.spec, optimum.values))
    matrix = optimum.matrix_at(nodes.points, optimum.spec.design_of(nodes.points))
    return areas, matrix, np.exp(matrix @ optimum.effects)


def densest(optimum: Optimum) -> float:
    spec = optimum.spec
    return max((spec.survey.counts / spec.efforts).max(), 1 / spec.efforts.sum())


def missed(
    spec: Specification, parts: Parts, design: np.ndarray, gains: np.ndarray, weights: np.ndarray
) -> Correction | None:
    """`gains` (k, q) is c′H⁻¹. With the plots' X and W, the totals move by c′H⁻¹X′W an offset."""
    if spec.sightings is None:
        return None
    surveyed = surveyed_with(
        spec.sightings, spec.survey.counts, parts.shares @ parts.groups.weights
    )
    return at_once(surveyed, lambda values: gains @ (design.T @ (weights[:, None] * values)), True)


def working_weights(spec: Specification, fitted: np.ndarray, values: Params) -> np.ndarray:
    return fitted / (1 + fitted * spec.family.clumping(values))


def totals_of(
    optimum: Optimum, parts: Parts, factor: float, root: np.ndarray, level: float
) -> tuple[xr.Dataset, list[str]]:
    """Equations 10 and 15 to 18: T̂ = T(B) + μ(U), with the variance ω (μ(U) + c′Σc)."""
    spec, groups, (areas, matrix, intensity) = optimum.spec, parts.groups, unsampled(optimum, parts)
    means = intensity @ areas
    scatter = means
    if clumping := spec.family.clumping(optimum.values):
        # As if the unsampled area were cut into plots of the mean size.
        scatter = means + intensity**2 @ areas * spec.survey.areas.mean() * clumping
    cuts = parts.cut_covariance(factor)
    process = (groups.weights.T @ (scatter[:, None] * groups.weights)).toarray()
    process = spec.when_all_are_seen(factor) * process + cuts
    slopes = (areas @ groups.weights).T @ (intensity[:, None] * matrix)  # c′, equation 13
    drift = slopes @ root * spec.survey.repetition**0.5
    mean, spread = means @ groups.weights, process + factor * drift @ drift.T
    design = optimum.matrix_at(spec.survey.centres, spec.matrix)
    weights, survey = working_weights(spec, optimum.fitted, optimum.values), np.diagonal(spread)
    if correction := missed(spec, parts, design, slopes @ optimum.root @ optimum.root.T, weights):
        mean, spread = mean + correction.missed, spread + correction.spread

    observed = groups.label(parts.observed)
    totals = from_moments(observed, groups.label(mean), groups.label_pairs(spread), level)
    margin = critical_value(level) * np.sqrt(np.maximum(np.diagonal(cuts), 0))
    totals = on_log_scale(totals, groups.label(np.maximum(parts.observed - margin, 0)))
    totals["process_variance"] = groups.label(np.diagonal(process).copy())
    totals["parameter_variance"] = groups.label(factor * np.sum(drift**2, axis=1))
    totals = correction.with_sources(totals, groups, survey) if correction else totals
    if spec.is_empty:
        # The exact Poisson limit for a count of zero, carried over to the unsampled area.
        rate = special.gammaincinv(1, (1 + level) / 2) / spec.efforts.sum()
        unseen = (spec.survey.areas - spec.efforts) @ parts.shares
        upper = rate * (areas.sum(axis=0) + unseen) @ groups.weights
        totals.update({"estimate": observed, "lower": observed, "upper": groups.label(upper)})
    wild = intensity * (intensity > FAR_ABOVE * densest(optimum)) @ areas @ groups.weights
    return totals, list(_doubts(parts, totals, wild))


def _doubts(parts: Parts, totals: xr.Dataset, wild: np.ndarray) -> Iterator[str]:
    estimate, se = (totals[name].values.ravel() for name in ("estimate", "se"))
    if (is_wild := wild > 0.1 * estimate).any():
        yield (
            f"The estimate for {parts.groups.name(is_wild)} rests on places where the surface "
            "rises far above the density in any plot. Look at plot_map(), and try fewer knots."
        )
    if (is_vague := (se > estimate) & (se > 0.2 * estimate.sum())).any():
        yield (
            f"The standard error for {parts.groups.name(is_vague)} exceeds the estimate, so "
            "the interval is rough. Look at plot_residuals() for counts that drive it."
        )
