"""A fit's totals, by the delta method: Ver Hoef and Jansen (2015)."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import special

from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.errors import Errors
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.prediction.unsampled import Unsampled
from stbayes.intensity.setup.specification import Specification
from stbayes.totals.detected import Correction, at_once, surveyed_with
from stbayes.totals.intervals import Calibration, calibrate
from stbayes.totals.results import critical_value, from_moments, on_log_scale
from stbayes.totals.tails import FAR_ABOVE


def densest(spec: Specification) -> float:
    return max((spec.survey.counts / spec.efforts).max(), 1 / spec.efforts.sum())


def missed(optimum: Optimum, rest: Unsampled) -> Correction | None:
    """With the plots' M and W, the totals move by c′H⁻¹M′W an offset."""
    spec, parts = optimum.spec, rest.parts
    if spec.sightings is None:
        return None
    gains = rest.slopes @ optimum.root @ optimum.root.T
    shares = parts.shares @ parts.groups.weights
    return at_once(
        surveyed_with(spec.sightings, spec.survey.counts, shares),
        lambda values: gains @ (optimum.matrix.T @ (optimum.weights[:, None] * values)),
        True,
    )


def totals_of(
    optimum: Optimum, rest: Unsampled, errors: Errors, factor: float, level: float
) -> tuple[xr.Dataset, list[str]]:
    """Equations 10 and 18: T̂ = T(B) + μ(U). `factor` is one plot's overdispersion."""
    spec, parts, groups = optimum.spec, rest.parts, rest.parts.groups
    cuts = parts.cut_covariance(factor)
    mean, spread = rest.integral(rest.intensity) @ groups.weights, errors.covariance + cuts
    survey = np.diagonal(spread)
    if correction := missed(optimum, rest):
        mean, spread = mean + correction.missed, spread + correction.spread

    observed = groups.label(parts.observed)
    totals = from_moments(observed, groups.label(mean), groups.label_pairs(spread), level)
    margin = critical_value(level) * np.sqrt(np.maximum(np.diagonal(cuts), 0))
    if errors.freedom is None:
        totals = on_log_scale(totals, groups.label(np.maximum(parts.observed - margin, 0)))
    else:
        share = np.diagonal(errors.covariance) / np.maximum(np.diagonal(spread), 1e-300)
        freedom = errors.freedom / np.maximum(share**2, 1e-9)
        totals = calibrate(
            totals, groups, Calibration(spread, freedom, np.ones(groups.count, bool))
        )
        # Where nothing was seen there may be nothing, which a lognormal does not allow for.
        totals["lower"] = totals["lower"].where(observed > 0, 0)
        # Animals in a plot on the edge may have been outside.
        least = (totals["estimate"] - groups.label(margin)).clip(min=0)
        totals["lower"] = np.minimum(totals["lower"], least)
    process = np.minimum(np.diagonal(errors.process + cuts), survey)
    totals["process_variance"] = groups.label(process)
    totals["parameter_variance"] = groups.label(survey - process)
    totals = correction.with_sources(totals, groups, survey) if correction else totals
    if spec.has_only_zeros.any():
        totals = _with_zeros(spec, rest, totals, factor)
    wild = rest.integral([each * (each > FAR_ABOVE * densest(spec)) for each in rest.intensity])
    return totals, list(_doubts(parts, totals, wild @ groups.weights))


def _with_zeros(
    spec: Specification, rest: Unsampled, totals: xr.Dataset, factor: float
) -> xr.Dataset:
    """The exact Poisson limit for a count of no herds, carried over to the unsampled area."""
    parts, groups = rest.parts, rest.parts.groups
    herds = special.gammaincinv(1, (1 + totals.attrs["level"]) / 2)
    rates = herds * factor / np.bincount(spec.flights.index, spec.efforts)
    unseen = (spec.survey.areas - spec.efforts) @ parts.shares
    areas = rest.integral([np.ones(len(each)) for each in rest.points]) + unseen
    upper = groups.label(rates[parts.flights] * areas @ groups.weights)
    is_kept = groups.label(spec.has_only_zeros[parts.flights] @ groups.weights == 0)
    limits = {"estimate": totals["observed"], "lower": totals["observed"], "upper": upper}
    return totals.assign({name: totals[name].where(is_kept, v) for name, v in limits.items()})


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
