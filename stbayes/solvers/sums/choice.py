"""The quickest way to R_s W between two sets of sites."""

import functools

import numpy as np
from scipy import sparse

from stbayes.covariance.correlations import Correlation
from stbayes.progress import Advance
from stbayes.solvers.sums import tree
from stbayes.solvers.sums.lattice import Lattice

# The tree's sums are held to this share of the largest, at some sites that are summed exactly.
TOLERANCE, _CHECKED, _ORDERS = 1e-4, 64, (6, 9)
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

    def __call__(self, space: Correlation, advance: Advance) -> np.ndarray | None:
        """None where it is best to visit every pair of sites."""
        pairs, count = len(self._rows) * len(self._columns), self._weights.shape[1]
        if pairs <= MOST_PAIRS or (len(self._rows) + len(self._columns)) * count > _MOST_ENTRIES:
            return None
        sites, weights, rows = self._joined
        if self._lattice and _NODE_COST * self._lattice.size * count < pairs:
            advance(1)
            return self._lattice.correlate(space, weights)[rows]
        if len(sites) * (_TREE_COSTS[0] + _TREE_COSTS[1] * count) > pairs:
            return None
        sample = np.random.default_rng(0).choice(rows, _CHECKED)
        exact = np.vstack([space.between(sites[[row]], sites) @ weights for row in sample])
        for order in _ORDERS:
            report = advance if order == _ORDERS[0] else lambda _: None
            product = tree.correlate(space, space.stretched(sites), weights, order, report)
            if (abs(product[sample] - exact) <= TOLERANCE * abs(product).max(axis=0)).all():
                return product[rows]
        return None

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
