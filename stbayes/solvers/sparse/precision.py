"""A sparse precision matrix with its factor, and the variances that it gives."""

import functools

import numpy as np
from scipy import sparse

from stbayes.solvers.sparse.cholesky import Analysis, Cholesky

# A combination of more unknowns than this takes a solve, and not a sum over their pairs.
_MOST_LOOKED_UP = 24
_BLOCK_ENTRIES = 2**22


class Pattern:
    """Where a symmetric matrix of some order has entries, from the keys row × order + column."""

    def __init__(self, keys: np.ndarray, places: np.ndarray) -> None:
        self.order, self._places = len(places), places
        keys = np.sort(keys)
        self.keys = keys[np.append(True, np.diff(keys) > 0)[: len(keys)]]
        self.rows, self.columns = np.divmod(self.keys, max(self.order, 1))

    @functools.cached_property
    def analysis(self) -> Analysis:
        starts = np.searchsorted(self.rows, np.arange(self.order + 1))
        entries = (np.ones(len(self.keys)), self.columns, starts)
        return Analysis(sparse.csr_array(entries, shape=(self.order,) * 2), self._places)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Each key's position. One that is absent gets a neighbour's."""
        return np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)

    def values_of(self, matrix: sparse.sparray) -> np.ndarray:
        entries = sparse.coo_array(matrix)
        return np.bincount(self.find(keys_of(entries)), entries.data, len(self.keys))

    def factor(self, values: np.ndarray) -> "Precision | None":
        cholesky = self.analysis.factor(values)
        return None if cholesky is None else Precision(self, cholesky)


def keys_of(matrix: sparse.sparray) -> np.ndarray:
    entries = sparse.coo_array(matrix)
    return entries.row.astype(np.int64) * entries.shape[1] + entries.col


class Precision:
    def __init__(self, pattern: Pattern, cholesky: Cholesky) -> None:
        self.pattern, self.cholesky = pattern, cholesky
        self._inverse: np.ndarray | None = None

    @property
    def inverse(self) -> np.ndarray:
        """The covariance's entries on the pattern."""
        # Before Python 3.12, cached_property would make threads wait for each other.
        if self._inverse is None:
            self._inverse = self.cholesky.inverse()
        return self._inverse

    def covariance(self, rows: sparse.csr_array) -> np.ndarray:
        """Of the combinations (k, k) of the unknowns that the rows give."""
        whitened = self.cholesky.whiten(rows.T.toarray())
        return whitened.T @ whitened

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        """The diagonal (k,) of that, in memory that grows only with k."""
        lengths, result = np.diff(rows.indptr), np.zeros(rows.shape[0])
        result[lengths > _MOST_LOOKED_UP] = np.nan
        for length in np.unique(lengths[(lengths > 0) & (lengths <= _MOST_LOOKED_UP)]):
            for chosen in _blocks(np.flatnonzero(lengths == length), length**2):
                places = rows.indptr[chosen, None] + np.arange(length)
                result[chosen] = self._looked_up(rows.indices[places], rows.data[places])
        for chosen in _blocks(np.flatnonzero(np.isnan(result)), self.pattern.order):
            result[chosen] = np.sum(self.cholesky.whiten(rows[chosen].T.toarray()) ** 2, axis=0)
        return result

    def _looked_up(self, unknowns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """NaN where some pair is not on the pattern."""
        keys = unknowns[:, :, None].astype(np.int64) * self.pattern.order + unknowns[:, None]
        found = self.pattern.find(keys)
        pairs = np.where(self.pattern.keys[found] == keys, self.inverse[found], np.nan)
        return np.einsum("ki,kij,kj->k", weights, pairs, weights)


def _blocks(items: np.ndarray, cost: int) -> list[np.ndarray]:
    step = max(_BLOCK_ENTRIES // max(cost, 1), 1)
    return [items[first : first + step] for first in range(0, len(items), step)]
