"""The guard on a total: what the surface expects of new plots like the photographed ones."""

from collections.abc import Callable

import numpy as np
import shapely

from stbayes.geometry.between import halfway
from stbayes.intensity.setup.specification import Specification
from stbayes.totals.guard import Sample


def contradiction(
    spec: Specification, intensity: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> str | None:
    """`intensity` takes places and their rows of the design."""
    survey = spec.survey
    if not survey.counts.any():
        return None
    rows, places, shares = halfway(survey.centres).thinned(survey.counts)
    is_outside = ~shapely.contains_xy(survey.region, *places.T)
    places[is_outside] = survey.centres[rows[is_outside]]
    expected = (shares * spec.efforts[rows]) @ intensity(places, spec.matrix[rows])
    other = "family='negative_binomial', " if not spec.family.parameters else ""
    cure = f"Try {other}fewer knots with the default fit(), or design_total()."
    return Sample.of(survey.counts).contradiction(expected, spec.family.name, cure=cure)
