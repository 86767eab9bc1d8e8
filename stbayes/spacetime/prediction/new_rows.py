"""What a model expects of new rows like the surveyed ones: to check a total, and to scale it.

Each new row has a surveyed row's time, covariates and area, and lies halfway to a neighbour. So
neither a covariate nor an uneven design sets their sum apart from the sample's.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from stbayes.families.latent import LatentFamily
from stbayes.geometry.between import Between, halfway
from stbayes.runtime import serial_blas
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.prediction.loose_rows import held_moments
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import bias_at, ceiling_of
from stbayes.spacetime.prediction.routes import kriging_for
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells
from stbayes.totals.guard import Sample
from stbayes.totals.tails import damping, tempered_mean


class NewRows:
    """For one stratum, or for the parts of a delta family, which share their rows."""

    def __init__(self, parts: Sequence[Stratum]) -> None:
        whole = parts[-1]
        rows, places, shares = _between(whole.cells).thinned(whole.counts)
        points = whole.cells.points[rows]
        for term in whole.structure.terms:
            places = np.where(term.reaches(places)[:, None], places, points[:, :2])
        moved = Cells.from_points(places[:, 0], places[:, 1], points[:, 2])
        self._cells = whole.structure.cells_of(whole.frame, whole.rows[rows], moved)
        self._rows, self._shares = rows, shares
        self.sample = Sample.of(whole.counts)

    def expected(self, parts: Sequence[tuple[ParameterDraws, Conditional]]) -> float:
        """Their sum, as each part's totals would predict it from this conditional."""
        return float(self._shares @ np.prod([self._moments(*part)[0] for part in parts], axis=0))

    def sums(self, thetas: ParameterDraws, given: Conditional) -> tuple[float, float]:
        """Their sum, and the sum of their squares once the first is scaled to the sample's."""
        family, (means, variance) = thetas.stratum.family, self._moments(thetas, given)
        assert isinstance(family, LatentFamily)
        total = self._shares @ means
        scaled, spread = means * self.sample.total / total, np.expm1(np.minimum(variance, 50))
        squares = family.variance(scaled, given.params, spread) + scaled**2 * (1 + spread)
        return float(total), float(self._shares @ squares)

    def _moments(self, thetas: ParameterDraws, given: Conditional) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean, and the variance of its surface."""
        stratum, rows, count = thetas.stratum, self._rows, len(self._rows)
        design, weights = stratum.matrix[rows], sparse.eye_array(count, format="csr")
        ones, zeros, spread = np.ones(count), np.zeros(count), stratum.variance_design[rows]
        by_row = design, weights, ones, spread, zeros, np.zeros((count, 0))
        task = Task(None, np.arange(count), self._cells, *by_row, False)
        with serial_blas(not stratum.cost.threaded):
            mean, variance = kriging_for(stratum, task, False)(given, lambda _: None)
        variance, areas, offset = np.maximum(variance, 0), stratum.areas[rows], stratum.offset[rows]
        mean, variance = held_moments(stratum, given, design, mean, variance)
        if (ceiling := ceiling_of(stratum)) is None:
            return stratum.family.expected(mean + offset, areas, variance), variance
        mean -= bias_at(thetas, design)
        if thetas.is_first_order:
            mean -= damping(np.maximum(variance - given.covariance.rough.typical, 0))
        return areas * np.exp(offset) * tempered_mean(mean, variance, ceiling), variance


def _between(cells: Cells) -> Between:
    """Among the rows of each time."""
    found = []
    for time in range(len(cells.times)):
        own = np.flatnonzero(cells.time_index == time)
        rows, places, shares = halfway(cells.sites[cells.site_index[own]])
        found.append((own[rows], places, shares))
    return Between(*map(np.concatenate, zip(*found, strict=True)))
