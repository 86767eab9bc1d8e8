"""Covariances between two sets of cells, applied to weights a block at a time.

This is what totals need of the unsurveyed cells. It runs in NumPy, so that no new frame costs a
compilation, and its memory does not grow with the square of anything.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stbayes.covariance.kronecker import CORRELATED, KINDS, Kronecker
from stbayes.covariance.total import Covariance
from stbayes.progress import Advance
from stbayes.runtime import Array
from stbayes.solvers.sums.choice import Sums
from stbayes.survey.cells import Cells, place_of

# Work arrays of this many entries stay in the processor's cache.
_BLOCK_ENTRIES = 2**18


class CrossProduct:
    """Σ(rows, columns) B for sparse weights B (n_columns, k), ready for any covariance.

    Each of the k totals is split by time into slices, whose weights lie over sites alone. R_s is
    then visited once, however many times there are.
    """

    def __init__(self, rows: Cells, columns: Cells, weights: sparse.sparray) -> None:
        self._rows, self._columns, self._weights = rows, columns, weights
        self._sites = columns.sites
        entries, (sites, times) = sparse.coo_array(weights), columns.shape
        codes = entries.col.astype(np.int64) * times + columns.time_index[entries.row]
        slices, slice_index = np.unique(codes, return_inverse=True)
        total_index, time_index = np.divmod(slices, times)
        self._times, self._time_index = columns.times, time_index
        places = columns.site_index[entries.row], slice_index
        by_site = sparse.csr_array((entries.data, places), shape=(sites, len(slices)))
        self._slice_sums = by_site.sum(axis=0)
        self._at_same_site = indicators(place_of(rows.sites, columns.sites), sites) @ by_site
        is_full = by_site.nnz > 0.05 * sites * len(slices)
        self._by_site = by_site.toarray() if is_full else by_site
        self._sums = Sums(rows.sites, columns.sites, self._by_site)
        joins = np.ones(len(slices)), (np.arange(len(slices)), total_index)
        self._join_slices = sparse.csr_array(joins, shape=(len(slices), weights.shape[1]))
        self._row_order = np.argsort(rows.site_index, kind="stable")
        self._site_starts = np.append(0, np.cumsum(np.bincount(rows.site_index)))

    def __call__(self, covariance: Covariance, advance: Advance) -> np.ndarray:
        """The product (n_rows, k). `advance` is told each fraction of the work that is done."""
        if covariance.predictors > 1:
            return np.vstack([self(each, advance) for each in covariance.of_each_predictor()])
        summed = self._sums(covariance.kronecker.space, advance)
        return self._product(covariance, summed, advance)

    def estimates(
        self, covariance: Covariance, advance: Advance
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Ever closer products, each with its columns' typical errors (k,). The last is exact."""
        for summed, errors in self._sums.estimates(covariance.kronecker.space, advance):
            in_time = covariance.kronecker.between_times(CORRELATED, self._rows.times, self._times)
            errors = errors * np.abs(in_time).max(axis=0)[self._time_index]
            yield self._product(covariance, summed, advance), errors @ self._join_slices
        yield self(covariance, advance), np.zeros(self._join_slices.shape[1])

    def _product(
        self, covariance: Covariance, summed: np.ndarray | None, advance: Advance
    ) -> np.ndarray:
        rows, (slices, totals) = self._rows, self._join_slices.shape
        product = np.empty((len(rows), totals))
        width = max(len(self._sites), slices) if summed is None else slices
        site_step = max(_BLOCK_ENTRIES // width, 8)
        row_step = max(_BLOCK_ENTRIES // slices, 1)
        for first in range(0, len(rows.sites), site_step):
            last = min(first + site_step, len(rows.sites))
            if summed is None:
                nearby = covariance.kronecker.space.between(rows.sites[first:last], self._sites)
                nearby = nearby @ self._by_site
                advance((last - first) / len(rows.sites))
            else:
                nearby = summed[first:last]
            own = self._at_same_site[first:last].toarray()
            members = self._row_order[self._site_starts[first] : self._site_starts[last]]
            for start in range(0, len(members), row_step):
                chunk = members[start : start + row_step]
                site = rows.site_index[chunk] - first
                shared, correlated, independent = self._in_time(
                    covariance.kronecker, rows.time_index[chunk]
                )
                by_slice = shared * self._slice_sums
                by_slice += correlated * nearby[site]
                by_slice += independent * own[site]
                product[chunk] = by_slice @ self._join_slices
        for part in covariance.weighted:
            product += part.between(rows, self._columns, self._weights)
        return product

    def _in_time(self, covariance: Kronecker, time_index: np.ndarray) -> list[Array]:
        """For each kind of space matrix, its factor (rows, slices) in time."""
        times, index = np.unique(time_index, return_inverse=True)
        pair = self._rows.times[times], self._times
        return [covariance.between_times(kind, *pair)[:, self._time_index][index] for kind in KINDS]


def indicators(codes: np.ndarray, count: int) -> sparse.csr_array:
    """Z (n, count), with a one at each row's code. A negative code has none."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count))
