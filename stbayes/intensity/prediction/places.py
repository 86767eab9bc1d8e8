"""The intensity at any places, for any values of the parameters and effects.

Gaussian basis functions overshoot where no plot holds them down, and exp() magnifies that. So
their part of λ is taken at the plots, and carried to other places by inverse distances.
The paper's model takes the functions as they are.
"""

import functools

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from stbayes.effects.model import Effects
from stbayes.intensity.setup.specification import Specification
from stbayes.runtime import Params

_NEAREST, _POWER = 8, 4


class Anchors:
    """The plots' centres, of all flights. Those that stand for the same ground count once."""

    def __init__(self, spec: Specification, rows: np.ndarray | slice = slice(None)) -> None:
        self.points, self.size = spec.survey.centres[rows], np.median(spec.survey.areas) ** 0.5
        if spec.flights.size > 1:
            cells = np.floor((self.points - spec.lattice.corner) * 2 / self.size + 0.37)
            self.points = self.points[np.unique(cells @ [1, 1j], return_index=True)[1]]
        self._tree = KDTree(self.points)

    def mixing(self, points: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The anchors (a, 2) that these points need, and each point's weights (m, a) on them."""
        count = min(_NEAREST + 1, len(self.points))
        gaps, nearest = self._tree.query(points, np.arange(count) + 1)
        weights = (gaps / self.size + 1e-6) ** -_POWER
        # The last neighbour's weight falls to nothing, so that a change of neighbours is no jump.
        weights = weights - (count > _NEAREST) * (1 - 1e-9) * weights[:, -1:]
        weights /= weights.sum(axis=1, keepdims=True)
        used, index = np.unique(nearest, return_inverse=True)
        entries = weights.ravel(), index.ravel(), count * np.arange(len(points) + 1)
        return self.points[used], sparse.csr_array(entries, (len(points), len(used)))


class Places:
    """m points in one flight, with their rows of the specification's `matrix`."""

    def __init__(
        self,
        spec: Specification,
        declaration: Effects,
        anchors: Anchors,
        points: np.ndarray,
        flight: int,
        matrix: np.ndarray | None = None,
    ) -> None:
        self._spec, self._declaration, self._points = spec, declaration, points
        matrix = spec.design_of(points, flight) if matrix is None else matrix
        self._design, self._features = spec.parts_of(matrix)
        self._flight, self._mixing = flight, None
        if spec.surfaces and not spec.published:
            points, self._mixing = anchors.mixing(points)
        self._basis, self._count = spec.basis_at(points, flight), len(points)

    def intensity(self, values: Params, effects: np.ndarray) -> np.ndarray:
        factors = self._factors(values, effects)
        factors = factors if self._mixing is None else self._mixing @ factors
        return self.without_surface(values, effects) * factors

    def without_surface(self, values: Params, effects: np.ndarray) -> np.ndarray:
        """What the formula alone gives."""
        spec, sites = self._spec, self._declaration.sites(effects)
        found = self._design @ effects[: len(spec.terms)]
        for term in (*spec.smooths, *spec.intercepts):
            found += term.times(self._features[term.name], values, sites[term.site])
        for term, shares in zip(spec.intercepts, self._shares, strict=True):
            # A place with no level, or a new one, is as the plots are on average.
            levels = term.times(np.arange(term.size)[:, None], values, sites[term.site])
            average = special.logsumexp(levels - levels.mean(), b=shares)
            found += average * (self._features[term.name][:, 0] < 0)
        return np.exp(found)

    def slopes(
        self, values: Params, effects: np.ndarray, weights: sparse.sparray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of sums of λ with these weights (m, k), in the effects: c (k, q) of equation 13.

        The second array is what more they would have, had each place its own basis functions. It
        measures what carrying the surface leaves unknown.
        """
        matrix_at = functools.partial(self._declaration.matrix_at, values)
        formula, factors = self.without_surface(values, effects), self._factors(values, effects)
        intensity = formula * (factors if self._mixing is None else self._mixing @ factors)
        by_place, blank = sparse.csr_array(weights.T * intensity), 0 * self._design
        found = (by_place @ matrix_at(self._design, self._features)).toarray()
        own = (
            by_place @ matrix_at(blank, self._spec.basis_at(self._points, self._flight))
        ).toarray()
        if self._mixing is None:
            return found + own, 0 * found
        by_anchor = sparse.csr_array(weights.T * formula) @ self._mixing * factors
        blank = np.zeros((self._count, blank.shape[1]))
        carried = (sparse.csr_array(by_anchor) @ matrix_at(blank, self._basis)).toarray()
        return found + carried, own - carried

    def log_variances(self, values: Params, effects: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Of each log λ (2, m): as it is carried, and from that carrying. LL′ is the effects'."""
        weights = sparse.diags_array(1 / np.maximum(self.intensity(values, effects), 1e-300))
        return np.sum((np.array(self.slopes(values, effects, weights)) @ root) ** 2, axis=2)

    def _factors(self, values: Params, effects: np.ndarray) -> np.ndarray:
        sites, found = self._declaration.sites(effects), np.zeros(self._count)
        for term in self._spec.surfaces:
            found += term.times(self._basis[term.name], values, sites[term.site])
        return np.exp(found)

    @functools.cached_property
    def _shares(self) -> list[np.ndarray]:
        spec, features = self._spec, self._spec.parts_of(self._spec.matrix)[1]
        efforts = spec.efforts * (spec.flights.index == self._flight)
        codes = (features[term.name][:, 0].astype(int) for term in spec.intercepts)
        return [np.bincount(each, efforts) / efforts.sum() for each in codes]
