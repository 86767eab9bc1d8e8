"""The plots as rows of the declared model: Ver Hoef and Jansen (2015), equations 3 and 5.

log λ(s) = w(s)′β + z_C(s)′γ_C + z_F(s)′γ_F, and a plot's mean is its area times λ.
"""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist

from stbayes.effects.model import Effects, Included
from stbayes.inference.plates import Flat
from stbayes.intensity.setup.specification import Specification
from stbayes.parameters import Priors, Scales, site_name
from stbayes.runtime import Array, bucket, pad
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings
from stbayes.terms.basis_surface import WEIGHT_SD


class Jeffreys(Flat):
    """The density exp(β/2) for a log rate, which keeps it finite when nothing was counted."""

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return value / 2


def declare(spec: Specification, padded: bool = True) -> Effects:
    survey, count, scales = spec.survey, len(spec.survey.counts), Scales(bounds=spec.bounds)
    # Padding repeats a real plot, so that it cannot overflow where no plot does.
    rows = pad(np.arange(count), length := bucket(count) if padded else count)
    design, features = spec.features(survey.centres[rows], spec.matrix[rows])
    loadings = {name: Loadings(features=each) for name, each in features.items()}
    cells = replace(Cells.from_points(*np.zeros((3, length))), loadings=loadings)
    return Effects(
        structure=spec.structure,
        family=spec.family,
        coefficients=tuple(map(site_name, spec.design.terms)),
        fixed=spec.fixed,
        priors={**_default_priors(spec, scales), **spec.priors},
        scales=scales,
        rows=Included(cells, np.asarray(count), np.arange(length) < count),
        observed=survey.counts[rows],
        log_areas=np.log(spec.efforts)[rows],
        offset=np.zeros(length),
        design=design,
        flat_design=design[:, :0],
        variance_design=design[:, :0],
    )


def _default_priors(spec: Specification, scales: Scales) -> Priors:
    """Flat for the intercept. The rest get Normal(0, 3²) over a covariate's typical span."""
    intercept, *slopes = map(site_name, spec.design.terms)
    # The ranges' only bound the search.
    unbounded = (each for name, each in spec.parameters.items() if name not in scales.bounds)
    priors = {each.name: each.default_prior(scales, {}) for each in unbounded}
    priors[intercept] = Jeffreys() if spec.is_empty else Flat()
    for site, column in zip(slopes, spec.design.matrix.T[1:], strict=True):
        span = np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std()
        priors[site] = dist.Normal(0.0, WEIGHT_SD / span, validate_args=False)
    return priors
