"""The quickest way to R_s W between two sets of sites."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stbayes.covariance.correlations import Correlation
from stbayes.progress import Advance
from stbayes.solvers.sums import tree
from stbayes.solvers.sums.lattice import Lattice

# The tree's sums are held to this share of the largest, at some sites that are summed exactly.
TOLERANCE, _CHECKED, _ORDERS = 1e-4, 64, (6, 9, 13)
# Up to this many pairs, summing them all takes about a second.
MOST_PAIRS = 2 * 10**8
_MOST_ENTRIES = 2**25
# In units of one pair's: a lattice's node; a site in the tree, and each of its weights.
_NODE_COST, _TREE_COSTS = 40, (3000, 200)


class Sums:
    """R_s(rows, columns) W, for weights W (columns, k)."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray | sparse.csr_array
    ) -> None:
        self._rows, self._columns, self._weights = rows, columns, weights
        self._pairs = len(rows) * len(columns)

    def __call__(self, space: Correlation, advance: Advance) -> np.ndarray | None:
        """Exactly. None where that is best done by visiting every pair of sites."""
        if not self._suits_lattice:
            return None
        _, weights, rows = self._joined
        assert self._lattice
        advance(1)
        return self._lattice.correlate(space, weights)[rows]

    def estimates(
        self, space: Correlation, advance: Advance
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Ever closer ones by the tree, if it is quicker, each with its columns' typical errors."""
        if not self._is_large or self._suits_lattice:
            return
        sites, weights, rows = self._joined
        if len(sites) * (_TREE_COSTS[0] + _TREE_COSTS[1] * weights.shape[1]) > self._pairs:
            return
        sample = np.random.default_rng(0).choice(rows, _CHECKED)
        exact = np.vstack([space.between(sites[[row]], sites) @ weights for row in sample])
        for order in _ORDERS:
            report = advance if order == _ORDERS[0] else lambda _: None
            product = tree.correlate(space, space.stretched(sites), weights, order, report)
            errors = product[sample] - exact
            if (abs(errors) <= TOLERANCE * abs(product).max(axis=0)).all():
                yield product[rows], np.mean(errors**2, axis=0) ** 0.5

    @property
    def _is_large(self) -> bool:
        entries = (len(self._rows) + len(self._columns)) * self._weights.shape[1]
        return self._pairs > MOST_PAIRS and entries <= _MOST_ENTRIES

    @property
    def _suits_lattice(self) -> bool:
        if not self._is_large or not self._lattice:
            return False
        return _NODE_COST * self._lattice.size * self._weights.shape[1] < self._pairs

    @functools.cached_property
    def _joined(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites of both sets, their weights, and where the rows are among them."""
        both = np.vstack([self._rows, self._columns])
        _, first, index = np.unique(both @ [1, 1j], return_index=True, return_inverse=True)
        weights = np.zeros((len(first), self._weights.shape[1]))
        weights[index[len(self._rows) :]] = sparse.csr_array(self._weights).toarray()
        return both[first], weights, index[: len(self._rows)]

    @functools.cached_property
    def _lattice(self) -> Lattice | None:
        return Lattice.of(self._joined[0])
