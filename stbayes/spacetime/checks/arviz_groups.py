"""A posterior as the labelled groups that ArviZ expects."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from stbayes.errors import warn
from stbayes.families.base import draw_response
from stbayes.spacetime.setup.mean import site_name
from stbayes.tables import checks
from stbayes.totals.groups import Groups

if TYPE_CHECKING:
    from stbayes.spacetime.posterior import SpaceTimePosterior

# Strata are sampled apart. This is how their statistics stand for one joint sampler's.
_JOINED_BY: dict[str, Any] = {
    "diverging": np.any,
    "acceptance_rate": np.mean,
    "step_size": np.min,
    "tree_depth": np.max,
}


def groups_of(posterior: "SpaceTimePosterior") -> dict[str, xr.Dataset]:
    """Arrays over the data have the surveyed rows in order, on the scale of the counts."""
    spec, ensembles = posterior._spec, posterior._ensembles
    frame, response = spec.survey.frame, spec.formula.response
    surveyed = np.flatnonzero(frame.surveyed)
    rows = Groups.each_row(frame.table).coords["row"][surveyed]
    rng = np.random.default_rng(int(posterior._sampler.seed))
    shape = (math.prod(posterior._sampler.shape), len(surveyed))
    density, replicate = np.empty(shape), np.empty(shape)

    def respond(stratum: Any, surfaces: np.ndarray, dispersion: Any) -> np.ndarray:
        dispersion = None if dispersion is None else np.reshape(dispersion, (-1, 1))
        return draw_response(spec.family, rng, surfaces, stratum.areas, dispersion)

    def over_rows(values: np.ndarray) -> xr.Dataset:
        return xr.Dataset({response: posterior._sampler.label(values, row=rows)})

    for label, ensemble in ensembles.items():
        own = np.searchsorted(surveyed, ensemble.stratum.rows)
        density[:, own], errors = ensemble.check()
        stratum = ensemble.stratum
        surfaces = posterior._predictive.own_field(label)[1] @ stratum.design.matrix.T + errors
        replicate[:, own] = respond(stratum, surfaces, ensemble.dispersions)
        if not stratum.has_counts:
            density[:, own] -= np.log(
                stratum.areas if spec.family == "gaussian" else stratum.counts
            )
    if (lone := np.isnan(density).any(axis=0)).any():
        warn(
            "The pointwise log-likelihood is NaN for "
            f"{checks.name_rows(frame.table, surveyed[lone])}, which the other rows cannot predict "
            "because a coefficient rests on it alone. Merge that factor level, or give its "
            "coefficient a prior."
        )
    groups = {
        "posterior": posterior.draws.assign_attrs(method=posterior.method),
        "posterior_predictive": over_rows(replicate),
        "log_likelihood": over_rows(density),
        "observed_data": xr.Dataset({response: ("row", frame.counts[surveyed])}, {"row": rows}),
    }
    if runs := [e.draws.statistics for e in ensembles.values() if e.draws.statistics]:
        joined = {
            name: _JOINED_BY.get(name, np.sum)([run[name] for run in runs], axis=0)
            for name in runs[0]
        }
        groups["sample_stats"] = xr.Dataset(
            {name: posterior._sampler.label(v.ravel()) for name, v in joined.items()}
        )

    try:
        priors = [ensemble.draw_prior() for ensemble in ensembles.values()]
    except NotImplementedError:
        warn("A prior cannot be sampled, so the prior and prior predictive groups are left out.")
        return groups
    parts, predictive = [], np.empty(shape)
    for ensemble, (values, draws) in zip(ensembles.values(), priors, strict=True):
        predictive[:, np.searchsorted(surveyed, ensemble.stratum.rows)] = respond(
            ensemble.stratum, draws, {**ensemble.stratum.fixed, **values}.get("dispersion")
        )
        part = xr.Dataset(
            {name: posterior._sampler.label(values[name]) for name in ensemble.stratum.free}
        )
        if terms := [term for term in ensemble.stratum.design.terms if site_name(term) in values]:
            stacked = np.column_stack([values[site_name(term)] for term in terms])
            part["coefficients"] = posterior._sampler.label(
                stacked, term=np.array(terms, dtype=object)
            )
        parts.append(part)
    return {**groups, "prior": spec.join(parts), "prior_predictive": over_rows(predictive)}
