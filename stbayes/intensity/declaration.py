"""The plots as rows of the declared model: Ver Hoef and Jansen (2015), equations 3 and 5.

log λ(s) = w(s)′β + z_C(s)′γ_C + z_F(s)′γ_F, and a plot's mean is its area times λ. Each flight has
its own level in β, and adds its own departure to each γ.
"""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist

from stbayes.effects.model import Effects, Included, in_chunks
from stbayes.families.quasi import Quasi
from stbayes.inference.plates import Flat
from stbayes.intensity.setup.specification import Specification
from stbayes.parameters import Priors, Scales, site_name
from stbayes.runtime import Array
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings
from stbayes.terms.basis_surface import WEIGHT_SD


class Jeffreys(Flat):
    """The density exp(β/2) for a log rate, which keeps it finite when nothing was counted."""

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return value / 2


def rows_of(spec: Specification, padded: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Which plot each of the declaration's rows is, by chunk, and whether it is no padding."""
    if not padded:
        count = len(spec.survey.counts)
        shape = (count, 1) if spec.flights.size > 1 or spec.intercepts else (1, count)
        return np.arange(count).reshape(shape), np.ones(shape, bool)
    levels = spec.matrix[:, spec.matrix.shape[1] - len(spec.intercepts) :]
    kinds = np.unique(np.column_stack([spec.flights.index, levels]), axis=0, return_inverse=True)
    return in_chunks(kinds[1].ravel())


def declare(spec: Specification, overdispersion: float, padded: bool = True) -> Effects:
    survey, scales = spec.survey, Scales(bounds=spec.bounds)
    chunks, is_real = rows_of(spec, padded)
    rows, length = chunks.ravel(), chunks.size
    design, features = spec.parts_of(spec.matrix[rows])
    features |= spec.basis_at(survey.centres[rows], spec.flights.index[rows])
    loadings = {name: Loadings(features=each) for name, each in features.items()}
    cells = replace(Cells.from_points(*np.zeros((3, length))), loadings=loadings)

    is_used = (by_chunk := design.reshape(*chunks.shape, -1)).any(axis=1)
    columns = [np.argsort(~is_used, axis=1, kind="stable")[:, : is_used.sum(axis=1).max()]]
    chunk_design, start = np.take_along_axis(by_chunk, columns[0][:, None], 2), design.shape[1]
    for term in spec.structure.dense:
        columns.append(start + term.index(features[term.name][:: chunks.shape[1]]))
        start += term.size
    return Effects(
        structure=spec.structure,
        family=Quasi(spec.family),
        coefficients=tuple(map(site_name, spec.terms)),
        fixed=spec.fixed,
        priors={**_default_priors(spec, scales), **spec.priors},
        scales=scales,
        rows=Included(cells, np.asarray(len(survey.counts)), is_real.ravel()),
        observed=survey.counts[rows],
        log_areas=np.log(spec.efforts)[rows],
        offset=np.zeros(length),
        design=design,
        flat_design=design[:, :0],
        variance_design=design[:, :0],
        overdispersion=np.float64(overdispersion),
        repetition=np.float64(spec.repetition),
        chunk_design=chunk_design.reshape(length, -1),
        columns=np.hstack(columns),
    )


def _default_priors(spec: Specification, scales: Scales) -> Priors:
    """Flat for the levels. The rest get Normal(0, 3²) over a covariate's typical span."""
    sites = list(map(site_name, spec.terms))
    # The ranges' only bound the search.
    unbounded = (each for name, each in spec.parameters.items() if name not in scales.bounds)
    priors = {each.name: each.default_prior(scales, {}) for each in unbounded}
    for site, is_empty in zip(sites, spec.has_only_zeros, strict=False):
        priors[site] = Jeffreys() if is_empty else Flat()
    for site, column in zip(sites[spec.flights.size :], spec.design.matrix.T[1:], strict=True):
        span = np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std()
        priors[site] = dist.Normal(0.0, WEIGHT_SD / span, validate_args=False)
    return priors
