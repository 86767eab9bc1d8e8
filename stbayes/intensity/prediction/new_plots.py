"""The guard on a total: what the surface expects of new plots like the photographed ones."""

from collections.abc import Callable

import numpy as np
import shapely

from stbayes.geometry.between import halfway
from stbayes.intensity.setup.specification import Specification
from stbayes.totals.guard import Sample


def contradiction(
    spec: Specification, intensity: Callable[[np.ndarray, int, np.ndarray], np.ndarray]
) -> str | None:
    """`intensity` takes places, their flight and their rows of the design."""
    survey, expected = spec.survey, 0.0
    # A Poisson fit adds up to its plots, and its surface is carried from them.
    if spec.is_empty or not (spec.published or spec.family.parameters):
        return None
    for flight in np.flatnonzero(~spec.has_only_zeros).tolist():
        own = np.flatnonzero(spec.flights.index == flight)
        rows, places, shares = halfway(survey.centres[own]).thinned(survey.counts[own])
        rows, is_outside = own[rows], ~shapely.contains_xy(survey.regions[flight], *places.T)
        places[is_outside] = survey.centres[rows[is_outside]]
        expected += (shares * spec.efforts[rows]) @ intensity(places, flight, spec.matrix[rows])
    cure = "Try the default model and fit(), or design_total()."
    return Sample.of(survey.counts).contradiction(expected, spec.family.name, cure=cure)
