"""A product-sum whose changing field has a range of its own."""

from dataclasses import dataclass, field, replace

import numpy as np

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.kronecker import CORRELATED, SHARED, Kronecker
from stbayes.covariance.weights import Kernel
from stbayes.runtime import Array, Params
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings, labels_of

LASTING, CHANGING = (CORRELATED, SHARED), (CORRELATED, CORRELATED)
_NAME = "lasting field"


@dataclass(frozen=True)
class TwoRanges(Kronecker):
    """For semivariograms and plots, which ask only for `at`. Solvers cannot take it."""

    changing: Correlation = field(kw_only=True)

    def at(self, distance: Array, lag: Array) -> Array:
        change = self.changing(distance) - self.space(distance)
        return super().at(distance, lag) + self.weight(*CHANGING) * change * self.time(lag)


def apart(form: Kronecker, changing: Correlation) -> tuple[Kronecker, Kernel]:
    """A Kronecker form has one correlation in space, so the lasting field becomes a kernel."""
    rest = {kinds: weight for kinds, weight in form.weights.items() if kinds != LASTING}
    lasting = Kernel(
        name="_".join(LASTING),
        variance=form.weights[LASTING],
        loadings=_NAME,
        function=_correlation,
        params={"space": form.space},  # type: ignore[dict-item]
    )
    return replace(form, weights=rest, space=changing), lasting


def site_loadings(cells: Cells) -> dict[str, Loadings]:
    places = cells.sites[cells.site_index]
    return {_NAME: Loadings.of_codes(cells.site_index, labels_of(cells.sites), places)}


def _correlation(a: Array, b: Array, params: Params) -> Array:
    space, gaps = params["space"], a - b
    assert isinstance(space, Correlation)
    return space.between(gaps.reshape(-1, 2), np.zeros((1, 2))).reshape(gaps.shape[:-1])
